//! Rebates: what readers have signed for, what that is worth, and who pays whom.
//!
//! Receipts are the only state. Every amount is computed from them in whole numbers, and is taken
//! from one party as it is given to another, so the balances always sum to zero.

mod audit;
mod book;
mod export;
mod quota;
mod settle;
mod signer;

#[cfg(test)]
mod tests;

pub use audit::{Evidence, LEAST_MEMBERS, Suspicion, audit};
pub use book::{Book, Totals};
pub use export::{BadExport, Export, Report, Unsigned};
pub use quota::Quota;
pub use settle::{Payment, Settled};
pub use signer::Signer;

pub use crate::wire::{
    Account, BadReceipt, CheckedReceipt, MAX_PRICE, Party, Receipt, Terms, UNDATED,
};

/// The bytes that a provider gives a reader ahead of its receipts.
pub const WINDOW: u64 = 8 << 20;
