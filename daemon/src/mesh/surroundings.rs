//! What the kernel knows of other machines, for finding out why none is a member.

use std::io;
use std::net::IpAddr;

use coopcache_control::netlink::{Netlink, attribute, u16_at, u32_at};
use coopcache_proto::InterfaceId;
use nix::sys::socket::SockProtocol;

/// `struct ndmsg` and `struct rtmsg` both have this length.
const HEADER: usize = 12;
const ANSWERED: u16 =
    libc::NUD_REACHABLE | libc::NUD_STALE | libc::NUD_DELAY | libc::NUD_PROBE | libc::NUD_PERMANENT;

#[derive(Default)]
pub(crate) struct Surroundings {
    /// The machines that have answered on a link.
    pub hosts: Vec<(InterfaceId, IpAddr)>,
    /// The default routes, each with its router if it has one.
    pub ways_out: Vec<Option<IpAddr>>,
}

fn address(bytes: &[u8]) -> Option<IpAddr> {
    let v4 = <[u8; 4]>::try_from(bytes).map(IpAddr::from);
    v4.or_else(|_| <[u8; 16]>::try_from(bytes).map(IpAddr::from)).ok()
}

pub(super) fn host(message: &[u8]) -> Option<(InterfaceId, IpAddr)> {
    let address = address(attribute(message.get(HEADER..)?, libc::NDA_DST)?)?;
    (u16_at(message, 8)? & ANSWERED != 0 && !address.is_multicast())
        .then_some((u32_at(message, 4)?, address))
}

pub(super) fn way_out(message: &[u8]) -> Option<Option<IpAddr>> {
    let (&[_, prefix_length, .., kind], attributes) =
        (message.first_chunk::<8>()?, message.get(HEADER..)?);
    (prefix_length == 0 && kind == libc::RTN_UNICAST)
        .then(|| attribute(attributes, libc::RTA_GATEWAY).and_then(address))
}

impl Surroundings {
    pub(crate) fn look() -> io::Result<Self> {
        let kernel = Netlink::open(SockProtocol::NetlinkRoute)?;
        let (mut hosts, mut ways_out) = (Vec::new(), Vec::new());
        kernel.dump(libc::RTM_GETNEIGH, &[0; HEADER], |entry| hosts.extend(host(entry)))?;
        kernel.dump(libc::RTM_GETROUTE, &[0; HEADER], |route| ways_out.extend(way_out(route)))?;
        Ok(Self { hosts, ways_out })
    }
}
