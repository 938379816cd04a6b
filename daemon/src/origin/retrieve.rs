//! Asking the origin for an object: following its redirects, and marking the reply as what it is
//! known to be.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use coopcache_proto::http::{caching, fields, vary};
use coopcache_proto::registry::{Format, ResourceClass};
use futures_util::future::BoxFuture;
use http::{HeaderMap, HeaderName, Method, Request, Response, StatusCode, Uri, header};

use super::coding::{self, Content};
use super::jar::Jar;
use super::{Local, Uplink};
use crate::metrics::Bypass;
use crate::types::{Body, Client, Failure, Target, body, target};

pub(crate) const MAX_REDIRECTS: usize = 10;
/// Where an index was found, if a redirect led there. Its relative links start from that.
pub(crate) const FOUND_AT: HeaderName = HeaderName::from_static("coop-found-at");

/// What a protocol on top of HTTP adds to each request to its server, such as a token.
pub(crate) trait Dialect: Send + Sync {
    /// Makes one exchange by [`Hop::send`]. If the reply is a redirect, another hop follows.
    fn exchange<'a>(&'a self, hop: Hop<'a>) -> BoxFuture<'a, Result<Response<Body>, Failure>>;
}

/// An object that is wanted from its origin.
pub(crate) struct Retrieval<'a> {
    pub uplink: &'a Uplink,
    pub target: &'a Target,
    pub client: Client,
    /// The fields of the client's own request.
    pub headers: &'a HeaderMap,
    pub dialect: Option<&'a dyn Dialect>,
    /// Whether any reply on the way was [`Local`].
    pub is_local: AtomicBool,
}

/// One request on the way to the object.
pub(crate) struct Hop<'a> {
    pub of: &'a Retrieval<'a>,
    pub url: &'a Uri,
    pub headers: HeaderMap,

    /// What the dialect has kept of the earlier hops.
    pub kept: &'a mut HeaderMap,
}

impl Retrieval<'_> {
    pub(crate) fn is_personal(&self) -> bool {
        caching::has_credentials(self.headers)
    }

    fn bypass(&self, how: Bypass, url: &Uri) {
        self.uplink.stats.bypass(how, url);
    }
}

impl Hop<'_> {
    pub(crate) async fn send(
        &self,
        method: Method,
        url: &Uri,
        headers: HeaderMap,
    ) -> Result<Response<Body>, Failure> {
        let send = |client| {
            let mut request = Request::new(body::full(""));
            (*request.method_mut(), *request.uri_mut()) = (method.clone(), url.clone());
            *request.headers_mut() = headers.clone();
            self.of.uplink.send(request, client)
        };
        let reply = match send(reach(self.of, url)).await {
            Err(Failure::Forbidden(_)) if is_on_own_network(self.of).await => {
                send(Client::Lan).await
            }
            reply => reply,
        }?;
        self.of.is_local.fetch_or(reply.extensions().get::<Local>().is_some(), Relaxed);
        Ok(reply)
    }
}

pub(crate) fn redirect_in(reply: &Response<Body>, from: &Uri) -> Option<Uri> {
    let location = fields::text(reply.headers(), header::LOCATION)
        .filter(|_| matches!(reply.status().as_u16(), 301..=303 | 307 | 308));
    Some(Target::referred(from, location?)?.url)
}

/// A signed URL is never stored, so a download that resumes later starts at the first URL again.
pub(crate) async fn retrieve(
    wanted: &Retrieval<'_>,
    mut headers: HeaderMap,
) -> Result<Response<Body>, Failure> {
    let target = wanted.target;
    if target.class.never_changes() {
        for name in [header::IF_RANGE, header::IF_NONE_MATCH, header::IF_MODIFIED_SINCE] {
            headers.remove(name);
        }
    }
    let (mut url, mut longest, mut kept) = (target.url.clone(), None, HeaderMap::new());
    let mut jar = Jar::default();
    for hop in 0..=MAX_REDIRECTS {
        let reply = match send_to(wanted, &url, headers.clone(), &jar, &mut kept).await {
            Err(Failure::Forbidden(_)) if reach(wanted, &url) == Client::Referred => {
                wanted.bypass(Bypass::PrivateAddress, &url);
                return Ok(redirect_to(&url));
            }
            reply => reply?,
        };
        let reply = match redirect_in(&reply, &url) {
            Some(next) if is_followed(wanted, &url, &next, reply.headers()) => {
                if let Some(lifetime) = caching::redirect_lifetime(reply.status(), reply.headers())
                {
                    longest = Some(lifetime.min(longest.unwrap_or(Duration::MAX)));
                    // It may lead to another file now, and that one may be the older.
                    headers.remove(header::IF_MODIFIED_SINCE);
                }
                jar.take(&url, reply.headers());
                url = next;
                continue;
            }
            Some(next) => {
                if target.mirror.as_ref().is_some_and(|mirror| mirror.path_of(&next).is_none()) {
                    wanted.bypass(Bypass::Redirect, &next);
                }
                if hop > 0 || !target::same_origin(&url, home(wanted)) {
                    return Ok(redirect_to(&next));
                }
                reply
            }
            None if target.class.digest().is_none() => reply,
            None => match coding::content_of(&target.name, reply).await? {
                Content::File(reply) => reply,
                Content::CodedPart => {
                    headers.remove(header::RANGE);
                    continue;
                }
                Content::Coded(mut reply) => {
                    wanted.bypass(Bypass::Unstorable, &url);
                    fields::set(reply.headers_mut(), header::CACHE_CONTROL, "no-store");
                    return Ok(reply);
                }
            },
        };
        return Ok(marked(wanted, reply, (url != target.url).then_some(&url), longest));
    }
    Err(Failure::Upstream(format!("it redirects more than {MAX_REDIRECTS} times")))
}

/// A redirect is left to the client if the client can follow it without leaving the cache.
fn is_followed(wanted: &Retrieval, from: &Uri, next: &Uri, redirect: &HeaderMap) -> bool {
    let Target { url, class, mirror, .. } = wanted.target;
    let loses_tls = url.scheme_str() == Some("https") && next.scheme_str() != Some("https");
    let is_a_folder = next.path().strip_suffix('/') == Some(from.path());
    let is_a_front_page = next.path() == "/" && next.query().is_none();
    match (class, mirror) {
        // No file is there, but a captive portal may be.
        _ if is_a_front_page && from.scheme_str() == Some("http") && from.host() != next.host() => {
            false
        }
        (ResourceClass::Content(_), _) => true,
        _ if loses_tls || is_a_folder => false,
        (ResourceClass::Ordinary, Some(mirror)) => {
            let is_signed = next.query().is_some() && next.query() != from.query();
            !wanted.is_personal()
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
fn home<'a>(wanted: &Retrieval<'a>) -> &'a Uri {
    wanted.target.mirror.as_ref().map_or(&wanted.target.url, |mirror| &mirror.upstream)
}

/// A server on the Internet must not get this node to fetch, and share, what is on its LAN.
pub(super) fn reach(wanted: &Retrieval, url: &Uri) -> Client {
    let home = home(wanted).host().unwrap_or_default();
    if url.host() == Some(home) || !Client::Referred.may_name(home) {
        wanted.client
    } else {
        Client::Referred
    }
}

/// An upstream that the owner has chosen may lead elsewhere on its own network.
async fn is_on_own_network(wanted: &Retrieval<'_>) -> bool {
    match wanted.target.mirror.as_ref().filter(|mirror| !mirror.is_ad_hoc) {
        Some(mirror) => wanted.uplink.is_private(mirror.upstream.host().unwrap_or_default()).await,
        None => false,
    }
}

async fn send_to(
    wanted: &Retrieval<'_>,
    url: &Uri,
    mut headers: HeaderMap,
    jar: &Jar,
    kept: &mut HeaderMap,
) -> Result<Response<Body>, Failure> {
    let is_home = target::same_origin(url, home(wanted))
        || (wanted.target.takes_credentials && target::same_origin(url, &wanted.target.url));
    if !is_home {
        headers.remove(header::AUTHORIZATION);
        headers.remove(header::COOKIE);
    }
    jar.add_to(url, &mut headers);
    let hop = Hop { of: wanted, url, headers, kept };
    match wanted.dialect {
        Some(dialect) => dialect.exchange(hop).await,
        None => hop.send(Method::GET, url, hop.headers.clone()).await,
    }
}

/// `longest` is how long the redirects on the way may be relied on.
fn marked(
    wanted: &Retrieval,
    mut reply: Response<Body>,
    found_at: Option<&Uri>,
    longest: Option<Duration>,
) -> Response<Body> {
    let (status, class) = (reply.status(), &wanted.target.class);
    if wanted.is_local.load(Relaxed) {
        reply.extensions_mut().insert(Local);
    }
    let headers = reply.headers_mut();
    // The date of an error page says nothing of how long a file will stay absent.
    if !status.is_success()
        && status != StatusCode::NOT_MODIFIED
        && (class.is_file() || Format::of(&wanted.target.name).is_some())
    {
        headers.remove(header::LAST_MODIFIED);
    }
    if found_at.is_some() {
        // The client would take these fields for the first server's.
        fields::PERSONAL.iter().for_each(|name| drop(headers.remove(*name)));
    }
    if *class != ResourceClass::Ordinary {
        vary::by_accept_alone(headers, wanted.headers.contains_key(header::ACCEPT));
        headers.remove(FOUND_AT);
        if let Some(url) = found_at.filter(|_| *class == ResourceClass::Listing) {
            fields::set(headers, FOUND_AT, url.to_string().split('?').next().unwrap_or_default());
        }
        if !wanted.is_personal() {
            class.adapt(status, headers);
        }
    }
    if let Some(longest) = longest.filter(|_| !class.never_changes()) {
        caching::limit_lifetime(status, headers, longest);
    }
    if class.is_file() && status == StatusCode::OK {
        if wanted.is_personal() {
            wanted.bypass(Bypass::Credentials, &wanted.target.url);
        } else if !caching::may_store(&HeaderMap::new(), status, headers) {
            wanted.bypass(Bypass::Unstorable, &wanted.target.url);
        }
    }
    reply
}
