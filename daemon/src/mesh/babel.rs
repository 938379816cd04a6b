//! Finds members behind Babel routers that are not members themselves.
//!
//! Where a route's next hop is a member, queries get there hop by hop already, and a routed copy
//! would only double them. Where it is not, the host at the end of the route is tried as a peer.

use std::collections::BTreeSet;
use std::io;
use std::net::{IpAddr, Ipv6Addr};
use std::time::Duration;

use coopcache_control::netlink::{Netlink, attribute, u32_at};
use coopcache_proto::InterfaceId;
use nix::sys::socket::SockProtocol;
use tokio::task::block_in_place;

use super::peers::{Lead, Peers};
use super::{Changes, MeshHandle};

const RTPROT_BABEL: u8 = 42;
/// `struct rtmsg`: family, two prefix lengths, class, table, protocol, scope, type and flags.
const ROUTE_HEADER: usize = 12;

/// Each peer that answers costs a unicast copy of every beacon and flood.
const MAX_PEERS: usize = 8;
/// Time for a new next hop to show that it is a member, and for routes to stop changing.
const SETTLE: Duration = Duration::from_secs(5);
/// A next hop may stop its daemon and keep its routes.
const REVIEW_EVERY: Duration = Duration::from_secs(60);

pub(super) struct HostRoute {
    host: Ipv6Addr,
    next_hop: (InterfaceId, IpAddr),
}

impl HostRoute {
    pub(super) fn from_message(route: &[u8]) -> Option<Self> {
        let (&[_, 128, _, _, _, RTPROT_BABEL, _, libc::RTN_UNICAST, ..], attributes) =
            route.split_first_chunk::<ROUTE_HEADER>()?
        else {
            return None;
        };
        let address =
            |kind| attribute(attributes, kind)?.first_chunk().copied().map(Ipv6Addr::from_octets);
        let interface = u32_at(attribute(attributes, libc::RTA_OIF)?, 0)?;
        let next_hop = (interface, address(libc::RTA_GATEWAY)?.into());
        Some(Self { host: address(libc::RTA_DST)?, next_hop })
    }
}

pub(super) async fn follow(peers: &Peers) -> io::Result<()> {
    let changes = Changes::subscribe(libc::RTMGRP_IPV6_ROUTE)?;
    let port = peers.mesh.config.get().mesh.port.get();
    loop {
        tokio::time::sleep(SETTLE).await;
        changes.skip_waiting();
        let (hosts, babel_runs) = match block_in_place(|| hosts_behind_strangers(&peers.mesh)) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            result => result?,
        };
        peers.set(Lead::Babel, hosts.into_iter().map(|host| (host, port).into()).collect());
        tokio::select! {
            changed = changes.next(|route| HostRoute::from_message(route).is_some()) => changed?,
            () = tokio::time::sleep(REVIEW_EVERY), if babel_runs => {}
        }
    }
}

/// Also tells whether Babel has any host route at all.
fn hosts_behind_strangers(mesh: &MeshHandle) -> io::Result<(Vec<Ipv6Addr>, bool)> {
    let neighbours = mesh.neighbours();
    let members: BTreeSet<_> =
        neighbours.iter().map(|one| (one.address.interface, one.address.socket.ip())).collect();
    let in_use: Vec<_> = mesh.interfaces.current.borrow().iter().map(|one| one.id).collect();
    // The ranking is stable, and differs between nodes so that no host gets them all.
    let own_id = mesh.identity.id().0;
    let rank = |host: Ipv6Addr| *blake3::keyed_hash(&own_id, &host.octets()).as_bytes();

    let (mut best, mut babel_runs) = (BTreeSet::new(), false);
    let mut ipv6_routes = [0; ROUTE_HEADER];
    ipv6_routes[0] = libc::AF_INET6 as u8;
    Netlink::open(SockProtocol::NetlinkRoute)?.dump(libc::RTM_GETROUTE, &ipv6_routes, |route| {
        let Some(HostRoute { host, next_hop }) = HostRoute::from_message(route) else { return };
        babel_runs = true;
        if in_use.contains(&next_hop.0) && !members.contains(&next_hop) {
            best.insert((rank(host), host));
        }
        if best.len() > MAX_PEERS {
            best.pop_last();
        }
    })?;
    Ok((best.into_iter().map(|(_, host)| host).collect(), babel_runs))
}
