//! The cooperative firewall, on a routed chain: a sender with no daemon, three routers, and a host.

use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use netns_testbed::{Node, Signal, Testbed, Topology, wait_until};
use serde_json::Value;
use socket2::{Domain, Protocol, Socket, Type};

use crate::support::*;

const WANTED: u16 = 7000;
const UNWANTED: u16 = 7001;
const HOST: usize = 4;
const ECHO_REQUEST: [u8; 8] = [128, 0, 0, 0, 0, 0, 0, 0];
const DENY: &str = r#"rules = ["accept udp port 7000", "deny udp"]"#;

struct Chain {
    bed: Testbed,
    /// The host's.
    address: IpAddr,
    receiver: UdpSocket,
}

fn firewall(node: &Node) -> Value {
    node.json(&["firewall"])
}

fn imported(node: &Node) -> usize {
    firewall(node)["imported"].as_array().unwrap().len()
}

fn configure(node: &Node, keys: &str) -> String {
    let file = node.dir().join("firewall.toml");
    std::fs::write(&file, format!("[firewall]\nenable = true\nlifetime = \"15s\"\n{keys}"))
        .unwrap();
    file.to_str().unwrap().into()
}

fn reconfigure(node: &Node, keys: &str) {
    configure(node, keys);
    node.signal(Signal::SIGHUP);
}

fn nft(node: &Node, command: &str) -> String {
    run(node.command("nft").arg(command))
}

/// Gives a node an address, and the others a route to it.
fn route(bed: &Testbed, address: IpAddr, owner: usize) {
    for (node, index) in bed.nodes().iter().zip(0..) {
        let next = bed.node(if index < owner { index + 1 } else { index.max(1) - 1 });
        let command = match index == owner {
            true => format!("address add {address} dev lo"),
            false => format!(
                "route add {address} via inet6 {} dev {}",
                next.mesh_address(),
                node.mesh_interface()
            ),
        };
        run(node.command("ip").args(command.split(' ')));
    }
}

impl Chain {
    fn new() -> Self {
        let bed = Testbed::builder(Topology::chain(5)).build().unwrap();
        // Fixed routes, since a routing daemon on a busy machine loses a wanted packet now and then.
        for node in bed.nodes() {
            for key in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
                node.enter(|| std::fs::write(format!("/proc/sys/net/{key}"), "1")).unwrap();
            }
        }
        for (node, address) in [(0, "10.9.0.1"), (0, "fd09::1"), (HOST, "fd09::5")] {
            route(&bed, address.parse().unwrap(), node);
        }
        for node in &bed.nodes()[1..] {
            // It sees what comes in before any other table does.
            nft(
                node,
                &format!(
                    "add table inet tap; add chain inet tap in {{ type filter hook prerouting priority -400; }}; add rule inet tap in udp dport {UNWANTED} counter"
                ),
            );
            node.start(&["--config", &configure(node, "")]);
        }
        wait_for_neighbours(bed.node(2), 2);
        wait_for_neighbours(bed.node(3), 2);
        let receiver = bed.node(HOST).enter(|| UdpSocket::bind(("::", WANTED))).unwrap();
        receiver.set_read_timeout(Some(Duration::from_secs(30))).unwrap();
        Self { address: "fd09::5".parse().unwrap(), bed, receiver }
    }

    fn routers(&self) -> &[Node] {
        &self.bed.nodes()[1..HOST]
    }

    fn readdress(&mut self, address: IpAddr) {
        route(&self.bed, address, HOST);
        self.address = address;
    }

    fn unwanted_at(&self, node: usize) -> u64 {
        let listing = nft(self.bed.node(node), "list table inet tap");
        listing.split("packets ").nth(1).unwrap().split(' ').next().unwrap().parse().unwrap()
    }

    /// Sends twenty packets of each kind. Asserts that the wanted ones all arrive, and returns the last
    /// node that any of the others have reached.
    fn reach(&self) -> usize {
        let any = if self.address.is_ipv4() { "0.0.0.0" } else { "::" };
        let sender = self.bed.node(0).enter(|| UdpSocket::bind((any, 0))).unwrap();
        let counts = || Vec::from_iter((1..=HOST).map(|node| self.unwanted_at(node)));
        let before = counts();
        for number in 0..20 {
            for port in [UNWANTED, WANTED] {
                sender.send_to(&[number], (self.address, port)).unwrap();
            }
            let mut packet = [0];
            self.receiver.recv(&mut packet).unwrap();
            assert_eq!(packet, [number]);
        }
        counts().iter().zip(before).filter(|(now, before)| *now > before).count()
    }

    fn wait_until_the_first_router_drops(&self) {
        wait_until("the first router drops them", || self.reach() == 1);
        wait_until("it has counted them", || {
            self.reach();
            firewall(self.bed.node(1))["dropped_for_others"].as_u64() >= Some(20)
        });
    }

    fn bind_to(&self, owner: usize) {
        let binding =
            format!("bindings = {{ \"{}\" = \"{}\" }}", self.address, id_of(self.bed.node(owner)));
        self.routers().iter().for_each(|router| reconfigure(router, &binding));
    }
}

#[test]
fn unwanted_packets_stop_at_the_first_router_until_the_rule_is_revoked() {
    let mut chain = Chain::new();
    chain.readdress(firewall(chain.bed.node(HOST))["address"].as_str().unwrap().parse().unwrap());
    let (host, first) = (chain.bed.node(HOST), chain.bed.node(1));
    assert_eq!(chain.reach(), HOST);
    reconfigure(host, DENY);
    chain.wait_until_the_first_router_drops();
    wait_until("the host hears of the drops", || {
        assert_eq!(chain.reach(), 1);
        firewall(host)["own"]
            .as_array()
            .unwrap()
            .iter()
            .any(|it| it["dropped_on_the_way"].as_u64() > Some(0))
    });
    assert!(text(&first.ctl(&["firewall"]).stdout).contains("from any udp port 7001-65535"));

    nft(first, "delete table inet coopcache");
    chain.wait_until_the_first_router_drops();

    let left = || firewall(first)["imported"][0]["expires_in_seconds"].as_u64();
    wait_until("the rule has just been renewed", || chain.reach() == 1 && left() >= Some(13));
    reconfigure(host, r#"rules = ["deny tcp"]"#);
    let mut last_seen = 15;
    wait_until("it is revoked", || left().inspect(|&left| last_seen = left).is_none());
    assert!(last_seen > 1);
    wait_until("they get through again", || chain.reach() == HOST);

    first.stop();
    assert_eq!(nft(first, "list tables").trim(), "table inet tap");
}

#[test]
fn rules_for_a_bound_address_expire_in_the_kernel_when_every_daemon_is_killed() {
    let mut chain = Chain::new();
    chain.readdress([10, 9, 0, 5].into());
    chain.bind_to(HOST);
    reconfigure(chain.bed.node(HOST), &format!("{DENY}\naddresses = [\"10.9.0.5\"]"));
    chain.wait_until_the_first_router_drops();
    chain.bed.nodes()[1..].iter().for_each(Node::kill);
    assert!(nft(chain.bed.node(1), "list table inet coopcache").contains("7001-65535"));
    wait_until("they get through again", || chain.reach() == HOST);
}

#[test]
fn a_rule_for_another_node_s_address_has_no_effect() {
    let chain = Chain::new();
    chain.bind_to(HOST);
    // The last router takes the host's address for a moment, to make its rule a busy one.
    let (liar, address) = (chain.bed.node(3), chain.address.to_string());
    let claim = |verb| run(liar.command("ip").args(["address", verb, &address, "dev", "lo"]));
    reconfigure(liar, &format!("rules = [\"deny udp\"]\naddresses = [\"{address}\"]"));
    claim("add");
    let sender = chain.bed.node(0).enter(|| UdpSocket::bind("[::]:0")).unwrap();
    wait_until("its neighbour has refused the rule", || {
        (0..20).for_each(|_| _ = sender.send_to(&[0], (chain.address, UNWANTED)).unwrap());
        firewall(chain.bed.node(2))["refused"].as_u64() > Some(0)
    });
    claim("del");
    wait_until("the host is reached", || {
        sender.send_to(&[0], (chain.address, UNWANTED)).unwrap();
        chain.unwanted_at(HOST) > 0
    });
    assert_eq!(chain.reach(), HOST);
    assert!(chain.routers().iter().all(|router| imported(router) == 0));
}

#[test]
fn a_rule_that_denies_everything_leaves_the_mesh_s_own_protocol_alone() {
    let chain = Chain::new();
    chain.bind_to(HOST);
    let (sender, host) = (chain.bed.node(0), chain.bed.node(HOST));
    reconfigure(host, &format!("rules = [\"deny\"]\naddresses = [\"{}\"]", chain.address));
    let socket = sender.enter(|| UdpSocket::bind("[::]:0")).unwrap();
    wait_until("the first router drops all", || {
        (0..20).for_each(|_| _ = socket.send_to(&[0], (chain.address, UNWANTED)).unwrap());
        firewall(chain.bed.node(1))["dropped_for_others"].as_u64() > Some(0)
    });
    // With no hop to spare, the two meet only by their routed addresses.
    let peer = format!("mesh.peers={}", chain.address);
    sender.start(&[&PATIENT[..], &["--set", &peer, "--set", "search.max_hops=1"]].concat());
    wait_for_neighbours(sender, 2);
    let file = File::at(&chain.bed, "/file", 300 * KIB);
    file.comes_to(host, "origin");
    file.comes_to(sender, "peer");
}

#[test]
fn a_span_of_protocols_is_denied_and_the_one_beside_it_is_not() {
    let chain = Chain::new();
    chain.bind_to(HOST);
    let (sender, host) = (chain.bed.node(0), chain.bed.node(HOST));
    let rules = r#"rules = ["accept tcp", "accept udp port 7000", "deny"]"#;
    reconfigure(host, &format!("{rules}\naddresses = [\"{}\"]", chain.address));
    chain.wait_until_the_first_router_drops();
    let listener = host.enter(|| TcpListener::bind((chain.address, 0))).unwrap();
    sender.enter(|| TcpStream::connect(listener.local_addr().unwrap())).unwrap();

    let icmp = || Socket::new(Domain::IPV6, Type::RAW, Some(Protocol::ICMPV6));
    let (icmp, to) = (sender.enter(icmp).unwrap(), SocketAddr::from((chain.address, 0)).into());
    wait_until("the first router drops pings too", || {
        (0..20).for_each(|_| _ = icmp.send_to(&ECHO_REQUEST, &to).unwrap());
        let imported = firewall(chain.bed.node(1))["imported"].take();
        imported.as_array().unwrap().iter().filter(|it| it["dropped"].as_u64() > Some(0)).count()
            == 2
    });
}

#[test]
fn it_is_off_by_default_and_doctor_says_when_it_cannot_work() {
    let bed = lone(&[]);
    let node = bed.node(0);
    assert!(firewall(node)["enabled"] == false && nft(node, "list tables").is_empty());
    node.stop();
    let false_nft = node.dir().join("nft");
    std::os::unix::fs::symlink("/bin/false", &false_nft).unwrap();
    node.set_env("PATH", node.dir());
    node.start_with(&["--config", &configure(node, DENY)]);
    let doctor = || text(&node.ctl(&["doctor"]).stdout);
    wait_until("doctor says so", || doctor().contains("the firewall drops nothing"));
    File::at(&bed, "/file", KIB).comes_to(node, "origin");
    std::fs::remove_file(false_nft).unwrap();
    wait_until("it has mended itself", || doctor().contains("apply to no address"));
}
