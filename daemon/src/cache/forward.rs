//! Requests that are relayed to the origin, and never answered from the store.

use coopcache_proto::http::fields;
use http::{HeaderMap, Method, Request, Version, header};

use super::{Cache, buffers, lookup, reply};
use crate::mesh::line;
use crate::sys::MEMORY;
use crate::types::{Answered, Body, Client, Failure, Miss, Target, body, target};

pub(crate) async fn relay(
    cache: &Cache,
    target: &Target,
    request: Request<Body>,
    client: Client,
) -> Result<Answered, Failure> {
    // A package manager's side requests, such as an audit, must not hold up an offline install.
    let host = line::host_of(&target.url).filter(|_| target.mirror.is_some());
    if let Some(host) = host.filter(|host| cache.mesh.line.is_silent(host)) {
        return Err(Failure::Timeout(host.name.to_string()));
    }
    // A request that may change something cannot be refused once its reply has come.
    let _reserved = buffers::for_request().await?;
    let mut lease = MEMORY.draw(buffers::for_relay(None, Version::HTTP_11)).await?;
    let (head, upload) = request.into_parts();
    let mut request = Request::new(upload);
    (*request.method_mut(), *request.uri_mut(), *request.headers_mut()) =
        (head.method.clone(), target.url.clone(), head.headers);
    let reply = cache.uplink.send(request, client).await?;
    if !head.method.is_safe() && reply.status().as_u16() < 400 {
        invalidate(cache, target, reply.headers()).await;
    }
    let miss = if head.method == Method::HEAD { Miss::Other } else { Miss::Method };
    lease.resize(buffers::for_relay(fields::content_length(reply.headers()), reply.version()));
    Ok(reply::passed(cache, client, reply.map(|body| body::holding(body, lease)), miss))
}

/// Gives up on a request as soon as the line is known to be dead.
pub(super) async fn unless_cut_off<T>(
    cache: &Cache,
    target: &Target,
    relaying: impl Future<Output = Result<T, Failure>>,
) -> Result<T, Failure> {
    let Some(host) = line::host_of(&target.url) else { return relaying.await };
    tokio::select! {
        biased;
        () = cache.mesh.line.falls_silent(&host) => Err(Failure::Timeout(host.name.to_string())),
        relayed = relaying => relayed,
    }
}

/// Invalidates the target, and the URLs of the same origin that the reply names (RFC 9111 §4.4).
async fn invalidate(cache: &Cache, target: &Target, reply: &HeaderMap) {
    lookup::invalidate(cache, target.key).await;
    for name in [header::LOCATION, header::CONTENT_LOCATION] {
        let named = fields::text(reply, name)
            .and_then(|reference| Target::referred(&target.url, reference));
        if let Some(named) = named.filter(|named| target::same_origin(&named.url, &target.url)) {
            lookup::invalidate(cache, named.key).await;
        }
    }
}
