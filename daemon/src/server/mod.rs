//! The HTTP port. [`request`] takes one request through its phases.

#[cfg_attr(not(feature = "advert"), path = "no_advert.rs")]
mod advert;
mod connection;
mod intercept;
mod internal;
mod listeners;
mod microcache;
mod pages;
mod rebinding;
mod request;
mod router;
mod socket;
mod tunnel;

use std::sync::Arc;
use std::time::{Duration, Instant};

pub(crate) use advert::Advert;
use connection::ClientConnection;
pub(crate) use listeners::Listeners;
pub(crate) use microcache::Microcache;
pub(crate) use pages::Pages;
use router::Destination;
pub(crate) use router::Router;
use socket::ClientSocket;
#[cfg(feature = "fuzz")]
pub(crate) use socket::is_one_head;
use tokio::net::TcpListener;

use crate::config::LiveConfig;
use crate::firewall::Redirect;
use crate::mesh::MeshHandle;
use crate::metrics::Stats;
use crate::origin::Uplink;
use crate::store::Store;
use crate::sys::{ConnectionLimiter, Lanes, descriptors, memory};

pub(crate) struct Server {
    pub config: LiveConfig,
    pub stats: Arc<Stats>,
    pub mesh: Arc<MeshHandle>,
    pub store: Arc<Store>,
    pub uplink: Arc<Uplink>,
    pub router: Arc<Router>,
    pub redirect: Arc<Redirect>,
    pub microcache: Arc<Microcache>,
    pub lanes: Arc<Lanes>,
    pub pages: Arc<dyn Pages>,
}

const REVIEW_MEMORY_AFTER: Duration = Duration::from_millis(250);

pub(crate) fn serve(server: Arc<Server>, listeners: Listeners) {
    let (limiter, store) = (
        ConnectionLimiter::new(descriptors::has_room_for_client, socket::IDLE),
        server.store.clone(),
    );
    tokio::spawn(limiter.clone().relieve_shortages(move || store.close_idle()));
    tokio::spawn(intercept::follow_config(server.clone(), limiter.clone()));
    listeners.serve(move |listener| accept(server.clone(), limiter.clone(), listener));
}

async fn accept(server: Arc<Server>, limiter: Arc<ConnectionLimiter>, listener: TcpListener) {
    let mut reviewed = Instant::now();
    loop {
        let (socket, from, slot) = limiter.accept(&listener, || server.store.close_idle()).await;
        // Others can change the limit on memory while the daemon runs.
        if reviewed.elapsed() >= REVIEW_MEMORY_AFTER {
            reviewed = Instant::now();
            memory::set_budget(server.config.get().node.memory);
        }
        let _ = server.lanes.hand_over(socket, |socket| {
            slot.spawn(|slot| connection::serve(server.clone(), socket, from, slot))
        });
    }
}
