//! This node's receipts: those that it signs as a reader, and those that it is given.
//!
//! A receipt is on disk before it is sent, and before it is acknowledged. Since it is a running
//! total, sending it again does no harm, so a crash on either side loses and doubles nothing.

mod credit;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::ledger::{
    Account, Book, CheckedReceipt, Export, Receipt, Report, Terms, Totals, UNDATED, WINDOW,
};
use coopcache_proto::transfer::Refusal;
use coopcache_proto::{Identity, NodeId, Signed};
pub(crate) use credit::Credit;
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tokio::task::block_in_place;

use crate::config::Config;
use crate::store::{StateDb, StoreError};
use crate::sys::clock;

/// Bytes are gathered this long, or until there are this many, to spare flash.
const SIGN_AFTER: Duration = Duration::from_secs(1);
const SIGN_AT: u64 = WINDOW / 4;
/// Identities cost nothing. Thirty members need a few thousand accounts a year.
const MAX_ACCOUNTS: usize = 30_000;
pub(crate) const MAX_RECEIPTS_AT_ONCE: usize = 64;

pub(crate) struct Ledger {
    pub credit: Credit,
    identity: Identity,
    state_db: Arc<StateDb>,
    /// Takes each account that has a new receipt to deliver.
    to_deliver: mpsc::UnboundedSender<Account>,
    id: [u8; 8],
    /// `None` if this node signs nothing.
    terms: Option<Terms>,
    /// The lock is held over the write to disk, so nobody sees what a crash could take back.
    book: Mutex<Book>,
    /// Verified bytes that no receipt covers yet, by provider and relays.
    unsigned: Mutex<BTreeMap<(NodeId, Vec<NodeId>), u64>>,
    begun: Notify,
    filled: Notify,
}

impl Ledger {
    pub(crate) fn open(
        config: &Config,
        identity: Identity,
        state_db: Arc<StateDb>,
        to_deliver: mpsc::UnboundedSender<Account>,
    ) -> Result<Self, StoreError> {
        Ok(Self {
            credit: Credit::new(config.ledger.unsigned_limit),
            id: state_db.ledger_id()?,
            terms: config.ledger.sign.then(|| config.terms()),
            book: Mutex::new(state_db.receipts()?),
            unsigned: Mutex::default(),
            begun: Notify::new(),
            filled: Notify::new(),
            identity,
            state_db,
            to_deliver,
        })
    }

    /// Notes bytes that a client asked for, and that have passed their check.
    pub(crate) fn received(&self, provider: NodeId, relays: &[NodeId], bytes: usize) {
        let mut unsigned = self.unsigned.lock();
        let total = unsigned.entry((provider, relays.to_vec())).or_default();
        *total += bytes as u64;
        self.begun.notify_one();
        if *total >= SIGN_AT {
            self.filled.notify_one();
        }
    }

    /// Signs receipts for received bytes in batches, for as long as the daemon runs.
    pub(crate) async fn keep(self: Arc<Self>) {
        // Acknowledgements are not stored, so the latest receipts are simply delivered once more.
        self.latest_own().into_iter().for_each(|account| drop(self.to_deliver.send(account)));
        loop {
            self.begun.notified().await;
            let _ = tokio::time::timeout(SIGN_AFTER, self.filled.notified()).await;
            block_in_place(|| self.sign());
        }
    }

    /// This node's accounts of the last two periods in which it read.
    fn latest_own(&self) -> Vec<Account> {
        let (book, own) = (self.book.lock(), self.identity.id());
        let own = || {
            book.receipts().map(|receipt| &receipt.account).filter(|account| account.reader == own)
        };
        let periods = std::collections::BTreeSet::from_iter(own().map(|account| &account.period));
        let since = periods.iter().rev().take(2).next_back();
        own().filter(|account| Some(&&account.period) >= since).cloned().collect()
    }

    pub(crate) fn sign(&self) {
        let identity = &self.identity;
        let mut book = self.book.lock();
        let unsigned = std::mem::take(&mut *self.unsigned.lock());
        let Some(terms) = self.terms.as_ref().filter(|_| !unsigned.is_empty()) else { return };
        let period = period(&book, identity.id());
        let next = |((provider, relays), &bytes): (&(NodeId, Vec<NodeId>), _)| {
            let account = Account {
                reader: identity.id(),
                ledger: self.id,
                period: period.clone(),
                provider: *provider,
                relays: relays.clone(),
                terms: terms.clone(),
            };
            let has_room = book.len() < 2 * MAX_ACCOUNTS || book.get(&account).is_some();
            book.next(identity, account, bytes).ok().filter(|_| has_room)
        };
        let entries: Vec<_> = unsigned.iter().filter_map(next).collect();
        if self.state_db.add_receipts(&entries).is_err() {
            self.begun.notify_one();
            let mut still_unsigned = self.unsigned.lock();
            for (way, bytes) in unsigned {
                *still_unsigned.entry(way).or_default() += bytes;
            }
            return;
        }
        book.extend(entries.iter().cloned());
        for entry in entries {
            let _ = self.to_deliver.send(entry.receipt().account.clone());
        }
    }

    /// Takes what `reader` has signed for this node. When it returns, that is on disk.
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
        let mut book = self.book.lock();
        let new: Vec<_> = offered.entries().filter(|entry| book.gain(entry) > 0).cloned().collect();
        let opens_account = |entry: &CheckedReceipt| book.get(&entry.receipt().account).is_none();
        if book.len() >= MAX_ACCOUNTS && new.iter().any(opens_account) {
            return Err(Refusal::Busy);
        }
        self.state_db.add_receipts(&new).map_err(|_| Refusal::Busy)?;
        let provided = new.iter().filter(|entry| entry.receipt().account.provider == own);
        self.credit.signed(reader, provided.map(|entry| book.gain(entry)).sum());
        book.extend(new);
        Ok(())
    }

    pub(crate) fn totals(&self) -> Totals {
        self.book.lock().totals(self.identity.id())
    }

    pub(crate) fn receipts(&self, accounts: &[Account]) -> Vec<Signed<Receipt>> {
        let book = self.book.lock();
        accounts.iter().filter_map(|account| Some(book.get(account)?.signed().clone())).collect()
    }

    pub(crate) fn export(&self, report: Report) -> String {
        self.sign();
        Export::write(&self.identity, &self.book.lock(), report)
    }
}

/// The month in UTC. A node that does not know the date stays in the last month that it knew.
fn period(book: &Book, own: NodeId) -> String {
    let today = clock::wall().map(|now| humantime::format_rfc3339_seconds(now).to_string());
    let this_month = today.as_deref().and_then(|today| today.get(..UNDATED.len()));
    let accounts = book.receipts().map(|it| &it.account).filter(|it| it.reader == own);
    let last_known = || accounts.map(|it| it.period.as_str()).max();
    this_month.or_else(last_known).unwrap_or(UNDATED).into()
}
