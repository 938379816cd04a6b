//! What the core asks the daemon to do, beyond sending datagrams.

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::block_in_place;

use crate::daemon::Daemon;
use crate::doubts::{self, Absence};
use crate::member::CoreAction;
use crate::peer;

pub(crate) async fn run(daemon: Arc<Daemon>, mut actions: mpsc::UnboundedReceiver<CoreAction>) {
    while let Some(action) = actions.recv().await {
        match action {
            CoreAction::Delete(key) => daemon.store.let_go(key).await,
            CoreAction::Take(offer) => {
                drop(tokio::spawn(peer::take_move_offer(daemon.clone(), offer)))
            }
            CoreAction::Doubt { resource, version, age } => {
                doubts::take(&daemon, resource, version, age).await
            }
            // The vault tells of a failure itself, and the neighbours have the table too.
            CoreAction::SaveRegions => drop(block_in_place(|| daemon.save_regions())),
            CoreAction::NoteReturn => {
                daemon.microcache.clear();
                block_in_place(|| Absence::save(&daemon));
            }
        }
    }
}
