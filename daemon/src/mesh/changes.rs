//! Hearing from the kernel of changes to its links, addresses or routes.

use std::io;
use std::os::fd::AsRawFd;

use coopcache_control::netlink::{BUFFER, Netlink, messages};
use nix::errno::Errno;
use nix::sys::socket::{self, MsgFlags, NetlinkAddr, SockProtocol};
use tokio::io::unix::AsyncFd;

use super::ports;

/// A subscription to changes in the kernel's links, addresses or routes.
pub(crate) struct Changes(AsyncFd<socket2::Socket>);

impl Changes {
    pub(crate) fn subscribe(groups: i32) -> io::Result<Self> {
        let Netlink(fd) = Netlink::open(SockProtocol::NetlinkRoute)?;
        socket::bind(fd.as_raw_fd(), &NetlinkAddr::new(0, groups.cast_unsigned()))?;
        ports::for_reading(fd.into()).map(Self)
    }

    /// Waits for a notice whose body `matters`, or for notices to have been lost.
    pub(crate) async fn next(&self, matters: impl Fn(&[u8]) -> bool) -> io::Result<()> {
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
    pub(crate) fn skip_waiting(&self) {
        // This is more than the socket can hold, yet ends the loop if notices never stop coming.
        const AT_MOST: usize = 1024;
        let discard = || socket::recv(self.0.as_raw_fd(), &mut [0], MsgFlags::MSG_DONTWAIT);
        let _emptied = (0..AT_MOST).any(|_| discard() == Err(Errno::EAGAIN));
    }

    fn read_one(&self, matters: impl Fn(&[u8]) -> bool) -> nix::Result<bool> {
        let mut buffer = [0; BUFFER];
        let length = socket::recv(self.0.as_raw_fd(), &mut buffer, MsgFlags::MSG_DONTWAIT)?;
        Ok(messages(&buffer[..length]).any(|message| matters(message.payload())))
    }
}
