//! A reader's side of its accounts, whose totals must go on from the highest that it ever signed.
//!
//! A reader's disk may be behind, as after a backup was restored. So before it gives a payee the
//! first receipt of a run, it asks for those that the payee holds. They are from earlier runs, and
//! what this run has signed for comes on top of them.

use std::collections::BTreeMap;

use super::Book;
use crate::Identity;
use crate::wire::{Account, CheckedReceipt};

pub struct Signer {
    identity: Identity,
    /// The bytes that this run has signed for.
    added: BTreeMap<Account, u64>,
}

impl Signer {
    pub fn new(identity: Identity) -> Self {
        Self { identity, added: BTreeMap::new() }
    }

    /// The receipt that adds `bytes` to the account's total in `book`.
    pub fn sign(&mut self, book: &Book, account: Account, bytes: u64) -> Option<CheckedReceipt> {
        let receipt = book.next(&self.identity, account.clone(), bytes).ok()?;
        let added = self.added.entry(account).or_default();
        *added = added.saturating_add(bytes);
        Some(receipt)
    }

    /// The receipt that should replace ours, if a payee holds one from an earlier run that `book`
    /// does not count.
    pub fn catch_up(&self, book: &Book, held: CheckedReceipt) -> Option<CheckedReceipt> {
        let account = held.receipt().account.clone();
        let (mut theirs, added) = (Book::default(), self.added.get(&account).copied());
        theirs.take(held.clone());
        let due = match added {
            Some(added) => theirs.next(&self.identity, account, added).ok()?,
            None => held,
        };
        (book.gain(&due) > 0).then_some(due)
    }

    pub fn forget(&mut self, account: &Account) {
        self.added.remove(account);
    }
}
