//! The machine's interfaces, and which of them can carry a mesh.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::CStr;
use std::io;
use std::net::{IpAddr, Ipv6Addr};

use coopcache_control::netlink::{Netlink, attribute, u16_at, u32_at};
use coopcache_proto::InterfaceId;
use nix::sys::socket::SockProtocol;

/// `struct ifinfomsg`: family, padding, hardware type, index, flags, and the flags to change.
const LINK_HEADER: usize = 16;
/// `struct ifaddrmsg`: family, prefix length, flags, scope and index.
const ADDRESS_HEADER: usize = 8;

/// All that the mesh depends on, so an interface that compares equal needs no attention.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(super) struct Interface {
    pub id: InterfaceId,
    pub name: String,
    /// Its IPv4 and link-local IPv6 addresses that can be sent from.
    pub addresses: BTreeSet<IpAddr>,
    /// A link-local address of its own is still being checked for duplicates.
    pub tentative: bool,
    /// Set if its frames look like Ethernet's, as those of a radio do.
    pub mac: Option<[u8; 6]>,
    pub is_batman: bool,
    /// The interface belongs to a bridge, a bond or batman-adv, which then is the one to use.
    pub is_port: bool,
    pub flags: i32,
}

/// Other flags, such as the promiscuous flag, change without meaning anything to the mesh.
const TELLING_FLAGS: i32 =
    WORKING | libc::IFF_MULTICAST | libc::IFF_LOOPBACK | libc::IFF_POINTOPOINT;
const WORKING: i32 = libc::IFF_UP | libc::IFF_RUNNING;

impl Interface {
    pub(super) fn has_ipv6(&self) -> bool {
        self.addresses.iter().any(IpAddr::is_ipv6)
    }

    pub(super) fn has_ipv4(&self) -> bool {
        self.addresses.iter().any(IpAddr::is_ipv4)
    }

    pub(super) fn is_up(&self) -> bool {
        self.flags & libc::IFF_UP != 0
    }

    /// `chosen` is `mesh.interfaces`.
    pub(super) fn carries_mesh(&self, chosen: &[String]) -> bool {
        // Using IPv4 until the address is checked would give each neighbour a second link to keep.
        let awaits_ipv6 = self.tentative && !self.has_ipv6();
        let suits = if chosen.is_empty() {
            self.flags == WORKING | libc::IFF_MULTICAST
                && !self.is_port
                && !self.addresses.is_empty()
        } else {
            self.flags & WORKING == WORKING && chosen.contains(&self.name)
        };
        suits && !awaits_ipv6
    }

    pub(super) fn from_message(link: &[u8]) -> Option<Self> {
        let attributes = link.get(LINK_HEADER..)?;
        let name = CStr::from_bytes_until_nul(attribute(attributes, libc::IFLA_IFNAME)?).ok()?;
        let kind = attribute(attributes, libc::IFLA_LINKINFO)
            .and_then(|info| attribute(info, libc::IFLA_INFO_KIND));
        let mac = attribute(attributes, libc::IFLA_ADDRESS).and_then(|mac| mac.try_into().ok());
        Some(Self {
            id: u32_at(link, 4)?,
            name: name.to_string_lossy().into_owned(),
            mac: mac.filter(|_| u16_at(link, 2) == Some(libc::ARPHRD_ETHER)),
            is_batman: kind == Some(b"batadv\0"),
            is_port: attribute(attributes, libc::IFLA_MASTER).is_some(),
            flags: u32_at(link, 8)?.cast_signed() & TELLING_FLAGS,
            ..Self::default()
        })
    }

    fn add_address(&mut self, address: IpAddr, flags: u32) {
        let is_routable_ipv6 = matches!(address, IpAddr::V6(v6) if !v6.is_unicast_link_local());
        if is_routable_ipv6 || flags & libc::IFA_F_DADFAILED != 0 {
            return;
        }
        if flags & libc::IFA_F_TENTATIVE != 0 {
            self.tentative = true;
        } else {
            self.addresses.insert(address);
        }
    }
}

/// Every interface, in the order of their ids.
pub(super) fn list() -> io::Result<Vec<Interface>> {
    let kernel = Netlink::open(SockProtocol::NetlinkRoute)?;
    let mut all = BTreeMap::new();
    kernel.dump(libc::RTM_GETLINK, &[0; LINK_HEADER], |link| {
        all.extend(Interface::from_message(link).map(|interface| (interface.id, interface)));
    })?;
    kernel.dump(libc::RTM_GETADDR, &[0; ADDRESS_HEADER], |message| {
        if let Some((id, address, flags)) = address_in(message)
            && let Some(interface) = all.get_mut(&id)
        {
            interface.add_address(address, flags);
        }
    })?;
    Ok(all.into_values().collect())
}

pub(super) fn address_in(message: &[u8]) -> Option<(InterfaceId, IpAddr, u32)> {
    let (&[family, _, flags, ..], attributes) = message.split_first_chunk::<ADDRESS_HEADER>()?;
    // Where both are given, the second is the other end's.
    let bytes =
        attribute(attributes, libc::IFA_LOCAL).or(attribute(attributes, libc::IFA_ADDRESS))?;
    let address = match family.into() {
        libc::AF_INET => IpAddr::from(*bytes.first_chunk::<4>()?),
        libc::AF_INET6 => Ipv6Addr::from(*bytes.first_chunk::<16>()?).into(),
        _ => return None,
    };
    Some((u32_at(message, 4)?, address, flags.into()))
}

pub(super) fn bring_up(id: InterfaceId) -> io::Result<()> {
    let up = libc::IFF_UP.to_ne_bytes();
    let link = [[0; 4], id.to_ne_bytes(), up, up].concat();
    Netlink::open(SockProtocol::NetlinkRoute)?.request(libc::RTM_SETLINK, &link).map(drop)
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLAIN: i32 = WORKING | libc::IFF_MULTICAST;

    fn wlan0(flags: i32, addresses: &[(&str, u32)]) -> Interface {
        let mut interface = Interface { name: "wlan0".into(), flags, ..Interface::default() };
        for (address, flags) in addresses {
            interface.add_address(address.parse().unwrap(), *flags);
        }
        interface
    }

    #[test]
    fn only_a_working_shared_link_is_used_unasked() {
        let with_flags = |flags| wlan0(flags, &[("fe80::1", 0)]);
        assert!(with_flags(PLAIN).carries_mesh(&[]));
        assert!(!with_flags(PLAIN).carries_mesh(&["eth0".into()]));
        assert!(!with_flags(PLAIN & !libc::IFF_RUNNING).carries_mesh(&["wlan0".into()]));
        for unsuited in [
            with_flags(WORKING),
            with_flags(PLAIN | libc::IFF_LOOPBACK),
            with_flags(PLAIN | libc::IFF_POINTOPOINT),
            Interface { is_port: true, ..with_flags(PLAIN) },
            wlan0(PLAIN, &[("2001:db8::1", 0)]),
        ] {
            assert!(!unsuited.carries_mesh(&[]), "{unsuited:?}");
            assert!(unsuited.carries_mesh(&["wlan0".into()]), "{unsuited:?}");
        }
    }

    #[test]
    fn ipv4_stands_in_for_a_failed_address_but_not_for_a_tentative_one() {
        let with_ipv6 = |flags| wlan0(PLAIN, &[("10.0.0.1", 0), ("fe80::1", flags)]);
        assert!(!with_ipv6(libc::IFA_F_TENTATIVE).carries_mesh(&[]));
        let failed = with_ipv6(libc::IFA_F_TENTATIVE | libc::IFA_F_DADFAILED);
        assert!(failed.carries_mesh(&[]) && !failed.has_ipv6());
    }

    #[test]
    fn the_kernel_lists_its_loopback() {
        let all = list().unwrap();
        assert!(
            all.iter().any(|found| found.name == "lo" && found.flags & libc::IFF_LOOPBACK != 0)
        );
    }
}
