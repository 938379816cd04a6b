//! Asks nl80211 what kind of radio an interface is, and adds a monitor interface beside it.
//!
//! An ad hoc or mesh interface hands up no unicast between others, promiscuous or not.

use std::io;

use coopcache_proto::InterfaceId;
use nix::sys::socket::SockProtocol;

use crate::mesh::interfaces;
use crate::mesh::netlink::{Netlink, attribute, encode_attribute, u16_at, u32_at};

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
    let which = encode_attribute(ATTR_IFINDEX, &interface.to_ne_bytes());
    match Nl80211::open().and_then(|kernel| kernel.ask(CMD_GET_INTERFACE, &which, ATTR_IFTYPE)) {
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
    _owner: Nl80211,
}

impl Monitor {
    pub(super) fn add_beside(interface: InterfaceId) -> io::Result<Self> {
        let nested = libc::NLA_F_NESTED as u16;
        let wanted = [
            encode_attribute(ATTR_IFINDEX, &interface.to_ne_bytes()),
            encode_attribute(ATTR_IFNAME, MONITOR_NAME),
            encode_attribute(ATTR_IFTYPE, &IFTYPE_MONITOR.to_ne_bytes()),
            // Without this flag a real card passes on only the frames addressed to it.
            encode_attribute(ATTR_MNTR_FLAGS | nested, &encode_attribute(MNTR_FLAG_OTHER_BSS, &[])),
            encode_attribute(ATTR_SOCKET_OWNER, &[]),
        ];
        let owner = Nl80211::open()?;
        let id = owner.ask(CMD_NEW_INTERFACE, &wanted.concat(), ATTR_IFINDEX)?;
        interfaces::bring_up(id)?;
        Ok(Self { id, _owner: owner })
    }
}

struct Nl80211 {
    socket: Netlink,
    family: u16,
}

impl Nl80211 {
    fn open() -> io::Result<Self> {
        let socket = Netlink::open(SockProtocol::NetlinkGeneric)?;
        let name = encode_attribute(libc::CTRL_ATTR_FAMILY_NAME as u16, b"nl80211\0");
        let reply =
            command(&socket, libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8, &name)?;
        let family =
            attribute(&reply, libc::CTRL_ATTR_FAMILY_ID as u16).and_then(|id| u16_at(id, 0));
        Ok(Self { socket, family: family.ok_or(io::ErrorKind::InvalidData)? })
    }

    /// Runs a command, and returns the number in the attribute `wanted` of its reply.
    fn ask(&self, number: u8, attributes: &[u8], wanted: u16) -> io::Result<u32> {
        let reply = command(&self.socket, self.family, number, attributes)?;
        let value = attribute(&reply, wanted).and_then(|value| u32_at(value, 0));
        Ok(value.ok_or(io::ErrorKind::InvalidData)?)
    }
}

/// Runs a generic netlink command, and returns the attributes of its reply.
fn command(socket: &Netlink, family: u16, number: u8, attributes: &[u8]) -> io::Result<Vec<u8>> {
    const VERSION: u8 = 1;
    let header = [number, VERSION, 0, 0];
    let reply = socket.request(family, &[&header, attributes].concat())?;
    Ok(reply.get(header.len()..).unwrap_or_default().to_vec())
}
