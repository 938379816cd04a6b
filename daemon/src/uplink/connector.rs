//! Connections for hyper's pool, with TLS where the URL asks for it.

use std::io;
use std::pin::Pin;
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};

use http::Uri;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::ways::{Exposure, Ways};
use super::{Client, parent};
use crate::clock;
use crate::failure::Failure;
use crate::splice::Stream;

/// The roots are read at the first use: many nodes never speak TLS.
static TLS: LazyLock<TlsConnector> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[allow(deprecated, reason = "the post-quantum provider is several times the size of ring")]
    let config = ClientConfig::builder();
    Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into()
});

#[derive(Clone)]
pub(super) struct Connector {
    pub ways: Arc<Ways>,
    pub client: Client,
    pub has_credentials: bool,
}

impl Connector {
    async fn connect(self, url: Uri) -> Result<TokioIo<Line>, Failure> {
        let host = url.host().unwrap_or_default();
        if url.scheme_str() != Some("https") {
            if let Some(proxy) = self.ways.parent_for(host).filter(|_| self.client.may_name(host)) {
                return Ok(TokioIo::new(Line {
                    stream: Box::new(parent::connect(proxy).await?),
                    to_parent: true,
                }));
            }
            let exposure =
                if self.has_credentials { Exposure::Credentials } else { Exposure::Content };
            return self
                .ways
                .connect(host, url.port_u16().unwrap_or(80), self.client, exposure)
                .await
                .map(Line::to_origin);
        }
        let insecure = |cause: &dyn std::error::Error| Failure::Tls {
            host: host.to_owned(),
            cause: cause.to_string() + clock::doubt(),
        };
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
            .map_err(|error| insecure(&error))?;
        let stream = self
            .ways
            .connect(host, url.port_u16().unwrap_or(443), self.client, Exposure::Nothing)
            .await?;
        Ok(Line::to_origin(Box::new(
            TLS.connect(name, stream).await.map_err(|error| insecure(&error))?,
        )))
    }
}

impl tower_service::Service<Uri> for Connector {
    type Response = TokioIo<Line>;
    type Error = Failure;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Failure>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        Box::pin(self.clone().connect(url))
    }
}

pub(super) struct Line {
    stream: Box<dyn Stream>,
    /// Requests on it carry whole URLs.
    to_parent: bool,
}

impl Line {
    fn to_origin(stream: Box<dyn Stream>) -> TokioIo<Self> {
        TokioIo::new(Self { stream, to_parent: false })
    }
}

impl Connection for Line {
    fn connected(&self) -> Connected {
        Connected::new().proxy(self.to_parent)
    }
}

impl AsyncRead for Line {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, out)
    }
}

impl AsyncWrite for Line {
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
