//! A connection to an origin: over this node's uplink if that works, else over a member's.

use std::pin::{Pin, pin};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll};
use std::time::Duration;

use coopcache_proto::Provenance;
use http::Uri;
use hyper_util::client::legacy::connect::{Connected, Connection};
use hyper_util::rt::TokioIo;
use tokio_rustls::TlsConnector;
use tokio_rustls::rustls::pki_types::ServerName;
use tokio_rustls::rustls::{ClientConfig, RootCertStore};

use super::dial::dial;
use super::{Client, gateway};
use crate::config::Config;
use crate::failure::Failure;
use crate::member::Member;
use crate::splice::Stream;

/// How long this node's own uplink has before a member's is tried too...
const HEAD_START: Duration = Duration::from_secs(3);
/// ...and how long if it failed the last time.
const HEAD_START_AFTER_FAILURE: Duration = Duration::from_millis(300);

/// The roots are read at the first use: many nodes never speak TLS.
static TLS: LazyLock<TlsConnector> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    #[allow(deprecated, reason = "the post-quantum provider is several times the size of ring")]
    let config = ClientConfig::builder();
    Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into()
});

/// What a member would see, if it carried the connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Exposure {
    Nothing,
    Content,
    Credentials,
}

pub(super) struct Ways {
    pub config: Arc<Config>,
    pub member: Arc<Member>,
    pub own_failed: AtomicBool,
}

impl Ways {
    pub(super) async fn connect(
        &self,
        host: &str,
        port: u16,
        client: Client,
        exposure: Exposure,
    ) -> Result<Box<dyn Stream>, Failure> {
        let mut own = pin!(async {
            let stream = dial(host, port, |address| client.may_reach(address.ip())).await?;
            self.own_failed.store(false, Relaxed);
            Ok::<Box<dyn Stream>, _>(Box::new(stream))
        });
        if exposure == Exposure::Credentials || !self.config.may_share_host(host) {
            return own.await;
        }
        let head_start =
            if self.own_failed.load(Relaxed) { HEAD_START_AFTER_FAILURE } else { HEAD_START };
        let provenance = (exposure == Exposure::Content).then_some(Provenance::Http);
        let mut shared = pin!(async {
            let tunnel = gateway::tunnel(&self.member, host, port, provenance).await?;
            self.own_failed.store(true, Relaxed);
            Ok::<Box<dyn Stream>, _>(Box::new(tunnel))
        });
        let early = tokio::time::timeout(head_start, &mut own).await;
        let own_result = match early {
            Ok(result) => result,
            Err(_) => tokio::select! {
                result = &mut own => result,
                result = &mut shared => return match result {
                    Ok(tunnel) => Ok(tunnel),
                    Err(refusal) => own.await.map_err(|failure: Failure| failure.and_no_gateway(refusal)),
                },
            },
        };
        match own_result {
            Err(failure) if failure.is_no_way_out() => {
                shared.await.map_err(|refusal| failure.and_no_gateway(refusal))
            }
            result => result,
        }
    }
}

/// Gives hyper's pool its connections.
#[derive(Clone)]
pub(super) struct Connector {
    pub ways: Arc<Ways>,
    pub client: Client,
    pub has_credentials: bool,
}

impl Connector {
    async fn connect(self, url: Uri) -> Result<TokioIo<Box<dyn Stream>>, Failure> {
        let host = url.host().unwrap_or_default();
        if url.scheme_str() != Some("https") {
            let exposure =
                if self.has_credentials { Exposure::Credentials } else { Exposure::Content };
            return self
                .ways
                .connect(host, url.port_u16().unwrap_or(80), self.client, exposure)
                .await
                .map(TokioIo::new);
        }
        let insecure = |cause: &dyn std::error::Error| Failure::Tls {
            host: host.to_owned(),
            cause: cause.to_string(),
        };
        let name = ServerName::try_from(host.trim_matches(['[', ']']).to_owned())
            .map_err(|error| insecure(&error))?;
        let stream = self
            .ways
            .connect(host, url.port_u16().unwrap_or(443), self.client, Exposure::Nothing)
            .await?;
        Ok(TokioIo::new(Box::new(
            TLS.connect(name, stream).await.map_err(|error| insecure(&error))?,
        )))
    }
}

impl tower_service::Service<Uri> for Connector {
    type Response = TokioIo<Box<dyn Stream>>;
    type Error = Failure;
    type Future = Pin<Box<dyn Future<Output = Result<Self::Response, Failure>> + Send>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Failure>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, url: Uri) -> Self::Future {
        Box::pin(self.clone().connect(url))
    }
}

impl Connection for Box<dyn Stream> {
    fn connected(&self) -> Connected {
        Connected::new()
    }
}
