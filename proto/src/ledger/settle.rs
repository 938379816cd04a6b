//! Turning receipts into payments, once.

use std::collections::BTreeMap;

use data_encoding::HEXLOWER;
use serde::{Deserialize, Serialize};

use super::Book;
use crate::wire::{Party, Receipt};

/// The total up to which each account has been settled, by the account's id in hexadecimal.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settled(BTreeMap<String, u64>);

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Payment {
    pub from: Party,
    pub to: Party,
    pub amount: u128,
}

impl Settled {
    pub fn covers(&self, receipt: &Receipt) -> bool {
        self.0
            .get(&HEXLOWER.encode(&receipt.account.id()))
            .is_some_and(|&total| total >= receipt.bytes)
    }

    /// The same record in parts of at most `count` accounts.
    pub fn parts(&self, count: usize) -> Vec<Self> {
        let all = Vec::from_iter(self.0.clone());
        all.chunks(count).map(|part| Self(part.iter().cloned().collect())).collect()
    }

    /// Marks the book as settled, and returns what that leaves each party to get, or below zero to pay.
    /// Amounts are differences of amounts for running totals, so settling often loses nothing to rounding.
    pub fn settle(&mut self, book: &Book) -> BTreeMap<Party, i128> {
        let mut balances = BTreeMap::new();
        for receipt in book.receipts() {
            let account = &receipt.account;
            let before = self.0.entry(HEXLOWER.encode(&account.id())).or_default();
            if receipt.bytes <= *before {
                continue;
            }
            let shares = account.shares(receipt.bytes).zip(account.shares(*before));
            for ((payee, now), (_, earlier)) in shares {
                let due = i128::from(now) - i128::from(earlier);
                *balances.entry(Party::Member(payee)).or_default() += due;
                *balances.entry(account.payer()).or_default() -= due;
            }
            *before = receipt.bytes;
        }
        balances.retain(|_, balance| *balance != 0);
        balances
    }
}

impl Payment {
    /// Needs fewer payments than there are parties: the largest debts go to the largest claims.
    pub fn clearing(balances: &BTreeMap<Party, i128>) -> Vec<Self> {
        let side = |sign: i128| {
            let parties = balances.iter().filter(|(_, balance)| balance.signum() == sign);
            let mut side = Vec::from_iter(parties.map(|(party, it)| (it.unsigned_abs(), party)));
            side.sort();
            side
        };
        let (mut debts, mut claims, mut payments) = (side(-1), side(1), Vec::new());
        while let (Some((debt, from)), Some((claim, to))) = (debts.last_mut(), claims.last_mut()) {
            let amount = u128::min(*debt, *claim);
            payments.push(Self { from: (*from).clone(), to: (*to).clone(), amount });
            (*debt, *claim) = (*debt - amount, *claim - amount);
            debts.pop_if(|(left, _)| *left == 0);
            claims.pop_if(|(left, _)| *left == 0);
        }
        payments
    }
}
