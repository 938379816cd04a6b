//! Devices with no setting at all, behind routers that intercept port 80.

mod passing;
mod services;

use std::net::IpAddr;
use std::process::Command;

use netns_testbed::{Node, Origin, Reply, Resource, Testbed, Topology, seeded_bytes, wait_until};
use nix::sys::signal::Signal;

use crate::doctor::finds;
use crate::support::*;

const WEB: &str = "198.51.100.1";
const WEB_6: &str = "2001:db8:ff::1";
/// No name leads here.
const ELSEWHERE: &str = "198.51.100.66";
const PRIVATE: &str = "10.9.9.9";
const ON: [&str; 2] = ["--set", "lan.intercept=lan0"];

/// Routers in one mesh, each with a phone on its LAN, and the web beyond them all.
struct Village {
    bed: Testbed,
    routers: usize,
}

fn shell(node: &Node, script: &str) {
    run(node.command("sh").args(["-ec", script]));
}

impl Village {
    /// `names` are further hosts at [`WEB`].
    fn new(routers: usize, names: &[&str]) -> Self {
        let bed = Testbed::builder(Topology::full(2 * routers + 1)).build().unwrap();
        let village = Self { bed, routers };
        let web = village.web();
        for node in village.bed.nodes() {
            shell(
                node,
                "cd /proc/sys/net/ipv6/conf; for it in lo default; do echo 0 | tee $it/disable_ipv6 >$it/accept_dad; done",
            );
        }
        shell(
            web,
            &format!(
                "for it in {WEB} {WEB_6} {ELSEWHERE} {PRIVATE}; do ip address add $it dev lo; done"
            ),
        );
        for n in 0..routers {
            let (router, phone) = (village.router(n), village.phone(n));
            let (to_phone, to_web) = (phone.namespace_path(), web.namespace_path());
            let up = |name: &str, net: usize, host: u8| {
                format!(
                    "ip address add 192.168.{net}.{host}/24 dev {name}
                    ip address add 2001:db8:{net}::{host}/64 dev {name}; ip link set {name} up\n"
                )
            };
            let route = |to: [&str; 2], net: usize, host: u8| {
                format!(
                    "ip route add {} via 192.168.{net}.{host}; ip -6 route add {} via 2001:db8:{net}::{host}\n",
                    to[0], to[1]
                )
            };
            let (lan, wan, all) = (10 + n, 20 + n, ["default"; 2]);
            shell(router, &format!("ip link add lan0 type veth peer name eth0 netns {to_phone}
                ip link add wan0 type veth peer name to{n} netns {to_web}
                echo 1 >/proc/sys/net/ipv4/ip_forward; echo 1 >/proc/sys/net/ipv6/conf/all/forwarding"));
            shell(router, &[up("lan0", lan, 1), up("wan0", wan, 1), route(all, wan, 2)].concat());
            shell(phone, &(up("eth0", lan, 2) + &route(all, lan, 1)));
            let networks = [format!("192.168.{lan}.0/24"), format!("2001:db8:{lan}::/64")];
            let back = route(networks.each_ref().map(String::as_str), wan, 1);
            shell(web, &(up(&format!("to{n}"), wan, 2) + &back));
        }
        let at_web = String::from_iter(names.iter().map(|name| format!("{WEB} {name}\n")));
        let hosts = format!("{at_web}{WEB} web.test\n{WEB_6} six.test\n{PRIVATE} nas.test\n");
        own_the_mounts();
        for (name, text) in [("hosts", &*hosts), ("resolv.conf", "nameserver 127.0.0.1\n")] {
            let file = village.bed.dir().join(name);
            std::fs::write(&file, text).unwrap();
            run(Command::new("mount").arg("--bind").arg(file).arg(format!("/etc/{name}")));
        }
        village
    }

    fn router(&self, n: usize) -> &Node {
        self.bed.node(n)
    }

    fn phone(&self, n: usize) -> &Node {
        self.bed.node(self.routers + n)
    }

    fn web(&self) -> &Node {
        self.bed.node(2 * self.routers)
    }

    fn server_at(&self, address: &str) -> Origin {
        self.web().enter(|| Origin::on((address.parse::<IpAddr>().unwrap(), 80).into()))
    }

    fn start(&self, args: &[&str]) {
        let routers = || (0..self.routers).map(|n| self.router(n));
        routers().for_each(|router| router.start(&[&PATIENT[..], &ON, args].concat()));
        for router in routers() {
            wait_for_neighbours(router, self.routers as u64 - 1);
            wait_until("it intercepts", || router.json(&["status"])["lan"]["intercepting"] == true);
        }
    }

    #[track_caller]
    fn get(&self, phone: usize, url: &str, args: &[&str]) -> Reply {
        let reply = self.phone(phone).curl_direct(url, args);
        assert!(reply.exit.success(), "{reply:?}");
        reply
    }
}

#[test]
fn what_one_phone_has_fetched_the_next_gets_from_the_mesh_over_either_family() {
    let village = Village::new(2, &[]);
    let bytes = seeded_bytes(1, 600 * KIB);
    village.start(&[]);
    for (address, url) in [(WEB, "http://web.test/file"), (WEB_6, "http://six.test/file")] {
        let server = village.server_at(address);
        server.put("/file", Resource::new(&bytes));
        for (phone, source) in [(0, "origin"), (0, "hit"), (1, "peer")] {
            let reply = village.get(phone, url, &[]);
            assert_source(&reply, source);
            assert!(reply.body == bytes);
        }
        assert_eq!(server.total_body_bytes(), bytes.len() as u64);
    }
    let router = village.router(0);
    let twice = 2 * bytes.len() as u64;
    assert_eq!([figure(router, "/lan/saved"), figure(router, "/lan/fetched")], [twice, twice]);
    let page = router.curl_direct("http://127.0.0.1:3142/.coopcache/", &[]);
    assert!(text(&page.body).contains("web traffic: lan0"), "{page:?}");
    assert!(text(&router.ctl(&["doctor"]).stdout).contains("port 80 from lan0 is answered"));

    shell(village.router(1), "ip link set wan0 down");
    assert_source(&village.get(1, "http://web.test/file", &["--head"]), "hit");
}

#[test]
fn the_web_works_again_when_the_daemon_hangs_or_dies_and_the_cache_returns_with_it() {
    let village = Village::new(1, &[]);
    let (server, router) = (village.server_at(WEB), village.router(0));
    server.put("/file", Resource::new("text"));
    let comes = |through_the_cache: bool| {
        wait_until(&format!("through the cache: {through_the_cache}"), || {
            let reply = village.phone(0).curl_direct("http://web.test/file", &["--max-time", "1"]);
            reply.body == b"text" && reply.cache_status().is_empty() != through_the_cache
        })
    };
    village.start(&[]);
    router.signal(Signal::SIGSTOP);
    comes(false);
    router.signal(Signal::SIGCONT);
    comes(true);
    shell(router, "nft flush ruleset");
    comes(true);
    router.kill();
    comes(false);
    village.start(&[]);
    comes(true);
    router.stop();
    assert_eq!(run(router.command("nft").args(["list", "tables"])), "");
}

#[test]
fn a_reload_turns_it_on_and_off_and_the_doctor_tells_what_is_amiss() {
    let village = Village::new(1, &[]);
    let (router, file) = (village.router(0), village.bed.dir().join("router.toml"));
    let write = |names: &str| std::fs::write(&file, format!("lan.intercept = [{names}]")).unwrap();
    write("");
    router.start(&["--config", file.to_str().unwrap()]);
    let taken = router.enter(|| std::net::TcpListener::bind("0.0.0.0:3144")).unwrap();
    write("'lan0', 'lan9'");
    router.signal(Signal::SIGHUP);
    finds(router, "lan", "problem", "cannot listen on port 3144");
    drop(taken);
    finds(router, "lan", "warning", "lan9");
    // The port is no proxy for those who call it themselves.
    let direct = village.phone(0).curl_direct("http://web.test/", &["-x", "192.168.10.1:3144"]);
    assert!(!direct.exit.success() && direct.status == 0, "{direct:?}");
    write("");
    router.signal(Signal::SIGHUP);
    wait_until("the table is gone", || {
        run(router.command("nft").args(["list", "tables"])).is_empty()
    });
}

mod long {
    use super::*;

    #[test]
    #[ignore = "it measures"]
    fn interception_beside_plain_forwarding() {
        let village = Village::new(2, &[]);
        let server = village.server_at(WEB);
        let uncacheable =
            |length| Resource::new(seeded_bytes(1, length)).header("Cache-Control", "no-store");
        server.put("/large", uncacheable(50 * MIB));
        server.put("/small", uncacheable(KIB));
        shell(village.web(), "tc qdisc add dev to0 root tbf rate 100mbit burst 64kb latency 50ms");
        let median_seconds = |path: &str, runs: usize| {
            let time = |run_number| {
                let mut curl = village.phone(0).command("curl");
                curl.args(["--fail", "--output", "/dev/null", "--write-out", "%{time_total}"]);
                run(curl.arg(format!("http://web.test{path}?{run_number}"))).parse().unwrap()
            };
            let mut times: Vec<f64> = (0..runs).map(time).collect();
            times.sort_by(f64::total_cmp);
            times[runs / 2]
        };
        let measure = || (median_seconds("/large", 3), median_seconds("/small", 51));
        let forwarded = measure();
        village.start(&["--set", "search.min_wait=40ms"]);
        let intercepted = measure();
        let (share, delay) = (forwarded.0 / intercepted.0, intercepted.1 - forwarded.1);
        println!("{:.1}% of the rate, and {:.1} ms later", 100.0 * share, 1e3 * delay);
        assert_eq!(figure(village.router(0), "/lan/fetched"), (150 * MIB + 51 * KIB) as u64);
    }
}
