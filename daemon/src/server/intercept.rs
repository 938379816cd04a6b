//! Connections to port 80 that the kernel has led here from the LAN.
//!
//! Their clients know of no proxy. So each head is judged before hyper sees it, and whatever the
//! cache does not answer goes on, byte for byte, to the address that the client called.

use std::convert::Infallible;
use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::http::intercept::Opening;
use http::{Request, Response};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use parking_lot::Mutex;
use socket2::SockRef;
use tokio::io::AsyncWriteExt;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};

use super::socket::SendfileBody;
use super::{ClientSocket, Destination, Server, connection, listeners, request};
use crate::firewall::redirect::{HEARTBEAT, RETRY_AFTER};
use crate::metrics::Counter;
use crate::sys::{ConnectionLimiter, Slot, splice};
use crate::types::{Body, Client};

/// In some protocols the server speaks first, so it is called for a client that is silent this long.
const SILENCE: Duration = Duration::from_millis(300);
/// What has begun like a request, and has then stopped for this long, is taken for something else.
const PAUSE_IN_A_HEAD: Duration = Duration::from_secs(2);
const IDLE_TIMEOUT: Duration = Duration::from_secs(75);
/// With no uplink the name server is silent, and the mesh may still have the answer.
const WAIT_FOR_NAME: Duration = Duration::from_secs(2);

/// Intercepts as the configuration says. This function never returns.
pub(super) async fn follow_config(server: Arc<Server>, limiter: Arc<ConnectionLimiter>) {
    let (mut reloads, mut listener) = (server.config.watch(), None);
    loop {
        let config = reloads.borrow_and_update().clone();
        let intercepting = async {
            if config.lan.intercept.is_empty() {
                block_in_place(|| server.redirect.remove());
                listener = None;
                return std::future::pending().await;
            }
            let listener = match &mut listener {
                Some(listener) => listener,
                none => none.insert(listen(&server, config.lan.port.get()).await),
            };
            tokio::join!(server.redirect.keep(&config), accept(&server, &limiter, listener));
        };
        tokio::select! {
            () = intercepting => {}
            _ = reloads.changed() => {}
        }
    }
}

async fn listen(server: &Server, port: u16) -> TcpListener {
    loop {
        let both = listeners::listen((Ipv6Addr::UNSPECIFIED, port).into(), Some(false));
        match both.or_else(|_| listeners::listen((Ipv4Addr::UNSPECIFIED, port).into(), None)) {
            Ok(listener) => return listener,
            Err(error) => {
                server.redirect.note(Err(format!("cannot listen on port {port}: {error}")))
            }
        }
        sleep(RETRY_AFTER).await;
    }
}

async fn accept(server: &Arc<Server>, limiter: &Arc<ConnectionLimiter>, listener: &TcpListener) {
    loop {
        let (stream, _, slot) = limiter.accept(listener, || server.store.close_idle()).await;
        let _ = server.lanes.hand_over(stream, |stream| match called_address(&stream) {
            Some(HEARTBEAT) => slot.spawn(|_| answer_heartbeat(server.clone(), stream)),
            Some(called) => slot.spawn(|slot| serve(server.clone(), stream, called, slot)),
            None => {}
        });
    }
}

/// `None` if the client has called this port itself, which is no proxy.
fn called_address(stream: &TcpStream) -> Option<SocketAddr> {
    let (socket, own) = (SockRef::from(stream), stream.local_addr().ok()?);
    let called = match own.ip().to_canonical().is_ipv4() {
        true => socket.original_dst_v4(),
        false => socket.original_dst_v6(),
    };
    let is_redirected = |it: &SocketAddr| it.port() == 80 && it.ip() != own.ip().to_canonical();
    called.ok()?.as_socket().filter(|called| *called == HEARTBEAT || is_redirected(called))
}

/// The answer waits for the core and the store, so there is none if either hangs.
async fn answer_heartbeat(server: Arc<Server>, mut stream: TcpStream) {
    server.store.prove_alive();
    let _ = stream.write_u8(1).await;
}

async fn serve(server: Arc<Server>, stream: TcpStream, called: SocketAddr, slot: Slot) {
    let (mut socket, mut bytes) = (ClientSocket::new(stream, slot), Vec::new());
    let Ok(mut origin) = await_first_word(&server, &socket.stream, called).await else {
        return reset(&socket);
    };
    let is_servers_turn = origin.is_some() && socket.stream.try_read_buf(&mut bytes).is_err();
    while !is_servers_turn && let Some((request, length)) = next_read(&mut socket, &mut bytes).await
    {
        socket.state.begin_reply(false);
        let Some(reply) = Box::pin(answer(&server, *request, called)).await else { break };
        let Some(kept) = send(socket, &bytes[..length], reply).await else { return };
        (socket, origin) = (kept, None);
        bytes.drain(..length);
    }
    if is_servers_turn || !bytes.is_empty() {
        socket.unread(&std::mem::take(&mut bytes));
        pass_on(&server, socket, called, origin).await;
    }
}

/// Returns once either side has spoken, with the connection to the server if one was made.
async fn await_first_word(
    server: &Server,
    client: &TcpStream,
    called: SocketAddr,
) -> io::Result<Option<TcpStream>> {
    let (mut origin, mut from_client) = (None, [0]);
    let from_server = async {
        sleep(SILENCE).await;
        origin.insert(call(server, called).await?).peek(&mut [0]).await
    };
    tokio::select! {
        biased;
        peeked = client.peek(&mut from_client) => peeked?,
        peeked = from_server => peeked?,
    };
    Ok(origin)
}

/// `None` if the client is done, or if `bytes` are no plain read.
async fn next_read(
    socket: &mut ClientSocket,
    bytes: &mut Vec<u8>,
) -> Option<(Box<Request<()>>, usize)> {
    loop {
        match Opening::of(bytes) {
            Opening::Read(request, length) => return Some((request, length)),
            Opening::Other => return None,
            Opening::Unfinished => {}
        }
        let known = bytes.len();
        let patience = if known == 0 { IDLE_TIMEOUT } else { PAUSE_IN_A_HEAD };
        timeout(patience, socket.read_ahead(bytes)).await.ok()?.ok()?;
        (bytes.len() > known).then_some(())?;
    }
}

/// `None` if the cache has no answer, or the client means another server than the name does.
async fn answer(
    server: &Server,
    mut request: Request<()>,
    called: SocketAddr,
) -> Option<Response<Body>> {
    let (method, url) = (request.method().clone(), request.uri().clone());
    let (destination, host) = (server.router.to_origin(&url).ok()?, url.host()?);
    // A service's hosts all have the same files, and their addresses change by the minute.
    let is_any_host_right =
        matches!(&destination, Destination::Service(it) if !it.has_bare_address());
    if !is_any_host_right {
        let leads_there = timeout(WAIT_FOR_NAME, server.uplink.leads_to(host, called.ip())).await;
        leads_there.ok().flatten().unwrap_or(true).then_some(())?;
    }
    // From here on the called address plays no part. The cache connects where the name leads.
    request::strip_for_origin(request.headers_mut());
    let mut context = request::context_of(server, Client::Intercepted, request);
    (context.wait, context.is_dispensable) = (None, true);
    let answered = destination.read(&context).await.ok()?;
    Some(request::sign_off(server, &method, &url, answered))
}

/// Has hyper answer this one head. Gives the socket back if the client may send another.
async fn send(
    mut socket: ClientSocket,
    head: &[u8],
    reply: Response<Body>,
) -> Option<ClientSocket> {
    let state = socket.state.clone();
    let reply = Mutex::new(Some(reply.map(|body| SendfileBody { body, state: state.clone() })));
    let service = service_fn(|_| {
        let reply = reply.lock().take();
        async { Ok::<_, Infallible>(reply.expect("hyper is given one head")) }
    });
    socket.lend_for(head);
    let mut connection =
        connection::http_settings().serve_connection(TokioIo::new(socket), service);
    (&mut connection).await.ok()?;
    state.has_left_http().then(|| connection.into_parts().io.into_inner())
}

async fn call(server: &Server, called: SocketAddr) -> io::Result<TcpStream> {
    let origin = timeout(server.uplink.timeout(), TcpStream::connect(called)).await??;
    splice::tune(&origin);
    Ok(origin)
}

async fn pass_on(
    server: &Server,
    socket: ClientSocket,
    called: SocketAddr,
    origin: Option<TcpStream>,
) {
    socket.state.begin_reply(false);
    let origin = match origin {
        Some(origin) => Ok(origin),
        None => call(server, called).await,
    };
    let meter = |bytes| {
        server.stats.add(Counter::LanPassed, bytes);
        server.mesh.line.used_by_people();
        Ok(Duration::ZERO)
    };
    // If the server's side breaks, the client must not take the end for a proper one.
    let (mut socket, mut is_broken) = (socket, true);
    if let Ok(origin) = origin {
        is_broken = splice(&mut socket, origin, meter).await.is_err();
    }
    if is_broken {
        reset(&socket);
    }
}

/// Has the connection end with a reset when it is dropped.
fn reset(socket: &ClientSocket) {
    let _ = SockRef::from(&socket.stream).set_linger(Some(Duration::ZERO));
}
