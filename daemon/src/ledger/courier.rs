//! Taking receipts to those whom they name, until each has acknowledged them.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::ledger::Account;
use coopcache_proto::transfer::Request;
use coopcache_proto::{NodeId, Tag};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::task::block_in_place;
use tracing::debug;

use super::MAX_RECEIPTS_AT_ONCE;
use crate::daemon::Daemon;
use crate::peer::{Channel, PeerError};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

#[derive(Default)]
pub(crate) struct ReceiptOutbox {
    /// A payee has a task for as long as it has an entry here.
    waiting: Mutex<HashMap<NodeId, Pending>>,
}

#[derive(Default)]
struct Pending {
    accounts: BTreeSet<Account>,
    /// The way that the latest transfer took.
    route: Vec<Tag>,
    hope: Arc<Notify>,
}

impl ReceiptOutbox {
    pub(super) fn dispatch(daemon: &Arc<Daemon>, account: &Account) {
        let (mut waiting, mut route) = (daemon.ledger.couriers.waiting.lock(), Vec::new());
        for payee in account.payees() {
            route.push(payee.tag());
            let pending = waiting.entry(payee).or_insert_with(|| {
                tokio::spawn(deliver_all(daemon.clone(), payee));
                Pending::default()
            });
            pending.accounts.insert(account.clone());
            pending.route.clone_from(&route);
            pending.hope.notify_one();
        }
    }

    /// Ends the pauses of those that this neighbour is, or leads to.
    pub(crate) fn neighbour_came(&self, neighbour: NodeId) {
        let waiting = self.waiting.lock();
        let helped = waiting.iter().filter(|(payee, pending)| {
            **payee == neighbour || pending.route.first() == Some(&neighbour.tag())
        });
        helped.for_each(|(_, pending)| pending.hope.notify_one());
    }
}

async fn deliver_all(daemon: Arc<Daemon>, payee: NodeId) {
    let (waiting, mut pause) = (&daemon.ledger.couriers.waiting, FIRST_PAUSE);
    loop {
        let (accounts, route, hope): (Vec<_>, _, _) = {
            let mut waiting = waiting.lock();
            let Some(pending) =
                waiting.get_mut(&payee).filter(|pending| !pending.accounts.is_empty())
            else {
                waiting.remove(&payee);
                return;
            };
            (
                std::iter::from_fn(|| pending.accounts.pop_first())
                    .take(MAX_RECEIPTS_AT_ONCE)
                    .collect(),
                pending.route.clone(),
                pending.hope.clone(),
            )
        };
        let Err(error) = deliver(&daemon, payee, &route, &accounts).await else {
            pause = FIRST_PAUSE;
            continue;
        };
        debug!("receipts for {payee:.8} must wait: {error}");
        waiting.lock().entry(payee).and_modify(|pending| pending.accounts.extend(accounts));
        let is_hoped = tokio::time::timeout(pause, hope.notified()).await.is_ok();
        pause = if is_hoped { FIRST_PAUSE } else { (pause * 2).min(LONGEST_PAUSE) };
    }
}

async fn deliver(
    daemon: &Daemon,
    payee: NodeId,
    route: &[Tag],
    accounts: &[Account],
) -> Result<(), PeerError> {
    let mut channel = match Channel::reach(&daemon.mesh, payee, route).await {
        // It may have come into range since.
        Err(_) if route.len() > 1 => Channel::reach(&daemon.mesh, payee, &[payee.tag()]).await,
        reached => reached,
    }?;
    let receipts = block_in_place(|| {
        let book = daemon.ledger.book.lock();
        accounts.iter().filter_map(|account| Some(book.get(account)?.signed().clone())).collect()
    });
    channel.tell(&Request::Receipts(receipts)).await
}
