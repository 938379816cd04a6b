//! Overhearing: catching the unicast datagrams that other members send to each other.

mod capture;
mod filter;
mod frame;
mod radio;

#[cfg(test)]
mod tests;

use std::io;
use std::sync::Arc;

use capture::Capture;
use frame::Framing;
use radio::{Mode, Monitor};
use socket2::Socket;
use tokio::task::AbortHandle;
use tracing::info;

use super::{Interface, MeshHandle};

pub(super) struct Overhearing {
    mesh: Arc<MeshHandle>,
    port: u16,
    /// Cleared for good when the right to open raw sockets turns out to be missing.
    enabled: bool,
    /// A capability that overhearing needs and the daemon lacks.
    pub lacking: Option<&'static str>,
    /// Failures are kept too, so that each is told and tried once while its interface lasts.
    tried: Vec<(Interface, Option<Tap>)>,
}

/// Listens on one interface until it is dropped.
struct Tap {
    task: AbortHandle,
    monitor: Option<Monitor>,
}

impl Overhearing {
    pub(super) fn new(mesh: &Arc<MeshHandle>) -> Self {
        let settings = &mesh.config.get().mesh;
        let (port, enabled) = (settings.port.get(), settings.overhear);
        Self { mesh: mesh.clone(), port, enabled, lacking: None, tried: Vec::new() }
    }

    pub(super) fn names(&self) -> Vec<String> {
        let listening = self.tried.iter().filter(|(_, tap)| tap.is_some());
        listening.map(|(interface, _)| interface.name.clone()).collect()
    }

    pub(super) fn update(&mut self, in_use: &[Interface], all: &[Interface]) {
        let mut before = std::mem::take(&mut self.tried);
        for interface in in_use {
            let still_good = |(old, tap): &mut (Interface, Option<Tap>)| {
                (old.id, old.mac) == (interface.id, interface.mac)
                    && tap.as_ref().is_none_or(|tap| tap.works_among(all))
            };
            let kept = before.extract_if(.., still_good).next();
            let tap = kept.map_or_else(|| self.open_or_explain(interface), |(_, tap)| tap);
            self.tried.push((interface.clone(), tap));
        }
    }

    fn open_or_explain(&mut self, interface: &Interface) -> Option<Tap> {
        // batman-adv hands up no unicast between others.
        let mac = interface.mac.filter(|_| self.enabled && !interface.is_batman)?;
        let socket = capture::raw_socket().inspect_err(|error| {
            let code = error.raw_os_error();
            self.enabled = !matches!(code, Some(libc::EPERM | libc::EACCES | libc::EAFNOSUPPORT));
            self.lacking = (!self.enabled).then_some("CAP_NET_RAW");
            info!(
                "the mesh works without overhearing, which needs raw sockets (CAP_NET_RAW): {error}"
            );
        });
        self.open(socket.ok()?, interface, mac).unwrap_or_else(|error| {
            let needs = match error.kind() {
                io::ErrorKind::PermissionDenied => {
                    self.lacking = Some("CAP_NET_ADMIN");
                    " (a monitor interface needs CAP_NET_ADMIN)"
                }
                _ => "",
            };
            info!("the mesh works without overhearing on {}{needs}: {error}", interface.name);
            None
        })
    }

    fn open(&self, socket: Socket, interface: &Interface, mac: [u8; 6]) -> io::Result<Option<Tap>> {
        let (framing, monitor) = match radio::mode_of(interface.id)? {
            Mode::Wired => (Framing::Ethernet, None),
            Mode::PeerToPeer => (Framing::Radiotap, Some(Monitor::add_beside(interface.id)?)),
            Mode::Other => return Ok(None),
        };
        let device = monitor.as_ref().map_or(interface.id, |monitor| monitor.id);
        socket.attach_filter(&filter::between_others(framing, mac, self.port))?;
        let capture = Capture::bind(socket, device, framing)?;
        let task = tokio::spawn(capture.feed(self.mesh.clone(), self.port)).abort_handle();
        Ok(Some(Tap { task, monitor }))
    }
}

impl Tap {
    /// Someone may have removed the monitor interface, or taken it down.
    fn works_among(&self, all: &[Interface]) -> bool {
        let is_up = |monitor: &Monitor| all.iter().any(|one| one.id == monitor.id && one.is_up());
        self.monitor.as_ref().is_none_or(is_up)
    }
}

impl Drop for Tap {
    fn drop(&mut self) {
        self.task.abort();
    }
}

#[cfg(feature = "fuzz")]
pub(crate) fn fuzz(frame: &[u8]) {
    let _ = [Framing::Ethernet, Framing::Radiotap].map(|it| frame::datagram_in(frame, it, 3143));
}
