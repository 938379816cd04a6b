//! Requests to origins.

mod connect;
mod dial;
mod gateway;
mod reach;

use std::sync::Arc;
use std::time::{Duration, Instant};

use connect::{Connector, Exposure, Ways};
use coopcache_proto::caching::{self, fields};
use data_encoding::HEXLOWER;
pub(crate) use gateway::Gateway;
use http::{HeaderMap, HeaderValue, Request, Response, header};
use hyper::body::Body as _;
use hyper_util::client::legacy::Client as Pool;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
pub(crate) use reach::Client;

use crate::body::{self, Body};
use crate::config::Config;
use crate::failure::Failure;
use crate::member::Member;
use crate::splice::Stream;
use crate::{clock, stats};

const MAX_REPLY_FIELDS: usize = 256;
/// How long a failure to get out stands for the uplink's rate.
const OUTAGE_REMEMBERED: Duration = Duration::from_secs(30);

pub(crate) struct Uplink {
    ways: Arc<Ways>,
    /// By client and by credentials: a connection that one may use, another may not.
    pools: [[Pool<Connector, Body>; 2]; 2],
    /// Our entry in `Via`. It is new at each start, so it shows a loop and identifies nobody.
    via: HeaderValue,
    rate: Mutex<Option<f64>>,
    last_outage: Mutex<Option<Instant>>,
}

impl Uplink {
    pub(crate) fn new(config: Arc<Config>, member: Arc<Member>) -> Self {
        let ways = Arc::new(Ways { config, member, own_failed: false.into() });
        let pool = |client, has_credentials| {
            Pool::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(Duration::from_secs(30))
                .pool_max_idle_per_host(8)
                .http1_title_case_headers(true)
                .http1_max_headers(MAX_REPLY_FIELDS)
                .build(Connector { ways: ways.clone(), client, has_credentials })
        };
        let via = format!("1.1 coopcached-{}", HEXLOWER.encode(&coopcache_control::random::<4>()));
        Self {
            pools: [Client::ThisMachine, Client::Lan]
                .map(|client| [pool(client, false), pool(client, true)]),
            via: via.try_into().expect("hexadecimal digits are valid in a field"),
            rate: Mutex::default(),
            last_outage: Mutex::default(),
            ways,
        }
    }

    /// Returns the reply as soon as its head is here, without the fields meant for this hop.
    pub(crate) async fn send(
        &self,
        mut request: Request<Body>,
        client: Client,
    ) -> Result<Response<Body>, Failure> {
        let host = request.uri().authority().map(ToString::to_string).unwrap_or_default();
        // An upload takes as long as it takes, and its client can give up.
        let patience = if request.body().is_end_stream() {
            self.ways.config.uplink.timeout
        } else {
            Duration::MAX
        };
        request.headers_mut().append(header::VIA, self.via.clone());
        let pool =
            &self.pools[client as usize][usize::from(caching::has_credentials(request.headers()))];
        let reply = match tokio::time::timeout(patience, pool.request(request)).await {
            Ok(reply) => reply.map_err(|error| Failure::broken(&error)),
            Err(_) => Err(Failure::Timeout(host)),
        };
        *self.last_outage.lock() =
            reply.as_ref().is_err_and(Failure::is_no_way_out).then(Instant::now);

        let (mut head, body) = reply?.into_parts();
        if head.headers.contains_key(header::TRANSFER_ENCODING) {
            head.headers.remove(header::CONTENT_LENGTH);
        }
        fields::strip_hop_by_hop(&mut head.headers);
        if let Some(now) =
            clock::wall().filter(|_| fields::date(&head.headers, header::DATE).is_none())
            && let Ok(date) = httpdate::fmt_http_date(now).try_into()
        {
            head.headers.insert(header::DATE, date);
        }
        let stats = self.ways.member.stats.clone();
        Ok(Response::from_parts(
            head,
            body::counted(body::incoming(body), stats, stats::Bytes::FromOrigin),
        ))
    }

    /// The far side of a `CONNECT`.
    pub(crate) async fn tunnel(
        &self,
        host: &str,
        port: u16,
        client: Client,
    ) -> Result<Box<dyn Stream>, Failure> {
        let exposure = if port == 80 { Exposure::Credentials } else { Exposure::Nothing };
        let connecting = tokio::time::timeout(
            self.ways.config.uplink.timeout,
            self.ways.connect(host, port, client, exposure),
        );
        connecting.await.unwrap_or_else(|_| Err(Failure::Timeout(format!("{host}:{port}"))))
    }

    /// Whether a request has been through this daemon before.
    pub(crate) fn has_sent(&self, request: &HeaderMap) -> bool {
        fields::list(request, header::VIA).any(|hop| self.via == hop)
    }

    /// Bytes a second of the latest download that was long enough to tell; 0 during an outage.
    pub(crate) fn rate(&self) -> Option<f64> {
        let is_out = self.last_outage.lock().is_some_and(|at| at.elapsed() < OUTAGE_REMEMBERED);
        if is_out { Some(0.0) } else { *self.rate.lock() }
    }

    pub(crate) fn measured(&self, bytes: u64, waited: Duration) {
        *self.rate.lock() = Some(bytes as f64 / waited.as_secs_f64().max(1e-3));
    }
}
