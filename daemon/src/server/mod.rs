//! The HTTP port. [`request`] takes one request through its phases.

mod advert;
mod connection;
mod internal;
mod microcache;
mod pages;
mod rebinding;
mod request;
mod router;
mod socket;
mod tunnel;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use advert::Advert;
use connection::ClientConnection;
pub(crate) use microcache::Microcache;
pub(crate) use pages::Pages;
use router::Destination;
pub(crate) use router::Router;
use socket::ClientSocket;
pub(crate) use socket::is_one_head;
use tokio::net::{TcpListener, TcpSocket};

use crate::config::LiveConfig;
use crate::mesh::MeshHandle;
use crate::metrics::Stats;
use crate::origin::Uplink;
use crate::store::Store;
use crate::sys::{ConnectionLimiter, descriptors, memory};

pub(crate) struct Server {
    pub config: LiveConfig,
    pub stats: Arc<Stats>,
    pub mesh: Arc<MeshHandle>,
    pub store: Arc<Store>,
    pub uplink: Arc<Uplink>,
    pub router: Arc<Router>,
    pub microcache: Arc<Microcache>,
    pub pages: Arc<dyn Pages>,
}

const LISTEN_BACKLOG: u32 = 4096;
const REVIEW_MEMORY_AFTER: Duration = Duration::from_millis(250);

pub(crate) fn listen(address: SocketAddr) -> io::Result<TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(LISTEN_BACKLOG)
}

pub(crate) async fn serve(server: Arc<Server>, listener: TcpListener) {
    let (limiter, store) = (
        ConnectionLimiter::new(descriptors::has_room_for_client, socket::IDLE),
        server.store.clone(),
    );
    tokio::spawn(limiter.clone().relieve_shortages(move || store.close_idle()));
    let mut reviewed = Instant::now();
    loop {
        let (socket, from, slot) = limiter.accept(&listener, || server.store.close_idle()).await;
        // Others can change the limit on memory while the daemon runs.
        if reviewed.elapsed() >= REVIEW_MEMORY_AFTER {
            reviewed = Instant::now();
            memory::set_budget(server.config.get().node.memory);
        }
        slot.spawn(|slot| connection::serve(server.clone(), socket, from, slot));
    }
}
