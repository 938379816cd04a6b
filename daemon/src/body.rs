//! The one type of HTTP body, on its way to a client or to an origin.

use std::sync::Arc;

use bytes::Bytes;
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, Full};
use hyper::body::Incoming;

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
