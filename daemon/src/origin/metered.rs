//! A connection to an origin that reports the bytes it receives to the uplink monitor.

use std::any::Any;
use std::io;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};
use std::time::{Duration, Instant};

use coopcache_proto::fetch::Host;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;

use crate::mesh::MeshHandle;
use crate::sys::descriptors::MEMORY_PER_CONNECTION;
use crate::sys::{DESCRIPTORS, Lease, MEMORY, Stream};

/// After so long a NAT may have forgotten the connection, or this machine may have moved.
const DOUBTFUL_AFTER: Duration = Duration::from_secs(5);
/// More than this is an upload, which a server may well leave unread for a while.
const LONGEST_REQUEST: usize = 16 * 1024;

/// What the requests on one connection know of it.
pub(super) struct ConnectionHistory {
    is_kept: AtomicBool,
    last_read: Mutex<Instant>,
    pub is_local: bool,
}

impl ConnectionHistory {
    pub(super) fn new(is_kept: bool, is_local: bool) -> Self {
        Self { is_kept: is_kept.into(), last_read: Instant::now().into(), is_local }
    }

    pub(super) fn note_reply(&self) {
        self.is_kept.store(true, Relaxed);
    }

    /// Whether the connection has been idle, so the origin may have closed it as a request left.
    pub(super) fn is_kept(&self) -> bool {
        self.is_kept.load(Relaxed)
    }

    pub(super) fn silent_for(&self) -> Duration {
        self.last_read.lock().elapsed()
    }
}

pub(super) struct Metered {
    stream: Box<dyn Stream>,
    mesh: Arc<MeshHandle>,
    /// This is `None` if the connection does not cross the line.
    host: Option<Host>,
    history: Arc<ConnectionHistory>,
    /// The bytes written since the last read.
    unanswered: usize,
    has_ack_timeout: bool,
    _leases: [Lease; 2],
}

impl Metered {
    pub(super) fn new(
        stream: Box<dyn Stream>,
        mesh: Arc<MeshHandle>,
        host: Option<Host>,
        history: Arc<ConnectionHistory>,
    ) -> Self {
        let _leases = [DESCRIPTORS.take(1), MEMORY.take(MEMORY_PER_CONNECTION)];
        Self { stream, mesh, host, history, unanswered: 0, has_ack_timeout: false, _leases }
    }

    /// With this time-out, the kernel ends the connection if a request is not acknowledged soon.
    /// That tells a dead connection from a slow server, and the request is then sent again.
    fn set_ack_timeout(&mut self, has_ack_timeout: bool) {
        if std::mem::replace(&mut self.has_ack_timeout, has_ack_timeout) != has_ack_timeout
            && let Some(socket) = (&*self.stream as &dyn Any).downcast_ref::<TcpStream>()
        {
            let limit =
                has_ack_timeout.then(|| self.mesh.line.with(|line, _| 2 * line.stall_timeout()));
            let _ = SockRef::from(socket).set_tcp_user_timeout(limit);
        }
    }
}

impl AsyncRead for Metered {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let before = out.filled().len();
        ready!(Pin::new(&mut self.stream).poll_read(context, out))?;
        let bytes = (out.filled().len() - before) as u64;
        if let Some(host) = self.host.as_ref().filter(|_| bytes > 0) {
            self.mesh.line.with(|line, now| line.received(now, host, bytes));
        }
        *self.history.last_read.lock() = Instant::now();
        self.unanswered = 0;
        self.set_ack_timeout(false);
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Metered {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let count = ready!(Pin::new(&mut self.stream).poll_write(context, bytes))?;
        self.unanswered = self.unanswered.saturating_add(count);
        let is_doubtful = self.history.is_kept() && self.history.silent_for() >= DOUBTFUL_AFTER;
        let is_request = self.unanswered <= LONGEST_REQUEST;
        self.set_ack_timeout(is_doubtful && is_request);
        Poll::Ready(Ok(count))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
