//! The latest receipt of each account.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::wire::{Account, BadReceipt, CheckedReceipt, Party, Receipt, Terms};
use crate::{Identity, NodeId};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Book(BTreeMap<Account, CheckedReceipt>);

/// One member's side of some receipts. Amounts are in the unit of the price.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Totals {
    pub earned: u64,
    pub owed: u64,
    /// What sponsors pay for its reading.
    pub sponsored: u64,
    /// What the bytes that it received would have cost on the uplink, less what it owes for them.
    pub saved: u64,
    pub provided_bytes: u64,
    pub relayed_bytes: u64,
    pub received_bytes: u64,
}

fn add(total: &mut u64, more: u64) {
    *total = total.saturating_add(more);
}

impl Book {
    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn get(&self, account: &Account) -> Option<&CheckedReceipt> {
        self.0.get(account)
    }

    pub fn entries(&self) -> impl Iterator<Item = &CheckedReceipt> {
        self.0.values()
    }

    /// The receipts for what clients have asked for, which are all that count towards any sum.
    pub fn receipts(&self) -> impl Iterator<Item = &Receipt> {
        self.entries().map(CheckedReceipt::receipt).filter(|it| it.account.terms != Terms::UNASKED)
    }

    /// The bytes that `entry` would add. A later receipt for less takes nothing back.
    pub fn gain(&self, entry: &CheckedReceipt) -> u64 {
        let known = self.get(&entry.receipt.account).map_or(0, |known| known.receipt.bytes);
        entry.receipt.bytes.saturating_sub(known)
    }

    /// Taking a receipt again, or an older one, changes nothing.
    pub fn take(&mut self, entry: CheckedReceipt) {
        if self.gain(&entry) > 0 {
            self.0.insert(entry.receipt.account.clone(), entry);
        }
    }

    /// The reader's receipt for `more` bytes.
    pub fn next(
        &self,
        reader: &Identity,
        account: Account,
        more: u64,
    ) -> Result<CheckedReceipt, BadReceipt> {
        let (sequence, bytes) =
            self.get(&account).map_or((0, 0), |last| (last.receipt.sequence, last.receipt.bytes));
        let (sequence, bytes) = (sequence.saturating_add(1), bytes.saturating_add(more));
        CheckedReceipt::sign(reader, Receipt { account, sequence, bytes })
    }

    pub fn remove(&mut self, account: &Account) {
        self.0.remove(account);
    }

    pub fn retain(&mut self, keep: impl Fn(&Account) -> bool) {
        self.0.retain(|account, _| keep(account));
    }

    /// `member`'s totals, grouped by what `group` makes of each account and the other party.
    pub fn totals_by<K: Ord>(
        &self,
        member: NodeId,
        group: impl Fn(&Account, NodeId) -> K,
    ) -> BTreeMap<K, Totals> {
        let mut groups: BTreeMap<K, Totals> = BTreeMap::new();
        for &Receipt { ref account, bytes, .. } in self.receipts() {
            let reader_pays = account.payer() == Party::Member(account.reader);
            for (payee, share) in account.shares(bytes) {
                let is_provider = payee == account.provider;
                if payee == member {
                    let totals = groups.entry(group(account, account.reader)).or_default();
                    add(&mut totals.earned, share);
                    if is_provider {
                        add(&mut totals.provided_bytes, bytes);
                    } else {
                        add(&mut totals.relayed_bytes, bytes);
                    }
                } else if account.reader == member {
                    let totals = groups.entry(group(account, payee)).or_default();
                    add(if reader_pays { &mut totals.owed } else { &mut totals.sponsored }, share);
                    if is_provider {
                        add(&mut totals.received_bytes, bytes);
                        let paid = if reader_pays { account.terms.rebate(bytes) } else { 0 };
                        add(&mut totals.saved, account.terms.uplink_price(bytes) - paid);
                    }
                }
            }
        }
        groups
    }

    pub fn totals(&self, member: NodeId) -> Totals {
        self.totals_by(member, |_, _| ()).remove(&()).unwrap_or_default()
    }
}

impl Extend<CheckedReceipt> for Book {
    fn extend<T: IntoIterator<Item = CheckedReceipt>>(&mut self, entries: T) {
        entries.into_iter().for_each(|entry| self.take(entry));
    }
}
