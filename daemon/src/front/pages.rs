//! The daemon's own pages.

use coopcache_proto::caching::fields;
use http::{Response, header};

use super::Answered;
use crate::body;
use crate::config::OWN_PAGES;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::verdict::Verdict;

pub(super) fn serve(daemon: &Daemon, host: &str, path: &str) -> Result<Answered, Failure> {
    let paths: Vec<_> = daemon.mirrors.all().iter().map(|mirror| mirror.path.clone()).collect();
    match path.strip_prefix(OWN_PAGES).or(path.strip_prefix('/')) {
        Some("proxy.pac" | "wpad.dat") => Ok(auto_configuration(host, daemon.listen.port())),
        _ if paths.is_empty() => Err(Failure::bad_request(format!(
            "this is a proxy, so the request needs a whole URL; try http_proxy=http://{host}"
        ))),
        _ => Err(Failure::not_found(format!(
            "no mirror has this path; there are {}",
            paths.join(", ")
        ))),
    }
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
    (reply, Verdict::Own)
}
