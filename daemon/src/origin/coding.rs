//! Content that a digest names is stored as the bytes that the digest is of, whatever its coding.

use std::time::Duration;

use coopcache_proto::http::portal;
use coopcache_proto::registry::{Coding, Format, Packing, digest_is_of_coded};
use http::{Response, StatusCode, header};

use crate::types::unpack::Unpacker;
use crate::types::{Body, Failure, body};

/// This much of a packed stream is enough for the first header of an archive in it.
const SAMPLE: usize = 1024;

pub(super) enum Content {
    File(Response<Body>),
    /// A part of a coded stream, which is of no use without what comes before.
    CodedPart,
    /// The reply as it came, for the client to decode.
    Coded(Response<Body>),
}

pub(super) async fn content_of(url: &str, mut reply: Response<Body>) -> Result<Content, Failure> {
    if is_misplaced_page(url, &mut reply).await {
        *reply.status_mut() = StatusCode::BAD_GATEWAY;
        return Ok(Content::File(reply));
    }
    let packing = match Coding::of(reply.headers()) {
        Coding::One(packing) if reply.status().is_success() => packing,
        Coding::Other => return Ok(Content::Coded(reply)),
        _ => return Ok(Content::File(reply)),
    };
    if reply.status() == StatusCode::PARTIAL_CONTENT {
        return Ok(if digest_is_of_coded(url, packing, &[]) {
            Content::File(reply)
        } else {
            Content::CodedPart
        });
    }
    let start = body::peek(reply.body_mut(), SAMPLE, Duration::MAX).await;
    let start = start.ok_or_else(|| Failure::Broken("its reply ended early".into()))?;
    if !packing.fits(&start) {
        return Ok(if packing == Packing::Zlib {
            Content::Coded(reply)
        } else {
            Content::File(reply)
        });
    }
    let sample =
        Unpacker::new(body::full(start.clone()), Some(packing), &start).await?.block().await;
    if digest_is_of_coded(url, packing, &sample.unwrap_or_default()) {
        return Ok(Content::File(reply));
    }
    let (mut head, coded) = reply.into_parts();
    head.headers.remove(header::CONTENT_LENGTH);
    head.headers.remove(header::CONTENT_ENCODING);
    let decoded = Unpacker::new(coded, Some(packing), &start).await?.into_body();
    Ok(Content::File(Response::from_parts(head, decoded)))
}

/// A login page must not begin to go out as the file. Where the name tells a format, the flight checks that.
async fn is_misplaced_page(url: &str, reply: &mut Response<Body>) -> bool {
    reply.status() == StatusCode::OK
        && portal::is_page(reply.headers())
        && Format::of(url).is_none()
        && !url.contains(".htm")
        && body::peek(reply.body_mut(), SAMPLE, Duration::MAX)
            .await
            .is_some_and(|start| portal::is_markup(&start))
}
