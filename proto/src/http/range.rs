//! `Range` and `Content-Range` (RFC 9110 §14).

use std::collections::BTreeSet;
use std::ops::Range;

use http::{HeaderMap, header};

use super::fields;
use crate::object::CHUNK_SIZE;

/// More ranges than this in one request are refused. zsync and zchunk stay well below it.
pub const MAX_RANGES: usize = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spec {
    /// From `start` up to `end`, which may lie beyond the object.
    Span { start: u64, end: u64 },
    /// The last so many bytes.
    Suffix(u64),
}

/// The ranges that a request asks for. A `Range` that cannot be read asks for none.
pub fn requested(request: &HeaderMap) -> Vec<Spec> {
    let parse = |spec: &str| match spec.split_once('-')? {
        ("", suffix) => fields::number(suffix).map(Spec::Suffix),
        (first, "") => Some(Spec::Span { start: fields::number(first)?, end: u64::MAX }),
        (first, last) => {
            let (start, last) = (fields::number(first)?, fields::number(last)?);
            (start <= last).then_some(Spec::Span { start, end: last.saturating_add(1) })
        }
    };
    let specs = || {
        let (unit, specs) = fields::text(request, header::RANGE)?.split_once('=')?;
        let specs = specs.split(',').map(str::trim).filter(|spec| !spec.is_empty());
        unit.eq_ignore_ascii_case("bytes").then(|| specs.map(parse).collect::<Option<Vec<_>>>())?
    };
    specs().unwrap_or_default()
}

/// The bytes that `specs` mean in an object of `length`; none if they all lie outside it.
/// Overlapping ranges are merged, so that no request makes a reply much longer than the object.
pub fn resolve(specs: &[Spec], length: u64) -> Vec<Range<u64>> {
    let ranges = specs.iter().map(|spec| match *spec {
        Spec::Span { start, end } => start..end.min(length),
        Spec::Suffix(count) => length.saturating_sub(count)..length,
    });
    let as_asked: Vec<_> = ranges.filter(|range| !range.is_empty()).collect();
    let mut merged = as_asked.clone();
    merged.sort_by_key(|range| range.start);
    merged.dedup_by(|next, kept| {
        let overlaps = next.start < kept.end;
        if overlaps {
            kept.end = kept.end.max(next.end);
        }
        overlaps
    });
    if merged.len() == as_asked.len() { as_asked } else { merged }
}

/// The bytes in a 206 with one part, and the length of the whole.
pub fn delivered(reply: &HeaderMap) -> Option<(Range<u64>, u64)> {
    let (span, length) =
        fields::text(reply, header::CONTENT_RANGE)?.strip_prefix("bytes ")?.split_once('/')?;
    let (first, last) = span.split_once('-')?;
    let (first, last, length) =
        (fields::number(first)?, fields::number(last)?, fields::number(length)?);
    (first <= last && last < length).then(|| (first..last + 1, length))
}

/// The ranges that have lately been asked of one object, as far as they follow on each other.
#[derive(Default)]
pub struct Run {
    last: Option<Spec>,
    bytes: u64,
}

impl Run {
    /// Whether the ranges need so little of their chunks that they are better fetched as they are,
    /// and not stored. A client that starts at the start, reads on, or asks again gets whole chunks.
    pub fn is_sparse(&mut self, specs: &[Spec]) -> bool {
        let follows = match (self.last, specs) {
            (Some(Spec::Span { end, .. }), &[Spec::Span { start, .. }]) if start == end => true,
            (last, _) => last.as_slice() == specs,
        };
        let (mut bytes, mut chunks) = (if follows { self.bytes } else { 0 }, BTreeSet::new());
        for spec in specs {
            let span = match *spec {
                Spec::Span { start, end } => start..end,
                Spec::Suffix(count) => u64::MAX - count..u64::MAX,
            };
            bytes = bytes.saturating_add(span.end - span.start);
            chunks.extend([span.start, span.end.saturating_sub(1)].map(|at| at / CHUNK_SIZE));
        }
        *self = Self { last: specs.last().copied(), bytes };
        bytes < chunks.len() as u64 * CHUNK_SIZE / 2
            && !matches!(specs, [Spec::Span { start: 0, .. }])
    }
}
