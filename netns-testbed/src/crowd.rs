//! Many downloads at once, each timed to the byte. A curl for each would take more of the processor
//! than the daemons do.

use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::{Arc, Barrier};
use std::thread;
use std::time::{Duration, Instant};

use rustls::pki_types::ServerName;
use rustls::{ClientConnection, StreamOwned};

use crate::curl::PROXY;
use crate::node::Node;
use crate::origin::{Origin, Resource, seeded_bytes};

/// Turns a hang into a failure.
const LONGEST_SILENCE: Duration = Duration::from_secs(180);

/// How a client gets to the origin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Route {
    /// Plain HTTP, with no cache.
    Direct,
    /// HTTPS, with no cache.
    DirectTls,
    /// Plain HTTP, with the node's daemon as the proxy.
    Proxy,
    /// The daemon's mirror `m`: see [`Crowd::mirror_flags`].
    Mirror,
}

/// Some files at an origin, which clients ask for all at once.
pub struct Crowd<'a> {
    origin: &'a Origin,
    files: Vec<(String, Vec<u8>)>,
}

/// How a crowd's downloads went.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fetched {
    /// How many there were.
    pub downloads: usize,
    /// Those that brought exactly the file.
    pub whole: usize,
    /// The body bytes that the origin sent, over the size of the files.
    pub copies: f64,
    /// Until the last had ended.
    pub time: Duration,
    /// The longest that any client waited for its next byte.
    pub silence: Duration,
}

impl<'a> Crowd<'a> {
    /// Puts files at the origin. They are named by their digests, as a container registry's are, so
    /// members that do not trust each other may share them through a mirror.
    pub fn new(origin: &'a Origin, seed: u64, count: usize, length: usize) -> Self {
        let file = |number: usize| {
            let bytes = seeded_bytes(seed << 32 | number as u64, length);
            let digest = ring::digest::digest(&ring::digest::SHA256, &bytes);
            let hex = String::from_iter(digest.as_ref().iter().map(|byte| format!("{byte:02x}")));
            let path = format!("/v2/app/blobs/sha256:{hex}");
            origin.put(&path, Resource::new(&bytes));
            (path, bytes)
        };
        Self { origin, files: (0..count).map(file).collect() }
    }

    /// What a daemon needs for [`Route::Mirror`], beside the origin's CA in `SSL_CERT_FILE`.
    pub fn mirror_flags(origin: &Origin) -> [String; 2] {
        let upstream = format!("--set=mirrors.m.upstream={}", origin.tls_url("/"));
        ["--set=mirrors.m.kind=oci".into(), upstream]
    }

    /// Has each of the nodes ask for every file, each on a connection of its own.
    pub fn fetch(&self, nodes: &[Node], route: Route) -> Fetched {
        let sent = || self.files.iter().map(|(path, _)| self.origin.body_bytes(path)).sum::<u64>();
        let (sent_before, downloads) = (sent(), nodes.len() * self.files.len());
        let ready = Barrier::new(downloads);
        let timed: Vec<_> = thread::scope(|scope| {
            let asks =
                nodes.iter().flat_map(|node| self.files.iter().map(move |file| (node, file)));
            let ready = &ready;
            let clients = Vec::from_iter(asks.map(|(node, file)| {
                scope.spawn(move || node.enter(|| self.download(ready, route, file)))
            }));
            clients.into_iter().filter_map(|client| client.join().ok()).collect()
        });
        let size: usize = self.files.iter().map(|(_, bytes)| bytes.len()).sum();
        Fetched {
            downloads,
            whole: timed.iter().map(|it| it.whole).sum(),
            copies: (sent() - sent_before) as f64 / size as f64,
            time: timed.iter().map(|it| it.time).max().unwrap_or_default(),
            silence: timed.iter().map(|it| it.silence).max().unwrap_or_default(),
        }
    }

    fn download(&self, ready: &Barrier, route: Route, (path, file): &(String, Vec<u8>)) -> Fetched {
        ready.wait();
        let (began, mut silence, mut reply) = (Instant::now(), Duration::ZERO, Vec::new());
        let (mut last, mut buffer) = (began, vec![0; 16 * 1024]);
        if let Ok(mut stream) = self.ask(route, path) {
            while let Ok(count @ 1..) = stream.read(&mut buffer) {
                silence = silence.max(std::mem::replace(&mut last, Instant::now()).elapsed());
                reply.extend_from_slice(&buffer[..count]);
                if reply.ends_with(file) {
                    break;
                }
            }
        }
        let head = reply.strip_suffix(&file[..]).unwrap_or_default();
        let whole = usize::from(head.starts_with(b"HTTP/1.1 200") && head.ends_with(b"\r\n\r\n"));
        let silence = silence.max(last.elapsed());
        Fetched { whole, time: began.elapsed(), silence, ..Fetched::default() }
    }

    fn ask(&self, route: Route, path: &str) -> io::Result<Box<dyn Read>> {
        let daemon: SocketAddr =
            PROXY.trim_start_matches("http://").parse().map_err(io::Error::other)?;
        let (address, target) = match route {
            Route::Direct => (self.origin.address(), path.to_owned()),
            Route::DirectTls => (self.origin.tls_address(), path.to_owned()),
            Route::Proxy => (daemon, self.origin.url(path)),
            Route::Mirror => (daemon, format!("/m{path}")),
        };
        let request =
            format!("GET {target} HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n");
        let mut socket = TcpStream::connect(address)?;
        socket.set_nodelay(true)?;
        socket.set_read_timeout(Some(LONGEST_SILENCE))?;
        if route != Route::DirectTls {
            socket.write_all(request.as_bytes())?;
            return Ok(Box::new(socket));
        }
        let session = ClientConnection::new(
            Arc::new(self.origin.tls_client()),
            ServerName::from(address.ip()),
        );
        let mut secured = StreamOwned::new(session.map_err(io::Error::other)?, socket);
        secured.write_all(request.as_bytes())?;
        Ok(Box::new(secured))
    }
}
