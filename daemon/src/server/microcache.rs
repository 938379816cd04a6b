//! The microcache: repeating a reply that has just been given.
//!
//! A plain hit follows from the request's bytes, its client and the object, and stays the same until
//! its `Age` goes up. So for the rest of that second, the very same bytes get the very same reply,
//! with no parsing and no second look-up. When a crowd asks for one thing, that is most requests.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use coopcache_proto::fetch::Audience;
use coopcache_proto::http::fields;
use coopcache_proto::object::{CHUNK_SIZE, OPEN_END};
use http::{Response, StatusCode};
use parking_lot::RwLock;

use super::{ClientConnection, ClientSocket, Server};
use crate::cache::{Reader, Repeatable};
use crate::metrics::Counter;
use crate::sys::clock;
use crate::types::Body;

const MAX_REPLIES: usize = 256;
const MAX_REPLY_HEAD: usize = 4096;
/// After this long a connection goes back to hyper, which enforces the idle time-out.
const LONGEST_STAY: Duration = Duration::from_secs(5);

struct CachedReply {
    of: Repeatable,
    head: Bytes,
    is_shareable: bool,
}

pub(crate) struct Microcache {
    /// The key is [`ClientConnection::microcache_prefix`], followed by the request's bytes.
    known: RwLock<HashMap<Vec<u8>, Arc<CachedReply>>>,
}

impl Microcache {
    pub(crate) fn new() -> Self {
        Self { known: RwLock::default() }
    }

    pub(crate) fn clear(&self) {
        self.known.write().clear();
    }

    /// Returns whether the reply will be repeated.
    pub(super) fn note(
        server: &Server,
        client: &ClientConnection,
        request: &[u8],
        reply: &mut Response<Body>,
    ) -> bool {
        let Some(of) = reply.extensions_mut().remove::<Repeatable>() else { return false };
        let head = render(reply);
        // Whatever rewrote the reply on its way here would not do so again.
        let is_as_stored = reply.status() == StatusCode::OK
            && fields::content_length(reply.headers()) == Some(of.length);
        if !is_as_stored
            || head.len() > MAX_REPLY_HEAD
            || !reply.headers().contains_key(http::header::DATE)
            || server.stats.is_watched()
        {
            return false;
        }
        let (mut known, now) = (server.microcache.known.write(), clock::now());
        if known.len() == MAX_REPLIES {
            known.retain(|_, cached| now < cached.of.until);
        }
        if known.len() == MAX_REPLIES {
            return false;
        }
        let is_shareable = of.request.is_shareable(&server.router.cache);
        let cached = CachedReply { of, head: head.into(), is_shareable };
        known.insert([&client.microcache_prefix(server), request].concat(), Arc::new(cached));
        true
    }
}

/// Renders a reply's head exactly as hyper writes it.
fn render(reply: &Response<Body>) -> Vec<u8> {
    let mut head = b"HTTP/1.1 200 OK\r\n".to_vec();
    for (name, value) in reply.headers() {
        let mut starts_word = true;
        for letter in name.as_str().bytes() {
            head.push(if starts_word { letter.to_ascii_uppercase() } else { letter });
            starts_word = letter == b'-';
        }
        [b": ", value.as_bytes(), b"\r\n"].into_iter().for_each(|part| head.extend(part));
    }
    head.extend(b"\r\n");
    head
}

/// Answers for as long as each request is a repeat, and leaves the first other one to be read.
pub(super) async fn serve(
    server: &Server,
    client: &ClientConnection,
    socket: &mut ClientSocket,
) -> io::Result<()> {
    let (mut key, mut time_is_up) =
        (client.microcache_prefix(server), std::pin::pin!(tokio::time::sleep(LONGEST_STAY)));
    let prefix_length = key.len();
    loop {
        key.truncate(prefix_length);
        tokio::select! {
            biased;
            () = &mut time_is_up => return Ok(()),
            read = socket.read_ahead(&mut key) => read?,
        }
        let cached = server.microcache.known.read().get(&key).cloned();
        let is_answered = match cached.filter(|_| !server.stats.is_watched()) {
            Some(cached) => cached.send(server, socket).await?,
            None => false,
        };
        if !is_answered {
            socket.unread(&key[prefix_length..]);
            return Ok(());
        }
    }
}

impl CachedReply {
    /// Returns whether the reply could be repeated. If not, nothing has been sent.
    async fn send(&self, server: &Server, socket: &mut ClientSocket) -> io::Result<bool> {
        let Repeatable { request, length, .. } = &self.of;
        let Some(object) = &self.of.object() else { return Ok(false) };
        let Some(first) = server.store.piece(object, 0).await else { return Ok(false) };
        if object.key != request.target.key {
            server.mesh.count_request(request.target.key, self.is_shareable);
        }
        server.mesh.count_request(object.key, self.is_shareable);
        server.stats.add(Counter::ServedLocal, first.len());
        socket.send_all(&self.head, first, *length > CHUNK_SIZE).await?;
        if *length > CHUNK_SIZE {
            let cache = server.router.cache.clone();
            let interest = object.interest(1..OPEN_END, Audience::Clients);
            let mut reader = Reader::new(cache, request.clone(), interest, CHUNK_SIZE..*length);
            while let Some(piece) = Box::pin(reader.serve()).await.map_err(io::Error::other)? {
                socket.send_all(&[], piece, !reader.is_done()).await?;
            }
        }
        Ok(true)
    }
}
