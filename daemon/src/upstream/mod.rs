//! Asking the origin for an object, with what that takes for a registry: redirects followed, a
//! token fetched, and the reply marked as what it is known to be.

mod tokens;

use std::time::Duration;

use coopcache_proto::http::caching::{self, Freshness};
use coopcache_proto::http::{fields, vary};
use coopcache_proto::registry::{MirrorKind, ResourceClass, huggingface};
use http::{HeaderMap, HeaderName, Method, Request, Response, StatusCode, Uri, header};
pub(crate) use tokens::Tokens;

use crate::ask::CacheRequest;
use crate::body::{self, Body};
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::target::{self, Target};
use crate::uplink::Client;

pub(crate) const MAX_REDIRECTS: usize = 10;
/// Where an index was found, if a redirect led there. Its relative links start from that.
pub(crate) const FOUND_AT: HeaderName = HeaderName::from_static("coop-found-at");

/// A signed URL is never stored, so a download that resumes later starts at the first URL again.
pub(crate) async fn send(
    daemon: &Daemon,
    ask: &CacheRequest,
    mut headers: HeaderMap,
) -> Result<Response<Body>, Failure> {
    let target = &ask.target;
    if target.class.digest().is_some() {
        // Our validator is the digest, which the origin may not know it by.
        for name in [header::IF_RANGE, header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE] {
            headers.remove(name);
        }
    }
    let (mut url, mut longest, mut commit) = (target.url.clone(), None, None);
    for hop in 0..=MAX_REDIRECTS {
        let mut reply = match send_to(daemon, ask, &url, headers.clone()).await {
            Err(Failure::Forbidden(_)) if reach(ask, &url) == Client::Referred => {
                return Ok(redirect_to(&url));
            }
            reply => reply?,
        };
        let next = fields::text(reply.headers(), header::LOCATION)
            .filter(|_| matches!(reply.status().as_u16(), 301..=303 | 307 | 308));
        let next = next.and_then(|location| Some(Target::referred(&url, location)?.url));
        if target.is_pointer && (next.is_some() || reply.status() == StatusCode::OK) {
            commit = commit.or(reply.headers().get(huggingface::COMMIT).cloned());
            if let Some(mut pointer) = huggingface::pointer(reply.headers(), next.is_some()) {
                commit.take().map(|commit| pointer.insert(huggingface::COMMIT, commit));
                reply = Response::new(body::full(""));
                *reply.headers_mut() = pointer;
            }
        }
        match next.filter(|_| reply.status().is_redirection()) {
            Some(next) if is_followed(ask, &url, &next, reply.headers()) => {
                if !matches!(reply.status().as_u16(), 301 | 308) {
                    let lifetime = Freshness::of(reply.status(), reply.headers()).lifetime;
                    longest = Some(lifetime.min(longest.unwrap_or(Duration::MAX)));
                }
                url = next;
            }
            Some(next) if hop > 0 => return Ok(redirect_to(&next)),
            _ => return Ok(marked(ask, reply, (hop > 0).then_some(&url), longest)),
        }
    }
    Err(Failure::Upstream(format!("it redirects more than {MAX_REDIRECTS} times")))
}

/// What the client can follow as well, and stay within the cache, is left to the client.
fn is_followed(ask: &CacheRequest, from: &Uri, next: &Uri, redirect: &HeaderMap) -> bool {
    let Target { url, class, mirror, .. } = &ask.target;
    let loses_tls = url.scheme_str() == Some("https") && next.scheme_str() != Some("https");
    let is_a_folder = next.path().strip_suffix('/') == Some(from.path());
    match (class, mirror) {
        (ResourceClass::Content(_), _) => true,
        _ if loses_tls || is_a_folder => false,
        (ResourceClass::Ordinary, Some(mirror)) => {
            let is_signed = next.query().is_some() && next.query() != from.query();
            !ask.is_personal()
                && !redirect.contains_key(header::SET_COOKIE)
                && (is_signed || mirror.path_of(next).is_none())
        }
        (class, _) => *class != ResourceClass::Ordinary,
    }
}

fn redirect_to(url: &Uri) -> Response<Body> {
    let mut reply = Response::new(body::full(""));
    *reply.status_mut() = StatusCode::TEMPORARY_REDIRECT;
    fields::set(reply.headers_mut(), header::LOCATION, url.to_string());
    reply
}

/// The server that the client meant.
fn home(ask: &CacheRequest) -> &Uri {
    ask.target.mirror.as_ref().map_or(&ask.target.url, |mirror| &mirror.upstream)
}

/// A server on the Internet must not get this node to fetch, and share, what is on its LAN.
fn reach(ask: &CacheRequest, url: &Uri) -> Client {
    let home = home(ask).host().unwrap_or_default();
    if url.host() == Some(home) || !Client::Referred.may_name(home) {
        ask.client
    } else {
        Client::Referred
    }
}

async fn send_to(
    daemon: &Daemon,
    ask: &CacheRequest,
    url: &Uri,
    mut headers: HeaderMap,
) -> Result<Response<Body>, Failure> {
    let is_home = target::same_origin(url, home(ask));
    if !is_home {
        headers.remove(header::AUTHORIZATION);
        headers.remove(header::COOKIE);
    }
    let takes_tokens = is_home
        && !ask.is_personal()
        && ask.target.mirror.as_ref().is_some_and(|mirror| mirror.kind == MirrorKind::Oci);
    let send = |token: Option<_>| {
        let mut request = request(url, headers.clone());
        *request.method_mut() = if ask.target.is_pointer { Method::HEAD } else { Method::GET };
        request.headers_mut().extend(token.map(|token| (header::AUTHORIZATION, token)));
        daemon.uplink.send(request, reach(ask, url))
    };
    let reply = send(daemon.tokens.known(url).filter(|_| takes_tokens)).await?;
    if !takes_tokens || reply.status() != StatusCode::UNAUTHORIZED {
        return Ok(reply);
    }
    let challenge = reply.headers().clone();
    match daemon.tokens.fetch(daemon, ask, url, &challenge).await? {
        Some(token) => send(Some(token)).await,
        None => Ok(reply),
    }
}

fn request(url: &Uri, headers: HeaderMap) -> Request<Body> {
    let mut request = Request::new(body::full(""));
    (*request.uri_mut(), *request.headers_mut()) = (url.clone(), headers);
    request
}

/// `longest` is how long the temporary redirects on the way may be relied on.
fn marked(
    ask: &CacheRequest,
    mut reply: Response<Body>,
    found_at: Option<&Uri>,
    longest: Option<Duration>,
) -> Response<Body> {
    let (status, class) = (reply.status(), &ask.target.class);
    let headers = reply.headers_mut();
    if ask.target.is_pointer {
        headers.insert(header::CONTENT_LENGTH, 0.into());
    }
    if found_at.is_some() {
        // They would be taken for the first server's.
        fields::PERSONAL.iter().for_each(|name| drop(headers.remove(*name)));
    }
    if *class == ResourceClass::Ordinary {
        longest.inspect(|&longest| caching::limit_lifetime(status, headers, longest));
        return reply;
    }
    vary::by_accept_alone(headers, ask.headers.contains_key(header::ACCEPT));
    headers.remove(FOUND_AT);
    if let Some(url) = found_at.filter(|_| *class == ResourceClass::Listing) {
        fields::set(headers, FOUND_AT, url.to_string().split('?').next().unwrap_or_default());
    }
    if !ask.is_personal() {
        class.adapt(status, headers);
    }
    reply
}
