//! What the origin serves, and how conditions and ranges narrow it (RFC 9110, 13 and 14).

use std::ops::Range;
use std::sync::Arc;

use super::Request;

pub(super) const NO_REPLY: u16 = 0;

/// A reply that the origin can give. Cloning it shares the body.
#[derive(Clone)]
#[must_use]
pub struct Resource {
    pub(super) status: u16,
    pub(super) headers: Vec<(String, String)>,
    pub(super) chunked: bool,
    body: Arc<[u8]>,
    /// The part of `body` to send.
    part: Range<usize>,
    honours_ranges: bool,
}

impl Resource {
    /// A 200 that is fresh for an hour, has a strong `ETag` made from `body`, and honours a single
    /// `Range`, `If-Range` and `If-None-Match`.
    pub fn new(body: impl AsRef<[u8]>) -> Self {
        let tag = format!("\"{}\"", &blake3::hash(body.as_ref()).to_hex()[..16]);
        Self::bare(body).header("ETag", tag).header("Cache-Control", "max-age=3600")
    }

    /// A 404 that says nothing about caching.
    pub fn not_found() -> Self {
        Self::bare("not found\n").status(404)
    }

    /// No reply at all: the connection is closed.
    pub fn hang_up() -> Self {
        Self::bare("").status(NO_REPLY)
    }

    pub(super) fn bare(body: impl AsRef<[u8]>) -> Self {
        let body: Arc<[u8]> = body.as_ref().into();
        let part = 0..body.len();
        Self { status: 200, headers: Vec::new(), chunked: false, body, part, honours_ranges: true }
    }

    /// Sets the status. Only a 200 is subject to conditions and ranges.
    pub fn status(self, status: u16) -> Self {
        Self { status, ..self }
    }

    /// Sets a header, in place of any of that name. `Date` is the present unless set.
    pub fn header(self, name: &str, value: impl Into<String>) -> Self {
        self.without_header(name).append_header(name, value)
    }

    /// Adds a header line, and keeps those of the same name.
    pub fn append_header(mut self, name: &str, value: impl Into<String>) -> Self {
        self.headers.push((name.to_owned(), value.into()));
        self
    }

    /// Removes a header, such as the default `ETag` or `Cache-Control`.
    pub fn without_header(mut self, name: &str) -> Self {
        self.headers.retain(|(other, _)| !other.eq_ignore_ascii_case(name));
        self
    }

    /// Sends the body in chunks, with no `Content-Length`.
    pub fn chunked(self) -> Self {
        Self { chunked: true, ..self }
    }

    /// Answers a `Range` request with the whole body.
    pub fn ignore_ranges(self) -> Self {
        Self { honours_ranges: false, ..self }
    }

    pub(super) fn body(&self) -> &[u8] {
        &self.body[self.part.clone()]
    }

    pub(super) fn get(&self, name: &str) -> Option<&str> {
        let found = self.headers.iter().find(|(other, _)| other.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    /// The reply to this particular request.
    pub(super) fn narrowed_to(self, request: &Request) -> Self {
        if self.status != 200 || !matches!(request.method.as_str(), "GET" | "HEAD") {
            return self;
        }
        if self.is_unchanged_for(request) {
            return self.status(304);
        }
        if !self.honours_ranges {
            return self;
        }
        let length = self.body.len();
        let range = request
            .header("range")
            .filter(|_| request.method == "GET" && self.passes_if_range(request))
            .and_then(|range| single_range(range, length));
        match range {
            None => self.header("Accept-Ranges", "bytes"),
            Some(part) if part.is_empty() => {
                Self::bare("").status(416).header("Content-Range", format!("bytes */{length}"))
            }
            Some(part) => {
                let position = format!("bytes {}-{}/{length}", part.start, part.end - 1);
                Self { part, ..self }.status(206).header("Content-Range", position)
            }
        }
    }

    fn is_unchanged_for(&self, request: &Request) -> bool {
        if let Some(tags) = request.header("if-none-match") {
            let ours = self.get("etag").map(opaque);
            return tags == "*" || tags.split(',').any(|tag| Some(opaque(tag)) == ours);
        }
        let date = |text: Option<&str>| httpdate::parse_http_date(text?).ok();
        let dates = date(self.get("last-modified")).zip(date(request.header("if-modified-since")));
        dates.is_some_and(|(modified, since)| modified <= since)
    }

    fn passes_if_range(&self, request: &Request) -> bool {
        request.header("if-range").is_none_or(|validator| {
            let ours = [self.get("etag"), self.get("last-modified")];
            !validator.starts_with("W/") && ours.contains(&Some(validator))
        })
    }
}

/// An entity tag as the weak comparison sees it.
fn opaque(tag: &str) -> &str {
    tag.trim().trim_start_matches("W/")
}

/// The bytes that a `Range` header asks for: empty if none exist, `None` if it is to be ignored.
fn single_range(header: &str, length: usize) -> Option<Range<usize>> {
    match header.strip_prefix("bytes=")?.split_once('-')? {
        ("", suffix) => Some(length.saturating_sub(suffix.parse().ok()?)..length),
        (first, "") => Some(first.parse().ok()?..length),
        (first, last) => {
            let (first, last): (usize, usize) = (first.parse().ok()?, last.parse().ok()?);
            (first <= last).then(|| first..length.min(last.saturating_add(1)))
        }
    }
}
