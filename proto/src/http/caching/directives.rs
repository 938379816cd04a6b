//! `Cache-Control`, of a request or of a reply (RFC 9111 §5.2, RFC 5861).

use std::time::Duration;

use http::{HeaderMap, header};

use crate::http::fields;

/// `no-cache` and `private` with field names count as they do without, which the RFC allows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Directives {
    pub no_store: bool,
    pub no_cache: bool,
    pub private: bool,
    pub public: bool,
    pub must_revalidate: bool,
    pub proxy_revalidate: bool,
    pub must_understand: bool,
    pub only_if_cached: bool,
    pub immutable: bool,
    pub max_age: Option<Duration>,
    pub s_maxage: Option<Duration>,
    pub max_stale: Option<Duration>,
    pub min_fresh: Option<Duration>,
    pub stale_while_revalidate: Option<Duration>,
    pub stale_if_error: Option<Duration>,
}

impl Directives {
    pub fn of_reply(headers: &HeaderMap) -> Self {
        let mut found = Self::default();
        for directive in fields::list(headers, header::CACHE_CONTROL) {
            let (name, argument) =
                directive.split_once('=').map_or((directive, None), |(n, a)| (n, Some(a)));
            // An unreadable time counts as 0, the cautious choice. Of two lifetimes, the first wins.
            let seconds = argument.and_then(|argument| fields::number(argument.trim_matches('"')));
            let time = Some(Duration::from_secs(seconds.unwrap_or(0)));
            match name.to_ascii_lowercase().as_str() {
                "no-store" => found.no_store = true,
                "no-cache" => found.no_cache = true,
                "private" => found.private = true,
                "public" => found.public = true,
                "must-revalidate" => found.must_revalidate = true,
                "proxy-revalidate" => found.proxy_revalidate = true,
                "must-understand" => found.must_understand = true,
                "immutable" => found.immutable = true,
                "only-if-cached" => found.only_if_cached = true,
                "max-age" => found.max_age = found.max_age.or(time),
                "s-maxage" => found.s_maxage = found.s_maxage.or(time),
                "max-stale" => found.max_stale = argument.map_or(Some(Duration::MAX), |_| time),
                "min-fresh" => found.min_fresh = time,
                "stale-while-revalidate" => found.stale_while_revalidate = time,
                "stale-if-error" => found.stale_if_error = time,
                _ => {}
            }
        }
        found
    }

    pub fn of_request(headers: &HeaderMap) -> Self {
        let mut found = Self::of_reply(headers);
        // wget and other HTTP/1.0 clients have no other way to say it.
        found.no_cache |= !headers.contains_key(header::CACHE_CONTROL)
            && fields::list(headers, header::PRAGMA)
                .any(|pragma| pragma.eq_ignore_ascii_case("no-cache"));
        found
    }
}
