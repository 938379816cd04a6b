//! Accepting connections, each on a thread of its own, until told to stop.

use std::io;
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::{Arc, Mutex, Weak};
use std::thread::{self, JoinHandle};

use rustls::{ServerConfig, ServerConnection, StreamOwned};
use socket2::SockRef;

use super::connection;
use super::site::Site;
use crate::error::{Context, Result};

/// Small, so that a byte that was counted has all but left.
const SEND_BUFFER: usize = 32 * 1024;

pub(super) struct Listener {
    address: SocketAddr,
    running: Mutex<Option<(Arc<TcpListener>, JoinHandle<()>)>>,
}

impl Listener {
    pub(super) fn start(
        socket: TcpListener,
        site: Arc<Site>,
        tls: Option<Arc<ServerConfig>>,
    ) -> Result<Self> {
        let address = socket.local_addr().while_trying_to("read the origin's address")?;
        let socket = Arc::new(socket);
        let accepting = Arc::clone(&socket);
        let acceptor = thread::spawn(move || accept(&accepting, &site, tls.as_ref()));
        Ok(Self { address, running: Mutex::new(Some((socket, acceptor))) })
    }

    pub(super) fn address(&self) -> SocketAddr {
        self.address
    }

    pub(super) fn stop(&self) {
        if let Some((socket, acceptor)) = self.running.lock().unwrap().take() {
            // On Linux this fails the `accept` that the thread is blocked in.
            let _ = SockRef::from(&socket).shutdown(Shutdown::Both);
            let _ = acceptor.join();
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.stop();
    }
}

fn accept(socket: &TcpListener, site: &Arc<Site>, tls: Option<&Arc<ServerConfig>>) {
    let mut open: Vec<Weak<TcpStream>> = Vec::new();
    loop {
        let stream = match socket.accept() {
            Ok((stream, _)) => Arc::new(stream),
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => continue,
            Err(_) => break,
        };
        open.retain(|stream| stream.strong_count() > 0);
        open.push(Arc::downgrade(&stream));
        let (site, tls) = (Arc::clone(site), tls.cloned());
        // A failed connection is the client's to notice, and often what the test is about.
        thread::spawn(move || serve(&stream, &site, tls));
    }
    for stream in open.iter().filter_map(Weak::upgrade) {
        let _ = stream.shutdown(Shutdown::Both);
    }
}

fn serve(stream: &TcpStream, site: &Site, tls: Option<Arc<ServerConfig>>) -> io::Result<()> {
    stream.set_nodelay(true)?;
    // Over a long round trip a small buffer would limit the window too.
    match site.is_far {
        true => SockRef::from(stream).set_tcp_notsent_lowat(SEND_BUFFER as u32 / 2)?,
        false => SockRef::from(stream).set_send_buffer_size(SEND_BUFFER)?,
    }
    let client = stream.peer_addr()?.ip();
    let Some(config) = tls else {
        return connection::serve(stream, client, site);
    };

    let session = ServerConnection::new(config).map_err(io::Error::other)?;
    let mut secured = StreamOwned::new(session, stream);
    connection::serve(&mut secured, client, site)?;
    secured.conn.send_close_notify();
    io::Write::flush(&mut secured)
}
