//! How knowing what a file is changes the way that it is cached.

use std::time::SystemTime;

use http::{HeaderMap, HeaderName, StatusCode, header};

use super::Digest;
use crate::http::caching::Directives;
use crate::http::{fields, portal};

/// The origin's `Date` when this version of an index was first fetched. A 304 leaves it alone.
const FIRST_SEEN: HeaderName = HeaderName::from_static("coop-first-seen");
const ABOUT_ONE_REPLY: [HeaderName; 4] =
    [header::AGE, header::EXPIRES, header::PRAGMA, header::SET_COOKIE];
const PACKAGE_LIFETIME: u64 = 30 * 86_400;
/// A lifetime that counts as infinite (RFC 9111 §1.2.2).
const ENDLESS: u64 = 1 << 31;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum ResourceClass {
    /// Only HTTP's own rules apply.
    #[default]
    Ordinary,
    /// A file that names other files, so the origin is asked whenever it can be reached.
    Index,
    /// An index that only grows, which may be as old as its origin allows.
    Listing,
    /// A file that may change under its name, so no lifetime is guessed for it.
    Mutable,
    /// A file that is not meant to change under its name.
    Package,
    /// A file that never changes under its name, whatever its server says, and has no digest.
    Fixed,
    /// A file that is named by its digest, and so cannot change.
    Content(Digest),
}

impl ResourceClass {
    pub fn digest(&self) -> Option<&Digest> {
        if let Self::Content(digest) = self { Some(digest) } else { None }
    }

    /// If so, its validator is our own, and the origin is shown no condition.
    pub fn never_changes(&self) -> bool {
        matches!(self, Self::Fixed | Self::Content(_))
    }

    /// Whether it is a package or the like, which may be large.
    pub fn is_file(&self) -> bool {
        matches!(self, Self::Mutable | Self::Package) || self.never_changes()
    }

    /// Whether the file at this path lists others, even if a digest names it.
    pub fn is_index(&self, url_path: &str) -> bool {
        matches!(self, Self::Index | Self::Listing)
            || super::apt::is_listed_in_release(url_path)
            || ["/by-hash/", "/manifests/"].iter().any(|folder| url_path.contains(folder))
    }

    /// Writes into a reply's fields what is known of it, so that every node that later holds the
    /// reply judges it alike. `no-store` always stands, and `private` unless the file never changes.
    pub fn adapt(&self, status: StatusCode, headers: &mut HeaderMap) {
        let directives = Directives::of_reply(headers);
        let forbidden = directives.private || directives.no_store;
        let lifetime = directives.s_maxage.or(directives.max_age);
        let has_body = matches!(status.as_u16(), 200 | 206);
        let states_lifetime =
            lifetime.is_some() || directives.no_cache || headers.contains_key(header::EXPIRES);
        let cache_control = match self {
            Self::Content(digest) if has_body => {
                // The type of a reply with several ranges has the boundary between them.
                let has_parts = status == StatusCode::PARTIAL_CONTENT
                    && !headers.contains_key(header::CONTENT_RANGE);
                let kept = [
                    header::CONTENT_LENGTH,
                    if has_parts { header::CONTENT_TYPE } else { header::CONTENT_RANGE },
                ];
                let kept = kept.map(|name| headers.remove(&name).map(|value| (name, value)));
                *headers = Self::fields_of(digest);
                headers.extend(kept.into_iter().flatten());
                if !directives.no_store {
                    return;
                }
                "no-store".to_owned()
            }
            // Each host of a service has tags of its own, and their ranges must join into one file.
            Self::Fixed if has_body && !directives.no_store && !portal::is_page(headers) => {
                ABOUT_ONE_REPLY.iter().for_each(|name| drop(headers.remove(name)));
                fields::set(headers, header::ETAG, "\"fixed\"");
                Self::forever()
            }
            // One client's expired token says nothing of the next one's.
            Self::Fixed | Self::Content(_) => "no-store".to_owned(),
            _ if forbidden => return,
            Self::Package if has_body && !states_lifetime => format!("max-age={PACKAGE_LIFETIME}"),
            Self::Mutable if has_body && !states_lifetime => "max-age=0".to_owned(),
            Self::Listing
                if status == StatusCode::NOT_MODIFIED
                    && !headers.contains_key(header::CACHE_CONTROL) =>
            {
                return;
            }
            // That a file is absent is worth keeping too: offline, a client moves on to the next name.
            Self::Index | Self::Listing
                if matches!(status.as_u16(), 200 | 206 | 304 | 404 | 410) =>
            {
                if status.is_client_error() {
                    headers.remove(header::ETAG);
                    headers.remove(header::LAST_MODIFIED);
                }
                let is_new_index = status == StatusCode::OK && *self == Self::Index;
                if let Some(date) = headers.get(header::DATE).filter(|_| is_new_index) {
                    headers.insert(FIRST_SEEN, date.clone());
                }
                let may_age =
                    *self == Self::Listing && !directives.no_cache && !status.is_client_error();
                let seconds = lifetime.filter(|_| may_age).unwrap_or_default().as_secs();
                format!("max-age={seconds}, stale-if-error={ENDLESS}")
            }
            _ => return,
        };
        fields::set(headers, header::CACHE_CONTROL, cache_control);
    }

    fn forever() -> String {
        format!("max-age={ENDLESS}, immutable")
    }

    /// A digest vouches for bytes alone, so their fields are the same whoever brought them.
    pub fn fields_of(digest: &Digest) -> HeaderMap {
        let fields = [
            (header::CONTENT_TYPE, "application/octet-stream".to_owned()),
            (header::ETAG, format!("\"{digest}\"")),
            (header::CACHE_CONTROL, Self::forever()),
            (header::ACCEPT_RANGES, "bytes".to_owned()),
        ];
        let valid = |(name, value): (_, String)| Some((name, value.try_into().ok()?));
        fields.into_iter().filter_map(valid).collect()
    }

    /// The digest that [`Self::fields_of`] made these fields of, if it did.
    pub fn digest_in(headers: &HeaderMap) -> Option<Digest> {
        fields::text(headers, header::ETAG)?.trim_matches('"').parse().ok()
    }

    /// When this version of an index was first fetched. It may replace packages confirmed earlier.
    pub fn first_seen(index: &HeaderMap) -> Option<SystemTime> {
        fields::date(index, FIRST_SEEN)
    }
}
