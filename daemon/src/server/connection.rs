//! One client's connection.

use std::convert::Infallible;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::http::fields;
use futures_util::future::BoxFuture;
use http::{Method, Request, StatusCode, Version, header};
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use parking_lot::Mutex;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;

use super::socket::SendfileBody;
use super::{ClientSocket, Microcache, Server, microcache, request};
use crate::sys::Slot;
use crate::types::CacheStatus;

const MAX_HEAD: usize = 64 * 1024;
const MAX_FIELDS: usize = 100;
const HEAD_TIMEOUT: Duration = Duration::from_secs(30);
/// Closing with unread input resets the connection, and the client may lose the reply.
const LINGER: Duration = Duration::from_secs(2);

pub(crate) struct ClientConnection {
    pub from: IpAddr,
    pub from_port: u16,
    pub to: SocketAddr,
    /// The tunnel that `CONNECT` has set up, which runs once hyper has finished.
    pub tunnel: Mutex<Option<BoxFuture<'static, ()>>>,
}

impl ClientConnection {
    /// The start of this client's microcache keys: all about it that its replies depend on.
    pub(super) fn microcache_prefix(&self, server: &Server) -> Vec<u8> {
        format!("{:?} {}\n", request::admit(server, self).ok(), self.to).into()
    }
}

pub(super) async fn serve(server: Arc<Server>, stream: TcpStream, from: SocketAddr, slot: Slot) {
    let to = stream.local_addr().unwrap_or(server.router.listen);
    let from_port = from.port();
    let (from, to) = (from.ip().to_canonical(), (to.ip().to_canonical(), to.port()).into());
    let client = &ClientConnection { from, from_port, to, tunnel: Mutex::default() };
    let mut socket = ClientSocket::new(stream, slot);
    while let Some(mut kept) = speak_http(&server, client, socket).await
        && microcache::serve(&server, client, &mut kept).await.is_ok()
    {
        socket = kept;
    }
}

/// Gives the socket back after a reply that is likely to be asked for again.
async fn speak_http(
    server: &Server,
    client: &ClientConnection,
    socket: ClientSocket,
) -> Option<ClientSocket> {
    let state = &socket.state.clone();
    state.begin_http();
    let service = service_fn(|request: Request<Incoming>| {
        let is_plain = request.method() == Method::GET
            && request.version() == Version::HTTP_11
            && request.body().is_end_stream()
            && !fields::list(request.headers(), header::CONNECTION)
                .any(|option| option.eq_ignore_ascii_case("close"));
        let bytes = state.begin_reply(is_plain);
        async move {
            let mut reply = request::handle(server, client, request).await;
            if bytes.is_some_and(|bytes| Microcache::note(server, client, &bytes, &mut reply)) {
                state.leave_http();
            }
            Ok::<_, Infallible>(reply.map(|body| SendfileBody { body, state: state.clone() }))
        }
    });
    let mut connection =
        http_settings().serve_connection(TokioIo::new(socket), service).with_upgrades();
    let ended = (&mut connection).await;
    let (socket, tunnel) =
        (connection.into_parts().map(|parts| parts.io.into_inner()), client.tunnel.lock().take());
    match (ended, socket, tunnel) {
        (Ok(()), socket @ Some(_), _) if state.has_left_http() => return socket,
        (Ok(()), None, Some(tunnel)) => {
            state.begin_reply(false);
            tunnel.await;
        }
        (Err(error), Some(socket), _) if error.is_parse() && !state.has_understood() => {
            let _ = tokio::time::timeout(LINGER, explain(socket.stream, &error)).await;
        }
        _ => {}
    }
    None
}

pub(super) fn http_settings() -> http1::Builder {
    let mut settings = http1::Builder::new();
    settings.timer(TokioTimer::new()).header_read_timeout(HEAD_TIMEOUT).max_buf_size(MAX_HEAD);
    // Without vectored writes, hyper would copy the socket's placeholders.
    settings.writev(true).half_close(true).title_case_headers(true);
    settings
}

async fn explain(mut socket: TcpStream, error: &hyper::Error) -> io::Result<()> {
    let (status, problem) = if error.is_parse_too_large() {
        let limits = format!("a request's head may have {MAX_HEAD} bytes and {MAX_FIELDS} fields");
        (StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE, limits)
    } else {
        (StatusCode::BAD_REQUEST, format!("this is not an HTTP/1.1 request: {error}"))
    };
    let text = format!("coopcached: {problem}\n");
    let (length, cache_status) = (text.len(), CacheStatus::Own);
    let head = format!(
        "Content-Type: text/plain\r\nContent-Length: {length}\r\nCache-Status: {cache_status}\r\nConnection: close"
    );
    socket.write_all(format!("HTTP/1.1 {status}\r\n{head}\r\n\r\n{text}").as_bytes()).await?;
    socket.shutdown().await?;
    tokio::io::copy(&mut socket, &mut tokio::io::sink()).await.map(drop)
}
