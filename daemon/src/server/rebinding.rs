//! DNS rebinding: a web site points its own name at this machine, and its scripts may then read
//! whatever this port serves under that name.

use std::net::{IpAddr, SocketAddr};

use http::uri::Authority;
use http::{HeaderMap, StatusCode, header};

use crate::config::Config;
use crate::sys::hosts;
use crate::types::Failure;

/// No name under these can be registered on the Internet.
const LOCAL_DOMAINS: [&str; 5] = [".local", ".lan", ".home.arpa", ".internal", ".localdomain"];

/// Whether a `Host` is one that no web site can have.
pub(super) fn is_beyond_rebinding(config: &Config, host: &str) -> bool {
    if host.parse::<SocketAddr>().is_ok() {
        return true;
    }
    let Ok(host) = host.parse::<Authority>() else { return false };
    let name = host.host().trim_matches(['[', ']']).to_ascii_lowercase();
    let bare = name.trim_end_matches('.');
    bare.parse::<IpAddr>().is_ok()
        || !name.contains('.')
        || hosts::is_loopback(bare)
        || LOCAL_DOMAINS.iter().any(|domain| bare.ends_with(domain))
        || config.http.names.iter().any(|own| own.matches(bare))
}

/// Refuses a foreign `Host`. On a LAN, where caches go by any name, only browsers are held to that.
pub(super) fn check(
    config: &Config,
    is_loopback: bool,
    request: &HeaderMap,
) -> Result<(), Failure> {
    let text = |name| request.get(name).and_then(|value| value.to_str().ok());
    let is_a_browser = text(header::USER_AGENT).is_some_and(|agent| agent.starts_with("Mozilla/"))
        || text(header::ACCEPT_LANGUAGE).is_some_and(|languages| languages != "*");
    match text(header::HOST)
        .filter(|host| (is_loopback || is_a_browser) && !is_beyond_rebinding(config, host))
    {
        Some(host) => {
            let problem = format!(
                "{host:?} is not known as a name of this machine; use its address, or add the name to http.names"
            );
            Err(Failure::BadRequest(StatusCode::FORBIDDEN, problem))
        }
        None => Ok(()),
    }
}
