//! A client's socket, as hyper gets it.
//!
//! hyper writes only memory, and `sendfile` spares a copy of every byte. So for a span of a file,
//! hyper is given a slice of [`PLACEHOLDER`] of the same length. With vectored writes it passes that
//! slice on untouched and in order, and the span is sent in its place. hyper does not promise that,
//! so this module's test fails if a new version ever copies or joins the slices.

#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, LazyLock, Once};
use std::task::{Context, Poll, ready};

use bytes::{Buf, Bytes};
use coopcache_proto::object::CHUNK_SIZE;
use hyper::body::{Frame, SizeHint};
use nix::errno::Errno;
use nix::sys::sendfile::sendfile64;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, Interest, ReadBuf};
use tokio::net::TcpStream;

use crate::sys::{Grace, Slot};
use crate::types::{Body, Failure, FileSpan, Piece};

/// The grace of a connection between two requests.
pub(super) const IDLE: Grace = Grace::millis(200, 2_000);
/// A client that has closed its side while it waits has most likely gone.
const ABANDONED: Grace = Grace::millis(200, 200);
/// A slow reader's window opens in large steps, so it too may take nothing for seconds.
const WAITING_FOR_CLIENT: Grace = Grace::millis(10_000, 120_000);
const WAITING_FOR_US: Grace = Grace::millis(30_000, 150_000);
/// A write of this size shows that a reply is long.
const BULK: usize = 16 * 1024;

/// What the kernel holds for a client. Less is quicker for a crowd, but under two packets of 64 KiB
/// it can stall.
const UNSENT: u32 = 144 * 1024;
/// A longer request is never taken for a repeat.
const READ_AHEAD: usize = 2048;

/// This buffer is never read or written, so it takes no memory.
static PLACEHOLDER: LazyLock<Vec<u8>> = LazyLock::new(|| vec![0; CHUNK_SIZE as usize]);

fn is_placeholder(slice: &[u8]) -> bool {
    !slice.is_empty() && PLACEHOLDER.as_ptr_range().contains(&slice.as_ptr())
}

/// How far hyper has come in what the client sends.
enum ReadPosition {
    /// hyper has taken whole requests, and nothing else.
    Between,
    /// hyper has also been given these bytes, which end with their first blank line.
    Head(Vec<u8>),
    /// The position is not known.
    Untracked,
    /// hyper gets what is unread, and is then told that the client is done.
    Lent,
    /// At its next read hyper is told that the client is done, and so gives the socket back.
    Leaving,
    Left,
}

pub(crate) fn is_one_head(bytes: &[u8]) -> bool {
    let mut lines = bytes.split_inclusive(|&byte| byte == b'\n');
    bytes.len() <= READ_AHEAD
        && lines.any(|line| matches!(line, b"\n" | b"\r\n"))
        && lines.next().is_none()
}

/// What a connection's socket and its replies share.
pub(super) struct SocketState {
    slot: Slot,
    /// hyper answers a request that it cannot parse with a bare status. Until one has been
    /// understood, that is all it can be writing, so it is dropped for a reply that says more.
    understood: AtomicBool,
    replying: AtomicBool,
    /// A reply's first write lets the thread's other ready connections go first. Replies are then
    /// made in a row and sent in a row, and the kernel's code does not push ours out of the
    /// processor's caches between each two.
    gives_way: AtomicBool,
    reading: Mutex<ReadPosition>,
    /// The file spans behind the placeholders that hyper holds, in order.
    spans: Mutex<VecDeque<FileSpan>>,
}

impl SocketState {
    pub(super) fn has_understood(&self) -> bool {
        self.understood.load(Relaxed)
    }

    pub(super) fn begin_http(&self) {
        *self.reading.lock() = ReadPosition::Between;
    }

    /// Returns the request's bytes, if it is `plain` and they are known.
    pub(super) fn begin_reply(&self, plain: bool) -> Option<Vec<u8>> {
        self.understood.store(true, Relaxed);
        self.replying.store(true, Relaxed);
        self.gives_way.store(true, Relaxed);
        self.slot.keep_for(WAITING_FOR_US);
        let reading = &mut *self.reading.lock();
        let ReadPosition::Head(bytes) = std::mem::replace(reading, ReadPosition::Untracked) else {
            return None;
        };
        plain.then(|| {
            *reading = ReadPosition::Between;
            bytes
        })
    }

    pub(super) fn leave_http(&self) {
        let reading = &mut *self.reading.lock();
        if matches!(reading, ReadPosition::Between) {
            *reading = ReadPosition::Leaving;
        }
    }

    pub(super) fn has_left_http(&self) -> bool {
        matches!(*self.reading.lock(), ReadPosition::Left)
    }

    fn placeholder(&self, piece: Piece) -> Result<Bytes, Failure> {
        match piece {
            Piece::File(span) if (1..=PLACEHOLDER.len()).contains(&span.length) => {
                let placeholder = Bytes::from_static(&PLACEHOLDER[..span.length]);
                self.spans.lock().push_back(span);
                Ok(placeholder)
            }
            piece => piece.into_bytes(),
        }
    }
}

/// A reply's body on its way to the [`ClientSocket`] of the same connection.
pub(super) struct SendfileBody {
    pub body: Body,
    pub state: Arc<SocketState>,
}

impl hyper::body::Body for SendfileBody {
    type Data = Bytes;
    type Error = Failure;

    fn poll_frame(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Failure>>> {
        let Self { body, state } = self.get_mut();
        body.poll_with(context, |piece| state.placeholder(piece))
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }

    fn size_hint(&self) -> SizeHint {
        self.body.size_hint()
    }
}

impl Drop for SendfileBody {
    fn drop(&mut self) {
        self.state.replying.store(false, Relaxed);
    }
}

pub(super) struct ClientSocket {
    pub stream: TcpStream,
    pub state: Arc<SocketState>,
    unread: Vec<u8>,
    tuned: Once,
    is_blocked: bool,
    has_closed: bool,
}

impl ClientSocket {
    pub(super) fn new(stream: TcpStream, slot: Slot) -> Self {
        let state = SocketState {
            slot,
            understood: false.into(),
            replying: false.into(),
            gives_way: false.into(),
            reading: Mutex::new(ReadPosition::Between),
            spans: Mutex::default(),
        };
        Self {
            stream,
            state: Arc::new(state),
            unread: Vec::new(),
            tuned: Once::new(),
            is_blocked: false,
            has_closed: false,
        }
    }

    /// Appends what the client sends next, bypassing hyper.
    pub(super) async fn read_ahead(&mut self, bytes: &mut Vec<u8>) -> io::Result<()> {
        bytes.reserve(READ_AHEAD);
        self.stream.read_buf(bytes).await.map(drop)
    }

    /// Has hyper read these bytes first.
    pub(super) fn unread(&mut self, bytes: &[u8]) {
        self.unread = bytes.into();
    }

    /// Has hyper read this head and no more, and give the socket back after its reply.
    pub(super) fn lend_for(&mut self, head: &[u8]) {
        self.unread(head);
        *self.state.reading.lock() = ReadPosition::Lent;
    }

    /// Writes to the socket, bypassing hyper. With `more`, the client is still waiting afterwards.
    pub(super) async fn send_all(
        &mut self,
        head: &[u8],
        piece: Piece,
        more: bool,
    ) -> io::Result<()> {
        self.state.replying.store(more, Relaxed);
        self.state.gives_way.store(!head.is_empty(), Relaxed);
        let body = self.state.placeholder(piece).map_err(io::Error::other)?;
        self.write_all_buf(&mut Buf::chain(head, body)).await
    }

    fn send(&self, slices: &[IoSlice<'_>]) -> io::Result<usize> {
        let socket = SockRef::from(&self.stream);
        match slices.iter().position(|slice| is_placeholder(slice)) {
            None => {
                if self.state.replying.load(Relaxed)
                    && slices.iter().any(|slice| slice.len() >= BULK)
                {
                    self.tuned.call_once(|| self.tune_for_bulk());
                }
                socket.send_vectored_with_flags(slices, libc::MSG_NOSIGNAL)
            }
            // The head is to share a packet with the start of the body.
            Some(at) if slices[..at].iter().any(|slice| !slice.is_empty()) => {
                socket.send_vectored_with_flags(&slices[..at], libc::MSG_NOSIGNAL | libc::MSG_MORE)
            }
            Some(at) => self.send_span(slices[at].len()),
        }
    }

    fn note_blocked(&mut self) {
        if !std::mem::replace(&mut self.is_blocked, true) {
            self.state.slot.keep_for(WAITING_FOR_CLIENT);
        }
    }

    /// The setting is not needed, so a kernel may refuse it.
    fn tune_for_bulk(&self) {
        let _ = SockRef::from(&self.stream).set_tcp_notsent_lowat(UNSENT);
    }

    fn send_span(&self, length: usize) -> io::Result<usize> {
        if length == PLACEHOLDER.len() {
            self.tuned.call_once(|| self.tune_for_bulk());
        }
        let mut spans = self.state.spans.lock();
        let span = spans.front_mut().filter(|span| span.length == length);
        let span = span.ok_or_else(|| io::Error::other("a reply is out of step with its file"))?;
        let mut offset = span.offset.cast_signed();
        let sent = match sendfile64(&self.stream, &span.file, Some(&mut offset), length) {
            // Not every file system supports `sendfile`.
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

impl AsyncRead for ClientSocket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let Self { stream, state, unread, .. } = &mut *self;
        let (reading, before) = (&mut *state.reading.lock(), out.filled().len());
        if matches!(reading, ReadPosition::Leaving | ReadPosition::Left) {
            *reading = ReadPosition::Left;
            return Poll::Ready(Ok(()));
        } else if unread.is_empty() {
            ready!(Pin::new(stream).poll_read(context, out))?;
        } else {
            out.put_slice(unread.drain(..unread.len().min(out.remaining())).as_slice());
        }
        if state.replying.load(Relaxed) && out.filled().len() > before {
            state.slot.keep_for(WAITING_FOR_US);
        }
        *reading = match (&*reading, &out.filled()[before..]) {
            (ReadPosition::Lent, _) if unread.is_empty() => ReadPosition::Leaving,
            (ReadPosition::Lent, _) => ReadPosition::Lent,
            (ReadPosition::Between, bytes) if unread.is_empty() && is_one_head(bytes) => {
                ReadPosition::Head(bytes.into())
            }
            _ => ReadPosition::Untracked,
        };
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for ClientSocket {
    fn poll_write(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        if !self.state.has_understood() {
            return Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum()));
        }
        if self.state.gives_way.swap(false, Relaxed) {
            // Unlike `yield_now`, this does not wait for another look at the sockets.
            context.waker().wake_by_ref();
            return Poll::Pending;
        }
        loop {
            if self.stream.poll_write_ready(context)?.is_pending() {
                self.note_blocked();
                return Poll::Pending;
            }
            match self.stream.try_io(Interest::WRITABLE, || self.send(slices)) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => self.note_blocked(),
                sent => {
                    let replying = self.state.replying.load(Relaxed);
                    self.state.slot.keep_for(if replying { WAITING_FOR_US } else { IDLE });
                    self.is_blocked = false;
                    return Poll::Ready(sent);
                }
            }
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    /// hyper reads nothing while a reply is awaited, but it calls this whenever it is woken.
    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if !self.has_closed
            && self.state.replying.load(Relaxed)
            && let Poll::Ready(Ok(0) | Err(_)) =
                self.stream.poll_peek(context, &mut ReadBuf::new(&mut [0]))
        {
            self.has_closed = true;
            self.state.slot.keep_for(ABANDONED);
        }
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.state.has_understood() && !self.state.has_left_http() {
            true => Pin::new(&mut self.stream).poll_shutdown(context),
            false => Poll::Ready(Ok(())),
        }
    }
}
