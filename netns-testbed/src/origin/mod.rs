//! The origin: an HTTP/1.1 server that a test fills, throttles, pauses and audits.

mod connection;
mod files;
mod gate;
mod listener;
mod request;
mod resource;
mod site;
mod throttle;
mod tls;

use std::net::{IpAddr, Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::{Arc, OnceLock};

pub use gate::Gate;
use listener::Listener;
pub use request::Request;
pub use resource::Resource;
use site::Site;
use socket2::SockRef;
use tls::Authority;

use crate::addresses::ORIGIN;
use crate::error::{Context, Result, must};
use crate::host::namespace::Namespace;

const BACKLOG: i32 = 4096;

/// The same bytes for the same seed, which neither compress nor repeat.
pub fn seeded_bytes(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

/// A web server in this process.
///
/// Wherever a method takes a `path`, one without a query also stands for that path with any query.
pub struct Origin {
    site: Arc<Site>,
    /// `None` on the caller's loopback.
    namespace: Option<Namespace>,
    plain: Listener,
    secure: OnceLock<(Listener, Authority)>,
}

impl Origin {
    /// An unthrottled origin on a free port of 127.0.0.1. It needs no root.
    #[track_caller]
    pub fn on_loopback() -> Self {
        must(Self::new(None, Site::new(None, false)))
    }

    /// An unthrottled origin at an address of the caller's namespace, for plain HTTP.
    #[track_caller]
    pub fn on(address: SocketAddr) -> Self {
        let site = Arc::new(Site::new(None, false));
        let socket = must(TcpListener::bind(address).while_trying_to("bind the origin's port"));
        let plain = must(Listener::start(socket, Arc::clone(&site), None));
        Self { site, namespace: None, plain, secure: OnceLock::new() }
    }

    pub(crate) fn in_namespace(
        namespace: Namespace,
        rate: Option<u64>,
        is_far: bool,
    ) -> Result<Self> {
        Self::new(Some(namespace), Site::new(rate, is_far))
    }

    fn new(namespace: Option<Namespace>, site: Site) -> Result<Self> {
        let site = Arc::new(site);
        let plain = Listener::start(bind(namespace.as_ref(), 80)?, Arc::clone(&site), None)?;
        Ok(Self { site, namespace, plain, secure: OnceLock::new() })
    }

    /// Where it listens for plain HTTP.
    pub fn address(&self) -> SocketAddr {
        self.plain.address()
    }

    /// The `http://` URL of `path`, which starts with a slash.
    pub fn url(&self, path: &str) -> String {
        format!("http://{}{path}", authority(self.address(), 80))
    }

    /// The `https://` URL of `path`. The first call opens the TLS listener.
    pub fn tls_url(&self, path: &str) -> String {
        format!("https://{}{path}", authority(self.tls_address(), 443))
    }

    pub(crate) fn tls_address(&self) -> SocketAddr {
        self.secure().0.address()
    }

    pub(crate) fn tls_client(&self) -> rustls::ClientConfig {
        self.secure().1.client()
    }

    /// A PEM file with the fresh CA that vouches for [`Self::tls_url`].
    pub fn ca_file(&self) -> &Path {
        self.secure().1.file()
    }

    /// Serves `resource` at `path`, in place of whatever was there.
    pub fn put(&self, path: &str, resource: Resource) {
        self.site.put(path, resource);
    }

    /// Lets `handler` answer for paths that start with `prefix` and were not [`put`](Self::put).
    /// The longest prefix wins, and then the latest.
    pub fn handle(
        &self,
        prefix: &str,
        handler: impl Fn(&Request) -> Resource + Send + Sync + 'static,
    ) {
        self.site.handle(prefix, Arc::new(handler));
    }

    /// Serves the files of `dir` as a plain package mirror does: with `Last-Modified`, and with
    /// neither `ETag` nor `Cache-Control`.
    pub fn serve_dir(&self, prefix: &str, dir: impl Into<PathBuf>) {
        let (dir, skipped) = (dir.into(), prefix.len());
        self.handle(prefix, move |request| files::read(&dir, &request.path[skipped..]));
    }

    /// Pauses the next reply for `path` that has sent its headers and so much of its body.
    pub fn hold(&self, path: &str, after_body_bytes: u64) -> Gate {
        self.site.hold(path, after_body_bytes)
    }

    /// The body bytes sent for `path`, in whole and in broken replies.
    pub fn body_bytes(&self, path: &str) -> u64 {
        self.site.body_bytes(|request| request.is_for(path))
    }

    /// The body bytes sent for all paths.
    pub fn total_body_bytes(&self) -> u64 {
        self.site.body_bytes(|_| true)
    }

    /// The requests for `path`, oldest first.
    pub fn requests(&self, path: &str) -> Vec<Request> {
        self.site.requests(|request| request.is_for(path))
    }

    /// All requests, oldest first.
    pub fn all_requests(&self) -> Vec<Request> {
        self.site.requests(|_| true)
    }

    /// Closes every connection and refuses new ones. The counters stay readable.
    pub fn stop(&self) {
        self.plain.stop();
        if let Some((listener, _)) = self.secure.get() {
            listener.stop();
        }
    }

    fn secure(&self) -> &(Listener, Authority) {
        self.secure.get_or_init(|| must(self.listen_securely()))
    }

    fn listen_securely(&self) -> Result<(Listener, Authority)> {
        let (authority, config) = Authority::certify(self.address().ip())?;
        let socket = bind(self.namespace.as_ref(), 443)?;
        Ok((Listener::start(socket, Arc::clone(&self.site), Some(config))?, authority))
    }
}

/// In a namespace of its own the origin can have the usual port; on loopback it takes any.
fn bind(namespace: Option<&Namespace>, usual_port: u16) -> Result<TcpListener> {
    match namespace {
        Some(namespace) => namespace.enter(|| TcpListener::bind((IpAddr::V4(ORIGIN), usual_port))),
        None => TcpListener::bind((Ipv4Addr::LOCALHOST, 0)),
    }
    .and_then(|socket| SockRef::from(&socket).listen(BACKLOG).map(|()| socket))
    .while_trying_to("open the origin's port")
}

fn authority(address: SocketAddr, usual_port: u16) -> String {
    if address.port() == usual_port { address.ip().to_string() } else { address.to_string() }
}
