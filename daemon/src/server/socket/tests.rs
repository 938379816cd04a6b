use std::io::{Read, Write};

use http::{Request, Response, header};
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use tokio::net::TcpListener;

use super::*;
use crate::server::connection::http_settings;
use crate::sys::ConnectionLimiter;
use crate::types::body;

/// A placeholder that hyper had copied would reach the client as zeros.
#[tokio::test]
async fn hyper_passes_placeholders_on_untouched_and_in_order() {
    let whole = CHUNK_SIZE as usize;
    let (mut bytes, mut file) = (vec![0; 4 * whole], tempfile::tempfile().unwrap());
    fastrand::Rng::with_seed(1).fill(&mut bytes);
    file.write_all(&bytes).unwrap();
    let (bytes, file) = (Bytes::from(bytes), Arc::new(file));
    // Tiny pieces are those that hyper would most likely join. Every third comes from memory.
    let lengths = [1, 2, 9, whole, 1, 1, 300, whole, 5, whole - 1, 4096];
    let total: usize = lengths.iter().sum();

    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let client = TcpStream::connect(listener.local_addr().unwrap()).await.unwrap();
    let limiter = ConnectionLimiter::new(|_| true, IDLE);
    let (stream, _, slot) = limiter.accept(&listener, || {}).await;
    let (socket, sent) = (ClientSocket::new(stream, slot), bytes.clone());
    let state = socket.state.clone();
    let service = service_fn(move |request: Request<_>| {
        state.begin_reply(false);
        let mut start = 0;
        let pieces = Vec::from_iter((0..).zip(lengths).map(|(number, length)| {
            let offset = start;
            start += length;
            Ok(match number % 3 {
                2 => sent.slice(offset..start).into(),
                _ => Piece::File(FileSpan { file: file.clone(), offset: offset as u64, length }),
            })
        }));
        let body = body::stream(futures_util::stream::iter(pieces));
        let mut reply = Response::new(SendfileBody { body, state: state.clone() });
        reply
            .headers_mut()
            .extend((request.uri() == "/sized").then(|| (header::CONTENT_LENGTH, total.into())));
        std::future::ready(Ok::<_, Failure>(reply))
    });
    tokio::spawn(http_settings().serve_connection(TokioIo::new(socket), service));

    let (mut asker, connection) =
        hyper::client::conn::http1::handshake(TokioIo::new(client)).await.unwrap();
    tokio::spawn(connection);
    for path in ["/sized", "/chunked", "/sized"] {
        asker.ready().await.unwrap();
        let reply =
            asker.send_request(Request::get(path).body(body::full("")).unwrap()).await.unwrap();
        let got = body::collect(body::incoming(reply.into_body()), usize::MAX).await.unwrap();
        assert!(got == bytes[..total], "{path}");
    }
}

#[tokio::test]
async fn requests_that_are_ready_together_are_all_answered_before_a_reply_is_sent() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let limiter = ConnectionLimiter::new(|_| true, IDLE);
    let (mut clients, mut sockets) = (Vec::new(), Vec::new());
    for _ in 0..3 {
        let mut client = std::net::TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        client.write_all(b"GET / HTTP/1.1\r\nConnection: close\r\n\r\n").unwrap();
        client.set_nonblocking(true).unwrap();
        let (stream, _, slot) = limiter.accept(&listener, || {}).await;
        stream.readable().await.unwrap();
        clients.push(client);
        sockets.push(ClientSocket::new(stream, slot));
    }

    // Each reply says how many had been sent when it was made.
    let (clients, mut connections) = (Arc::new(clients), tokio::task::JoinSet::new());
    for socket in sockets {
        let (state, clients) = (socket.state.clone(), clients.clone());
        let service = service_fn(move |_| {
            state.begin_reply(false);
            let sent = clients.iter().filter(|client| client.peek(&mut [0]).is_ok()).count();
            std::future::ready(Ok::<_, Failure>(Response::new(body::full(format!("{sent} sent")))))
        });
        connections.spawn(http_settings().serve_connection(TokioIo::new(socket), service));
    }
    connections.join_all().await.into_iter().for_each(Result::unwrap);

    for mut client in clients.iter() {
        let mut reply = String::new();
        client.set_nonblocking(false).unwrap();
        client.read_to_string(&mut reply).unwrap();
        assert!(reply.ends_with("\r\n\r\n0 sent"), "{reply}");
    }
}
