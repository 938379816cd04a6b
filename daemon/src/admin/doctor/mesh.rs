//! Why members are not heard, or cannot be reached.

use std::time::Duration;

use coopcache_control::messages::{Check, Level};
use coopcache_proto::transfer::Refusal;
use coopcache_proto::{Address, NeighbourInfo, Oddity, Stranger};
use futures_util::future::join_all;
use tokio::net::TcpStream;

use super::Doctor;
use crate::mesh::{Snapshot, Surroundings, socket_address};
use crate::peer::{Channel, PeerError};

const MAX_HOSTS_TRIED: usize = 32;
const TIME_TO_OPEN: Duration = Duration::from_secs(2);
const ISOLATION: &str = "Turn \"client isolation\" or \"AP isolation\" off at the access point, or use an ad hoc or 802.11s network.";

pub(super) async fn examine(doctor: &Doctor, surroundings: &Surroundings) -> Vec<Check> {
    let Some(key) = doctor.mesh.mesh_key() else {
        let advice = "`coopctl invite` starts one, and `coopctl join KEY` enters one.";
        return vec![Check::new("key", Level::Warning, "this node is in no mesh", advice)];
    };
    let Snapshot { neighbours, strangers, .. } = doctor.mesh.snapshot();
    let probe = Probe { doctor, port: doctor.config.get().mesh.port.get(), neighbours, strangers };
    let (multicast, ports) = tokio::join!(probe.multicast(surroundings), probe.ports());
    let isolation = probe.isolation(surroundings);
    let mut checks = vec![probe.interfaces(), probe.members(), probe.key(&key.fingerprint())];
    let optional =
        [probe.identity(), probe.version(), multicast, isolation, ports, probe.overhearing()];
    checks.extend(optional.into_iter().flatten());
    checks
}

struct Probe<'a> {
    doctor: &'a Doctor,
    port: u16,
    neighbours: Vec<NeighbourInfo>,
    strangers: Vec<Stranger>,
}

/// `None` if there is nothing to list.
fn list(names: impl Iterator<Item = String>) -> Option<String> {
    Some(Vec::from_iter(names).join(", ")).filter(|list| !list.is_empty())
}

fn name(neighbour: &NeighbourInfo) -> String {
    format!("{} ({:.8})", neighbour.name, neighbour.id)
}

async fn opens(address: &Address) -> bool {
    let connecting = TcpStream::connect(socket_address(address));
    matches!(tokio::time::timeout(TIME_TO_OPEN, connecting).await, Ok(Ok(_)))
}

impl Probe<'_> {
    /// Formats an address as it would be written in `mesh.peers`.
    fn host(&self, address: &Address) -> String {
        match address.socket.ip() {
            std::net::IpAddr::V6(ip) if ip.is_unicast_link_local() => {
                format!("{ip}%{}", self.doctor.mesh.interfaces.name_of(address.interface))
            }
            ip => ip.to_string(),
        }
    }

    fn odd(&self, is_meant: impl Fn(Oddity) -> bool) -> Option<String> {
        let strangers = self.strangers.iter().filter(|it| is_meant(it.oddity));
        list(strangers.map(|it| self.host(&it.address)))
    }

    fn interfaces(&self) -> Check {
        match list(self.doctor.mesh.interfaces.names().into_iter()) {
            Some(names) => Check::ok("interfaces", format!("the mesh is on {names}")),
            None => Check::new(
                "interfaces",
                self.severity(),
                "no interface carries the mesh",
                "Bring the radio up, and see that mesh.interfaces names it or is empty.",
            ),
        }
    }

    fn members(&self) -> Check {
        let advice = format!(
            "See that another runs on this network. Else multicast may be blocked (name it in mesh.peers), \
             the access point may isolate its clients, or a firewall may close UDP port {}.",
            self.port
        );
        match self.neighbours.len() {
            0 if self.identity().is_some() => {
                Check::new("members", Level::Problem, "only a clone is heard", "See `identity`.")
            }
            0 => Check::new("members", Level::Problem, "no members are heard", advice),
            count => Check::ok("members", format!("{count} in range")),
        }
    }

    /// Two meshes may share a network, so a finding is a problem only if no member is heard.
    fn severity(&self) -> Level {
        if self.neighbours.is_empty() { Level::Problem } else { Level::Warning }
    }

    fn key(&self, fingerprint: &str) -> Check {
        match self.odd(|oddity| oddity == Oddity::OtherKey) {
            None => Check::ok("key", fingerprint),
            Some(hosts) => Check::new(
                "key",
                self.severity(),
                format!("a different key than {fingerprint} is used by {hosts}"),
                "To be one mesh, run `coopctl invite` on one side, and `coopctl join KEY` on the other.",
            ),
        }
    }

    fn identity(&self) -> Option<Check> {
        let (id, address) = self.strangers.iter().find_map(|it| match it.oddity {
            Oddity::Twin(id) => Some((id, &it.address)),
            _ => None,
        })?;
        let other =
            if id == self.doctor.mesh.identity.id() { "this node" } else { "another member" };
        let finding = format!(
            "{} has the same identity ({id:.8}) as {other}: one is a clone of the other",
            self.host(address)
        );
        Some(Check::new(
            "identity",
            Level::Problem,
            finding,
            "Run `coopctl new-identity` on the clone.",
        ))
    }

    fn version(&self) -> Option<Check> {
        let hosts = self.odd(|it| matches!(it, Oddity::WireVersion(_)))?;
        let finding = format!("another wire version is spoken by {hosts}");
        Some(Check::new("version", self.severity(), finding, "Upgrade the older node."))
    }

    async fn multicast(&self, surroundings: &Surroundings) -> Option<Check> {
        if !self.neighbours.is_empty() {
            return Some(match list(self.neighbours.iter().filter(|it| !it.multicast).map(name)) {
                None => Check::ok("multicast", "it arrives from every member in range"),
                Some(names) => Check::new(
                    "multicast",
                    Level::Warning,
                    format!("multicast is blocked: only unicast arrives from {names}"),
                    "Turn multicast filtering or snooping off at the access point, or name every member in mesh.peers.",
                ),
            });
        }
        // A machine on our link that has the mesh's port open, and is never heard, runs a daemon.
        let on_our_links =
            surroundings.hosts.iter().filter(|(id, _)| self.doctor.mesh.interfaces.has(*id));
        let hosts = on_our_links
            .map(|&(interface, ip)| Address { interface, socket: (ip, self.port).into() });
        let hosts =
            Vec::from_iter(hosts.filter(|_| self.strangers.is_empty()).take(MAX_HOSTS_TRIED));
        let open = join_all(hosts.iter().map(opens)).await;
        let silent = hosts.iter().zip(open).filter(|(_, opens)| *opens);
        let silent = list(silent.map(|(it, _)| self.host(it)))?;
        let finding =
            format!("multicast is blocked: a daemon seems to run on {silent}, but is not heard");
        let advice = format!(
            "Name it in mesh.peers, or let multicast through. See too that UDP port {} is open here.",
            self.port
        );
        Some(Check::new("multicast", Level::Problem, finding, advice))
    }

    fn isolation(&self, surroundings: &Surroundings) -> Option<Check> {
        if let Some(hosts) = self.odd(|oddity| oddity == Oddity::Unanswering) {
            let finding = format!(
                "{hosts} is heard, but never answers: the access point may isolate its clients"
            );
            let advice = format!(
                "{ISOLATION} Else open UDP port {} there, or bring the radios closer.",
                self.port
            );
            return Some(Check::new("isolation", self.severity(), finding, advice));
        }
        let interfaces = &self.doctor.mesh.interfaces;
        let mut hosts = surroundings.hosts.iter().filter(|(id, _)| interfaces.has(*id)).peekable();
        let only_routers = hosts.peek().is_some()
            && hosts.all(|(_, ip)| surroundings.ways_out.contains(&Some(*ip)));
        (only_routers && self.neighbours.is_empty() && self.strangers.is_empty()).then(|| {
            let finding = "only the router has answered on this network: the access point may isolate its clients";
            Check::new("isolation", Level::Warning, finding, ISOLATION)
        })
    }

    async fn ports(&self) -> Option<Check> {
        let addresses = self.neighbours.iter().take(MAX_HOSTS_TRIED).map(|it| &it.address);
        let open = join_all(addresses.map(opens)).await;
        let tried = Vec::from_iter(self.neighbours.iter().zip(open));
        let mut closed =
            Vec::from_iter(tried.iter().filter(|(_, opens)| !opens).map(|(it, _)| name(it)));
        if let Some((helper, _)) = tried.iter().find(|(_, opens)| *opens)
            && !self.is_reached_by(helper).await
        {
            closed.push("this machine".into());
        }
        tried.first()?;
        let port = self.port;
        let Some(names) = list(closed.into_iter()) else {
            let finding = format!("TCP port {port} is open here and at the members in range");
            return Some(Check::ok("port", finding));
        };
        let finding = format!("TCP port {port} is closed on {names}");
        let advice = format!(
            "Members fetch from each other there. Open TCP and UDP port {port} in that firewall."
        );
        Some(Check::new("port", Level::Problem, finding, advice))
    }

    /// Has a neighbour relay a connection back to this node.
    async fn is_reached_by(&self, neighbour: &NeighbourInfo) -> bool {
        let (mesh, own) = (&self.doctor.mesh, self.doctor.mesh.identity.id());
        let back = Channel::reach(mesh, own, &[neighbour.id.tag(), own.tag()]).await;
        matches!(back, Ok(_) | Err(PeerError::Refused(Refusal::Busy)))
    }

    fn overhearing(&self) -> Option<Check> {
        let interfaces = &self.doctor.mesh.interfaces;
        let Some(capability) = interfaces.lacking_to_overhear() else {
            let names = list(interfaces.overhearing().into_iter())?;
            return Some(Check::ok("overhearing", format!("on {names}")));
        };
        Some(Check::new(
            "overhearing",
            Level::Warning,
            format!("no right to overhear: the daemon lacks {capability}"),
            "The mesh works without it, with more searching. Run the daemon by its systemd unit, or set mesh.overhear = false.",
        ))
    }
}
