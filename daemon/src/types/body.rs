//! The one type of HTTP body, on its way to a client or to an origin.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use bytes::Bytes;
use futures_util::stream::BoxStream;
use futures_util::{Stream, StreamExt, TryStreamExt};
use http_body_util::combinators::UnsyncBoxBody;
use http_body_util::{BodyExt, BodyStream, Limited, StreamBody};
use hyper::body::{Frame, Incoming, SizeHint};

use super::Failure;
use crate::sys::budget;

const MAX_PEEK: usize = 4096;

/// Bytes of a file that are known to be right, and to be in the page cache.
pub(crate) struct FileSpan {
    pub file: Arc<File>,
    pub offset: u64,
    pub length: usize,
}

impl FileSpan {
    pub(crate) fn read(&self) -> io::Result<Bytes> {
        let mut bytes = vec![0; self.length];
        self.file.read_exact_at(&mut bytes, self.offset).map(|()| budget::counted(bytes))
    }
}

pub(crate) enum Piece {
    Memory(Bytes),
    File(FileSpan),
}

impl From<Bytes> for Piece {
    fn from(bytes: Bytes) -> Self {
        Self::Memory(bytes)
    }
}

impl Piece {
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Memory(bytes) => bytes.len(),
            Self::File(span) => span.length,
        }
    }

    /// Returns the bytes of the piece that lie within `part`.
    pub(crate) fn cut(self, part: Range<usize>) -> Self {
        let (start, end) = (part.start.min(self.len()), part.end.min(self.len()));
        match self {
            Self::Memory(bytes) if end - start == bytes.len() => bytes.into(),
            Self::Memory(bytes) => bytes.slice(start..end).into(),
            Self::File(FileSpan { file, offset, .. }) => {
                Self::File(FileSpan { file, offset: offset + start as u64, length: end - start })
            }
        }
    }

    pub(crate) fn into_bytes(self) -> Result<Bytes, Failure> {
        match self {
            Self::Memory(bytes) => Ok(bytes),
            Self::File(span) => span.read().map_err(|_| Failure::Disk),
        }
    }
}

pub(crate) enum Body {
    /// At most one piece, which is already at hand.
    Ready(Option<Piece>),
    Pieces(BoxStream<'static, Result<Piece, Failure>>),
    /// Another party's body, with its length and trailers.
    Frames(UnsyncBoxBody<Bytes, Failure>),
}

type Polled = Poll<Option<Result<Frame<Bytes>, Failure>>>;

impl Body {
    fn into_stream(self) -> BoxStream<'static, Result<Piece, Failure>> {
        match self {
            Self::Ready(piece) => futures_util::stream::iter(piece.map(Ok)).boxed(),
            Self::Pieces(pieces) => pieces,
            Self::Frames(frames) => frames.into_data_stream().map_ok(Piece::from).boxed(),
        }
    }

    /// The next frame, with `to_bytes` saying what becomes of a piece.
    pub(crate) fn poll_with(
        &mut self,
        context: &mut Context<'_>,
        to_bytes: impl FnOnce(Piece) -> Result<Bytes, Failure>,
    ) -> Polled {
        let piece = match self {
            Self::Ready(piece) => Poll::Ready(piece.take().map(Ok)),
            Self::Pieces(pieces) => pieces.poll_next_unpin(context),
            Self::Frames(frames) => {
                return hyper::body::Body::poll_frame(Pin::new(frames), context);
            }
        };
        piece.map(|piece| Some(piece?.and_then(to_bytes).map(Frame::data)))
    }
}

impl hyper::body::Body for Body {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Polled {
        self.poll_with(context, Piece::into_bytes)
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::Ready(piece) => piece.is_none(),
            Self::Pieces(_) => false,
            Self::Frames(frames) => frames.is_end_stream(),
        }
    }

    fn size_hint(&self) -> SizeHint {
        match self {
            Self::Ready(piece) => SizeHint::with_exact(piece.as_ref().map_or(0, Piece::len) as u64),
            Self::Pieces(_) => SizeHint::default(),
            Self::Frames(frames) => frames.size_hint(),
        }
    }
}

pub(crate) fn full(bytes: impl Into<Bytes>) -> Body {
    Body::Ready(Some(bytes.into()).filter(|bytes| !bytes.is_empty()).map(Piece::from))
}

pub(crate) fn incoming(body: Incoming) -> Body {
    Body::Frames(body.map_err(|error| Failure::broken(&error)).boxed_unsync())
}

pub(crate) fn counted(body: Body, count: impl Fn(usize) + Send + 'static) -> Body {
    let count = move |frame: &Frame<Bytes>| count(frame.data_ref().map_or(0, Bytes::len));
    Body::Frames(body.inspect_frame(count).boxed_unsync())
}

/// Returns a body that keeps `held` for as long as it lives.
pub(crate) fn holding(body: Body, held: impl Send + 'static) -> Body {
    Body::Frames(body.inspect_frame(move |_| _ = &held).boxed_unsync())
}

/// Returns at least `least` bytes of a body's start, or all of a shorter one, and leaves them in it.
/// Returns `None` if they do not come in time.
pub(crate) async fn peek(body: &mut Body, least: usize, time: Duration) -> Option<Bytes> {
    let (mut rest, mut frames, mut start) =
        (std::mem::replace(body, full("")), Vec::new(), Vec::new());
    let reading = async {
        while start.len() < least {
            let Some(frame) = rest.frame().await else { break };
            let data =
                frame.as_ref().map(|it| it.data_ref().cloned().unwrap_or_default()).map_err(drop);
            frames.push(frame);
            start.extend(data.ok()?.iter().take(MAX_PEEK));
        }
        Some(())
    };
    let has_come = matches!(tokio::time::timeout(time, reading).await, Ok(Some(())));
    let all = futures_util::stream::iter(frames).chain(BodyStream::new(rest));
    *body = Body::Frames(StreamBody::new(all).boxed_unsync());
    has_come.then(|| start.into())
}

pub(crate) fn stream<P: Into<Piece> + 'static>(
    pieces: impl Stream<Item = Result<P, Failure>> + Send + 'static,
) -> Body {
    Body::Pieces(pieces.map_ok(P::into).boxed())
}

/// Returns a body that streams the one which `making` will produce.
pub(crate) fn later(making: impl Future<Output = Result<Body, Failure>> + Send + 'static) -> Body {
    stream(futures_util::stream::once(making).map_ok(Body::into_stream).try_flatten())
}

/// Reads a whole body of at most `limit` bytes into memory.
pub(crate) async fn collect(body: Body, limit: usize) -> Result<Bytes, Failure> {
    let too_long = |_| Failure::Upstream(format!("its reply is longer than {limit} bytes"));
    match Limited::new(body, limit).collect().await {
        Ok(collected) => Ok(collected.to_bytes()),
        Err(error) => Err(error.downcast().map_or_else(too_long, |failure| *failure)),
    }
}
