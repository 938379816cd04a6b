//! The one type of HTTP body, on its way to a client or to an origin.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full, Limited, StreamBody};
use hyper::body::{Frame, Incoming};

use crate::failure::Failure;
use crate::stats::{self, Stats};

pub(crate) type Body = UnsyncBoxBody<Bytes, Failure>;

pub(crate) fn full(bytes: impl Into<Bytes>) -> Body {
    Full::new(bytes.into()).map_err(|never| match never {}).boxed_unsync()
}

pub(crate) fn incoming(body: Incoming) -> Body {
    body.map_err(|error| Failure::broken(&error)).boxed_unsync()
}

pub(crate) fn counted(body: Body, stats: Arc<Stats>, count: stats::Bytes) -> Body {
    body.inspect_frame(move |frame| stats.add(count, frame.data_ref().map_or(0, Bytes::len)))
        .boxed_unsync()
}

pub(crate) fn stream(pieces: impl Stream<Item = Result<Bytes, Failure>> + Send + 'static) -> Body {
    StreamBody::new(pieces.map_ok(Frame::data)).boxed_unsync()
}

/// For the few replies that are read whole.
pub(crate) async fn collect(body: Body, limit: usize) -> Result<Bytes, Failure> {
    let too_long = |_| Failure::Upstream(format!("its reply is longer than {limit} bytes"));
    match Limited::new(body, limit).collect().await {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) => Err(error.downcast().map_or_else(too_long, |failure| *failure)),
    }
}
