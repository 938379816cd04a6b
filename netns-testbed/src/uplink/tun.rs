//! An interface whose packets this process carries.

use std::fs::File;
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use crate::error::{Context, Result};
use crate::host::kernel::Module;
use crate::host::namespace::Namespace;

const DEVICE: &str = "/dev/net/tun";

/// Makes an interface for bare IP packets. It lasts as long as the file.
pub(super) fn open(namespace: &Namespace, name: &str) -> Result<File> {
    // A kernel that has the driver built in lists no module.
    let _ = Module::TUN.load();
    namespace.enter(|| attach(name)).while_trying_to(format!("make {name} with {DEVICE}"))
}

#[allow(unsafe_code)]
fn attach(name: &str) -> io::Result<File> {
    let file =
        File::options().read(true).write(true).custom_flags(libc::O_NONBLOCK).open(DEVICE)?;
    // A `struct ifreq` begins with the name, and the flags follow.
    let mut request = [0; size_of::<libc::ifreq>()];
    let flags = (libc::IFF_TUN | libc::IFF_NO_PI) as libc::c_short;
    request[..name.len()].copy_from_slice(name.as_bytes());
    request[libc::IFNAMSIZ..][..2].copy_from_slice(&flags.to_ne_bytes());
    // SAFETY: the call reads and writes one `struct ifreq`, and the buffer is as long as that.
    match unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, request.as_mut_ptr()) } {
        0 => Ok(file),
        _ => Err(io::Error::last_os_error()),
    }
}
