//! One client's connection.

use std::convert::Infallible;
use std::io::{self, IoSlice};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::task::{Context, Poll};
use std::time::Duration;

use http::StatusCode;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::OwnedSemaphorePermit;

use crate::daemon::Daemon;
use crate::verdict::Verdict;

const MAX_HEAD: usize = 64 * 1024;
const MAX_FIELDS: usize = 100;
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Closing with unread input resets the connection, and the client may lose the reply.
const LINGER: Duration = Duration::from_secs(2);

pub(super) struct Caller {
    pub from: IpAddr,
    pub to: SocketAddr,
    /// Its place among those being served. A tunnel keeps it after HTTP is done.
    pub _place: OwnedSemaphorePermit,
}

pub(super) async fn serve(daemon: Arc<Daemon>, socket: TcpStream, caller: Arc<Caller>) {
    let understood = Arc::new(AtomicBool::new(false));
    let socket = Muted { socket, understood: understood.clone() };
    let service = service_fn(|request| {
        understood.store(true, Relaxed);
        let (daemon, caller) = (daemon.clone(), caller.clone());
        Box::pin(async move { Ok::<_, Infallible>(super::handle(&daemon, caller, request).await) })
    });
    let mut connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(HEAD_TIMEOUT)
        .max_buf_size(MAX_HEAD)
        .half_close(true)
        .title_case_headers(true)
        .serve_connection(TokioIo::new(socket), service)
        .with_upgrades();
    if let Err(error) = (&mut connection).await
        && error.is_parse()
        && !understood.load(Relaxed)
        && let Some(parts) = connection.into_parts()
    {
        let _ = tokio::time::timeout(LINGER, explain(parts.io.into_inner().socket, &error)).await;
    }
}

async fn explain(mut socket: TcpStream, error: &hyper::Error) -> io::Result<()> {
    let (status, text) = match error.is_parse_too_large() {
        true => (
            StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
            format!(
                "coopcached: a request's head may have {MAX_HEAD} bytes and {MAX_FIELDS} fields\n"
            ),
        ),
        false => (
            StatusCode::BAD_REQUEST,
            format!("coopcached: this is not an HTTP/1.1 request: {error}\n"),
        ),
    };
    let (length, verdict) = (text.len(), Verdict::Own);
    let head = format!(
        "Content-Type: text/plain\r\nContent-Length: {length}\r\nCache-Status: {verdict}\r\nConnection: close"
    );
    socket.write_all(format!("HTTP/1.1 {status}\r\n{head}\r\n\r\n{text}").as_bytes()).await?;
    socket.shutdown().await?;
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await.map(drop)
}

/// hyper answers a request that it cannot parse with a bare status. Until one has been understood,
/// that is all it can be writing, so it is dropped in favour of a reply that says what is wrong.
struct Muted {
    socket: TcpStream,
    understood: Arc<AtomicBool>,
}

impl AsyncRead for Muted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        out: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.socket).poll_read(context, out)
    }
}

impl AsyncWrite for Muted {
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
        match self.understood.load(Relaxed) {
            true => Pin::new(&mut self.socket).poll_write_vectored(context, slices),
            false => Poll::Ready(Ok(slices.iter().map(|slice| slice.len()).sum())),
        }
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match self.understood.load(Relaxed) {
            true => Pin::new(&mut self.socket).poll_shutdown(context),
            false => Poll::Ready(Ok(())),
        }
    }
}
