//! Asks nl80211 what kind of radio an interface is, and adds a monitor interface beside it.
//!
//! An ad hoc or mesh interface hands up no unicast between others, promiscuous or not.

use std::io;

use coopcache_control::netlink::{self, Family, Netlink, attribute, u32_at};
use coopcache_proto::InterfaceId;
use nix::sys::socket::SockProtocol;

use crate::mesh::interfaces;

// From <linux/nl80211.h>.
const CMD_GET_INTERFACE: u8 = 5;
const CMD_NEW_INTERFACE: u8 = 7;
const ATTR_IFINDEX: u16 = 3;
const ATTR_IFNAME: u16 = 4;
const ATTR_IFTYPE: u16 = 5;
const ATTR_MNTR_FLAGS: u16 = 23;
const ATTR_SOCKET_OWNER: u16 = 204;
const IFTYPE_ADHOC: u32 = 1;
const IFTYPE_MONITOR: u32 = 6;
const IFTYPE_MESH_POINT: u32 = 7;
const MNTR_FLAG_OTHER_BSS: u16 = 4;

/// The kernel puts in the first free number.
const MONITOR_NAME: &[u8] = b"coopmon%d\0";

pub(super) enum Mode {
    Wired,
    /// Ad hoc or 802.11s.
    PeerToPeer,
    /// An access point or its client: each client's frames have their own key, as a rule.
    Other,
}

pub(super) fn mode_of(interface: InterfaceId) -> io::Result<Mode> {
    let which = [(ATTR_IFINDEX, &interface.to_ne_bytes()[..])];
    match open().and_then(|kernel| run(&kernel, CMD_GET_INTERFACE, &which, ATTR_IFTYPE)) {
        Ok(IFTYPE_ADHOC | IFTYPE_MESH_POINT) => Ok(Mode::PeerToPeer),
        Ok(_) => Ok(Mode::Other),
        // The kernel has no radios at all, or this is not one.
        Err(error) if matches!(error.raw_os_error(), Some(libc::ENOENT | libc::ENODEV)) => {
            Ok(Mode::Wired)
        }
        Err(error) => Err(error),
    }
}

/// A monitor interface that lasts as long as this value.
pub(super) struct Monitor {
    pub id: InterfaceId,
    /// The kernel removes the interface when this socket closes, so even `kill -9` leaves nothing.
    _owner: Family,
}

impl Monitor {
    pub(super) fn add_beside(interface: InterfaceId) -> io::Result<Self> {
        // Without this flag a real card passes on only the frames addressed to it.
        let flags = netlink::encode(&[(MNTR_FLAG_OTHER_BSS, &[])])?;
        let wanted = [
            (ATTR_IFINDEX, &interface.to_ne_bytes()[..]),
            (ATTR_IFNAME, MONITOR_NAME),
            (ATTR_IFTYPE, &IFTYPE_MONITOR.to_ne_bytes()),
            (ATTR_MNTR_FLAGS | libc::NLA_F_NESTED as u16, &flags),
            (ATTR_SOCKET_OWNER, &[]),
        ];
        let owner = open()?;
        let id = run(&owner, CMD_NEW_INTERFACE, &wanted, ATTR_IFINDEX)?;
        interfaces::bring_up(id)?;
        Ok(Self { id, _owner: owner })
    }
}

fn open() -> io::Result<Family> {
    Family::resolve(Netlink::open(SockProtocol::NetlinkGeneric)?, c"nl80211")
}

/// Runs a command, and returns the number in the attribute `wanted` of its reply.
fn run(kernel: &Family, command: u8, attributes: &[(u16, &[u8])], wanted: u16) -> io::Result<u32> {
    let reply = kernel.request(command, attributes)?;
    let value = attribute(&reply, wanted).and_then(|value| u32_at(value, 0));
    Ok(value.ok_or(io::ErrorKind::InvalidData)?)
}
