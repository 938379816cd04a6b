//! The daemon's own pages.

use coopcache_proto::http::fields;

use http::{Method, Request, Response, StatusCode, header};
use hyper::body::Incoming;
use tokio::task::block_in_place;

use super::rebinding::is_beyond_rebinding;
use super::{ClientConnection, Server};
use crate::config::OWN_PAGES;
use crate::share::OwnMirrors;
use crate::sys::users;
use crate::types::{Answered, CacheStatus, Failure, body};

#[cfg(feature = "metrics")]
const METRICS: &str = "application/openmetrics-text; version=1.0.0; charset=utf-8";

/// With this content security policy, injected markup could neither run nor fetch anything.
const POLICY: &str =
    "default-src 'none'; style-src 'unsafe-inline'; img-src data:; frame-ancestors 'none'";

/// The pages that tell how the daemon stands. They may read the disk.
pub(crate) trait Pages: Send + Sync {
    fn status(&self, with_urls: bool) -> String;

    /// In OpenMetrics' text format.
    #[cfg(feature = "metrics")]
    fn metrics(&self) -> String;
}

pub(super) fn serve(
    server: &Server,
    connection: &ClientConnection,
    host: &str,
    request: &Request<Incoming>,
) -> Result<Answered, Failure> {
    let path = request.uri().path();
    let own =
        path.strip_prefix(OWN_PAGES).or((path == OWN_PAGES.trim_end_matches('/')).then_some(""));
    match (own, own.or(path.strip_prefix('/'))) {
        (Some(_), _) if !matches!(*request.method(), Method::GET | Method::HEAD) => {
            let (mut reply, cache_status) =
                page("text/plain", "coopcached: these pages can only be read\n".into());
            *reply.status_mut() = StatusCode::METHOD_NOT_ALLOWED;
            fields::set(reply.headers_mut(), header::ALLOW, "GET, HEAD");
            Ok((reply, cache_status))
        }
        (_, Some("proxy.pac" | "wpad.dat")) => {
            Ok(auto_configuration(host, server.router.listen.port()))
        }
        (Some("" | "status"), _) => {
            let ClientConnection { from, from_port, to, .. } = *connection;
            let with_urls = from.is_loopback()
                && is_beyond_rebinding(&server.config.get(), host)
                && block_in_place(|| users::of_connection((from, from_port).into(), to.port()))
                    .is_some_and(users::is_owner);
            Ok(page("text/html; charset=utf-8", block_in_place(|| server.pages.status(with_urls))))
        }
        #[cfg(feature = "metrics")]
        (Some("metrics"), _) => Ok(page(METRICS, block_in_place(|| server.pages.metrics()))),
        #[cfg(not(feature = "metrics"))]
        (Some("metrics"), _) => Err(Failure::not_found("this daemon was built without `metrics`")),
        (Some(_), _) => Err(Failure::not_found(format!(
            "the pages are {OWN_PAGES}, and metrics and proxy.pac under it"
        ))),
        (None, Some("")) if wants_a_page(request) => {
            let (mut reply, cache_status) =
                page("text/plain", format!("coopcached: see {OWN_PAGES}\n"));
            *reply.status_mut() = StatusCode::FOUND;
            fields::set(reply.headers_mut(), header::LOCATION, OWN_PAGES);
            Ok((reply, cache_status))
        }
        _ if server.router.mirrors.all().is_empty() => Err(Failure::bad_request(format!(
            "this is a proxy, so the request needs a whole URL; try http_proxy=http://{host}"
        ))),
        // A mirror's name may tell of its upstream, which is not for every client to know.
        _ => Err(Failure::not_found("no mirror has this path; `coopctl status` lists them")),
    }
}

fn wants_a_page(request: &Request<Incoming>) -> bool {
    let text = |name| fields::text(request.headers(), name).unwrap_or_default();
    text(header::ACCEPT).contains("text/html") || text(header::USER_AGENT).starts_with("Mozilla/")
}

/// auto-apt-proxy has apt ask for `/`, and knows a cache by the status line of apt-cacher-ng.
pub(super) fn for_apt_probe(request: &Request<Incoming>) -> Option<Answered> {
    let is_apt = || {
        fields::text(request.headers(), header::USER_AGENT)
            .is_some_and(|agent| agent.starts_with("Debian APT-HTTP/"))
    };
    (request.uri().authority().is_none() && request.uri().path() == "/" && is_apt()).then(|| {
        let (mut reply, cache_status) = page("text/plain", "coopcached: this is a proxy\n".into());
        *reply.status_mut() = StatusCode::NOT_ACCEPTABLE;
        reply.extensions_mut().insert(hyper::ext::ReasonPhrase::from_static(b"Usage Information"));
        (reply, cache_status)
    })
}

fn page(kind: &str, text: String) -> Answered {
    let mut reply = Response::new(body::full(text));
    for (name, value) in [
        (header::CONTENT_TYPE, kind),
        (header::CACHE_CONTROL, "no-store"),
        (header::X_CONTENT_TYPE_OPTIONS, "nosniff"),
        (header::CONTENT_SECURITY_POLICY, POLICY),
    ] {
        fields::set(reply.headers_mut(), name, value);
    }
    (reply, CacheStatus::Own)
}

/// Only plain HTTP gains by the cache, and a browser goes direct when the daemon is down.
fn auto_configuration(host: &str, port: u16) -> Answered {
    let has_port = host.rsplit(']').next().is_some_and(|end| end.contains(':'));
    let proxy = if has_port { host.to_owned() } else { format!("{host}:{port}") };
    let script = format!(
        r#"function FindProxyForURL(url, host) {{
    if (url.substring(0, 5) != "http:" || isPlainHostName(host) || shExpMatch(host, "127.*") || dnsDomainIs(host, ".local"))
        return "DIRECT";
    return "PROXY {proxy}; DIRECT";
}}
"#
    );
    let mut reply = Response::new(body::full(script));
    fields::set(reply.headers_mut(), header::CONTENT_TYPE, "application/x-ns-proxy-autoconfig");
    (reply, CacheStatus::Own)
}
