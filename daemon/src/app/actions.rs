//! What the core asks the daemon to do, beyond sending datagrams.

use std::sync::Arc;

use coopcache_proto::Action;
use tokio::sync::mpsc;
use tokio::task::block_in_place;

use super::Daemon;
use crate::{background, cache};

pub(crate) async fn run(daemon: Arc<Daemon>, mut actions: mpsc::UnboundedReceiver<Action>) {
    while let Some(action) = actions.recv().await {
        match action {
            Action::Evicted(key) => daemon.store.let_go(key).await,
            Action::HandedOn(key) => daemon.cache.handing_on.end(&key),
            Action::Take(offer) => {
                drop(tokio::spawn(background::take_move_offer(daemon.copier.clone(), offer)))
            }
            Action::Changed { resource, version, age } => {
                cache::take_report(&daemon.cache, resource, version, age).await
            }
            // The database logs a failure itself, and the neighbours have the table too.
            Action::RegionsChanged => {
                drop(block_in_place(|| daemon.state_db.set_regions(daemon.mesh.signed_regions())))
            }
            Action::Returned => {
                daemon.microcache.clear();
                block_in_place(|| daemon.save_absence());
            }
            // The mesh has carried out the others itself.
            _ => {}
        }
    }
}
