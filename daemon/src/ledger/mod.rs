//! This node's receipts: those that it signs as a reader, and those that it is given.
//!
//! A receipt is on the disk before it is acknowledged. Since it is a running total, sending it again
//! does no harm, so a crash on either side loses and doubles nothing. A disk that fails holds up no
//! transfer: receipts are signed, sent and credited from memory.

mod credit;

#[cfg(test)]
mod tests;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::ledger::{
    Account, Book, CheckedReceipt, Export, Receipt, Report, Settled, Signer, Terms, Totals,
    UNDATED, WINDOW,
};
use coopcache_proto::transfer::Refusal;
use coopcache_proto::{Identity, NodeId, Signed};
pub(crate) use credit::Credit;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::task::block_in_place;
use tracing::warn;

use crate::config::Config;
use crate::store::StateDb;
use crate::sys::clock;

/// Bytes are gathered this long, or until there are this many, to spare flash.
const SIGN_AFTER: Duration = Duration::from_secs(1);
const SIGN_AT: u64 = WINDOW / 4;
/// Identities cost nothing. Thirty members need a few thousand accounts a year.
const MAX_ACCOUNTS: usize = 30_000;
/// A full ledger drops the receipts that are more than this many months from the present.
const MONTHS_KEPT: i32 = 12;
pub(crate) const MAX_RECEIPTS_AT_ONCE: usize = 64;

/// The members that some bytes have come by, and on what footing.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Provision {
    pub provider: NodeId,
    pub relays: Vec<NodeId>,
    /// Whether a client wants the bytes. Replicas and prefetches cost nothing.
    pub is_asked_for: bool,
    pub gives_receipts_back: bool,
}

pub(crate) struct Ledger {
    pub credit: Credit,
    identity: Identity,
    state_db: Arc<StateDb>,
    /// Takes each account that has a new receipt to deliver.
    to_deliver: mpsc::UnboundedSender<Account>,
    id: [u8; 8],
    /// A provider that gives no receipts back gets new totals in each run, which cannot be too low.
    id_of_this_run: [u8; 8],
    /// `None` if this node signs nothing.
    terms: Option<Terms>,
    max_accounts: usize,
    /// The lock is held over the write to disk, so nobody sees what a crash could take back.
    accounts: Mutex<Accounts>,
    /// Verified bytes that no receipt covers yet.
    unsigned: Mutex<BTreeMap<Provision, u64>>,
    begun: Notify,
    filled: Notify,
}

struct Accounts {
    book: Book,
    signer: Signer,
}

impl Ledger {
    pub(crate) fn open(
        config: &Config,
        identity: Identity,
        state_db: Arc<StateDb>,
        to_deliver: mpsc::UnboundedSender<Account>,
    ) -> Self {
        Self {
            credit: Credit::new(config.ledger.unsigned_limit),
            id: state_db.ledger_id(),
            id_of_this_run: coopcache_control::random(),
            terms: config.ledger.sign.then(|| config.terms()),
            max_accounts: MAX_ACCOUNTS,
            accounts: Accounts { book: state_db.receipts(), signer: Signer::new(identity.clone()) }
                .into(),
            unsigned: Mutex::default(),
            begun: Notify::new(),
            filled: Notify::new(),
            identity,
            state_db,
            to_deliver,
        }
    }

    pub(crate) fn totals(&self) -> Totals {
        self.accounts.lock().book.totals(self.identity.id())
    }

    pub(crate) fn export(&self, report: Report) -> String {
        self.sign();
        Export::write(&self.identity, &self.accounts.lock().book, report)
    }

    pub(crate) fn is_nearly_full(&self) -> bool {
        self.accounts.lock().book.len() >= self.max_accounts / 5 * 4
    }

    /// Drops the receipts of past months that are settled or worth nothing. Returns their number.
    pub(crate) fn prune(&self, settled: &Settled) -> u64 {
        let accounts = &mut *self.accounts.lock();
        let present = self.period(&accounts.book);
        self.close(accounts, |receipt| {
            let Receipt { account, .. } = receipt;
            account.months_before(&present) > 0
                && (settled.covers(receipt) || account.terms == Terms::UNASKED)
        })
    }

    fn close(&self, accounts: &mut Accounts, is_over: impl Fn(&Receipt) -> bool) -> u64 {
        let over = accounts.book.entries().map(CheckedReceipt::receipt).filter(|it| is_over(it));
        let closed = Vec::from_iter(over.map(|it| it.account.clone()));
        for account in &closed {
            accounts.book.remove(account);
            accounts.signer.forget(account);
        }
        self.state_db.note_receipts(&[], &closed);
        closed.len() as u64
    }

    /// Enters receipts while there are fewer than `limit` accounts. Returns whether all of them
    /// are on the disk.
    fn enter(&self, accounts: &mut Accounts, mut new: Vec<CheckedReceipt>, limit: usize) -> bool {
        if accounts.book.len() >= self.max_accounts {
            let present = self.period(&accounts.book);
            let dropped =
                self.close(accounts, |it| it.account.months_before(&present).abs() > MONTHS_KEPT);
            if dropped > 0 {
                warn!(
                    "the ledger is full, so {dropped} receipts that are over a year old are dropped"
                );
            }
        }
        let (book, count) = (&mut accounts.book, new.len());
        new.retain(|entry| book.len() < limit || book.get(&entry.receipt().account).is_some());
        book.extend(new.iter().cloned());
        self.state_db.note_receipts(&new, &[]) && new.len() == count
    }

    /// The month in UTC. A node that does not know the date stays in the last month that it knew.
    fn period(&self, book: &Book) -> String {
        let today = clock::wall().map(|now| humantime::format_rfc3339_seconds(now).to_string());
        let this_month = today.as_deref().and_then(|today| today.get(..UNDATED.len()));
        let own = latest_of(book, self.identity.id());
        let last_known = || own.map(|it| it.receipt().account.period.as_str()).max();
        this_month.or_else(last_known).unwrap_or(UNDATED).into()
    }
}

/// As a reader.
impl Ledger {
    /// Notes bytes that have passed their check.
    pub(crate) fn received(&self, provision: Provision, bytes: usize) {
        let mut unsigned = self.unsigned.lock();
        let total = unsigned.entry(provision).or_default();
        *total += bytes as u64;
        self.begun.notify_one();
        if *total >= SIGN_AT {
            self.filled.notify_one();
        }
    }

    /// Signs receipts for received bytes in batches, for as long as the daemon runs.
    pub(crate) async fn keep(self: Arc<Self>) {
        // Acknowledgements are not stored, so the latest receipts are simply delivered once more.
        self.deliver_again(|_| true);
        loop {
            self.begun.notified().await;
            let _ = tokio::time::timeout(SIGN_AFTER, self.filled.notified()).await;
            block_in_place(|| self.sign());
        }
    }

    /// Delivers this node's latest receipts.
    pub(crate) fn deliver_again(&self, is_wanted: impl Fn(&Account) -> bool) {
        let Accounts { book, .. } = &*self.accounts.lock();
        let accounts = latest_of(book, self.identity.id()).map(|it| &it.receipt().account);
        for account in accounts.filter(|it| is_wanted(it)) {
            let _ = self.to_deliver.send(account.clone());
        }
    }

    pub(crate) fn sign(&self) {
        let accounts = &mut *self.accounts.lock();
        let unsigned = std::mem::take(&mut *self.unsigned.lock());
        let Some(terms) = self.terms.as_ref().filter(|_| !unsigned.is_empty()) else { return };
        let period = self.period(&accounts.book);
        let next = |(provision, bytes): (Provision, u64)| {
            let account = Account {
                reader: self.identity.id(),
                ledger: if provision.gives_receipts_back { self.id } else { self.id_of_this_run },
                period: period.clone(),
                provider: provision.provider,
                relays: provision.relays,
                terms: if provision.is_asked_for { terms.clone() } else { Terms::UNASKED },
            };
            accounts.signer.sign(&accounts.book, account, bytes)
        };
        let new = unsigned.into_iter().filter_map(next).collect();
        self.enter_own(accounts, new);
    }

    /// Others' receipts can fill only half of the room, so they never stop this node from signing.
    fn enter_own(&self, accounts: &mut Accounts, new: Vec<CheckedReceipt>) {
        let changed = Vec::from_iter(new.iter().map(|entry| entry.receipt().account.clone()));
        self.enter(accounts, new, 2 * self.max_accounts);
        changed.into_iter().for_each(|account| drop(self.to_deliver.send(account)));
    }

    /// Takes what a payee holds of this node's receipts. It must have had none from this run.
    pub(crate) fn catch_up(&self, held: Vec<Signed<Receipt>>) {
        let accounts = &mut *self.accounts.lock();
        let own = held.into_iter().filter(|it| it.signer() == self.identity.id());
        let checked = own.filter_map(|signed| CheckedReceipt::check(signed).ok());
        let new =
            checked.filter_map(|held| accounts.signer.catch_up(&accounts.book, held)).collect();
        self.enter_own(accounts, new);
    }

    pub(crate) fn receipts(&self, accounts: &[Account]) -> Vec<Signed<Receipt>> {
        let Accounts { book, .. } = &*self.accounts.lock();
        accounts.iter().filter_map(|account| Some(book.get(account)?.signed().clone())).collect()
    }
}

/// As a provider or a relay.
impl Ledger {
    /// Takes what `reader` has signed for this node. If it succeeds, that is on the disk.
    pub(crate) fn accept(
        &self,
        reader: NodeId,
        receipts: Vec<Signed<Receipt>>,
    ) -> Result<(), Refusal> {
        let own = self.identity.id();
        let mut offered = Book::default();
        for signed in receipts.into_iter().take(MAX_RECEIPTS_AT_ONCE) {
            let is_ours = |entry: &CheckedReceipt| {
                let account = &entry.receipt().account;
                account.reader == reader && account.payees().any(|payee| payee == own)
            };
            let checked = CheckedReceipt::check(signed).ok().filter(is_ours);
            offered.take(checked.ok_or(Refusal::Invalid)?);
        }
        let accounts = &mut *self.accounts.lock();
        let new =
            Vec::from_iter(offered.entries().filter(|it| accounts.book.gain(it) > 0).cloned());
        let provided = new.iter().filter(|entry| entry.receipt().account.provider == own);
        self.credit.signed(reader, provided.map(|entry| accounts.book.gain(entry)).sum());
        self.enter(accounts, new, self.max_accounts).then_some(()).ok_or(Refusal::Busy)
    }

    /// One page of the latest that `reader` has signed for this node.
    pub(crate) fn held_for(&self, reader: NodeId, skip: u32) -> Vec<Signed<Receipt>> {
        let Accounts { book, .. } = &*self.accounts.lock();
        latest_of(book, reader)
            .skip(skip as usize)
            .take(MAX_RECEIPTS_AT_ONCE)
            .map(|it| it.signed().clone())
            .collect()
    }
}

/// A reader's receipts of the last two periods in which it read.
fn latest_of(book: &Book, reader: NodeId) -> impl Iterator<Item = &CheckedReceipt> {
    let theirs = || book.entries().filter(move |it| it.receipt().account.reader == reader);
    let periods = BTreeSet::from_iter(theirs().map(|it| &it.receipt().account.period));
    let since = periods.into_iter().rev().take(2).next_back();
    theirs().filter(move |it| Some(&it.receipt().account.period) >= since)
}
