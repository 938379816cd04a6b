//! Work that no client waits for: the queue, replicas, moves and the delivery of receipts.

mod moves;
mod outbox;
mod queue;
pub(crate) mod replicas;

use std::sync::Arc;

pub(crate) use moves::take_move_offer;
pub(crate) use outbox::ReceiptOutbox;
pub(crate) use queue::{Downloader, InternalReply, Queue, QueueError, Visitor};
pub(crate) use replicas::fetch_replicas;

use crate::cache::Cache;
use crate::config::LiveConfig;
use crate::ledger::Ledger;
use crate::mesh::MeshHandle;
use crate::metrics::Stats;

/// Fetches the replicas and the last copies that the core asks for.
pub(crate) struct Copier {
    pub config: LiveConfig,
    pub stats: Arc<Stats>,
    pub mesh: Arc<MeshHandle>,
    pub cache: Arc<Cache>,
    pub ledger: Arc<Ledger>,
}
