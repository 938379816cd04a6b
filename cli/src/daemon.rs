//! One command's connection to the control socket.

use std::fs;
use std::io::ErrorKind::{BrokenPipe, ConnectionReset};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::Shutdown;
use std::os::unix::fs::MetadataExt;
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use coopcache_control::messages::{Reply, Request};
use coopcache_control::paths;
use nix::sys::socket::getsockopt;
use nix::sys::socket::sockopt::PeerCredentials;
use nix::unistd::{Uid, User};

use crate::Error;

pub(crate) struct Connection(BufReader<UnixStream>);

impl Connection {
    pub(crate) fn ask(state_dir: Option<&Path>, request: &Request) -> Result<Self, Error> {
        let mut socket = connect(state_dir)?;
        let line = serde_json::to_string(request).map_err(io::Error::from)? + "\n";
        // If the daemon has closed already, its reason is there to be read.
        let _ = socket.write_all(line.as_bytes());
        Ok(Self(BufReader::new(socket)))
    }

    pub(crate) fn reply(&mut self) -> Result<Reply, Error> {
        let mut line = String::new();
        if self.0.read_line(&mut line).is_err() || !line.ends_with('\n') {
            return Err(Error::Hangup);
        }
        match serde_json::from_str(&line) {
            Ok(Reply::Error(reason)) => Err(Error::Refused(reason)),
            reply => reply.map_err(|_| Error::Unexpected),
        }
    }

    /// Sends bytes after the request. The error is the source's: if the daemon stops reading, its
    /// reply says why.
    pub(crate) fn send(&mut self, mut source: impl Read) -> io::Result<()> {
        match io::copy(&mut source, self.0.get_mut()) {
            Err(error) if !matches!(error.kind(), BrokenPipe | ConnectionReset) => Err(error),
            _ => self.0.get_ref().shutdown(Shutdown::Write).or(Ok(())),
        }
    }

    /// The bytes that follow a `Data` line.
    pub(crate) fn data(&mut self, count: u64) -> Result<Vec<u8>, Error> {
        let mut bytes = Vec::new();
        match (&mut self.0).take(count).read_to_end(&mut bytes) {
            Ok(read) if read as u64 == count => Ok(bytes),
            _ => Err(Error::Hangup),
        }
    }
}

/// Where the control socket is out of reach, the public one takes what any user may ask.
fn connect(state_dir: Option<&Path>) -> Result<UnixStream, Error> {
    let mut dirs = state_dir.map_or_else(paths::state_dirs, |dir| vec![dir.into()]);
    let private = |dir: &PathBuf| paths::at_control_socket(dir, UnixStream::connect).ok();
    let socket = dirs.iter().find_map(private).or_else(|| dirs.iter().find_map(|dir| public(dir)));
    socket.ok_or_else(|| Error::NotRunning(dirs.remove(0)))
}

/// Anyone could listen at that address, and tell `setup` to send every tool elsewhere.
fn public(state_dir: &Path) -> Option<UnixStream> {
    let socket = UnixStream::connect_addr(&paths::public_socket(state_dir).ok()?).ok()?;
    let listener = Uid::from_raw(getsockopt(&socket, PeerCredentials).ok()?.uid());
    let is_the_daemon = listener.is_root()
        || listener == Uid::effective()
        || fs::metadata(state_dir).is_ok_and(|it| it.uid() == listener.as_raw())
        || User::from_uid(listener).is_ok_and(|user| user.is_some_and(|it| it.name == "coopcache"));
    is_the_daemon.then_some(socket)
}
