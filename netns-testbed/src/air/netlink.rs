//! Just enough generic netlink to talk to one family.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};
use std::time::Duration;

use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType, sockopt,
};
use socket2::SockRef;

/// `struct nlmsghdr`, and then `struct genlmsghdr`.
const NETLINK_HEADER: usize = 16;
const HEADERS: usize = NETLINK_HEADER + 4;
const ATTRIBUTE_HEADER: usize = 4;
const ALIGNMENT: usize = 4;

/// Above the largest 802.11 frame.
const LARGEST_MESSAGE: usize = 16 * 1024;
/// What does not fit is lost, and that loss would not be the topology's.
const KERNEL_BUFFER: usize = 32 << 20;

/// One generic netlink message, to be sent or as received.
pub(super) struct Message(Vec<u8>);

impl Message {
    pub(super) fn new(family: u16, command: u8) -> Self {
        const VERSION: u8 = 1;
        let mut bytes = vec![0; NETLINK_HEADER];
        bytes[4..6].copy_from_slice(&family.to_ne_bytes());
        bytes.extend([command, VERSION, 0, 0]);
        Self(bytes)
    }

    pub(super) fn with(mut self, attribute: u16, value: impl AsRef<[u8]>) -> Self {
        let value = value.as_ref();
        self.0.extend(((ATTRIBUTE_HEADER + value.len()) as u16).to_ne_bytes());
        self.0.extend(attribute.to_ne_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(ALIGNMENT), 0);
        self
    }

    pub(super) fn is(&self, family: u16, command: u8) -> bool {
        u16_at(&self.0, 4) == Some(family) && self.0.get(NETLINK_HEADER) == Some(&command)
    }

    pub(super) fn get(&self, attribute: u16) -> Option<&[u8]> {
        let mut rest = self.0.get(HEADERS..)?;
        loop {
            let length = usize::from(u16_at(rest, 0)?);
            let value = rest.get(ATTRIBUTE_HEADER..length)?;
            if u16_at(rest, 2)? == attribute {
                return Some(value);
            }
            rest = rest.get(length.next_multiple_of(ALIGNMENT)..)?;
        }
    }

    /// For an acknowledgement, its code: a negated `errno` on failure.
    fn acknowledgement(&self) -> Option<i32> {
        let code = i32::from_ne_bytes(*self.0.get(NETLINK_HEADER..)?.first_chunk()?);
        (i32::from(u16_at(&self.0, 4)?) == libc::NLMSG_ERROR).then_some(code)
    }
}

/// A socket in the namespace of the thread that opened it.
pub(super) struct Socket(OwnedFd);

impl Socket {
    /// [`Self::receive`] will wait no longer than `timeout`.
    pub(super) fn open(port: u32, timeout: Duration) -> io::Result<Self> {
        let fd = socket::socket(
            AddressFamily::Netlink,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC,
            SockProtocol::NetlinkGeneric,
        )?;
        socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(port, 0))?;
        socket::setsockopt(&fd, sockopt::RcvBufForce, &KERNEL_BUFFER)?;
        SockRef::from(&fd).set_read_timeout(Some(timeout))?;
        Ok(Self(fd))
    }

    /// The number under which the kernel knows a family.
    pub(super) fn resolve(&self, name: &std::ffi::CStr) -> io::Result<u16> {
        let query = Message::new(libc::GENL_ID_CTRL as u16, libc::CTRL_CMD_GETFAMILY as u8);
        self.send(query.with(libc::CTRL_ATTR_FAMILY_NAME as u16, name.to_bytes_with_nul()))?;
        let reply = self.receive()?;
        let id = reply.get(libc::CTRL_ATTR_FAMILY_ID as u16).and_then(|id| u16_at(id, 0));
        id.ok_or_else(|| io::ErrorKind::NotFound.into())
    }

    pub(super) fn send(&self, message: Message) -> io::Result<()> {
        self.send_flagged(message, libc::NLM_F_REQUEST)
    }

    /// Sends a request and waits for the kernel's verdict, dropping whatever comes before it.
    pub(super) fn request(&self, message: Message) -> io::Result<()> {
        self.send_flagged(message, libc::NLM_F_REQUEST | libc::NLM_F_ACK)?;
        loop {
            match self.receive()?.acknowledgement() {
                Some(0..) => return Ok(()),
                Some(code) => return Err(io::Error::from_raw_os_error(-code)),
                None => {}
            }
        }
    }

    pub(super) fn receive(&self) -> io::Result<Message> {
        let mut buffer = [0; LARGEST_MESSAGE];
        let length = socket::recv(self.0.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
        Ok(Message(buffer[..length].to_vec()))
    }

    fn send_flagged(&self, Message(mut bytes): Message, flags: i32) -> io::Result<()> {
        let length = bytes.len() as u32;
        bytes[..4].copy_from_slice(&length.to_ne_bytes());
        bytes[6..8].copy_from_slice(&(flags as u16).to_ne_bytes());
        socket::send(self.0.as_raw_fd(), &bytes, MsgFlags::empty())?;
        Ok(())
    }
}

fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    bytes.get(offset..)?.first_chunk().copied().map(u16::from_ne_bytes)
}
