//! Objects that the mesh keeps in parts: how much of a download stays here, and taking parts of
//! the neighbours' downloads.

use super::{Catalog, Holding, Item, Outlet};
use crate::object::CHUNK_SIZE;
use crate::wire::{LaterPart, Lot, PartOffer, Query};
use crate::{Name, ObjectKey, Role};

/// A full cache gives up this share of itself for one part, so that only its least valuable objects go.
const LOTS: u64 = 16;
/// A download's start is weighed in this many lengths.
const LENGTHS_TRIED: u64 = 8;

/// A download that is about to begin, or to go on from a part that is held.
#[derive(Clone, Copy, Debug)]
pub struct Intake {
    pub key: ObjectKey,
    /// `Primary` if the bytes come from the origin.
    pub role: Role,
    /// What all of the object would take.
    pub size: u64,
    /// Whether neighbours could keep what this node does not.
    pub may_hand_on: bool,
}

impl Catalog {
    /// How many bytes from the start of a download to keep. `there` is the neighbours' price for it.
    pub(crate) fn share_to_keep(&self, intake: &Intake, outlet: Outlet, there: Option<f64>) -> u64 {
        let (name, size) = (self.name(&intake.key), intake.size);
        let Some(market) = self.policy.market().filter(|_| !self.is_pinned(&intake.key)) else {
            return size;
        };
        let role = match intake.role {
            Role::Primary => Role::Primary,
            _ => self.role_from_peer(&name, size),
        };
        let is_worth_keeping = |&bytes: &u64| {
            let needed = self.shortfall(&name, bytes);
            let newcomer = Item::newcomer(name, bytes, 0.0, role);
            needed == 0
                || market.prefers_here(&newcomer, needed, there, &outlook!(self, outlet.reliable))
        };
        // A start is of use only if the rest has a home too.
        let step = size.min(self.capacity) / LENGTHS_TRIED;
        let starts = (1..=LENGTHS_TRIED).rev().map(|steps| steps * step / CHUNK_SIZE * CHUNK_SIZE);
        let starts = starts.filter(|&bytes| {
            there.is_some()
                && self.entry(&name).is_none()
                && (self.lot_size()..size).contains(&bytes)
        });
        std::iter::once(size).chain(starts).find(is_worth_keeping).unwrap_or(0)
    }

    fn lot_size(&self) -> u64 {
        (self.capacity / LOTS).max(CHUNK_SIZE)
    }

    pub(crate) fn lot(&self) -> Option<Lot> {
        let bytes = self.lot_size();
        let needed = self.excess(self.used, bytes);
        let price = self.policy.market()?.price(needed, None, &outlook!(self));
        let price = price.map_or(f64::INFINITY, |price| price * needed as f64 / bytes as f64);
        Some(Lot { bytes, price: price as f32 })
    }

    /// Another part of the same bytes may be here already, but no other version.
    pub(crate) fn would_take_part(&mut self, PartOffer { terms, chunks }: &PartOffer) -> bool {
        let is_of_these_bytes = |it: &Holding| it.version == terms.version && it.part.is_some();
        let entry = self.entry(&terms.name);
        entry.is_none_or(|entry| entry.holding.as_ref().is_some_and(is_of_these_bytes))
            && !chunks.is_empty()
            && self.would_take(terms)
    }

    pub(crate) fn has_chunk(&self, name: &Name, chunk: u32) -> bool {
        let entry = self.entry(name);
        let holding = entry.as_ref().and_then(|entry| entry.holding.as_ref());
        holding.is_some_and(|it| it.part.as_ref().is_none_or(|part| part.contains(chunk)))
    }

    /// What a member that is about to go to the origin should know of a part that is held.
    pub(crate) fn later_part(&self, query: &Query) -> Option<LaterPart> {
        let holding = self.entries.get(&query.name)?.holding.as_ref()?;
        let chunk = holding.part.as_ref()?.next_present(query.chunk)?;
        let suits = query.version.is_none_or(|wanted| wanted == holding.version);
        suits.then_some(LaterPart { search: query.search, version: holding.version, chunk })
    }
}
