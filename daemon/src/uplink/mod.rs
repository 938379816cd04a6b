//! Requests to origins.

mod connector;
mod dial;
mod gateway;
mod parent;
mod reach;
mod ways;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use connector::Connector;
use coopcache_proto::caching::{self, fields};
use data_encoding::HEXLOWER;
pub(crate) use gateway::Gateway;
use http::{HeaderMap, HeaderValue, Request, Response, Uri, header};
use hyper::body::Body as _;
use hyper_util::client::legacy::Client as Pool;
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;
pub(crate) use reach::Client;
use socket2::{Domain, Socket, Type};
use ways::{Exposure, Ways};

use crate::body::{self, Body};
use crate::config::LiveConfig;
use crate::failure::Failure;
use crate::member::Member;
use crate::splice::Stream;
use crate::{clock, stats};

const MAX_REPLY_FIELDS: usize = 256;
/// How long a failure to get out stands for the uplink's rate.
const OUTAGE_REMEMBERED: Duration = Duration::from_secs(30);
/// pip gives up after 15 s.
const BRIEF_WAIT: Duration = Duration::from_secs(10);
const BRIEF_WAIT_IN_OUTAGE: Duration = Duration::from_secs(2);

/// How the latest requests went, for `coopctl doctor`.
#[derive(Clone, Default)]
pub(crate) struct Experience {
    /// `None` before the first.
    pub last: Option<Result<(), Failure>>,
    /// How many seconds our clock was ahead of the last origin's.
    pub clock_ahead: Option<f64>,
}

pub(crate) struct Uplink {
    ways: Arc<Ways>,
    /// By client and by credentials: a connection that one may use, another may not.
    pools: [[Pool<Connector, Body>; 2]; 3],
    rate: Mutex<Option<f64>>,
    last_outage: Mutex<Option<Instant>>,
    experience: Mutex<Experience>,
}

impl Uplink {
    pub(crate) fn new(config: LiveConfig, member: Arc<Member>) -> Self {
        let via = format!("1.1 coopcached-{}", HEXLOWER.encode(&coopcache_control::random::<4>()));
        let ways = Arc::new(Ways {
            parent: config.get().uplink.proxy.clone(),
            config,
            member,
            own_failed: false.into(),
            last_reached: Mutex::default(),
            via,
        });
        let pool = |client, has_credentials| {
            Pool::builder(TokioExecutor::new())
                .pool_timer(TokioTimer::new())
                .pool_idle_timeout(Duration::from_secs(30))
                .pool_max_idle_per_host(8)
                .http1_title_case_headers(true)
                .http1_max_headers(MAX_REPLY_FIELDS)
                .build(Connector { ways: ways.clone(), client, has_credentials })
        };
        Self {
            pools: [Client::ThisMachine, Client::Lan, Client::Referred]
                .map(|client| [pool(client, false), pool(client, true)]),
            rate: Mutex::default(),
            last_outage: Mutex::default(),
            experience: Mutex::default(),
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
            self.ways.config.get().uplink.timeout
        } else {
            Duration::MAX
        };
        if let Ok(via) = HeaderValue::try_from(&self.ways.via) {
            request.headers_mut().append(header::VIA, via);
        }
        let parent = request
            .uri()
            .host()
            .filter(|_| request.uri().scheme_str() == Some("http"))
            .and_then(|host| self.ways.parent_for(host));
        if let Some(credentials) = parent.and_then(|proxy| proxy.authorization.as_ref()) {
            fields::set(request.headers_mut(), header::PROXY_AUTHORIZATION, credentials);
        }
        let pool =
            &self.pools[client as usize][usize::from(caching::has_credentials(request.headers()))];
        let reply = match tokio::time::timeout(patience, pool.request(request)).await {
            Ok(reply) => reply.map_err(|error| Failure::broken(&error)),
            Err(_) => Err(Failure::Timeout(host)),
        };
        *self.last_outage.lock() =
            reply.as_ref().is_err_and(Failure::is_no_way_out).then(Instant::now);

        self.experience.lock().last = Some(reply.as_ref().map(drop).map_err(Clone::clone));

        let (mut head, body) = reply?.into_parts();
        self.compare_clocks(&head.headers);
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

    /// Cuts short the wait for an origin where a stale copy will do, and more so during an outage.
    pub(crate) async fn briefly<T>(
        &self,
        url: &Uri,
        sending: impl Future<Output = Result<T, Failure>>,
    ) -> Result<T, Failure> {
        let was_out = self.is_out();
        tokio::time::timeout(if was_out { BRIEF_WAIT_IN_OUTAGE } else { BRIEF_WAIT }, sending)
            .await
            .unwrap_or_else(|_| {
                // Only the longer wait counts, or a slow uplink would never be seen to be back.
                if !was_out {
                    *self.last_outage.lock() = Some(Instant::now());
                }
                Err(Failure::Timeout(url.host().unwrap_or_default().into()))
            })
    }

    /// The `Date` of a reply that a cache on the way has kept says nothing of the present.
    fn compare_clocks(&self, reply: &HeaderMap) {
        if let Some(date) =
            fields::date(reply, header::DATE).filter(|_| !reply.contains_key(header::AGE))
        {
            let ahead = date
                .elapsed()
                .map_or_else(|behind| -behind.duration().as_secs_f64(), |it| it.as_secs_f64());
            self.experience.lock().clock_ahead = Some(ahead);
        }
    }

    pub(crate) fn experience(&self) -> Experience {
        self.experience.lock().clone()
    }

    /// Whether the kernel still has a route to where the uplink last led. Nothing is sent.
    pub(crate) fn has_route(&self) -> bool {
        self.ways.last_reached.lock().is_some_and(|address| {
            let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None);
            socket.and_then(|socket| socket.connect(&address.into())).is_ok()
        })
    }

    /// Whether a member's uplink made the last connection that this node's own could not.
    pub(crate) fn is_borrowed(&self) -> bool {
        self.ways.own_failed.load(Relaxed)
    }

    fn is_out(&self) -> bool {
        self.last_outage.lock().is_some_and(|at| at.elapsed() < OUTAGE_REMEMBERED)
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
            self.ways.config.get().uplink.timeout,
            self.ways.connect(host, port, client, exposure),
        );
        connecting.await.unwrap_or_else(|_| Err(Failure::Timeout(format!("{host}:{port}"))))
    }

    /// Whether a request has been through this daemon before.
    pub(crate) fn has_sent(&self, request: &HeaderMap) -> bool {
        fields::list(request, header::VIA).any(|hop| self.ways.via == hop)
    }

    /// Bytes a second of the latest download that was long enough to tell; 0 during an outage.
    pub(crate) fn rate(&self) -> Option<f64> {
        if self.is_out() { Some(0.0) } else { *self.rate.lock() }
    }

    pub(crate) fn measured(&self, bytes: u64, waited: Duration) {
        *self.rate.lock() = Some(bytes as f64 / waited.as_secs_f64().max(1e-3));
    }
}
