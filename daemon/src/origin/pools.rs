//! The connections that are kept to origins, and what to do when one of them has gone bad.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::http::caching;
use http::{Extensions, Request, Response, Version};

use hyper::body::{Body as _, Incoming};
use hyper_util::client::legacy::connect::{CaptureConnection, Connected, capture_connection};
use hyper_util::client::legacy::{Client as Pool, Error};
use hyper_util::rt::{TokioExecutor, TokioTimer};
use parking_lot::Mutex;

use super::connector::{Connector, Http1Hosts};
use super::{ConnectionHistory, Dialer, Local};
use crate::sys::MEMORY;
use crate::types::{Body, Client, Failure, body};

const MAX_REPLY_FIELDS: usize = 256;
/// This is also the most that is read from a connection at once.
const MAX_REPLY_HEAD: usize = 128 * 1024;
/// A new connection costs two round trips with TLS, and begins slowly.
const KEPT_FOR: Duration = Duration::from_mins(5);
/// This applies to requests that cannot be resent. Some servers close an idle connection after 2 s.
const SURELY_OPEN_FOR: Duration = Duration::from_secs(1);
/// npm asks for 15 things at once.
const KEPT_PER_HOST: usize = 16;
/// This matches what the kernel lets TCP have in flight, so HTTP/2 is no slower on a long line.
const LARGEST_WINDOW: usize = 4 << 20;
/// So many readers of one connection may stop before the others notice.
#[cfg(feature = "http2")]
const WINDOWS_PER_CONNECTION: u32 = 16;
const MAX_RESENDS: usize = 3;
/// If a request is dropped after its connection has been silent this long, that is not reused.
const DEAD_AFTER: Duration = Duration::from_secs(2);

/// Each kind of request has its own pool, since not every connection is fit for every kind.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct PoolKey {
    client: Client,
    has_credentials: bool,
    may_resend: bool,
}

pub(super) struct Pools {
    dialer: Arc<Dialer>,
    http1_hosts: Arc<Http1Hosts>,
    pools: Mutex<HashMap<PoolKey, Pool<Connector, Body>>>,
}

/// Under HTTP/2 a connection outlives a request that gives up, and the next try would get it again.
struct DeadConnectionGuard(CaptureConnection);

impl Drop for DeadConnectionGuard {
    fn drop(&mut self) {
        if let Some(connection) = &*self.0.connection_metadata()
            && connection.is_negotiated_h2()
            && history_of(connection).is_some_and(|it| it.silent_for() >= DEAD_AFTER)
        {
            connection.poison();
        }
    }
}

fn stream_window() -> usize {
    (MEMORY.size() / 64).clamp(2 * MAX_REPLY_HEAD, LARGEST_WINDOW)
}

/// The most that a connection holds in memory of a reply that nobody reads.
pub(crate) fn most_buffered(version: Version) -> usize {
    if version == Version::HTTP_2 { stream_window() } else { 2 * MAX_REPLY_HEAD }
}

fn history_of(connection: &Connected) -> Option<Arc<ConnectionHistory>> {
    let mut extras = Extensions::new();
    connection.get_extras(&mut extras);
    extras.remove()
}

impl Pools {
    pub(super) fn new(dialer: Arc<Dialer>) -> Self {
        Self { dialer, http1_hosts: Arc::new(Http1Hosts::new()), pools: Mutex::default() }
    }

    pub(super) fn drop_connections(&self) {
        self.pools.lock().clear();
    }

    fn pool(&self, key: PoolKey) -> Pool<Connector, Body> {
        let PoolKey { client, has_credentials, may_resend } = key;
        let build = || {
            let (dialer, http1_hosts) = (self.dialer.clone(), self.http1_hosts.clone());
            let takes_spares = may_resend;
            let mut pool = Pool::builder(TokioExecutor::new());
            #[cfg(feature = "http2")]
            pool.http2_max_header_list_size(MAX_REPLY_HEAD as u32)
                .http2_initial_stream_window_size(stream_window() as u32)
                .http2_initial_connection_window_size(
                    stream_window() as u32 * WINDOWS_PER_CONNECTION,
                );
            pool.pool_timer(TokioTimer::new())
                .pool_idle_timeout(if may_resend { KEPT_FOR } else { SURELY_OPEN_FOR })
                .pool_max_idle_per_host(KEPT_PER_HOST)
                .http1_title_case_headers(true)
                // Browsers take these too. Every reply is framed anew, so none of it reaches a client.
                .http1_allow_spaces_after_header_name_in_responses(true)
                .http1_allow_obsolete_multiline_headers_in_responses(true)
                .http1_ignore_invalid_headers_in_responses(true)
                .http1_max_headers(MAX_REPLY_FIELDS)
                .http1_max_buf_size(MAX_REPLY_HEAD)
                .build(Connector { dialer, http1_hosts, client, has_credentials, takes_spares })
        };
        self.pools.lock().entry(key).or_insert_with(build).clone()
    }

    /// A request that changes nothing is sent again if its connection was at fault (RFC 9112 §9.3.1).
    pub(super) async fn send(
        &self,
        request: Request<Body>,
        client: Client,
    ) -> Result<Response<Body>, Failure> {
        let has_credentials = caching::has_credentials(request.headers());
        let may_resend = request.method().is_safe() && request.body().is_end_stream();
        let (head, upload) = request.into_parts();
        let (mut upload, mut resends) = (Some(upload), 0..if may_resend { MAX_RESENDS } else { 0 });
        loop {
            let mut request =
                Request::from_parts(head.clone(), upload.take().unwrap_or(Body::Ready(None)));
            let is_tls = head.uri.scheme_str() == Some("https");
            let guard = is_tls.then(|| DeadConnectionGuard(capture_connection(&mut request)));
            let key = PoolKey { client, has_credentials, may_resend };
            match self.pool(key).request(request).await {
                Ok(reply) => return Ok(guarded(reply, guard)),
                Err(error)
                    if self.blames_connection(&error, &head.uri) && resends.next().is_some() => {}
                Err(error) => return Err(Failure::broken(&error)),
            }
        }
    }

    /// Returns whether the connection was at fault, and makes sure that the next try gets another.
    fn blames_connection(&self, error: &Error, url: &http::Uri) -> bool {
        let Some(connection) = error.connect_info() else { return false };
        connection.poison();
        if history_of(connection).is_some_and(|history| history.is_kept()) {
            let mut causes =
                std::iter::successors(Some(error as &dyn std::error::Error), |it| it.source());
            let is_timeout = |cause: &std::io::Error| cause.kind() == std::io::ErrorKind::TimedOut;
            // Whatever made one connection time out has probably killed the others too.
            if causes.any(|cause| cause.downcast_ref().is_some_and(is_timeout)) {
                self.drop_connections();
            }
            return true;
        }
        if connection.is_negotiated_h2() {
            self.http1_hosts.add(url.host().unwrap_or_default());
        }
        connection.is_negotiated_h2()
    }
}

fn guarded(mut reply: Response<Incoming>, guard: Option<DeadConnectionGuard>) -> Response<Body> {
    if let Some(history) = reply.extensions_mut().remove::<Arc<ConnectionHistory>>() {
        history.note_reply();
        if history.is_local {
            reply.extensions_mut().insert(Local);
        }
    }
    match guard.filter(|_| reply.version() == Version::HTTP_2) {
        Some(guard) => reply.map(|incoming| body::holding(body::incoming(incoming), guard)),
        None => reply.map(body::incoming),
    }
}
