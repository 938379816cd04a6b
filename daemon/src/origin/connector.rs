//! Connections for hyper's pool, with TLS where the URL asks for it.

use std::any::Any;
use std::io;
use std::num::NonZeroUsize;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use http::Uri;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use lru::LruCache;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::metered::Metered;
use super::{ConnectionHistory, Dialer, Exposure, parent};
use crate::mesh::line;
use crate::sys::{Stream, clock};
use crate::types::{Client, Failure};

const HTTP2: &[u8] = b"h2";
const HTTP1: &[u8] = b"http/1.1";
const MAX_HANDSHAKES: usize = 6;
/// A handshake gets at least this long alone, in which TCP retransmits twice.
const LEAST_HANDSHAKE_TIME: Duration = Duration::from_millis(3500);
const HOSTS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const HTTP2_SHUNNED_FOR: Duration = Duration::from_hours(1);

/// One connector offers HTTP/2 and the other does not. They share TLS sessions, which spare later
/// handshakes their certificates. The roots are read at first use, as many nodes never speak TLS.
static TLS: LazyLock<[TlsConnector; 2]> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[allow(deprecated, reason = "the post-quantum provider is several times the size of ring")]
    let config = ClientConfig::builder();
    let config = config.with_root_certificates(roots).with_no_client_auth();
    [&[HTTP2, HTTP1][..], &[HTTP1]].map(|protocols| {
        let mut config = config.clone();
        config.alpn_protocols = protocols.iter().map(|name| name.to_vec()).collect();
        Arc::new(config).into()
    })
});

/// The hosts that offer HTTP/2 and then fail at it.
pub(super) struct Http1Hosts(Mutex<LruCache<String, Instant>>);

impl Http1Hosts {
    pub(super) fn new() -> Self {
        Self(LruCache::sparse(HOSTS_REMEMBERED).into())
    }

    pub(super) fn add(&self, host: &str) {
        self.0.lock().put(host.to_owned(), Instant::now());
    }

    fn has(&self, host: &str) -> bool {
        self.0.lock().peek(host).is_some_and(|added| added.elapsed() < HTTP2_SHUNNED_FOR)
    }
}

#[derive(Clone)]
pub(super) struct Connector {
    pub dialer: Arc<Dialer>,
    pub http1_hosts: Arc<Http1Hosts>,
    pub client: Client,
    pub has_credentials: bool,
    /// Whether the connector may use the connection that an uplink check has left open.
    pub takes_spares: bool,
}

impl Connector {
    /// In a full queue a handshake may lose the same packet a few times, and TCP then waits twice
    /// as long each time. So another is begun beside it, and the first to end decides.
    async fn connect(self, url: Uri) -> Result<TokioIo<OriginConnection>, Failure> {
        let (mut attempts, mut untried) = (FuturesUnordered::new(), 0..MAX_HANDSHAKES);
        loop {
            attempts.extend(untried.next().map(|_| self.shake_hands(&url)));
            let stall_timeout = self.dialer.mesh.line.with(|line, _| line.stall_timeout());
            let limit = stall_timeout.max(LEAST_HANDSHAKE_TIME);
            if let Ok(Some(result)) = tokio::time::timeout(limit, attempts.next()).await {
                return result.map(TokioIo::new);
            }
        }
    }

    async fn shake_hands(&self, url: &Uri) -> Result<OriginConnection, Failure> {
        let (name, is_tls) = (url.host().unwrap_or_default(), url.scheme_str() == Some("https"));
        let (host, port) = (line::host_of(url), line::port_of(url));
        let parent = self.dialer.parent_for(name).filter(|_| !is_tls && self.client.may_name(name));
        let take_spare = |host| self.dialer.take_spare(host, self.client);
        let spare = host.as_ref().filter(|_| self.takes_spares).and_then(take_spare);
        let is_spare = spare.is_some();
        let exposure = match (is_tls, self.has_credentials) {
            (true, _) => Exposure::Nothing,
            (false, false) => Exposure::Content,
            (false, true) => Exposure::Credentials,
        };
        let stream: Box<dyn Stream> = match (parent, spare) {
            (Some(proxy), _) => Box::new(parent::connect(&self.dialer.names, proxy).await?),
            (None, Some(spare)) => spare,
            (None, None) => self.dialer.connect(name, port, self.client, exposure).await?,
        };
        let direct = (&*stream as &dyn Any)
            .downcast_ref::<TcpStream>()
            .filter(|_| self.dialer.parent_for(name).is_none());
        let is_local = direct
            .is_some_and(|it| !it.peer_addr().is_ok_and(|peer| Client::Lan.may_reach(peer.ip())));
        let history = Arc::new(ConnectionHistory::new(is_spare, is_local));
        let stream =
            Box::new(Metered::new(stream, self.dialer.mesh.clone(), host, history.clone()));
        let connection =
            OriginConnection { stream, history, to_parent: parent.is_some(), is_http2: false };
        if is_tls { self.secure(name, connection).await } else { Ok(connection) }
    }

    async fn secure(
        &self,
        host: &str,
        connection: OriginConnection,
    ) -> Result<OriginConnection, Failure> {
        let insecure = |cause: &dyn std::error::Error| {
            // The address may have been a captive portal's.
            self.dialer.names.forget(host);
            Failure::Tls { host: host.to_owned(), cause: cause.to_string() + clock::caveat() }
        };
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
            .map_err(|error| insecure(&error))?;
        let tls = &TLS[usize::from(cfg!(not(feature = "http2")) || self.http1_hosts.has(host))];
        let stream =
            tls.connect(name, connection.stream).await.map_err(|error| insecure(&error))?;
        let is_http2 = stream.get_ref().1.alpn_protocol() == Some(HTTP2);
        Ok(OriginConnection { stream: Box::new(stream), is_http2, ..connection })
    }
}

impl tower_service::Service<Uri> for Connector {
    type Response = TokioIo<OriginConnection>;
    type Error = Failure;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Failure>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        Box::pin(self.clone().connect(url))
    }
}

pub(super) struct OriginConnection {
    stream: Box<dyn Stream>,
    /// Requests to a parent proxy carry absolute URLs.
    to_parent: bool,
    is_http2: bool,
    history: Arc<ConnectionHistory>,
}

impl Connection for OriginConnection {
    fn connected(&self) -> Connected {
        let connected = Connected::new().proxy(self.to_parent).extra(self.history.clone());
        if self.is_http2 { connected.negotiated_h2() } else { connected }
    }
}

impl AsyncRead for OriginConnection {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, out)
    }
}

impl AsyncWrite for OriginConnection {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
