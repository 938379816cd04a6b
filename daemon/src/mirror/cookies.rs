//! The cookies that upstreams hand to anyone, as load balancers do. Clients send them back, which
//! would make all that they fetch their own.

use std::num::NonZeroUsize;

use http::{HeaderMap, header};
use lru::LruCache;
use parking_lot::Mutex;

const COOKIES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(1024).unwrap();

pub(super) struct CommonCookies(Mutex<LruCache<blake3::Hash, ()>>);

fn pairs(
    headers: &HeaderMap,
    name: header::HeaderName,
) -> impl Iterator<Item = impl Iterator<Item = blake3::Hash>> {
    let lines = headers.get_all(name).into_iter();
    lines.map(|line| {
        line.as_bytes().split(|&byte| byte == b';').map(|pair| blake3::hash(pair.trim_ascii()))
    })
}

impl Default for CommonCookies {
    fn default() -> Self {
        Self(LruCache::sparse(COOKIES_REMEMBERED).into())
    }
}

impl CommonCookies {
    /// Notes those of a reply to a request that had no credentials.
    pub(super) fn note(&self, reply: &HeaderMap) {
        for pair in pairs(reply, header::SET_COOKIE).filter_map(|mut line| line.next()) {
            self.0.lock().put(pair, ());
        }
    }

    /// Whether a request has no other credentials.
    pub(super) fn are_all_of(&self, request: &HeaderMap) -> bool {
        !request.contains_key(header::AUTHORIZATION)
            && pairs(request, header::COOKIE)
                .flatten()
                .all(|pair| self.0.lock().get(&pair).is_some())
    }
}
