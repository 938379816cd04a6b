//! Reading and rewriting indexes as streams. They are stored as the upstream sent them, packed and
//! with its links, so that nodes whose mirrors differ still share them.

use std::io;
use std::pin::Pin;
use std::time::Duration;

use async_compression::tokio::bufread::{GzipDecoder, XzDecoder};
use bytes::Bytes;
use coopcache_proto::http::fields;
use coopcache_proto::registry::{FileLink, Splitter, Syntax, Token};
use futures_util::{TryStreamExt, stream};
use http::{HeaderMap, HeaderValue, Response, StatusCode, Uri, header};
use http_body_util::BodyExt;
use tokio::io::{AsyncBufReadExt, AsyncRead, AsyncReadExt};
use tokio_util::io::StreamReader;

use crate::cache::{Recency, RequestContext};
use crate::origin::FOUND_AT;
use crate::sys::{Lease, MEMORY};
use crate::types::{Answered, Body, Failure, Target, body};

/// The largest unpacked index. This bounds only time, since an index is never in memory whole.
const MAX_INDEX: u64 = 512 << 20;
/// The dictionary of the strongest preset of xz.
const LARGEST_DICTIONARY: usize = 64 << 20;
/// What a decoder needs beside its dictionary.
const DECODER: usize = 128 * 1024;
/// The header of an xz stream, and that of its first block.
const XZ_HEADERS: usize = 48;
const BLOCK: usize = 32 * 1024;

struct Unpacked {
    text: Pin<Box<dyn AsyncRead + Send>>,
    splitter: Option<Splitter>,
    length: u64,
    _decoder: Lease,
    entry: Lease,
}

fn too_large() -> Failure {
    Failure::Upstream(format!("its index is larger than {} MiB", MAX_INDEX >> 20))
}

fn unreadable(error: io::Error) -> Failure {
    let other = |error| Failure::Upstream(format!("its index cannot be unpacked: {error}"));
    error.downcast().unwrap_or_else(other)
}

/// Reads it from the properties of LZMA2, the last filter in the first block's header.
fn dictionary_size(start: &[u8]) -> Option<usize> {
    let header = start.get(12..12 + 4 * usize::from(*start.get(12)?))?;
    let bits = header.windows(3).rev().find(|filter| filter[..2] == [0x21, 1])?[2];
    (bits < 38).then(|| (2 | usize::from(bits & 1)) << (bits / 2 + 11))
}

impl Unpacked {
    /// An index is text, so its first byte tells whether it is packed, whatever its name or fields say.
    async fn of(mut body: Body, syntax: Option<Syntax>) -> Result<Self, Failure> {
        let start = body::peek(&mut body, XZ_HEADERS, Duration::MAX).await.unwrap_or_default();
        let needed = match start.first() {
            Some(0x1f) => DECODER,
            Some(0xfd) => {
                DECODER
                    + dictionary_size(&start).unwrap_or(LARGEST_DICTIONARY).min(LARGEST_DICTIONARY)
            }
            _ => 0,
        };
        let _decoder = MEMORY.draw(needed + 3 * BLOCK).await?;
        let mut packed = StreamReader::new(body.into_data_stream().map_err(io::Error::other));
        let first = packed.fill_buf().await.map_err(unreadable)?.first().copied();
        let text: Pin<Box<dyn AsyncRead + Send>> = match first {
            Some(0x1f) => {
                let mut decoder = GzipDecoder::new(packed);
                decoder.multiple_members(true);
                Box::pin(decoder)
            }
            Some(0xfd) => Box::pin(XzDecoder::with_mem_limit(packed, needed as u64)),
            _ => Box::pin(packed),
        };
        Ok(Self {
            text,
            splitter: syntax.map(Splitter::new),
            length: 0,
            _decoder,
            entry: MEMORY.take(0),
        })
    }

    /// Gives `take` the pieces of the next block. Returns whether more follow.
    async fn advance(&mut self, mut take: impl FnMut(Token)) -> Result<bool, Failure> {
        let mut block = Vec::with_capacity(BLOCK);
        // Unpacking never waits, and would otherwise keep a thread from other clients.
        tokio::task::consume_budget().await;
        self.length += self.text.read_buf(&mut block).await.map_err(unreadable)? as u64;
        match &mut self.splitter {
            _ if self.length > MAX_INDEX => return Err(too_large()),
            Some(splitter) if block.is_empty() => splitter.finish(take),
            Some(splitter) => splitter
                .feed(&block, take)
                .map_err(|error| Failure::Upstream(format!("in its index, {error}")))?,
            None => take(Token::Between(&block)),
        }
        self.entry.resize(self.splitter.as_ref().map_or(0, Splitter::buffered));
        Ok(!block.is_empty())
    }
}

pub(super) async fn scan(
    body: Body,
    syntax: Syntax,
    mut take_entry: impl FnMut(&[u8]),
) -> Result<(), Failure> {
    let mut index = Unpacked::of(body, Some(syntax)).await?;
    let mut take = |piece: Token| {
        if let Token::Entry(entry) = piece {
            take_entry(entry);
        }
    };
    while index.advance(&mut take).await? {}
    Ok(())
}

/// The client's fields, for an index that is unpacked on its way back.
pub(super) fn request_fields(context: &RequestContext, accept: Option<&'static str>) -> HeaderMap {
    let mut headers = context.fields_for_known_file();
    headers.remove(header::RANGE);
    headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    headers.extend(accept.map(|accept| (header::ACCEPT, HeaderValue::from_static(accept))));
    headers
}

/// Where an index's relative links start from.
pub(super) fn location(index: &Target, reply: &HeaderMap) -> Uri {
    let found_at = fields::text(reply, FOUND_AT).and_then(|url| url.parse().ok());
    found_at.unwrap_or_else(|| index.url.clone())
}

/// Unpacks a reply, and has `rewrite` replace the entries that it wants to.
pub(super) async fn rewritten(
    (reply, cache_status): Answered,
    syntax: Option<Syntax>,
    rewrite: impl FnMut(&[u8]) -> Option<Vec<u8>> + Send + 'static,
) -> Result<Answered, Failure> {
    let (mut head, body) = reply.into_parts();
    // The bytes are no longer the ones that the tag was made for.
    let strong = fields::text(&head.headers, header::ETAG).filter(|tag| tag.starts_with('"'));
    if let Some(tag) = strong.map(|tag| format!("W/{tag}")) {
        fields::set(&mut head.headers, header::ETAG, tag);
    }
    if fields::content_length(&head.headers) > Some(MAX_INDEX) {
        return Err(too_large());
    }
    for name in [header::CONTENT_LENGTH, header::CONTENT_ENCODING, header::ACCEPT_RANGES, FOUND_AT]
    {
        head.headers.remove(name);
    }
    let index = Unpacked::of(body, syntax.filter(|_| head.status == StatusCode::OK)).await?;
    let blocks = stream::try_unfold(Some((index, rewrite)), |state| async {
        let Some((mut index, mut rewrite)) = state else { return Ok(None) };
        let mut block = Vec::new();
        let copy = |piece: Token| match piece {
            Token::Entry(entry) => {
                block.extend_from_slice(rewrite(entry).as_deref().unwrap_or(entry))
            }
            Token::Between(bytes) => block.extend_from_slice(bytes),
        };
        let more = index.advance(copy).await?;
        Ok(Some((Bytes::from(block), more.then_some((index, rewrite)))))
    });
    Ok((Response::from_parts(head, body::stream(blocks)), cache_status))
}

/// Looks a file up in an index that has several forms: first in those that are stored, the newest
/// first since the client has most likely just read it, and then at the upstream.
/// `find` is given each entry, and may move the place that links start from.
pub(super) async fn look_up(
    context: &RequestContext,
    index: &Target,
    forms: [&'static str; 2],
    syntax: impl Fn(&HeaderMap) -> Syntax,
    find: impl Fn(&[u8], &mut Uri) -> Option<FileLink>,
) -> Result<Option<(Uri, FileLink)>, Failure> {
    let mut stored = Vec::new();
    for form in forms {
        let age = context.stored_age(index.clone(), request_fields(context, Some(form))).await;
        stored.extend(age.map(|age| (age, form)));
    }
    stored.sort();
    let stored = stored.into_iter().map(|(_, form)| (form, Recency::Any));
    let mut outcome = Ok(None);
    for (form, recency) in stored.chain(forms.map(|form| (form, Recency::Fresh))) {
        match context.consult(index.clone(), request_fields(context, Some(form)), recency).await {
            Ok(reply) if reply.status() == StatusCode::OK => {
                let (mut base, mut found) = (location(index, reply.headers()), None);
                let syntax = syntax(reply.headers());
                let take = |entry: &[u8]| found = found.take().or_else(|| find(entry, &mut base));
                scan(reply.into_body(), syntax, take).await?;
                if found.is_some() || recency == Recency::Fresh {
                    return Ok(found.map(|link| (base, link)));
                }
            }
            Ok(reply) if matches!(reply.status().as_u16(), 404 | 410) => outcome = Ok(None),
            Ok(reply) => {
                outcome = Err(Failure::Upstream(format!("its index answered {}", reply.status())))
            }
            Err(failure @ Failure::Overloaded(_)) => return Err(failure),
            // Offline, a member may have the other form.
            Err(failure) => outcome = Err(failure),
        }
    }
    outcome
}
