//! Reading and rewriting indexes as streams. They are stored as the upstream sent them, packed and
//! with its links, so that nodes whose mirrors differ still share them.

use std::time::Duration;

use bytes::Bytes;
use coopcache_proto::http::fields;
use coopcache_proto::registry::{Coding, Packing, Splitter, Syntax, Token};
use futures_util::stream;
use http::{HeaderMap, HeaderValue, Response, StatusCode, Uri, header};
use tokio::sync::Semaphore;

use crate::cache::RequestContext;
use crate::origin::FOUND_AT;
use crate::sys::{Lease, MEMORY, budget};
use crate::types::unpack::Unpacker;
use crate::types::{Answered, Body, CacheStatus, Failure, Target, body};

/// The largest unpacked index. This bounds only time, since an index is never in memory whole.
const MAX_INDEX: u64 = 512 << 20;
/// One that must be in memory whole may take this share of the budget.
const WHOLE_SHARE: usize = 4;

struct Unpacked {
    text: Unpacker,
    splitter: Option<Splitter>,
    length: u64,
    entry: Lease,
}

fn too_large() -> Failure {
    Failure::Upstream(format!("its index is larger than {} MiB", MAX_INDEX >> 20))
}

impl Unpacked {
    /// An index is text, so its first bytes tell whether it is packed, whatever its name says.
    /// Returns `None`, and leaves the body, if the reply has a coding that cannot be undone.
    async fn of(
        reply: &mut Response<Body>,
        syntax: Option<Syntax>,
    ) -> Result<Option<Self>, Failure> {
        let start =
            body::peek(reply.body_mut(), Packing::HEADERS, Duration::MAX).await.unwrap_or_default();
        let packing = match Coding::of(reply.headers()) {
            Coding::None => Packing::of(&start),
            Coding::One(packing) if packing.fits(&start) => Some(packing),
            _ if start.is_empty() => None,
            _ => return Ok(None),
        };
        let text =
            Unpacker::new(std::mem::replace(reply.body_mut(), body::full("")), packing, &start)
                .await?;
        Ok(Some(Self {
            text,
            splitter: syntax.map(Splitter::new),
            length: 0,
            entry: MEMORY.take(0),
        }))
    }

    /// Gives `take` the pieces of the next block. Returns whether more follow.
    async fn advance(&mut self, mut take: impl FnMut(Token)) -> Result<bool, Failure> {
        let block = self.text.block().await?;
        self.length += block.len() as u64;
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

fn coded() -> Failure {
    Failure::Upstream("its index has a content coding that was not asked for".into())
}

pub(super) async fn scan(
    reply: Response<Body>,
    syntax: Syntax,
    mut take_entry: impl FnMut(&[u8]),
) -> Result<(), Failure> {
    let take = |piece: Token| {
        if let Token::Entry(entry) = piece {
            take_entry(entry);
        }
    };
    scan_all(reply, syntax, take).await
}

pub(super) async fn scan_all(
    mut reply: Response<Body>,
    syntax: Syntax,
    mut take: impl FnMut(Token),
) -> Result<(), Failure> {
    let mut index = Unpacked::of(&mut reply, Some(syntax)).await?.ok_or_else(coded)?;
    while index.advance(&mut take).await? {}
    Ok(())
}

/// A small index that cannot be read as a stream, unpacked.
pub(super) async fn whole(mut reply: Response<Body>) -> Result<Bytes, Failure> {
    let (most, packed) =
        (MEMORY.size() / WHOLE_SHARE, std::mem::replace(reply.body_mut(), body::full("")));
    *reply.body_mut() = body::full(budget::counted(body::collect(packed, most / 8).await?));
    // Many packages are asked for at once, and one index at a time is unpacked.
    static TURN: Semaphore = Semaphore::const_new(1);
    let _turn = TURN.acquire().await;
    let index = Unpacked::of(&mut reply, None).await?.ok_or_else(coded)?;
    Ok(budget::counted(body::collect(index.text.into_body(), most).await?))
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
    (mut reply, cache_status): Answered,
    syntax: Option<Syntax>,
    rewrite: impl FnMut(&[u8]) -> Option<Vec<u8>> + Send + 'static,
) -> Result<Answered, Failure> {
    if fields::content_length(reply.headers()) > Some(MAX_INDEX) {
        return Err(too_large());
    }
    reply.headers_mut().remove(FOUND_AT);
    let syntax = syntax.filter(|_| reply.status() == StatusCode::OK);
    let Some(index) = Unpacked::of(&mut reply, syntax).await? else {
        return Ok((reply, cache_status));
    };
    let (mut head, _) = reply.into_parts();
    // The bytes are no longer the ones that the tag was made for.
    let strong = fields::text(&head.headers, header::ETAG).filter(|tag| tag.starts_with('"'));
    if let Some(tag) = strong.map(|tag| format!("W/{tag}")) {
        fields::set(&mut head.headers, header::ETAG, tag);
    }

    for name in [header::CONTENT_LENGTH, header::CONTENT_ENCODING, header::ACCEPT_RANGES] {
        head.headers.remove(name);
    }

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

/// Serves an index in the first of `forms`, or in the second if only that can be had.
pub(super) async fn in_either_form(
    context: &RequestContext,
    index: &Target,
    forms: &[&'static str],
) -> Result<Answered, Failure> {
    let [preferred, other] =
        [0, 1].map(|at| forms.get(at).map(|form| request_fields(context, Some(form))));
    let first = |context| {
        RequestContext::serve_whole(context, index.clone(), preferred.clone().unwrap_or_default())
    };
    let Some(other) = other else { return first(context).await };
    // A member may have the other form, so an outage is waited out only when both have failed.
    let mut hasty = context.clone();
    hasty.is_dispensable = true;
    let answered = first(&hasty).await;
    let has_failed = |answered: &Result<Answered, Failure>| match answered {
        Ok((reply, _)) => {
            reply.status().is_server_error() || reply.status() == StatusCode::TOO_MANY_REQUESTS
        }
        Err(failure) => failure.is_outage(),
    };
    if !has_failed(&answered) {
        return answered;
    }
    match (hasty.serve_whole(index.clone(), other).await, answered) {
        (instead, _) if !has_failed(&instead) => instead,
        (untrusted @ Err(Failure::Untrusted { .. }), Err(failure))
            if !matches!(failure, Failure::Untrusted { .. }) =>
        {
            untrusted
        }
        (_, Err(failure)) if failure.is_no_way_out() => first(context).await,
        (_, answered) => answered,
    }
}

/// The reply with its content coding undone.
pub(super) async fn unpacked(reply: Response<Body>) -> Result<Response<Body>, Failure> {
    match Coding::of(reply.headers()) {
        Coding::None => Ok(reply),
        _ => Ok(rewritten((reply, CacheStatus::Own), None, |_| None).await?.0),
    }
}
