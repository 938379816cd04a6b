//! A reader's signed running total, and its worth.

use serde::{Deserialize, Serialize};

use crate::security::Statement;
use crate::{Identity, MAX_HOPS, MAX_NODE_NAME, NodeId, Signed, codec};

/// With these bounds no amount needs more than 50 bits.
pub const MAX_PRICE: u64 = 1_000_000_000;
const MAX_BYTES: u64 = 1_000_000 * GB;
const GB: u64 = 1_000_000_000;
const MILLION: u64 = 1_000_000;
/// The period of a reader that has never known the date.
pub const UNDATED: &str = "0000-00";

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Terms {
    /// Units for a GB over the uplink.
    pub price: u64,
    /// The rebate as a share of the price, and the relays' share of the rebate, in millionths.
    pub beta: u32,
    pub relay_share: u32,
    /// Who pays, if not the reader.
    pub sponsor: Option<String>,
}

impl Terms {
    pub fn new(price: u64, beta: f64, relay_share: f64, sponsor: Option<String>) -> Self {
        let [beta, relay_share] =
            [beta, relay_share].map(|share| (share * MILLION as f64).round() as u32);
        Self { price, beta, relay_share, sponsor }
    }

    /// The terms for bytes that no client has asked for. They cost nothing, and such a receipt only
    /// tells the provider that they have come. No real sponsor has an empty name.
    pub const UNASKED: Self =
        Self { price: 0, beta: 0, relay_share: 0, sponsor: Some(String::new()) };

    fn worth(&self, bytes: u64, millionths: u64) -> u64 {
        (u128::from(bytes) * u128::from(self.price) * u128::from(millionths)
            / u128::from(GB * MILLION)) as u64
    }

    pub fn uplink_price(&self, bytes: u64) -> u64 {
        self.worth(bytes, MILLION)
    }

    pub fn rebate(&self, bytes: u64) -> u64 {
        self.worth(bytes, self.beta.into())
    }
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Party {
    Member(NodeId),
    Sponsor(String),
}

/// What one running total is kept for. It names no object.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Account {
    pub reader: NodeId,
    /// Drawn when the reader's ledger is made, so a reader that loses its ledger starts new totals.
    pub ledger: [u8; 8],
    /// The month, as `2026-01`, by the reader's clock.
    pub period: String,
    pub provider: NodeId,
    /// The relays, the one nearest the reader first.
    pub relays: Vec<NodeId>,
    pub terms: Terms,
}

impl Account {
    pub fn id(&self) -> [u8; 16] {
        codec::prefix(&blake3::derive_key("coopcache 1 account", &codec::encode(self)))
    }

    pub fn payer(&self) -> Party {
        self.terms.sponsor.clone().map_or(Party::Member(self.reader), Party::Sponsor)
    }

    /// How many months this period lies before `period`, or below zero after it.
    pub fn months_before(&self, period: &str) -> i32 {
        let months = |period: &str| {
            let (year, month) = period.split_once('-')?;
            Some(year.parse::<i32>().ok()? * 12 + month.parse::<i32>().ok()?)
        };
        months(period).unwrap_or(0) - months(&self.period).unwrap_or(0)
    }

    /// The relays in order, and then the provider.
    pub fn payees(&self) -> impl Iterator<Item = NodeId> {
        self.relays.iter().copied().chain([self.provider])
    }

    /// The rebate for a total of `bytes`, by payee. The provider has what rounding leaves over.
    pub fn shares(&self, bytes: u64) -> impl Iterator<Item = (NodeId, u64)> {
        let (rebate, relays) = (self.terms.rebate(bytes), self.relays.len() as u64);
        let for_relays =
            (u128::from(rebate) * u128::from(self.terms.relay_share) / u128::from(MILLION)) as u64;
        let each = for_relays.checked_div(relays).unwrap_or(0);
        let to_relays = self.relays.iter().map(move |&relay| (relay, each));
        to_relays.chain([(self.provider, rebate - each * relays)])
    }

    fn is_sound(&self) -> bool {
        let Terms { price, beta, relay_share, sponsor } = &self.terms;
        let fits =
            |(at, byte): (usize, u8)| if at == 4 { byte == b'-' } else { byte.is_ascii_digit() };
        let is_month =
            self.period.len() == UNDATED.len() && self.period.bytes().enumerate().all(fits);
        let parties: std::collections::BTreeSet<_> = self.payees().chain([self.reader]).collect();
        is_month
            && self.relays.len() < MAX_HOPS.into()
            && parties.len() == self.relays.len() + 2
            && *price <= MAX_PRICE
            && u64::from(*beta.max(relay_share)) <= MILLION
            && sponsor.as_ref().is_none_or(|name| name.len() <= MAX_NODE_NAME)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Receipt {
    pub account: Account,
    /// Counts the receipts of this account.
    pub sequence: u64,
    /// All the bytes that the reader has verified on this account so far.
    pub bytes: u64,
}

impl Statement for Receipt {
    const DOMAIN: &'static str = "coopcache 1 receipt";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadReceipt {
    #[error("it is not signed by the reader that it names")]
    Forged,
    #[error("its parties, prices or totals are impossible")]
    Unsound,
}

/// A receipt that has been checked, with the bytes that were signed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct CheckedReceipt {
    pub(crate) signed: Signed<Receipt>,
    pub(crate) receipt: Receipt,
}

impl CheckedReceipt {
    /// The limit leaves room for future fields, but not for filling a disk.
    const MAX_ENCODED: usize = 1024;

    pub fn check(signed: Signed<Receipt>) -> Result<Self, BadReceipt> {
        if signed.is_authentic() { Self::stored(signed) } else { Err(BadReceipt::Forged) }
    }

    /// Takes a receipt from this node's own disk, whose signature was checked when it came.
    pub fn stored(signed: Signed<Receipt>) -> Result<Self, BadReceipt> {
        let receipt = signed.unverified().map_err(|_| BadReceipt::Unsound)?;
        if signed.signer() != receipt.account.reader {
            return Err(BadReceipt::Forged);
        }
        let is_sound = receipt.account.is_sound()
            && receipt.bytes <= MAX_BYTES
            && codec::encode(&signed).len() <= Self::MAX_ENCODED;
        if is_sound { Ok(Self { signed, receipt }) } else { Err(BadReceipt::Unsound) }
    }

    pub(crate) fn sign(identity: &Identity, receipt: Receipt) -> Result<Self, BadReceipt> {
        Self::stored(identity.sign(&receipt))
    }

    pub fn signed(&self) -> &Signed<Receipt> {
        &self.signed
    }

    pub fn receipt(&self) -> &Receipt {
        &self.receipt
    }
}
