//! Requests to the kernel over netlink.

use std::ffi::CStr;
use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use netlink_packet_core::{
    DefaultMessage, DefaultNla, Emitable, NLM_F_ACK, NLM_F_DUMP, NLM_F_DUMP_INTR, NLM_F_REQUEST,
    NetlinkBuffer, NetlinkMessage,
};
use nix::sys::socket::{self, AddressFamily, MsgFlags, SockFlag, SockProtocol, SockType};

/// The kernel fills at most 32 KiB at a time.
pub const BUFFER: usize = 32 * 1024;
/// `struct genlmsghdr`: the command, a version and padding.
const GENERIC_HEADER: usize = 4;
/// `struct nlattr`: the length and the kind.
const ATTRIBUTE_HEADER: usize = 4;

/// A socket in the namespace of the thread that opened it. Requests may wait for a lock in the
/// kernel, so they count as blocking.
pub struct Netlink(pub OwnedFd);

impl Netlink {
    pub fn open(protocol: SockProtocol) -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC;
        Ok(Self(socket::socket(AddressFamily::Netlink, SockType::Raw, flags, protocol)?))
    }

    /// Returns the body of the reply, which is empty if the kernel only acknowledges.
    pub fn request(&self, kind: u16, body: &[u8]) -> io::Result<Vec<u8>> {
        let mut reply = Vec::new();
        self.send(kind, NLM_F_ACK, body)?;
        self.read_to_end(|body| reply = body.to_vec()).map(|()| reply)
    }

    /// Shows `each` the body of every entry in one of the kernel's tables.
    pub fn dump(&self, kind: u16, body: &[u8], each: impl FnMut(&[u8])) -> io::Result<()> {
        self.send(kind, NLM_F_DUMP, body)?;
        self.read_to_end(each)
    }

    fn send(&self, kind: u16, flags: u16, body: &[u8]) -> io::Result<()> {
        let (mut message, mut bytes) =
            (NetlinkMessage::from(DefaultMessage::new(kind, body.into())), Vec::new());
        message.header.flags = NLM_F_REQUEST | flags;
        message.emit(&mut bytes).map_err(io::Error::other)?;
        Ok(socket::send(self.0.as_raw_fd(), &bytes, MsgFlags::empty()).map(drop)?)
    }

    fn read_to_end(&self, mut each: impl FnMut(&[u8])) -> io::Result<()> {
        let (mut buffer, mut consistent) = (vec![0; BUFFER], true);
        loop {
            let length = socket::recv(self.0.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
            for message in messages(&buffer[..length]) {
                consistent &= message.flags() & NLM_F_DUMP_INTR == 0;
                if !matches!(message.message_type().into(), libc::NLMSG_DONE | libc::NLMSG_ERROR) {
                    each(message.payload());
                    continue;
                }
                return match u32_at(message.payload(), 0).unwrap_or(0).cast_signed() {
                    code @ ..0 => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                    _ if consistent => Ok(()),
                    // The table changed while it was read, so entries may be missing.
                    _ => Err(io::ErrorKind::Interrupted.into()),
                };
            }
        }
    }
}

/// One family of generic netlink. Its messages are a command and attributes.
pub struct Family(Netlink, u16);

impl Family {
    pub fn resolve(socket: Netlink, name: &CStr) -> io::Result<Self> {
        let control = Self(socket, libc::GENL_ID_CTRL as u16);
        let name = (libc::CTRL_ATTR_FAMILY_NAME as u16, name.to_bytes_with_nul());
        let reply = control.request(libc::CTRL_CMD_GETFAMILY as u8, &[name])?;
        let id = attribute(&reply, libc::CTRL_ATTR_FAMILY_ID as u16).and_then(|id| u16_at(id, 0));
        Ok(Self(control.0, id.ok_or(io::ErrorKind::InvalidData)?))
    }

    /// Returns the attributes of the reply.
    pub fn request(&self, command: u8, attributes: &[(u16, &[u8])]) -> io::Result<Vec<u8>> {
        let reply = self.0.request(self.1, &Self::body(command, attributes)?)?;
        Ok(reply.get(GENERIC_HEADER..).unwrap_or_default().into())
    }

    /// The same without waiting for an answer.
    pub fn send(&self, command: u8, attributes: &[(u16, &[u8])]) -> io::Result<()> {
        self.0.send(self.1, 0, &Self::body(command, attributes)?)
    }

    /// The attributes of the next message, if it is this command.
    pub fn receive(&self, command: u8) -> Option<Vec<u8>> {
        let mut buffer = [0; BUFFER];
        let length = socket::recv(self.0.0.as_raw_fd(), &mut buffer, MsgFlags::empty()).ok()?;
        let message = messages(&buffer[..length]).find(|it| it.message_type() == self.1)?;
        let (header, attributes) = message.payload().split_at_checked(GENERIC_HEADER)?;
        (header[0] == command).then(|| attributes.into())
    }

    fn body(command: u8, attributes: &[(u16, &[u8])]) -> io::Result<Vec<u8>> {
        Ok([vec![command, 1, 0, 0], encode(attributes)?].concat())
    }
}

pub fn messages(mut bytes: &[u8]) -> impl Iterator<Item = NetlinkBuffer<&[u8]>> {
    std::iter::from_fn(move || {
        let message = NetlinkBuffer::new(bytes).ok()?;
        bytes = bytes.get((message.length() as usize).next_multiple_of(4)..).unwrap_or_default();
        Some(message)
    })
}

/// The value of the first attribute of a kind. What follows it may be malformed, as qemu-user leaves
/// it for a big-endian program.
pub fn attribute(mut attributes: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let length = usize::from(u16_at(attributes, 0)?);
        let value = attributes.get(ATTRIBUTE_HEADER..length)?;
        if u16_at(attributes, 2)? & libc::NLA_TYPE_MASK as u16 == kind {
            return Some(value);
        }
        attributes = attributes.get(length.next_multiple_of(4)..)?;
    }
}

pub fn encode(attributes: &[(u16, &[u8])]) -> io::Result<Vec<u8>> {
    let all = attributes.iter().map(|&(kind, value)| DefaultNla::new(kind, value.into()));
    let mut bytes = Vec::new();
    Vec::from_iter(all).emit(&mut bytes).map(|()| bytes).map_err(io::Error::other)
}

pub fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    bytes.get(offset..)?.first_chunk().copied().map(u16::from_ne_bytes)
}

pub fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().copied().map(u32::from_ne_bytes)
}
