//! What the core asks the daemon to do, beyond sending datagrams.

use std::sync::Arc;

use coopcache_proto::Action;
use tokio::sync::mpsc;
use tokio::task::block_in_place;

use crate::daemon::Daemon;
use crate::doubts::{self, Absence};
use crate::peer;

pub(crate) async fn run(daemon: Arc<Daemon>, mut actions: mpsc::UnboundedReceiver<Action>) {
    while let Some(action) = actions.recv().await {
        match action {
            Action::Evicted(key) => daemon.store.let_go(key).await,
            Action::Take(offer) => drop(tokio::spawn(peer::take_move_offer(daemon.clone(), offer))),
            Action::Changed { resource, version, age } => {
                doubts::take(&daemon, resource, version, age).await
            }
            // The vault tells of a failure itself, and the neighbours have the table too.
            Action::RegionsChanged => drop(block_in_place(|| daemon.save_regions())),
            Action::Returned => {
                daemon.microcache.clear();
                block_in_place(|| Absence::save(&daemon));
            }
            // The mesh has carried out the others itself.
            _ => {}
        }
    }
}
