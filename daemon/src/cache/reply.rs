//! Building the reply to a client from an object or a failure.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use coopcache_proto::http::fields::{self, set};
use coopcache_proto::object::chunks_of;
use data_encoding::HEXLOWER;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, Response, StatusCode, header};
use hyper::ext::ReasonPhrase;

use super::request::Selection;
use super::{Cache, CacheReply, CacheRequest, Reader, Repeatable};
use crate::metrics::Counter;
use crate::store::Meta;
use crate::sys::DESCRIPTORS;
use crate::types::{Answered, Body, CacheStatus, Client, Failure, Miss, Piece, Via, body};

/// The head waits this long for the body's first bytes. With a longer wait, the delays of the head
/// and of the body would add up in a client's time-out.
const HEAD_HELD_BACK: Duration = Duration::from_millis(500);

const SENT_AT_ONCE: u64 = 128 * 1024;

/// A body is a list of these: text of our own, and then bytes of the object.
type Section = (String, Range<u64>);

pub(super) async fn to_get(
    cache: &Arc<Cache>,
    request: &Arc<CacheRequest>,
    answer: CacheReply,
) -> Result<Answered, Failure> {
    let (interest, cache_status, personal) = match answer {
        CacheReply::Object { interest, cache_status, personal } => {
            (interest, cache_status, personal)
        }
        CacheReply::Passed(reply, miss) => return Ok(passed(cache, request.client, reply, miss)),
    };
    let (meta, in_any_order) =
        interest.object.look(|it| (it.meta.clone(), it.is_whole_on_disk() || it.is_seekable()));
    let selection = match request.selection(&meta) {
        Selection::Parts(parts) if parts.len() > 1 && !in_any_order => Selection::Whole,
        selection => selection,
    };
    let is_plain_hit =
        cache_status.is_fresh_hit() && selection == Selection::Whole && personal.is_empty();
    let repeatable =
        is_plain_hit.then(|| Repeatable::of(request, &interest.object, &meta)).flatten();
    let (mut reply, mut sections) = lay_out(&meta, selection, cache_status);
    reply.headers_mut().extend(personal);
    if let Some(repeatable) = repeatable {
        reply.extensions_mut().insert(repeatable);
    }
    let Some((text, bytes)) = sections.pop_front() else { return Ok((reply, cache_status)) };

    // The kernel takes a short reply at once. A longer one holds its socket for as long as the client likes.
    if bytes.end - bytes.start > SENT_AT_ONCE {
        DESCRIPTORS.admit_hit().await?;
    }
    // Until the first bytes are here, a failure can still be a status of its own.
    let is_coming = matches!(cache_status, CacheStatus::Answered { forward: Some(_), .. })
        && interest.object.look(|it| !it.has(chunks_of(&bytes).start));
    let mut reader = Reader::new(cache.clone(), request.clone(), interest, bytes);
    if !is_coming {
        let first = reader.serve().await?;
        return Ok((reply.map(|_| body_from(text, first, reader, sections)), cache_status));
    }
    let mut beginning = Box::pin(async move {
        let first = reader.serve().await?;
        Ok::<_, Failure>(body_from(text, first, reader, sections))
    });
    let body = match tokio::time::timeout(HEAD_HELD_BACK, &mut beginning).await {
        Ok(body) => body?,
        Err(_) => body::later(beginning),
    };
    Ok((reply.map(|_| body), cache_status))
}

fn body_from(
    text: String,
    first: Option<Piece>,
    reader: Reader,
    sections: VecDeque<Section>,
) -> Body {
    if text.is_empty() && sections.is_empty() && reader.is_done() {
        return Body::Ready(first);
    }
    let first = [Bytes::from(text).into()].into_iter().chain(first);
    let rest = stream::try_unfold((reader, sections), |(mut reader, mut sections)| async move {
        let piece = reader.serve().await?.or_else(|| {
            let (text, bytes) = sections.pop_front()?;
            reader.seek(bytes);
            Some(Bytes::from(text).into())
        });
        Ok(piece.map(|piece| (piece, (reader, sections))))
    });
    body::stream(stream::iter(first).map(Ok).chain(rest))
}

/// Passes on an origin's reply unchanged, and counts its bytes.
pub(super) fn passed(cache: &Cache, client: Client, reply: Response<Body>, miss: Miss) -> Answered {
    let (mesh, stats) = (cache.mesh.clone(), cache.stats.clone());
    let count = move |bytes| {
        stats.add(Counter::ServedOrigin, bytes);
        if client == Client::Intercepted {
            stats.add(Counter::LanFetched, bytes);
        }
        mesh.line.used_by_people();
    };
    (reply.map(|body| body::counted(body, count)), CacheStatus::origin(miss))
}

pub(super) fn to_head(request: &CacheRequest, answer: CacheReply) -> Answered {
    match answer {
        CacheReply::Object { interest, cache_status, .. } => {
            let meta = interest.object.meta();
            let selection = match request.selection(&meta) {
                Selection::Parts(_) => Selection::Whole,
                selection => selection,
            };
            let mut reply = lay_out(&meta, selection, cache_status).0;
            // A client would ask for the end, and wait in silence for all before it.
            if interest.object.look(|it| !it.origin_has_ranges && !it.is_whole_on_disk()) {
                reply.headers_mut().remove(header::ACCEPT_RANGES);
            }
            (reply, cache_status)
        }
        CacheReply::Passed(reply, miss) => (reply, CacheStatus::origin(miss)),
    }
}

fn lay_out(
    meta: &Meta,
    selection: Selection,
    cache_status: CacheStatus,
) -> (Response<Body>, VecDeque<Section>) {
    let mut headers = fields::for_reply(&meta.headers);
    let age = meta.age().as_secs().min(1 << 31);
    let is_from_origin =
        matches!(cache_status, CacheStatus::Answered { forward: Some((_, Via::Origin)), .. });
    if age > 0 || !is_from_origin {
        headers.insert(header::AGE, age.into());
    }
    let length = meta.head.length.unwrap_or(u64::MAX);
    let content_range =
        |part: &Range<u64>| format!("bytes {}-{}/{length}", part.start, part.end - 1);
    let (status, sections) = match selection {
        Selection::NotModified => {
            for name in [header::CONTENT_TYPE, header::CONTENT_ENCODING, header::CONTENT_LANGUAGE] {
                headers.remove(name);
            }
            (StatusCode::NOT_MODIFIED, Vec::new())
        }
        Selection::Whole => (meta.status, vec![(String::new(), 0..length)]),
        Selection::Parts(parts) => match &parts[..] {
            [] => {
                headers.clear();
                set(&mut headers, header::CONTENT_RANGE, format!("bytes */{length}"));
                (StatusCode::RANGE_NOT_SATISFIABLE, Vec::new())
            }
            [part] => {
                set(&mut headers, header::CONTENT_RANGE, content_range(part));
                (StatusCode::PARTIAL_CONTENT, vec![(String::new(), part.clone())])
            }
            parts => {
                let boundary = HEXLOWER.encode(&coopcache_control::random::<12>());
                let kind = fields::text(&headers, header::CONTENT_TYPE);
                let kind = kind.map(|kind| format!("Content-Type: {kind}\r\n")).unwrap_or_default();
                let multipart = format!("multipart/byteranges; boundary={boundary}");
                set(&mut headers, header::CONTENT_TYPE, multipart);
                let section = |part: &Range<u64>| {
                    let range = content_range(part);
                    (
                        format!("\r\n--{boundary}\r\n{kind}Content-Range: {range}\r\n\r\n"),
                        part.clone(),
                    )
                };
                let closing = (format!("\r\n--{boundary}--\r\n"), 0..0);
                (StatusCode::PARTIAL_CONTENT, parts.iter().map(section).chain([closing]).collect())
            }
        },
    };
    let has_body = !matches!(status, StatusCode::NOT_MODIFIED | StatusCode::NO_CONTENT);
    if has_body && meta.head.length.is_some() {
        let size = |(text, bytes): &Section| text.len() as u64 + (bytes.end - bytes.start);
        headers.insert(header::CONTENT_LENGTH, sections.iter().map(size).sum::<u64>().into());
    }
    let mut reply = Response::new(body::full(""));
    (*reply.status_mut(), *reply.headers_mut()) = (status, headers);
    (reply, sections.into())
}

pub(crate) fn failure(failure: &Failure) -> Answered {
    let mut reply = Response::new(body::full(format!("coopcached: {failure}\n")));
    *reply.status_mut() = failure.status();
    // The text may quote the request, so no browser may take it for a page.
    set(reply.headers_mut(), header::CONTENT_TYPE, "text/plain; charset=utf-8");
    set(reply.headers_mut(), header::X_CONTENT_TYPE_OPTIONS, "nosniff");
    set(reply.headers_mut(), header::CACHE_CONTROL, "no-store");
    if matches!(failure, Failure::Overloaded(_)) {
        set(reply.headers_mut(), header::RETRY_AFTER, "5");
        set(reply.headers_mut(), header::CONNECTION, "close");
    }
    // Most tools print the status line, and few the body.
    if let Failure::Untrusted { .. } = failure
        && let Ok(phrase) = ReasonPhrase::try_from(failure.to_string())
    {
        reply.extensions_mut().insert(phrase);
    }
    let went_forward = !matches!(
        failure,
        Failure::BadRequest(..)
            | Failure::Forbidden(_)
            | Failure::NotCached
            | Failure::Overloaded(_)
    );
    (reply, if went_forward { CacheStatus::origin(Miss::Other) } else { CacheStatus::Own })
}

/// Adds this cache to the lists of those that a reply has passed.
pub(crate) fn sign_off(headers: &mut HeaderMap, cache_status: CacheStatus) {
    headers.append(header::VIA, HeaderValue::from_static("1.1 coopcached"));
    if cache_status.is_fresh_hit() {
        headers.append(header::CACHE_STATUS, HeaderValue::from_static(CacheStatus::HIT));
    } else if let Ok(status) = cache_status.to_string().try_into() {
        headers.append(header::CACHE_STATUS, status);
    }
}
