//! Answering requests from the store, a member or the origin.
//!
//! A request enters through a [`RequestContext`], and [`lookup`] judges what is stored. On a miss,
//! one [`flight`] finds the head, a [`fill`] fetches the chunks, and each client has a [`Reader`].

pub(crate) mod buffers;
mod context;
mod delta;
mod detour;
mod digest;
mod distrust;
mod driver;
mod fill;
mod flight;
mod forward;
mod handing_on;
mod ingest;
mod invalidation;
mod lookup;
mod multicast;
mod peer_stream;
mod ranges;
mod reader;
mod recent;
mod repeatable;
pub(crate) mod reply;
mod request;
mod resume;
mod unvouched;

#[cfg(test)]
pub(crate) mod tests;

use std::sync::Arc;

pub(crate) use context::{Observer, RECENT, Recency, RequestContext};
pub(crate) use digest::Checksum;
use digest::Suspects;
pub(crate) use distrust::drop_distrusted;
use driver::{Awaited, Driver, Reviews};
use fill::{Feed, Fill};
pub(crate) use flight::Outcome;
use flight::{Flights, FreshnessBasis, Landed};
pub(crate) use forward::relay;
pub(crate) use ingest::{Chunks, Ingest, Rejection};
pub(crate) use invalidation::take_report;
pub(crate) use lookup::{CacheReply, get};
pub(crate) use multicast::MulticastReceiver;
use multicast::Receivers;
use peer_stream::{Delivery, PeerStream};
pub(crate) use reader::Reader;
use recent::RecentRequests;
pub(crate) use repeatable::Repeatable;
pub(crate) use request::CacheRequest;
use request::Supply;
pub(crate) use unvouched::unvouched;

use crate::config::LiveConfig;
use crate::ledger::Ledger;
use crate::mesh::MeshHandle;
use crate::metrics::Stats;
use crate::origin::Uplink;
use crate::store::Store;

pub(crate) struct Cache {
    pub flights: Flights,
    pub recent_requests: RecentRequests,
    pub receivers: Receivers,
    pub handing_on: handing_on::HandingOn,
    suspects: Suspects,
    rebuilt: delta::Rebuilt,
    runs: ranges::Runs,
    config: LiveConfig,
    stats: Arc<Stats>,
    mesh: Arc<MeshHandle>,
    store: Arc<Store>,
    uplink: Arc<Uplink>,
    ledger: Arc<Ledger>,
}

impl Cache {
    pub(crate) fn new(
        config: LiveConfig,
        stats: Arc<Stats>,
        mesh: Arc<MeshHandle>,
        store: Arc<Store>,
        uplink: Arc<Uplink>,
        ledger: Arc<Ledger>,
    ) -> Arc<Self> {
        Arc::new(Self {
            flights: Flights::new(),
            recent_requests: RecentRequests::new(),
            receivers: Receivers::default(),
            handing_on: Default::default(),
            suspects: Suspects::new(),
            rebuilt: delta::Rebuilt::new(),
            runs: ranges::Runs::new(),
            config,
            stats,
            mesh,
            store,
            uplink,
            ledger,
        })
    }
}
