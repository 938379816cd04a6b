//! Requests that the cache has no part in.

use std::time::Duration;

use coopcache_proto::http::fields;
use http::{HeaderMap, Method, Request, Response, header};
use hyper::body::Incoming;
use hyper_util::rt::TokioIo;

use super::Answered;
use super::connection::ClientConnection;
use crate::body::{self, Body};
use crate::cache_status::{CacheStatus, Miss};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::mesh::line;
use crate::splice::splice;
use crate::target::{self, Target};
use crate::uplink::Client;
use crate::{cache, stats};

pub(super) async fn relay(
    daemon: &Daemon,
    target: &Target,
    request: Request<Body>,
    client: Client,
) -> Result<Answered, Failure> {
    // What a package manager asks on the side, such as an audit, must not hold up an offline install.
    let host = line::host_of(&target.url).filter(|_| target.mirror.is_some());
    if let Some(host) = host.filter(|host| daemon.mesh.line.is_silent(host)) {
        return Err(Failure::Timeout(host.name.to_string()));
    }
    let (head, upload) = request.into_parts();
    let mut request = Request::new(upload);
    (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) =
        (head.method.clone(), target.url.clone(), head.headers);
    let reply = daemon.uplink.send(request, client).await?;
    if !head.method.is_safe() && reply.status().as_u16() < 400 {
        invalidate(daemon, target, reply.headers()).await;
    }
    let miss = if head.method == Method::HEAD { Miss::Other } else { Miss::Method };
    Ok(super::reply::passed(daemon, reply, miss))
}

/// Gives up on a request as soon as the line is known to be dead.
pub(super) async fn unless_cut_off(
    daemon: &Daemon,
    target: &Target,
    relaying: impl Future<Output = Result<Answered, Failure>>,
) -> Result<Answered, Failure> {
    let Some(host) = line::host_of(&target.url) else { return relaying.await };
    tokio::select! {
        biased;
        () = daemon.mesh.line.falls_silent(&host) => Err(Failure::Timeout(host.name.to_string())),
        relayed = relaying => relayed,
    }
}

/// RFC 9111 §4.4. An origin speaks only for itself.
async fn invalidate(daemon: &Daemon, target: &Target, reply: &HeaderMap) {
    cache::invalidate(daemon, target.key).await;
    for name in [header::LOCATION, header::CONTENT_LOCATION] {
        let named = fields::text(reply, name)
            .and_then(|reference| Target::referred(&target.url, reference));
        if let Some(named) = named.filter(|named| target::same_origin(&named.url, &target.url)) {
            cache::invalidate(daemon, named.key).await;
        }
    }
}

pub(super) async fn connect(
    daemon: &Daemon,
    request: Request<Incoming>,
    client: Client,
    caller: &ClientConnection,
) -> Result<Answered, Failure> {
    let (host, Some(port)) = target::host_and_port(request.uri())? else {
        return Err(Failure::bad_request(
            "CONNECT needs a host and a port, such as example.org:443",
        ));
    };
    let origin = daemon.uplink.tunnel(&host, port, client).await?;
    let (mesh, stats) = (daemon.mesh.clone(), daemon.stats.clone());
    *caller.tunnel.lock() = Some(Box::pin(async move {
        let meter = |bytes| {
            stats.add(stats::Bytes::Tunnelled, bytes);
            mesh.line.used_by_people();
            Ok(Duration::ZERO)
        };
        if let Ok(client) = hyper::upgrade::on(request).await {
            // Either end may reset, and there is nobody else to tell.
            let _ = splice(TokioIo::new(client), origin, meter).await;
        }
    }));
    Ok((Response::new(body::full("")), CacheStatus::origin(Miss::Method)))
}
