//! Asking the kernel over netlink, and hearing from it of changes.

use std::io;
use std::os::fd::{AsRawFd, OwnedFd};

use nix::errno::Errno;
use nix::sys::socket::{
    self, AddressFamily, MsgFlags, NetlinkAddr, SockFlag, SockProtocol, SockType,
};
use tokio::io::unix::AsyncFd;

use super::ports;

/// `struct nlmsghdr`.
const MESSAGE_HEADER: usize = 16;
const ATTRIBUTE_HEADER: usize = 4;
const ALIGNMENT: usize = 4;
/// The kernel fills at most 32 KiB at a time.
const BUFFER: usize = 32 * 1024;

/// A socket for requests. They may wait for a lock in the kernel, so they count as blocking.
pub(super) struct Netlink(OwnedFd);

impl Netlink {
    pub(super) fn open(protocol: SockProtocol) -> io::Result<Self> {
        let flags = SockFlag::SOCK_CLOEXEC;
        Ok(Self(socket::socket(AddressFamily::Netlink, SockType::Raw, flags, protocol)?))
    }

    /// Returns the body of the reply, which is empty if the kernel only acknowledges.
    pub(super) fn request(&self, kind: u16, body: &[u8]) -> io::Result<Vec<u8>> {
        let mut reply = Vec::new();
        self.exchange(kind, libc::NLM_F_ACK, body, |body| reply = body.to_vec())?;
        Ok(reply)
    }

    /// Shows `each` the body of every entry in one of the kernel's tables.
    pub(super) fn dump(&self, kind: u16, body: &[u8], each: impl FnMut(&[u8])) -> io::Result<()> {
        self.exchange(kind, libc::NLM_F_DUMP, body, each)
    }

    fn exchange(
        &self,
        kind: u16,
        flags: i32,
        body: &[u8],
        mut each: impl FnMut(&[u8]),
    ) -> io::Result<()> {
        let length = ((MESSAGE_HEADER + body.len()) as u32).to_ne_bytes();
        let flags = ((libc::NLM_F_REQUEST | flags) as u16).to_ne_bytes();
        let sequence_and_port = [0; 8];
        let request = [&length[..], &kind.to_ne_bytes(), &flags, &sequence_and_port, body].concat();
        socket::send(self.0.as_raw_fd(), &request, MsgFlags::empty())?;

        let mut buffer = vec![0; BUFFER];
        let mut consistent = true;
        loop {
            let length = socket::recv(self.0.as_raw_fd(), &mut buffer, MsgFlags::empty())?;
            for message in messages(&buffer[..length]) {
                consistent &= message.flags & libc::NLM_F_DUMP_INTR == 0;
                if !matches!(message.kind, libc::NLMSG_DONE | libc::NLMSG_ERROR) {
                    each(message.body);
                    continue;
                }
                return match u32_at(message.body, 0).unwrap_or(0).cast_signed() {
                    code @ ..0 => Err(io::Error::from_raw_os_error(code.saturating_neg())),
                    _ if consistent => Ok(()),
                    // The table changed while it was read, so entries may be missing.
                    _ => Err(io::ErrorKind::Interrupted.into()),
                };
            }
        }
    }
}

/// A subscription to changes in the kernel's links, addresses or routes.
pub(super) struct Changes(AsyncFd<socket2::Socket>);

impl Changes {
    pub(super) fn subscribe(groups: i32) -> io::Result<Self> {
        let Netlink(fd) = Netlink::open(SockProtocol::NetlinkRoute)?;
        socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(0, groups.cast_unsigned()))?;
        ports::for_reading(fd.into()).map(Self)
    }

    /// Waits for a notice whose body `matters`, or for notices to have been lost.
    pub(super) async fn next(&self, matters: impl Fn(&[u8]) -> bool) -> io::Result<()> {
        loop {
            let mut ready = self.0.readable().await?;
            match self.read_one(&matters) {
                Ok(true) | Err(Errno::ENOBUFS) => return Ok(()),
                Ok(false) => tokio::task::yield_now().await,
                Err(Errno::EAGAIN) => ready.clear_ready(),
                Err(error) => return Err(error.into()),
            }
        }
    }

    /// Forgets the notices so far, for a caller that is about to read the whole table.
    pub(super) fn skip_waiting(&self) {
        // More than the socket can hold, yet an end if they never stop coming.
        const AT_MOST: usize = 1024;
        let discard = || socket::recv(self.0.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT);
        let _emptied = (0..AT_MOST).any(|_| discard() == Err(Errno::EAGAIN));
    }

    fn read_one(&self, matters: impl Fn(&[u8]) -> bool) -> nix::Result<bool> {
        let mut buffer = [0; BUFFER];
        let length = socket::recv(self.0.as_raw_fd(), &mut buffer, MsgFlags::MSG_DONTWAIT)?;
        Ok(messages(&buffer[..length]).any(|message| matters(message.body)))
    }
}

pub(super) struct Message<'a> {
    kind: i32,
    flags: i32,
    pub(super) body: &'a [u8],
}

pub(super) fn messages(mut bytes: &[u8]) -> impl Iterator<Item = Message<'_>> {
    std::iter::from_fn(move || {
        let length = u32_at(bytes, 0)? as usize;
        let (kind, flags) = (u16_at(bytes, 4)?.into(), u16_at(bytes, 6)?.into());
        let body = bytes.get(MESSAGE_HEADER..length)?;
        bytes = bytes.get(length.next_multiple_of(ALIGNMENT)..).unwrap_or_default();
        Some(Message { kind, flags, body })
    })
}

/// The value of the first attribute of a kind.
pub(super) fn attribute(mut attributes: &[u8], kind: u16) -> Option<&[u8]> {
    loop {
        let length = usize::from(u16_at(attributes, 0)?);
        let value = attributes.get(ATTRIBUTE_HEADER..length)?;
        if u16_at(attributes, 2)? & libc::NLA_TYPE_MASK as u16 == kind {
            return Some(value);
        }
        attributes = attributes.get(length.next_multiple_of(ALIGNMENT)..)?;
    }
}

pub(super) fn encode_attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let length = (ATTRIBUTE_HEADER + value.len()) as u16;
    let mut bytes = [&length.to_ne_bytes(), &kind.to_ne_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(ALIGNMENT), 0);
    bytes
}

pub(super) fn u16_at(bytes: &[u8], offset: usize) -> Option<u16> {
    bytes.get(offset..)?.first_chunk().copied().map(u16::from_ne_bytes)
}

pub(super) fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    bytes.get(offset..)?.first_chunk().copied().map(u32::from_ne_bytes)
}
