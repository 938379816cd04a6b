//! What the core asks the daemon to do, beyond sending datagrams.

use std::sync::Arc;

use tokio::sync::mpsc;
use tokio::task::block_in_place;

use crate::daemon::Daemon;
use crate::doubts::{self, Attendance};
use crate::member::Chore;
use crate::peer;

pub(crate) async fn run(daemon: Arc<Daemon>, mut chores: mpsc::UnboundedReceiver<Chore>) {
    while let Some(chore) = chores.recv().await {
        match chore {
            Chore::Delete(key) => daemon.store.let_go(key).await,
            Chore::Take(offer) => drop(tokio::spawn(peer::take_gift(daemon.clone(), offer))),
            Chore::Doubt { resource, version, age } => {
                doubts::take(&daemon, resource, version, age).await
            }
            // The vault tells of a failure itself, and the neighbours have the table too.
            Chore::SaveRegions => drop(block_in_place(|| daemon.save_regions())),
            Chore::NoteReturn => {
                daemon.echoes.clear();
                block_in_place(|| Attendance::save(&daemon));
            }
        }
    }
}
