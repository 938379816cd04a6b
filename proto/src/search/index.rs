//! EPCOR (Shen, *Utility Based Resource Aware Framework for Information Caching and Sharing*, ch. 4):
//! beacons announce what members hold, and each object is announced only as far as that pays.
//!
//! A node keeps only the nearest holder of each object, and passes on only changes to that, so news
//! of a common object dies within a hop or two. Changes are numbered. A neighbour that sees a gap,
//! or is new, asks for the entries whose last change it has missed.
//!
//! A member with more than its share of the entries has just one, which leads to its [`Summaries`].

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::time::Duration;

use super::guide::BACKLOG_PACE;
use super::summaries::{Lead, MAX_FINGERPRINTS, MAX_SUMMARIES, Summaries};
use super::{Planning, QueryStep, Regions, Scheme, SchemeContext, registrar};
use crate::catalog::Catalog;
use crate::mesh::{Mesh, Notes};
use crate::wire::{
    Course, Goal, IndexNews, IndexWanted, Listed, Listing, Message, RecordBody, Stub,
};
use crate::{Budget, Name, Tag, Time};

pub(super) const MAX_ENTRIES: usize = 65_536;
const PER_RECORD: usize = 80;
const RECORDS_PER_BEACON: usize = 4;
/// What one node sends to announce an object, and later to withdraw it.
const BYTES_TO_ANNOUNCE: f64 = 26.0;
/// What a request costs beyond the object's own bytes.
const BYTES_TO_ASK: f64 = 512.0;
/// A withdrawn entry stays as a tombstone for this long, for neighbours that missed the news.
const TOMBSTONE_LIFETIME: Duration = Duration::from_mins(2);
/// After an entry has found no room, the index is not relied on for this long.
pub(super) const FULL_FOR: Duration = Duration::from_hours(1);
/// Changes are batched for this long per member, so a mesh of any size beacons at the same rate.
const GATHERING_PER_MEMBER: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, PartialEq)]
struct IndexEntry {
    holder: Tag,
    /// The neighbour that announced the entry, or this node.
    via: Tag,
    /// The holder's distance from this node.
    hops: u8,
    state: Listed,
    /// The number of the entry's last change, or 0 if it has never been announced.
    number: u64,
}

impl IndexEntry {
    fn is_live(&self) -> bool {
        matches!(self.state, Listed::At { .. })
    }

    fn goes_further(&self) -> bool {
        matches!(self.state, Listed::At { hops, radius } if hops < radius)
    }
}

pub(crate) struct Index {
    entries: HashMap<Stub, IndexEntry>,
    changes: BTreeMap<u64, Stub>,
    numbered: u64,
    /// The last number that a beacon has carried.
    told: u64,
    /// Tombstones up to this change number are purged at this time.
    next_purge: (u64, Time),
    neighbours: BTreeSet<Tag>,
    full_until: Time,
    /// Set while this node's own objects are left out: its least share of the entries in that time.
    outgrown_share: Option<usize>,
    summaries: Summaries,
    repairs: Budget,
}

fn stub(name: &Name) -> Stub {
    std::array::from_fn(|at| name.0[at])
}

/// What stands in the index for a member's summary.
fn summary_stub(Tag(tag): Tag) -> Stub {
    std::array::from_fn(|at| tag.get(at).copied().unwrap_or(u8::MAX))
}

/// How many objects a member may list. Where all hear each other the ring is cheap, and so the
/// entries may run out.
fn share_of_entries(mesh: &Mesh) -> usize {
    MAX_ENTRIES / 2 / if mesh.horizon() > 1 { mesh.member_count() as usize } else { 1 }
}

pub(super) fn gather_news(now: Time, mesh: &mut Mesh) {
    mesh.beacon_within(now, GATHERING_PER_MEMBER * mesh.member_count());
}

/// The hops within which announcing an object costs less than the requests for it are likely to save.
fn radius(mesh: &Mesh, size: u64, requests: f64) -> u8 {
    let saved = (size as f64 + BYTES_TO_ASK) * requests.max(1.0);
    let pays = |hops: &u8| mesh.members_within(hops - 1) * BYTES_TO_ANNOUNCE <= saved;
    (1..=mesh.max_hops()).take_while(pays).last().unwrap_or(0)
}

impl Index {
    pub(super) fn new() -> Self {
        Self {
            entries: HashMap::new(),
            changes: BTreeMap::new(),
            numbered: 0,
            told: 0,
            next_purge: (0, Time::START),
            neighbours: BTreeSet::new(),
            full_until: Time::START,
            outgrown_share: None,
            summaries: Summaries::new(),
            repairs: Budget::new(200, 1000),
        }
    }

    fn listed_lead(&self, name: &Name) -> Option<Lead> {
        let entry = self.entries.get(&stub(name))?;
        (entry.is_live() && entry.hops > 0).then_some(Lead { via: entry.via, hops: entry.hops })
    }

    /// Leaves this node's objects out, if they would crowd out other members'. The neighbours keep
    /// their entries until they have read its summary.
    fn check_share(&mut self, mesh: &mut Mesh, catalog: &Catalog) {
        let share = share_of_entries(mesh);
        match &mut self.outgrown_share {
            Some(least) => *least = share.min(*least),
            None if catalog.len() > share => {
                self.outgrown_share = Some(share);
                self.entries.retain(|_, entry| entry.holder != mesh.tag());
                self.entries.shrink_to_fit();
                self.changes.retain(|_, stub| self.entries.contains_key(stub));
                // This node's entries have hidden those of other holders, so all are read again.
                for &neighbour in &self.neighbours {
                    if let Some(notes) = mesh.notes_on(neighbour) {
                        (notes.index_seen, notes.index_ahead) = (0, 0..0);
                    }
                }
            }
            None => {}
        }
    }

    /// Makes this node's summary once that is of use, or goes back to listing its objects.
    fn choose_form(&mut self, SchemeContext { now, mesh, catalog, regions }: SchemeContext) {
        self.check_share(mesh, catalog);
        let (Some(share), own) = (self.outgrown_share, mesh.tag()) else { return };
        // The journal does not hold all of a great purge.
        let is_outdated = |len: usize| len > 2 * catalog.len();
        if catalog.len() <= share / 2 {
            self.outgrown_share = None;
            self.withdraw(now, mesh, summary_stub(own), Listed::Dropped);
            for name in catalog.offered() {
                self.review_own(SchemeContext { now, mesh, catalog, regions }, &name);
            }
        } else if self.summaries.len_of(own).map_or(share < MAX_ENTRIES / 2, is_outdated)
            && catalog.len() <= MAX_FINGERPRINTS
        {
            self.summaries.summarise_own(mesh, catalog.offered());
            let radius = mesh.max_hops();
            self.set_own(now, mesh, summary_stub(own), Listed::At { hops: 0, radius });
        }
    }

    fn set_own(&mut self, now: Time, mesh: &mut Mesh, stub: Stub, state: Listed) {
        let own = mesh.tag();
        self.set(now, mesh, stub, IndexEntry { holder: own, via: own, hops: 0, state, number: 0 });
    }

    fn withdraw(&mut self, now: Time, mesh: &mut Mesh, stub: Stub, state: Listed) {
        if let Some(&entry) = self.entries.get(&stub).filter(|entry| entry.is_live()) {
            self.set(now, mesh, stub, IndexEntry { state, ..entry });
        }
    }

    fn set(&mut self, now: Time, mesh: &mut Mesh, stub: Stub, new: IndexEntry) {
        let old = self.entries.get(&stub).copied();
        let is_for_summary = stub == summary_stub(new.holder);
        let limit = MAX_ENTRIES + if is_for_summary { MAX_SUMMARIES } else { 0 };
        if old.is_none() && self.entries.len() >= limit {
            self.full_until = now + FULL_FOR;
            return;
        }
        self.entries.insert(stub, IndexEntry { number: old.map_or(0, |old| old.number), ..new });
        let is_news = old.is_none_or(|old| (old.holder, old.state) != (new.holder, new.state));
        // An entry whose radius ends here matters only to nodes nearer its holder, which have it.
        let travels = new.goes_further() || old.is_some_and(|old| old.goes_further());
        if is_news && (travels || !new.is_live()) {
            self.tell_again(now, mesh, stub);
        }
        if is_for_summary {
            self.follow_summary(now, mesh, new);
        } else if let Some(old) = old.filter(|old| stub == summary_stub(old.holder)) {
            self.summaries.forget(old.holder);
        }
    }

    fn follow_summary(&mut self, now: Time, mesh: &mut Mesh, entry: IndexEntry) {
        let IndexEntry { holder, via, hops, state, .. } = entry;
        let is_new = self.summaries.len_of(holder).is_none();
        match state {
            Listed::Dropped => self.summaries.forget(holder),
            Listed::OutOfReach => self.summaries.lose_sight_of(now, holder),
            _ if !self.summaries.reach(now, mesh, holder, Lead { via, hops }) => {
                self.full_until = now + FULL_FOR
            }
            Listed::At { .. } if is_new => mesh.beacon_within(now, BACKLOG_PACE),
            Listed::At { .. } => {}
        }
    }

    fn tell_again(&mut self, now: Time, mesh: &mut Mesh, stub: Stub) {
        if let Some(entry) = self.entries.get_mut(&stub).filter(|entry| entry.number <= self.told) {
            self.numbered += 1;
            self.changes.remove(&std::mem::replace(&mut entry.number, self.numbered));
            self.changes.insert(self.numbered, stub);
            gather_news(now, mesh);
        }
    }

    fn take_news(&mut self, now: Time, mesh: &mut Mesh, sender: Tag, news: &IndexNews) {
        let Some(notes) = mesh.notes_on(sender) else { return };
        let (has_gap, is_unseen) = (news.after > notes.index_seen, news.to > notes.index_seen);
        let ahead = &mut notes.index_ahead;
        let is_new = is_unseen && (!has_gap || news.to > ahead.end);
        if !has_gap {
            notes.index_seen = notes.index_seen.max(news.to);
        } else if is_new {
            *ahead = if news.after == ahead.end { ahead.start } else { news.after }..news.to;
        }
        if notes.index_seen >= ahead.start {
            notes.index_seen = notes.index_seen.max(ahead.end);
        }
        let after = notes.index_seen;
        let to = if ahead.start > after { ahead.start } else { news.told };
        notes.has_caught_up |= after >= news.told;
        if is_unseen && after < news.told && (!has_gap || news.to == news.told) {
            mesh.send_to(sender, &IndexWanted { after, to }.to_record());
        }
        self.neighbours.insert(sender);
        for &listing in news.listings.iter().filter(|_| is_new) {
            self.take_listing(now, mesh, sender, listing);
        }
    }

    fn take_listing(&mut self, now: Time, mesh: &mut Mesh, via: Tag, listing: Listing) {
        let (Listing { stub, holder, state }, max_hops) = (listing, mesh.max_hops());
        let known = self.entries.get(&stub).copied();
        // This node had a summary before it last started.
        if stub == summary_stub(mesh.tag()) && self.outgrown_share.is_none() {
            if matches!(state, Listed::At { .. }) {
                self.set_own(now, mesh, stub, Listed::Dropped);
                self.tell_again(now, mesh, stub);
            }
            return;
        }
        let their_hops = match state {
            Listed::At { hops, radius } if holder != mesh.tag() && hops < radius.min(max_hops) => {
                let (hops, radius) = (hops + 1, radius.min(max_hops));
                let is_better = |known: IndexEntry| match known.state {
                    Listed::At { .. } if known.via == via => true,
                    Listed::At { .. } => {
                        let penalty =
                            |via| 2 * u8::from(known.hops > 0 && !mesh.is_well_linked(via));
                        hops + penalty(via) < known.hops + penalty(known.via)
                    }
                    // One entry stands for a whole cache, so any detour is worth the echoes.
                    Listed::OutOfReach if stub == summary_stub(holder) => true,
                    // A longer way to the same holder is this node's old announcement, echoed.
                    _ => {
                        known.holder != holder
                            || hops <= known.hops + u8::from(known.state == Listed::OutOfReach)
                    }
                };
                if known.is_none_or(is_better) {
                    let state = Listed::At { hops, radius };
                    let entry = IndexEntry { holder, via, hops, state, number: 0 };
                    return self.set(now, mesh, stub, entry);
                }
                hops - 1
            }
            Listed::At { hops, .. } => hops,
            Listed::Dropped | Listed::OutOfReach => u8::MAX,
        };
        match known.filter(IndexEntry::is_live) {
            Some(known) if known.via == via => {
                let state = if state == Listed::Dropped { state } else { Listed::OutOfReach };
                self.set(now, mesh, stub, IndexEntry { state, ..known });
            }
            // The same withdrawal is on its way here by the entry's own route.
            Some(known) if state == Listed::Dropped && known.holder == holder && known.hops > 0 => {
            }
            Some(known) if known.goes_further() && their_hops > known.hops + 1 => {
                self.tell_again(now, mesh, stub)
            }
            _ => {}
        }
    }

    fn take_wanted(&mut self, now: Time, mesh: &mut Mesh, sender: Tag, wanted: &IndexWanted) {
        let (after, last) = (wanted.after, wanted.to.min(self.told));
        if after < last && self.repairs.try_spend(now) {
            mesh.send_to(sender, &self.news(after, last).to_record());
        }
    }

    /// As many of the changes between these numbers as fit into a datagram.
    fn news(&self, after: u64, last: u64) -> IndexNews {
        let mut changes =
            self.changes.range(after..=last).skip_while(|(number, _)| **number == after);
        let listing = |(_, &stub): (_, &Stub)| {
            self.entries.get(&stub).map(|it| Listing { stub, holder: it.holder, state: it.state })
        };
        let listings = changes.by_ref().take(PER_RECORD).filter_map(listing).collect();
        let to = changes.next().map_or(last, |(number, _)| number - 1);
        IndexNews { after, to, told: self.told.max(to), listings }
    }

    fn tidy(&mut self, now: Time, mesh: &mut Mesh) {
        let gone =
            Vec::from_iter(self.neighbours.extract_if(.., |&tag| mesh.address_of(tag).is_none()));
        // A summary that has been read replaces its member's entries.
        let read = self.summaries.take_newly_read();
        if !gone.is_empty() || !read.is_empty() {
            let is_due = |(stub, entry): &(&Stub, &IndexEntry)| {
                gone.contains(&entry.via)
                    || (read.contains(&entry.holder) && **stub != summary_stub(entry.holder))
            };
            for stub in BTreeSet::from_iter(self.entries.iter().filter(is_due).map(|it| *it.0)) {
                self.withdraw(now, mesh, stub, Listed::OutOfReach);
            }
        }
        if now >= self.next_purge.1 {
            let next = (self.told, now + TOMBSTONE_LIFETIME);
            let (last, _) = std::mem::replace(&mut self.next_purge, next);
            self.entries.retain(|_, entry| entry.is_live() || entry.number > last);
            self.changes.retain(|_, stub| self.entries.contains_key(stub));
        }
    }
}

impl Scheme for Index {
    fn plan(&self, planning: &Planning) -> (Vec<QueryStep>, bool) {
        let &Planning { name, mesh, catalog, hop_time, may_conclude, .. } = planning;
        // The object's size is not known, so it is taken to be like those that are held. A summary
        // has objects of every size.
        let is_announced = 2 * self.summaries.count() > mesh.member_count() as usize
            || radius(mesh, catalog.usual_size(), catalog.requests_for(name)) >= mesh.horizon();
        // A false fingerprint cannot be struck out, and may hide a farther holder.
        let is_conclusive = may_conclude && is_announced && self.summaries.lead_to(name).is_none();
        let holder =
            self.way_to(name).map(|(_, hops)| QueryStep::guided(Goal::Holder, hops, hop_time));
        let registrar = is_conclusive.then(|| self.registration(mesh, name, hop_time)).flatten();
        let steps = Vec::from_iter(holder.into_iter().chain(registrar));
        // Asking the neighbours costs one frame, finds further sources, and tells them of the demand.
        let nearby = (!steps.is_empty())
            .then(|| QueryStep::new(Course::Flood { hops: 1, insist: false }, Duration::ZERO));
        let steps = nearby.into_iter().chain(steps);
        (steps.map(|step| QueryStep { claims: false, ..step }).collect(), is_conclusive)
    }

    fn follows_holdings(&self) -> bool {
        true
    }

    fn review_own(&mut self, context: SchemeContext, name: &Name) {
        let SchemeContext { now, mesh, catalog, .. } = context;
        let (own, stub) = (mesh.tag(), stub(name));
        self.check_share(mesh, catalog);
        match catalog.offered_size(name) {
            size if self.outgrown_share.is_some() => {
                self.summaries.note_own(now, mesh, name, size.is_some())
            }
            Some(size) => {
                let radius = radius(mesh, size, catalog.requests_for(name));
                self.set_own(now, mesh, stub, Listed::At { hops: 0, radius });
            }
            None if self.entries.get(&stub).is_some_and(|entry| entry.holder == own) => {
                self.withdraw(now, mesh, stub, Listed::Dropped)
            }
            None => {}
        }
    }

    fn advert(&mut self, context: SchemeContext) -> (Vec<Vec<u8>>, bool) {
        let SchemeContext { now, mesh, catalog, regions } = context;
        self.choose_form(SchemeContext { now, mesh, catalog, regions });
        self.tidy(now, mesh);
        let mut records = Vec::new();
        while records.is_empty()
            || (self.told < self.numbered && records.len() < RECORDS_PER_BEACON)
        {
            let news = self.news(self.told, self.numbered);
            self.told = news.to;
            records.push(news.to_record());
        }
        let (of_summaries, is_busy) = self.summaries.advert(now, mesh);
        records.extend(of_summaries);
        (records, is_busy || self.told < self.numbered)
    }

    fn take_message(&mut self, now: Time, mesh: &mut Mesh, sender: Tag, message: &Message) {
        match message {
            Message::IndexNews(news) => self.take_news(now, mesh, sender, news),
            Message::IndexWanted(wanted) => self.take_wanted(now, mesh, sender, wanted),
            Message::SummaryNews(news) => self.summaries.take_news(now, mesh, sender, news),
            Message::SummaryWanted(wanted) => self.summaries.take_wanted(now, mesh, sender, wanted),
            Message::SummaryPage(page) => self.summaries.take_page(now, mesh, sender, page),
            _ => {}
        }
    }

    fn is_ready(&self, now: Time, _: &Regions) -> bool {
        now >= self.full_until
            && self.summaries.all_fit(now)
            && (self.outgrown_share.is_none() || self.summaries.has_own())
            && self.changes.range(self.told + 1..).nth(PER_RECORD * RECORDS_PER_BEACON).is_none()
    }

    fn has_caught_up(&self, neighbour: &Notes) -> bool {
        neighbour.has_caught_up
    }

    fn has_read_summaries(&self) -> bool {
        self.summaries.are_whole()
    }

    fn uses_summaries(&self) -> bool {
        self.summaries.count() > 0
    }

    fn way_to(&self, name: &Name) -> Option<(Tag, u8)> {
        let leads = self.listed_lead(name).into_iter().chain(self.summaries.lead_to(name));
        leads.min_by_key(|lead| lead.hops).map(|lead| (lead.via, lead.hops))
    }

    fn found_nothing(&mut self, now: Time, mesh: &mut Mesh, name: &Name) {
        if self.listed_lead(name).is_some() && self.summaries.lead_to(name).is_none() {
            self.withdraw(now, mesh, stub(name), Listed::Dropped);
        }
    }

    fn registration(&self, mesh: &Mesh, name: &Name, hop_time: Duration) -> Option<QueryStep> {
        let node = registrar::of(name, mesh);
        let hops = mesh.hops_to(node).unwrap_or(0);
        Some(QueryStep::guided(Goal::Registrar { node, not: None }, hops, hop_time))
    }

    fn len(&self, _: &Regions) -> usize {
        self.entries.len().max(self.changes.len()) + self.summaries.len()
    }
}
