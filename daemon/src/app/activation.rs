//! The sockets that systemd holds for the daemon, so that a request starts it.

use std::io;
use std::net::TcpListener;
use std::os::fd::FromRawFd;

use nix::fcntl::{FcntlArg, FdFlag, fcntl};

/// It must be called once, before anything else has opened a file.
pub(super) fn inherited() -> io::Result<Vec<TcpListener>> {
    #[expect(unsafe_code, reason = "an inherited descriptor is only a number")]
    // SAFETY: systemd has passed these to this very process, and nothing else here takes them.
    Ok(sd_notify::listen_fds()?.map(|fd| unsafe { TcpListener::from_raw_fd(fd) }).collect())
}

/// Lets the sockets outlast an `exec`, after which the daemon inherits them again.
pub(super) fn pass_on(sockets: &[TcpListener]) -> io::Result<()> {
    sockets
        .iter()
        .try_for_each(|socket| Ok(fcntl(socket, FcntlArg::F_SETFD(FdFlag::empty())).map(drop)?))
}
