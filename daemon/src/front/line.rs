//! A client's socket, as hyper gets it.
//!
//! hyper writes only memory, and `sendfile` spares a copy of every byte. So for a span of a file,
//! hyper is given a slice of [`STAND_IN`] of the same length. With vectored writes it passes that
//! slice on untouched and in order, and the span is sent in its place.

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, LazyLock};
use std::task::{Context, Poll, ready};
use std::time::Duration;

use bytes::Bytes;
use coopcache_proto::content::CHUNK_SIZE;
use hyper::body::{Frame, SizeHint};
use nix::errno::Errno;
use nix::sys::sendfile::sendfile64;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncWrite, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::body::{Body, Piece, Span};
use crate::failure::Failure;
use crate::seats::Seat;

/// When all seats are taken, a connection keeps its own this long while it waits for its client...
pub(super) const WAITING_FOR_CLIENT: Duration = Duration::from_millis(200);
/// ...and this long while the client waits for us.
const WAITING_FOR_US: Duration = Duration::from_secs(5);

/// Never read or written, so it takes no memory.
static STAND_IN: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; CHUNK_SIZE as usize]);

fn is_stand_in(slice: &[u8]) -> bool {
    !slice.is_empty() && STAND_IN.as_ptr_range().contains(&slice.as_ptr())
}

/// What a connection's socket and its replies share.
pub(super) struct Line {
    seat: Seat,
    /// hyper answers a request that it cannot parse with a bare status. Until one has been
    /// understood, that is all it can be writing, so it is dropped for a reply that says more.
    understood: AtomicBool,
    replying: AtomicBool,
    /// What the stand-ins that hyper holds stand for.
    spans: Mutex<VecDeque<Span>>,
}

impl Line {
    pub(super) fn new(seat: Seat) -> Arc<Self> {
        Arc::new(Self {
            seat,
            understood: false.into(),
            replying: false.into(),
            spans: Mutex::default(),
        })
    }

    pub(super) fn has_understood(&self) -> bool {
        self.understood.load(Relaxed)
    }

    pub(super) fn begin_reply(&self) {
        self.understood.store(true, Relaxed);
        self.replying.store(true, Relaxed);
        self.seat.keep_for(WAITING_FOR_US);
    }

    fn stand_in(&self, piece: Piece) -> Result<Bytes, Failure> {
        match piece {
            Piece::File(span) if (1..=STAND_IN.len()).contains(&span.length) => {
                let stand_in = Bytes::from_static(&STAND_IN[..span.length]);
                self.spans.lock().push_back(span);
                Ok(stand_in)
            }
            piece => piece.into_bytes(),
        }
    }
}

/// A reply's body on its way to the [`Socket`] of the same line.
pub(super) struct Outgoing {
    pub body: Body,
    pub line: Arc<Line>,
}

impl hyper::body::Body for Outgoing {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let Self { body, line } = self.get_mut();
        body.poll_with(context, |piece| line.stand_in(piece))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for Outgoing {
    fn drop(&mut self) {
        self.line.replying.store(false, Relaxed);
    }
}

pub(super) struct Socket {
    pub stream: TcpStream,
    pub line: Arc<Line>,
}

impl Socket {
    fn send(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let socket = SockRef::from(&self.stream);
        match slices.iter().position(|slice| is_stand_in(slice)) {
            None => socket.send_vectored_with_flags(slices, libc::MSG_NOSIGNAL),
            // The head is to share a packet with the start of the body.
            Some(at) if slices[..at].iter().any(|slice| !slice.is_empty()) => {
                socket.send_vectored_with_flags(&slices[..at], libc::MSG_NOSIGNAL | libc::MSG_MORE)
            }
            Some(at) => self.send_span(slices[at].len()),
        }
    }

    fn send_span(&self, length: usize) -> io::Result<usize> {
        let mut spans = self.line.spans.lock();
        let span = spans.front_mut().filter(|span| span.length == length);
        let span = span.ok_or_else(|| io::Error::other("a reply is out of step with its file"))?;
        let sent = match sendfile64(
            &self.stream,
            &span.file,
            Some(&mut span.offset.cast_signed()),
            length,
        ) {
            // Not every file system can.
            Err(Errno::EINVAL | Errno::ENOSYS) => {
                SockRef::from(&self.stream).send_with_flags(&span.read()?, libc::MSG_NOSIGNAL)?
            }
            sent => sent?,
        };
        (span.offset, span.length) = (span.offset + sent as u64, length - sent);
        spans.pop_front_if(|span| span.length == 0);
        Ok(sent)
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, out)
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if !self.line.has_understood() {
            return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
        }
        loop {
            ready!(self.stream.poll_write_ready(context))?;
            match self.stream.try_io(Interest::WRITABLE, || self.send(slices)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.line.seat.keep_for(WAITING_FOR_CLIENT)
                }
                sent => {
                    let replying = self.line.replying.load(Relaxed);
                    self.line.seat.keep_for(if replying {
                        WAITING_FOR_US
                    } else {
                        WAITING_FOR_CLIENT
                    });
                    return Poll::Ready(sent);
                }
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.line.has_understood() {
            true => Pin::new(&mut self.stream).poll_shutdown(context),
            false => Poll::Ready(Ok(())),
        }
    }
}
