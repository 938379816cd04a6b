//! Requests to origins.

mod coding;
mod connector;
mod dial;
mod dialer;
mod gateway;
mod jar;
mod metered;
mod names;
mod parent;
mod pools;
mod retrieve;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use coopcache_proto::Event;
use coopcache_proto::fetch::LineTask;
use coopcache_proto::http::portal::{Likeness, Portal};
use coopcache_proto::http::{fields, intercept};
use data_encoding::HEXLOWER;
use dialer::{Dialer, Exposure};
use http::{HeaderMap, HeaderValue, Request, Response, header};
use hyper::body::Body as _;
use metered::ConnectionHistory;
use names::DnsCache;
use parking_lot::Mutex;
use pools::Pools;
pub(crate) use pools::most_buffered;
pub(crate) use retrieve::{
    Dialect, FOUND_AT, Hop, MAX_REDIRECTS, Retrieval, redirect_in, retrieve,
};
use socket2::{Domain, Socket, Type};
use tracing::{debug, warn};

use crate::config::LiveConfig;
use crate::mesh::MeshHandle;
use crate::metrics::{Counter, Stats};
use crate::sys::{Stream, clock};
use crate::types::{Body, Client, Failure, body};

/// How the latest requests went, for `coopctl doctor`.
#[derive(Clone, Default)]
pub(crate) struct Experience {
    /// This is `None` before the first request.
    pub last: Option<Result<(), Failure>>,
    /// How many seconds our clock was ahead of the last origin's.
    pub clock_ahead: Option<f64>,
}

/// An extension of a reply from an address that only this machine can reach.
#[derive(Clone)]
pub(crate) struct Local;

pub(crate) struct Uplink {
    dialer: Arc<Dialer>,
    pools: Pools,
    stats: Arc<Stats>,
    experience: Mutex<Experience>,
    pub portal: Mutex<Portal>,
}

impl Uplink {
    pub(crate) fn new(config: LiveConfig, stats: Arc<Stats>, mesh: Arc<MeshHandle>) -> Self {
        let via =
            format!("{}{}", intercept::VIA, HEXLOWER.encode(&coopcache_control::random::<4>()));
        let dialer = Arc::new(Dialer {
            parent: config.get().uplink.proxy.clone(),
            config,
            mesh,
            names: Arc::default(),
            spare: Mutex::default(),
            own_failed: false.into(),
            last_reached: Mutex::default(),
            via,
        });
        Self {
            pools: Pools::new(dialer.clone()),
            experience: Mutex::default(),
            portal: Mutex::default(),
            dialer,
            stats,
        }
    }

    pub(crate) fn timeout(&self) -> Duration {
        self.dialer.config.get().uplink.timeout
    }

    /// Returns the reply as soon as its head is here, without the fields meant for this hop.
    pub(crate) async fn send(
        &self,
        mut request: Request<Body>,
        client: Client,
    ) -> Result<Response<Body>, Failure> {
        let host = request.uri().authority().map(ToString::to_string).unwrap_or_default();
        // An upload takes as long as it takes, and its client can give up.
        let time_limit =
            if request.body().is_end_stream() { self.timeout() } else { Duration::MAX };
        if let Ok(via) = HeaderValue::try_from(&self.dialer.via) {
            request.headers_mut().append(header::VIA, via);
        }
        let plain_host =
            request.uri().host().filter(|_| request.uri().scheme_str() == Some("http"));
        let parent = plain_host.and_then(|host| self.dialer.parent_for(host));
        if let Some(credentials) = parent.and_then(|proxy| proxy.authorization.as_ref()) {
            fields::set(request.headers_mut(), header::PROXY_AUTHORIZATION, credentials);
        }
        let reply = tokio::time::timeout(time_limit, self.pools.send(request, client)).await;
        let reply = reply.unwrap_or(Err(Failure::Timeout(host)));
        self.experience.lock().last = Some(reply.as_ref().map(drop).map_err(Clone::clone));

        let (mut head, body) = reply?.into_parts();
        self.compare_clocks(&head.headers);
        // hyper has refused lengths that differ, so of several the first will do.
        let length =
            fields::list(&head.headers, header::CONTENT_LENGTH).next().and_then(fields::number);
        match length.filter(|_| !head.headers.contains_key(header::TRANSFER_ENCODING)) {
            Some(length) => head.headers.insert(header::CONTENT_LENGTH, length.into()),
            None => head.headers.remove(header::CONTENT_LENGTH),
        };
        fields::strip_hop_by_hop(&mut head.headers);
        if let Some(now) = clock::wall()
            && fields::date(&head.headers, header::DATE).is_none()
        {
            fields::set(&mut head.headers, header::DATE, httpdate::fmt_http_date(now));
        }
        let stats = self.stats.clone();
        let body = body::counted(body, move |bytes| stats.add(Counter::FromOrigin, bytes));
        Ok(Response::from_parts(head, body))
    }

    /// Carries out the tasks of the core's uplink monitor. This function never returns.
    pub(crate) async fn serve_line(self: Arc<Self>) {
        let mesh = &self.dialer.mesh;
        loop {
            let (tasks, wait) = mesh.line.with(|line, now| {
                line.handle_timeout(now);
                let tasks = Vec::from_iter(std::iter::from_fn(|| line.poll_task()));
                (tasks, line.poll_timeout().map_or(Duration::MAX, |due| due - now))
            });
            for task in tasks {
                debug!("the uplink: {task:?}");
                match task {
                    LineTask::Check { host, is_awaited } => {
                        let dialer = self.dialer.clone();
                        tokio::spawn(async move { dialer.check(host, is_awaited).await });
                    }
                    LineTask::Tell(news) => mesh.tell(Event::Line(news)),
                    LineTask::DropConnections => self.pools.drop_connections(),
                }
            }
            let _ = tokio::time::timeout(wait, mesh.line.woken()).await;
        }
    }

    /// The `Date` of a reply that a cache on the way has kept says nothing of the present.
    fn compare_clocks(&self, reply: &HeaderMap) {
        let date = fields::date(reply, header::DATE).filter(|_| !reply.contains_key(header::AGE));
        let Some(date) = date else { return };
        self.experience.lock().clock_ahead = Some(match date.elapsed() {
            Ok(ahead) => ahead.as_secs_f64(),
            Err(behind) => -behind.duration().as_secs_f64(),
        });
    }

    /// The portal may have lent the host its own address, so neither that nor a connection is kept.
    pub(crate) fn note_portal(&self, host: &str, likeness: Likeness) {
        if self.portal_host().is_none() {
            warn!("a captive portal answers in the place of {host}; log in with a browser");
        }
        self.portal.lock().seen(clock::now(), host, likeness);
        self.dialer.names.forget(host);
        self.pools.drop_connections();
    }

    /// Whether a name leads to no public address.
    async fn is_private(&self, host: &str) -> bool {
        let names::Lookup { mut remembered, fresh } = self.dialer.names.look_up(host);
        if let Some(fresh) = fresh.filter(|_| remembered.is_empty()) {
            remembered = fresh.await.unwrap_or_default();
        }
        !remembered.is_empty() && !remembered.into_iter().any(|it| Client::Referred.may_reach(it))
    }

    /// Whether this node's own look-up of a name gives the address. `None` if it gives none at all.
    pub(crate) async fn leads_to(&self, host: &str, address: IpAddr) -> Option<bool> {
        let names::Lookup { remembered, fresh } = self.dialer.names.look_up(&host.to_lowercase());
        match fresh.filter(|_| !remembered.contains(&address)) {
            Some(fresh) => Some(fresh.await.ok()?.contains(&address)),
            None => Some(remembered.contains(&address)),
        }
    }

    pub(crate) fn portal_host(&self) -> Option<String> {
        self.portal.lock().host(clock::now())
    }

    pub(crate) fn experience(&self) -> Experience {
        self.experience.lock().clone()
    }

    /// Whether the kernel still has a route to where the uplink last led. Nothing is sent.
    pub(crate) fn has_route(&self) -> bool {
        self.dialer.last_reached.lock().is_some_and(|address| {
            let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None);
            socket.and_then(|socket| socket.connect(&address.into())).is_ok()
        })
    }

    /// Whether a member's uplink made the last connection that this node's own could not.
    pub(crate) fn is_borrowed(&self) -> bool {
        self.dialer.own_failed.load(Relaxed)
    }

    /// Connects to the destination of a `CONNECT`.
    pub(crate) async fn tunnel(
        &self,
        host: &str,
        port: u16,
        client: Client,
    ) -> Result<Box<dyn Stream>, Failure> {
        let exposure = if port == 80 { Exposure::Credentials } else { Exposure::Nothing };
        let connecting = self.dialer.connect(host, port, client, exposure);
        let connected = tokio::time::timeout(self.timeout(), connecting).await;
        connected.unwrap_or_else(|_| Err(Failure::Timeout(format!("{host}:{port}"))))
    }

    /// Whether a request has been through this daemon before.
    pub(crate) fn has_sent(&self, request: &HeaderMap) -> bool {
        fields::list(request, header::VIA).any(|hop| self.dialer.via == hop)
    }
}
