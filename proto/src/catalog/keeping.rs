//! Which member keeps an object for the mesh: primary copies, and their passing from node to node.

use std::collections::BTreeMap;

use super::{Catalog, CatalogEntry, Item};
use crate::object::Version;
use crate::wire::{MoveOffer, Offer, Query, Room};
use crate::{Name, ObjectKey, Role, Tag, Time};

/// Objects that may wait at once to be moved.
const MAX_LEAVING: usize = 32;
/// A reader takes a primary copy over if it is this many times less of a burden there. Without a
/// margin the role would go to and fro with the noise in the estimates.
const CLEARLY_LIGHTER: f64 = 2.0;

/// What a search has shown of the primary copy of an object that this node is about to read.
pub(crate) enum Keeper {
    Nobody,
    Member { route: Vec<Tag>, burden: f32 },
}

/// An evicted primary copy, which another member should keep.
pub(crate) struct Farewell {
    /// If its bid is above zero, the copy stays until [`Catalog::dismiss`].
    pub move_offer: MoveOffer,
    /// A neighbour that is likely to have a copy already.
    pub heir: Option<Tag>,
}

/// Where the last copies that make way for a newcomer can go.
#[derive(Clone, Copy)]
pub(crate) struct Outlet {
    /// The lowest price that a neighbour asks for its room, if any accepts move offers.
    pub cheapest: Option<f64>,
    /// The price to count on when choosing what must go.
    pub reliable: Option<f64>,
}

pub(crate) enum Welcome {
    /// This node has a copy, which is now the primary one.
    Held,
    Wanted,
    Unwanted,
}

/// Roles.
impl Catalog {
    /// The offer for a query, and the burden if the copy is primary. `asker` is set for a neighbour.
    pub(crate) fn offer(
        &mut self,
        now: Time,
        query: &Query,
        asker: Option<Tag>,
    ) -> Option<(Offer, Option<f32>)> {
        if let Some(base) = self.base_in(query.name) {
            self.note_upgrade(query.name);
            let (offer, _) = self.offer(now, &Query { name: base, ..*query }, None)?;
            return Some((Offer { primary_among: None, ..offer }, None));
        }
        let entry = self.entry_mut(&query.name)?;
        let holding = entry.holding.as_ref()?;
        let suits = query.version.is_none_or(|wanted| wanted == holding.version)
            && holding.part.as_ref().is_none_or(|chunks| chunks.contains(query.chunk));
        let offer = suits.then(|| Offer {
            version: holding.version,
            usable: query.version.is_some() || now < holding.fresh_until,
            whole: holding.part.is_none(),
            primary_among: (entry.role == Role::Primary).then_some(entry.partition),
        })?;
        entry.heir = asker.or(entry.heir);
        // Its demand has grown, so it may be worth announcing farther.
        self.note_in_journal(query.name);
        Some((offer, offer.primary_among.and_then(|_| self.burden(&query.name, 0))))
    }

    fn burden(&self, name: &Name, needed: u64) -> Option<f32> {
        Some(self.policy.market()?.burden(name, needed, &outlook!(self)) as f32)
    }

    pub(crate) fn note_keeper(&mut self, name: Name, keeper: Keeper) {
        if self.policy.market().is_none() {
            return;
        }
        let answered_late = matches!(keeper, Keeper::Member { .. });
        if matches!(self.keepers.put(name, keeper), Some(Keeper::Nobody)) && answered_late {
            self.demote(name, None);
        }
    }

    /// The role of a copy that comes from a member.
    pub(super) fn role_from_peer(&self, name: &Name, size: u64) -> Role {
        let takes_over = self.keepers.peek(name).is_some_and(|keeper| match keeper {
            Keeper::Nobody => true,
            Keeper::Member { burden, .. } => self
                .burden(name, self.shortfall(name, size))
                .is_some_and(|own| f64::from(own) * CLEARLY_LIGHTER < f64::from(*burden)),
        });
        let is_communal = self.provenances.peek(name).is_some_and(|it| it.for_the_community);
        match takes_over {
            true => Role::Primary,
            false if is_communal => Role::Communal,
            false => Role::Secondary,
        }
    }

    /// Returns the route to the former keeper, once the copy that took over its role is whole.
    pub(crate) fn relieved_keeper(&mut self, name: &Name) -> Option<Vec<Tag>> {
        let Keeper::Member { route, .. } = self.keepers.peek(name)? else { return None };
        let route = route.clone();
        self.entry_mut(name).filter(|entry| entry.is_whole_primary())?.heir = sole(&route);
        self.keepers.pop(name);
        Some(route)
    }

    /// Makes a copy secondary, because the member at the end of `route` keeps the object.
    pub(crate) fn demote(&mut self, name: Name, route: Option<&[Tag]>) {
        let keeper = route.and_then(<[Tag]>::last);
        let is_communal = keeper.is_some_and(|keeper| self.is_stranger(keeper))
            && self.circle.may_keep_for_all(&name);
        let role = if is_communal { Role::Communal } else { Role::Secondary };
        if let Some(entry) = self.entry_mut(&name) {
            (entry.role, entry.heir) = (role, route.and_then(sole));
            self.changed(name);
        }
    }

    /// The next primary copy that became so in a much smaller partition, with that
    /// partition's size. Looks only while space is short, and tags the copy with today's size.
    pub(crate) fn next_to_recheck(&mut self) -> Option<(Name, Version, u32)> {
        const LOOK_AT: usize = 1024;
        let (members, count) = (self.members, self.len());
        let found = (0..if self.contended { LOOK_AT.min(count) } else { 0 }).find_map(|_| {
            self.recheck_cursor = (self.recheck_cursor + 1) % count;
            let (name, entry) = self.entry_at(self.recheck_cursor)?;
            let version = entry.holding.as_ref()?.version;
            (entry.role == Role::Primary && u64::from(members) * 2 > u64::from(entry.partition) * 3)
                .then_some((name, version, entry.partition))
        })?;
        self.entry_mut(&found.0)?.partition = members;
        self.changed(found.0);
        Some(found)
    }
}

/// Giving last copies away.
impl Catalog {
    /// Evicts an object. Returns it if it is to be deleted at once.
    pub(super) fn see_off(&mut self, name: Name, outlet: Option<f64>) -> Option<ObjectKey> {
        self.unshelve(&name);
        let Some(mut farewell) = self.farewell(name) else { return self.remove(&name) };
        let size = farewell.move_offer.size;
        let waits = outlet.is_some_and(|price| price < f64::from(farewell.move_offer.bid))
            && size <= movable_bytes(self.overdraft, &self.leaving);
        if !waits {
            farewell.move_offer.bid = 0.0;
            self.farewells.extend(farewell.heir.is_some().then_some(farewell));
            return self.remove(&name);
        }
        self.farewells.push(farewell);
        self.leaving.insert(name, size);
        self.used -= size;
        self.policy.remove(&name);
        None
    }

    fn farewell(&self, name: Name) -> Option<Farewell> {
        let entry = self.entries.get(&name).filter(|entry| entry.is_whole_primary())?;
        let move_offer =
            self.move_offer(name, entry.holding.as_ref()?.version, entry.size, false)?;
        Some(Farewell { move_offer, heir: entry.heir })
    }

    /// `None` under a policy that moves nothing.
    pub(crate) fn move_offer(
        &self,
        name: Name,
        version: Version,
        size: u64,
        is_download: bool,
    ) -> Option<MoveOffer> {
        let bid = self.policy.market()?.bid(&name, is_download, &outlook!(self)) as f32;
        Some(MoveOffer { name, version, size, bid, demand: self.demand.report(&name) })
    }

    pub(crate) fn take_farewells(&mut self) -> Vec<Farewell> {
        std::mem::take(&mut self.farewells)
    }

    /// Whether an object still waits for a member to keep it.
    pub(crate) fn is_leaving(&self, name: &Name) -> bool {
        self.leaving.contains_key(name)
            && self.entries.get(name).is_some_and(CatalogEntry::is_whole_primary)
    }

    /// Ends an object's wait to be moved. Returns its key if the driver is to delete it.
    pub(crate) fn dismiss(&mut self, name: &Name) -> Option<ObjectKey> {
        self.used += self.leaving.remove(name)?;
        // The object may have been pinned meanwhile.
        self.key_of(name).filter(|key| !self.is_pinned(key))?;
        self.remove(name)
    }
}

/// Accepting last copies from other members.
impl Catalog {
    pub(crate) fn room(&self) -> Option<Room> {
        let price = self.policy.market()?.price(1, None, &outlook!(self)).unwrap_or(f64::INFINITY);
        Some(Room { free: self.capacity.saturating_sub(self.used), price: price as f32 })
    }

    pub(crate) fn consider(&mut self, move_offer: &MoveOffer) -> Welcome {
        if self.rely_on_own_copy(move_offer) {
            Welcome::Held
        } else if self.entry(&move_offer.name).is_none() && self.would_take(move_offer) {
            Welcome::Wanted
        } else {
            Welcome::Unwanted
        }
    }

    /// Makes a whole copy of the offered bytes the primary one, if there is one here.
    pub(crate) fn rely_on_own_copy(
        &mut self,
        &MoveOffer { name, version, .. }: &MoveOffer,
    ) -> bool {
        let (is_whole, members) = (self.has_whole(&name), self.members);
        let is_same = |entry: &&mut CatalogEntry| {
            entry.holding.as_ref().is_some_and(|it| it.version == version)
        };
        let Some(entry) = self.entry_mut(&name).filter(|entry| is_whole && is_same(entry)) else {
            return false;
        };
        (entry.role, entry.partition, entry.heir) = (Role::Primary, members, None);
        self.changed(name);
        true
    }

    /// Whether the offered bytes are worth more than those that they would displace.
    pub(super) fn would_take(&mut self, offer: &MoveOffer) -> bool {
        let &MoveOffer { name, size, bid, .. } = offer;
        let needed = self.excess(self.used, size);
        let market = self.policy.market().filter(|_| bid > 0.0 && size <= self.capacity);
        let price = market.and_then(|market| market.price(needed, Some(name), &outlook!(self)));
        if !price.is_some_and(|price| price < f64::from(bid)) {
            return false;
        }
        self.demand.take_report(name, &offer.demand);
        self.tune_if_due();
        self.keepers.pop(&name);
        let item = Item::newcomer(name, size, self.demand.popularity(&name), Role::Primary);
        self.policy.victims(&item, needed, &outlook!(self)).is_some()
    }

    pub(crate) fn keeps(&self, name: &Name) -> bool {
        self.entry(name).is_some_and(|entry| entry.is_whole_primary())
    }
}

impl CatalogEntry {
    pub(super) fn is_whole_primary(&self) -> bool {
        self.role == Role::Primary
            && self.holding.as_ref().is_some_and(|holding| holding.part.is_none())
    }
}

pub(super) fn movable_bytes(overdraft: u64, leaving: &BTreeMap<Name, u64>) -> u64 {
    if leaving.len() < MAX_LEAVING { overdraft.saturating_sub(leaving.values().sum()) } else { 0 }
}

/// The neighbour at the end of a route of one hop.
pub(crate) fn sole(route: &[Tag]) -> Option<Tag> {
    if let [neighbour] = route { Some(*neighbour) } else { None }
}
