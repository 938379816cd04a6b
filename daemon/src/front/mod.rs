//! The HTTP port.

mod connection;
mod forward;
mod reply;

use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::Event;
use coopcache_proto::caching::fields;
use http::{HeaderMap, Method, Request, Response, StatusCode, header};
use hyper::body::{Body as _, Incoming};
use tokio::net::TcpListener;
use tokio::sync::Semaphore;

use crate::ask::Ask;
use crate::body::Body;
use crate::cache;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::target::Target;
use crate::uplink::Client;
use crate::verdict::Verdict;

/// Further clients wait in the kernel's queue.
const MAX_CLIENTS: usize = 4096;

pub(crate) type Answered = (Response<Body>, Verdict);

pub(crate) async fn serve(daemon: Arc<Daemon>, listener: TcpListener) {
    let places = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(place) = places.clone().acquire_owned().await {
        let Ok((socket, from)) = listener.accept().await else {
            // Out of descriptors: the connection stays in the queue, so do not spin on it.
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        tokio::spawn(connection::serve(
            daemon.clone(),
            socket,
            from.ip().to_canonical(),
            Arc::new(place),
        ));
    }
}

async fn handle(
    daemon: &Arc<Daemon>,
    from: IpAddr,
    request: Request<Incoming>,
    place: connection::Place,
) -> Response<Body> {
    let (method, url) = (request.method().clone(), request.uri().clone());
    let (mut reply, verdict) = route(daemon, from, request, place)
        .await
        .unwrap_or_else(|failure| reply::failure(&failure));
    report(daemon, &method, &url, reply.status(), verdict);
    reply::sign_off(reply.headers_mut(), verdict);
    *reply.version_mut() = http::Version::HTTP_11;
    reply
}

fn report(daemon: &Daemon, method: &Method, url: &http::Uri, status: StatusCode, verdict: Verdict) {
    daemon.stats.report(|| Event::Request {
        method: method.to_string(),
        url: url.to_string(),
        status: status.as_u16(),
        cache_status: verdict.to_string(),
    });
}

async fn route(
    daemon: &Arc<Daemon>,
    from: IpAddr,
    mut request: Request<Incoming>,
    place: connection::Place,
) -> Result<Answered, Failure> {
    let client = admit(daemon, from)?;
    if daemon.uplink.has_sent(request.headers()) {
        return Err(Failure::BadRequest(
            StatusCode::LOOP_DETECTED,
            "the request has come back to the proxy that sent it".into(),
        ));
    }
    if request.method() == Method::CONNECT {
        return forward::connect(daemon, request, client, place).await;
    }
    if request.uri().authority().is_none() {
        let problem = format!(
            "this is a proxy, so the request needs a whole URL; try http_proxy=http://{}",
            daemon.listen
        );
        return Err(Failure::bad_request(problem));
    }
    let target = Target::of(request.uri())?;
    let host = target.url.host().unwrap_or_default();
    if !client.may_name(host) {
        return Err(Failure::Forbidden(host.to_owned()));
    }
    strip_for_origin(request.headers_mut());
    if !matches!(*request.method(), Method::GET | Method::HEAD) || !request.body().is_end_stream() {
        return forward::relay(daemon, target, request, client).await;
    }
    request.headers_mut().remove(header::CONTENT_LENGTH);
    let ask = Arc::new(Ask::new(target, request.headers().clone(), client)?);
    if request.method() == Method::GET {
        return reply::to_get(daemon, &ask, cache::get(daemon, &ask).await?).await;
    }
    match cache::peek(daemon, &ask).await {
        Some(answer) => Ok(reply::to_head(&ask, answer)),
        None if ask.directives.only_if_cached => Err(Failure::NotCached),
        None => forward::relay(daemon, ask.target.clone(), request, client).await,
    }
}

/// A `GET` that the daemon makes for `coopctl`.
pub(crate) async fn fetch(
    daemon: &Arc<Daemon>,
    target: Target,
    headers: HeaderMap,
) -> Result<Answered, Failure> {
    let ask = Arc::new(Ask::new(target, headers, Client::ThisMachine)?);
    let (reply, verdict) = reply::to_get(daemon, &ask, cache::get(daemon, &ask).await?).await?;
    report(daemon, &Method::GET, &ask.target.url, reply.status(), verdict);
    Ok((reply, verdict))
}

fn admit(daemon: &Daemon, from: IpAddr) -> Result<Client, Failure> {
    match from {
        _ if from.is_loopback() => Ok(Client::ThisMachine),
        _ if daemon.config.http.allow.iter().any(|network| network.contains(from)) => {
            Ok(Client::Lan)
        }
        _ => Err(Failure::BadRequest(
            StatusCode::FORBIDDEN,
            format!("{from} is not in this proxy's http.allow"),
        )),
    }
}

fn strip_for_origin(headers: &mut HeaderMap) {
    fields::strip_hop_by_hop(headers);
    // The URL names the host (RFC 9112 §3.2.2), and this hop answers `Expect` itself.
    headers.remove(header::HOST);
    headers.remove(header::EXPECT);
}
