//! Taking receipts to those whom they name, until each has acknowledged them.

use std::collections::{BTreeSet, HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::ledger::Account;
use coopcache_proto::transfer::{Features, Reply, Request};
use coopcache_proto::{NodeId, Tag};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::task::block_in_place;
use tracing::debug;

use crate::ledger::{Ledger, MAX_RECEIPTS_AT_ONCE};
use crate::mesh::MeshHandle;
use crate::peer::{Channel, PeerError};

const FIRST_PAUSE: Duration = Duration::from_millis(500);
/// This is far more accounts than one reader has with one payee in two months.
const MAX_HELD: u32 = 4096;
const LONGEST_PAUSE: Duration = Duration::from_secs(600);

pub(crate) struct ReceiptOutbox {
    mesh: Arc<MeshHandle>,
    ledger: Arc<Ledger>,
    /// A payee has a task for as long as it has an entry here.
    waiting: Mutex<HashMap<NodeId, Pending>>,
    /// The payees that have told, in this run, which receipts they hold.
    caught_up: Mutex<HashSet<NodeId>>,
}

#[derive(Default)]
struct Pending {
    accounts: BTreeSet<Account>,
    /// The route that the latest transfer took.
    route: Vec<Tag>,
    retry: Arc<Notify>,
}

impl ReceiptOutbox {
    pub(crate) fn new(mesh: Arc<MeshHandle>, ledger: Arc<Ledger>) -> Arc<Self> {
        Arc::new(Self { mesh, ledger, waiting: Mutex::default(), caught_up: Mutex::default() })
    }

    pub(crate) async fn run(self: Arc<Self>, mut signed: mpsc::UnboundedReceiver<Account>) {
        while let Some(account) = signed.recv().await {
            self.dispatch(&account);
        }
    }

    fn dispatch(self: &Arc<Self>, account: &Account) {
        let (mut waiting, mut route) = (self.waiting.lock(), Vec::new());
        for payee in account.payees() {
            route.push(payee.tag());
            let pending = waiting.entry(payee).or_insert_with(|| {
                tokio::spawn(deliver_all(self.clone(), payee));
                Pending::default()
            });
            pending.accounts.insert(account.clone());
            pending.route.clone_from(&route);
            pending.retry.notify_one();
        }
    }

    /// Retries at once the deliveries to this neighbour, and those that are routed through it. It
    /// may have lost receipts while it was away, so it gets the latest again.
    pub(crate) fn neighbour_came(&self, neighbour: NodeId) {
        block_in_place(|| {
            self.ledger.deliver_again(|account| account.payees().any(|it| it == neighbour))
        });
        let waiting = self.waiting.lock();
        let helped = waiting.iter().filter(|(payee, pending)| {
            **payee == neighbour || pending.route.first() == Some(&neighbour.tag())
        });
        helped.for_each(|(_, pending)| pending.retry.notify_one());
    }
}

async fn deliver_all(outbox: Arc<ReceiptOutbox>, payee: NodeId) {
    let (waiting, mut pause) = (&outbox.waiting, FIRST_PAUSE);
    loop {
        let (accounts, route, retry) = {
            let mut waiting = waiting.lock();
            let Some(pending) = waiting.get_mut(&payee).filter(|it| !it.accounts.is_empty()) else {
                waiting.remove(&payee);
                return;
            };
            let batch = std::iter::from_fn(|| pending.accounts.pop_first());
            let accounts = Vec::from_iter(batch.take(MAX_RECEIPTS_AT_ONCE));
            (accounts, pending.route.clone(), pending.retry.clone())
        };
        let Err(error) = deliver(&outbox, payee, &route, &accounts).await else {
            pause = FIRST_PAUSE;
            continue;
        };
        debug!("receipts for {payee:.8} must wait: {error}");
        waiting.lock().entry(payee).and_modify(|pending| pending.accounts.extend(accounts));
        let is_woken = tokio::time::timeout(pause, retry.notified()).await.is_ok();
        pause = if is_woken { FIRST_PAUSE } else { (pause * 2).min(LONGEST_PAUSE) };
    }
}

async fn deliver(
    outbox: &ReceiptOutbox,
    payee: NodeId,
    route: &[Tag],
    accounts: &[Account],
) -> Result<(), PeerError> {
    let mut channel = match Channel::reach(&outbox.mesh, payee, route).await {
        // The payee may have come into range since.
        Err(_) if route.len() > 1 => Channel::reach(&outbox.mesh, payee, &[payee.tag()]).await,
        reached => reached,
    }?;
    if channel.features.has(Features::RECEIPTS_BACK) && !outbox.caught_up.lock().contains(&payee) {
        catch_up(&outbox.ledger, &mut channel).await?;
    }
    outbox.caught_up.lock().insert(payee);
    let receipts = block_in_place(|| outbox.ledger.receipts(accounts));
    channel.tell(&Request::Receipts(receipts)).await
}

async fn catch_up(ledger: &Ledger, channel: &mut Channel) -> Result<(), PeerError> {
    for skip in (0..MAX_HELD).step_by(MAX_RECEIPTS_AT_ONCE) {
        let Reply::Receipts(held) = channel.ask(&Request::HeldReceipts { skip }).await? else {
            return Err(PeerError::OUT_OF_TURN);
        };
        let is_last = held.len() < MAX_RECEIPTS_AT_ONCE;
        block_in_place(|| ledger.catch_up(held));
        if is_last {
            break;
        }
    }
    Ok(())
}
