//! The address plan. Every address of node `i` ends in `i + 1`.

use std::fmt;
use std::net::{Ipv4Addr, Ipv6Addr};

/// The origin, from a range set aside for documentation (RFC 5737).
pub(crate) const ORIGIN: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 1);

/// Holds every [`routed`] address.
pub(crate) const ROUTED_PREFIX: &str = "fd77::/64";

/// Holds every [`uplink`] address.
pub(crate) const UPLINK_PREFIX: &str = "198.18.0.0/16";

/// An Ethernet or 802.11 address.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Mac(pub(crate) [u8; 6]);

impl fmt::Display for Mac {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0.map(|octet| format!("{octet:02x}")).join(":"))
    }
}

pub(crate) fn mac(node: usize) -> Mac {
    let [high, low] = host(node).to_be_bytes();
    Mac([0x02, 0, 0, 0, high, low])
}

/// What the kernel derives from [`mac`] by EUI-64.
pub(crate) fn link_local(node: usize) -> Ipv6Addr {
    Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0xff, 0xfe00, host(node))
}

pub(crate) fn routed(node: usize) -> Ipv6Addr {
    Ipv6Addr::new(0xfd77, 0, 0, 0, 0, 0, 0, host(node))
}

/// On the mesh interface of an IPv4-only testbed, in a /16.
pub(crate) fn mesh_ipv4(node: usize) -> Ipv4Addr {
    let [high, low] = host(node).to_be_bytes();
    Ipv4Addr::new(10, 77, high, low)
}

/// From the range set aside for benchmarks (RFC 2544).
pub(crate) fn uplink(node: usize) -> Ipv4Addr {
    let [high, low] = host(node).to_be_bytes();
    Ipv4Addr::new(198, 18, high, low)
}

pub(crate) fn node_behind_uplink(address: Ipv4Addr) -> Option<usize> {
    let [198, 18, high, low] = address.octets() else { return None };
    usize::from(u16::from_be_bytes([high, low])).checked_sub(1)
}

fn host(node: usize) -> u16 {
    u16::try_from(node + 1).expect("the builder bounds the number of nodes")
}
