//! The holdings of members that have too many objects for the index.
//!
//! The index has one entry for such a member, which gives the way there. Each node reads the
//! member's [`Summary`] from the next hop on that way, and beacons pass its changes on. So an object
//! takes four bytes at each node, and a link that breaks changes one entry.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use super::guide::BACKLOG_PACE;
use super::index::{FULL_FOR, gather_news};
use super::summary::{Summary, fingerprint};
use crate::mesh::Mesh;
use crate::wire::{
    RecordBody, SummaryChanges, SummaryNews, SummaryPage, SummaryPart, SummaryWanted,
};
use crate::{Budget, Name, Tag, Time};

pub(super) const MAX_SUMMARIES: usize = 1024;
pub(super) const MAX_FINGERPRINTS: usize = 1 << 21;
/// So many fingerprints fit into a datagram.
const PER_RECORD: usize = 256;
/// What comes before a member's changes in a record, as a number of fingerprints.
const HEADING: usize = 5;
const RECORDS_PER_BEACON: usize = 4;
/// Each beacon has the last number of so many summaries, in turn, which shows up a lost change.
const REMINDERS_PER_BEACON: usize = 2;
const REQUESTS_PER_BEACON: usize = 8;
/// A request that has no reply in this time is taken as lost.
const PATIENCE: Duration = Duration::from_millis(200);
/// Lost requests are repeated with the beacons, which stay frequent this long after a page has come.
const BUSY_FOR: Duration = Duration::from_secs(5);
/// The summary of a member that is out of reach is kept this long, for its return.
const KEPT_FOR: Duration = Duration::from_hours(1);

/// The way to a member.
#[derive(Clone, Copy)]
pub(super) struct Lead {
    pub via: Tag,
    pub hops: u8,
}

#[derive(Clone, Copy, PartialEq)]
enum Lack {
    Nothing,
    Changes,
    /// All from this fingerprint on.
    Pages(u32),
}

struct Member {
    summary: Summary,
    /// The way there, or when that was lost.
    lead: Result<Lead, Time>,
    lack: Lack,
    /// When a request may next be sent.
    may_ask: Time,
    /// The last change that a beacon has carried, or `None` if none has told of this edition.
    told: Option<u64>,
    is_newly_read: bool,
}

impl Member {
    fn new(summary: Summary, lead: Result<Lead, Time>, lack: Lack) -> Self {
        Self { summary, lead, lack, may_ask: Time::START, told: None, is_newly_read: false }
    }

    fn is_put_off(&self, now: Time) -> bool {
        self.may_ask > now + PATIENCE
    }

    fn is_whole(&self) -> bool {
        !matches!(self.lack, Lack::Pages(_))
    }

    fn is_read_from(&self, neighbour: Tag) -> bool {
        self.lead.is_ok_and(|lead| lead.via == neighbour)
    }

    /// Asks the next hop for what is lacking, unless a request is on its way.
    fn ask(&mut self, now: Time, mesh: &mut Mesh, holder: Tag) {
        let Summary { edition, latest, .. } = self.summary;
        let part = match self.lack {
            Lack::Nothing => return,
            Lack::Changes => SummaryPart::Changes { edition, after: latest },
            Lack::Pages(first) => SummaryPart::Page { first },
        };
        if let Some(lead) = self.lead.ok().filter(|_| now >= self.may_ask) {
            self.may_ask = now + PATIENCE;
            mesh.send_to(lead.via, &SummaryWanted { holder, part }.to_record());
        }
    }

    /// The changes after a number. If those are not known, the last number alone.
    fn changes(&self, holder: Tag, after: Option<u64>) -> SummaryChanges {
        let Summary { edition, latest, .. } = self.summary;
        let known = after.and_then(|it| Some((it, self.summary.changes_after(it, PER_RECORD)?)));
        let (after, changes) = known.unwrap_or((latest, Vec::new()));
        SummaryChanges { holder, edition, after, changes }
    }
}

pub(super) struct Summaries {
    /// This node is among them, once it has a summary of its own.
    members: BTreeMap<Tag, Member>,
    /// The place in `members` at which the next beacon begins.
    turn: usize,
    busy_until: Time,
    replies: Budget,
}

impl Summaries {
    pub(super) fn new() -> Self {
        let replies = Budget::new(200, 200);
        Self { members: BTreeMap::new(), turn: 0, busy_until: Time::START, replies }
    }

    fn within_reach(&self) -> impl Iterator<Item = (&Member, Lead)> {
        self.members.values().filter_map(|member| Some((member, member.lead.ok()?)))
    }

    pub(super) fn count(&self) -> usize {
        self.within_reach().count()
    }

    /// One that finds no room here does not reach the nodes behind this one either.
    pub(super) fn all_fit(&self, now: Time) -> bool {
        !self.within_reach().any(|(member, _)| member.is_put_off(now))
    }

    /// The members whose summaries have been read to the end since the last call.
    pub(super) fn take_newly_read(&mut self) -> BTreeSet<Tag> {
        let all = self.members.iter_mut();
        all.filter_map(|(&tag, it)| std::mem::take(&mut it.is_newly_read).then_some(tag)).collect()
    }

    pub(super) fn has_own(&self) -> bool {
        self.within_reach().any(|(_, lead)| lead.hops == 0)
    }

    pub(super) fn are_whole(&self) -> bool {
        self.within_reach().all(|(member, _)| member.is_whole())
    }

    /// The number of fingerprints.
    pub(super) fn len(&self) -> usize {
        self.members.values().map(|member| member.summary.len()).sum()
    }

    pub(super) fn len_of(&self, holder: Tag) -> Option<usize> {
        self.members.get(&holder).map(|member| member.summary.len())
    }

    /// The way to the nearest other member whose summary has the object.
    pub(super) fn lead_to(&self, name: &Name) -> Option<Lead> {
        let print = fingerprint(name);
        let holders =
            self.within_reach().filter(|(it, lead)| lead.hops > 0 && it.summary.contains(print));
        holders.map(|(_, lead)| lead).min_by_key(|lead| lead.hops)
    }

    pub(super) fn summarise_own(&mut self, mesh: &mut Mesh, names: impl Iterator<Item = Name>) {
        let (own, summary) = (mesh.tag(), Summary::of(mesh.random().bytes(), names));
        self.members
            .insert(own, Member::new(summary, Ok(Lead { via: own, hops: 0 }), Lack::Nothing));
    }

    pub(super) fn note_own(&mut self, now: Time, mesh: &mut Mesh, name: &Name, is_held: bool) {
        if self.members.get_mut(&mesh.tag()).is_some_and(|own| own.summary.note(name, is_held)) {
            gather_news(now, mesh);
        }
    }

    /// Takes the way to a member that has a summary. Returns false if there is no room for that.
    pub(super) fn reach(&mut self, now: Time, mesh: &mut Mesh, holder: Tag, lead: Lead) -> bool {
        if !self.members.contains_key(&holder) && self.members.len() >= MAX_SUMMARIES {
            self.forget_the_absent();
            if self.members.len() >= MAX_SUMMARIES {
                return false;
            }
        }
        let unread = || Member::new(Summary::empty(), Err(now), Lack::Pages(0));
        let member = self.members.entry(holder).or_insert_with(unread);
        if std::mem::replace(&mut member.lead, Ok(lead)).is_err() && member.is_whole() {
            member.lack = Lack::Changes;
        }
        member.ask(now, mesh, holder);
        true
    }

    pub(super) fn lose_sight_of(&mut self, now: Time, holder: Tag) {
        if let Some(member) = self.members.get_mut(&holder) {
            member.lead = Err(now);
        }
    }

    pub(super) fn forget(&mut self, holder: Tag) {
        self.members.remove(&holder);
    }

    fn forget_the_absent(&mut self) {
        self.members.retain(|_, member| member.lead.is_ok());
    }

    /// Another member whose summary may grow by so much. One that may not is read anew much later.
    fn with_room(&mut self, now: Time, holder: Tag, more: usize) -> Option<&mut Member> {
        let fits = |all: &Self| all.len() + more <= MAX_FINGERPRINTS;
        self.members.get(&holder)?.lead.ok().filter(|lead| lead.hops > 0)?;
        if !fits(self) {
            self.forget_the_absent();
        }
        let (fits, member) = (fits(self), self.members.get_mut(&holder)?);
        if !fits {
            (member.lack, member.may_ask) = (Lack::Pages(0), now + FULL_FOR);
            member.summary = Summary::empty();
        }
        Some(member).filter(|member| !member.is_put_off(now))
    }

    pub(super) fn take_news(
        &mut self,
        now: Time,
        mesh: &mut Mesh,
        sender: Tag,
        news: &SummaryNews,
    ) {
        for &SummaryChanges { holder, edition, after, ref changes } in &news.0 {
            let is_known = |member: &Member| {
                let Summary { edition: ours, latest, .. } = member.summary;
                let is_old = after.saturating_add(changes.len() as u64) <= latest;
                member.lack == Lack::Nothing && edition == ours && is_old
            };
            if self.members.get(&holder).is_none_or(is_known) {
                continue;
            }
            let Some(member) = self.with_room(now, holder, changes.len()) else { continue };
            let is_from_next_hop = member.is_read_from(sender);
            match member.summary.latest.checked_sub(after) {
                // Editions have no order, so only the next hop can tell of a newer one.
                _ if !member.is_whole() || edition != member.summary.edition => {
                    if !is_from_next_hop {
                        continue;
                    } else if member.is_whole() {
                        member.lack = Lack::Pages(0);
                    }
                }
                None => member.lack = Lack::Changes,
                Some(known) => {
                    for &change in changes.iter().skip(known.try_into().unwrap_or(usize::MAX)) {
                        member.summary.apply(change);
                        gather_news(now, mesh);
                    }
                    if is_from_next_hop {
                        member.may_ask = now;
                        member.lack =
                            if changes.len() < PER_RECORD { Lack::Nothing } else { member.lack };
                    }
                }
            }
            member.ask(now, mesh, holder);
        }
    }

    pub(super) fn take_wanted(
        &mut self,
        now: Time,
        mesh: &mut Mesh,
        sender: Tag,
        wanted: &SummaryWanted,
    ) {
        let &SummaryWanted { holder, part } = wanted;
        let member = self.members.get(&holder).filter(|member| member.is_whole());
        let Some(member) = member.filter(|_| self.replies.try_spend(now)) else { return };
        let Summary { edition, latest, .. } = member.summary;
        let first = match part {
            SummaryPart::Page { first } => first,
            SummaryPart::Changes { edition: theirs, after } => {
                let changes = member.changes(holder, Some(after));
                if theirs == edition && changes.after <= after {
                    return mesh.send_to(sender, &SummaryNews(vec![changes]).to_record());
                }
                0
            }
        };
        let (fingerprints, next) = member.summary.page(first, PER_RECORD);
        let page = SummaryPage { holder, edition, latest, first, next, fingerprints };
        mesh.send_to(sender, &page.to_record());
    }

    /// A change may be applied twice. So once all pages are read, the changes since the first of
    /// them make the copy exact, whatever has changed between the pages.
    pub(super) fn take_page(
        &mut self,
        now: Time,
        mesh: &mut Mesh,
        sender: Tag,
        page: &SummaryPage,
    ) {
        let &SummaryPage { holder, edition, latest, first, next, ref fingerprints } = page;
        let is_awaited = |member: &Member| {
            member.is_read_from(sender)
                && (member.lack == Lack::Pages(first) || (member.lack, first) == (Lack::Changes, 0))
        };
        if !self.members.get(&holder).is_some_and(is_awaited) {
            return;
        }
        let Some(member) = self.with_room(now, holder, fingerprints.len()) else { return };
        if first == 0 {
            member.summary.begin_again(edition, latest);
        }
        member.lack = if edition == member.summary.edition && latest >= member.summary.latest {
            member.summary.take_page(first, fingerprints, next);
            next.map_or(Lack::Changes, Lack::Pages)
        } else {
            Lack::Pages(0)
        };
        (member.may_ask, member.told) = (now, None);
        member.ask(now, mesh, holder);
        member.is_newly_read = member.is_whole();
        self.busy_until = now + BUSY_FOR;
        mesh.beacon_within(now, BACKLOG_PACE);
    }

    /// The records for the next beacon, and whether another beacon should follow soon.
    pub(super) fn advert(&mut self, now: Time, mesh: &mut Mesh) -> (Vec<Vec<u8>>, bool) {
        self.members.retain(|_, member| member.lead.err().is_none_or(|lost| now - lost < KEPT_FOR));
        let is_lacking = self.repeat_requests(now, mesh);
        let goes_further = |it: &Member| it.lead.is_ok_and(|lead| lead.hops < mesh.max_hops());
        let all = self.members.iter_mut().filter(|(_, it)| it.is_whole() && goes_further(it));
        let mut all = Vec::from_iter(all);
        self.turn = (self.turn + REMINDERS_PER_BEACON) % all.len().max(1);
        all.rotate_left(self.turn);

        let (mut records, mut room, mut has_backlog) = (Vec::<SummaryNews>::new(), 0, false);
        for (place, (&holder, member)) in all.into_iter().enumerate() {
            let is_told = |member: &Member| member.told == Some(member.summary.latest);
            if is_told(member) && place >= REMINDERS_PER_BEACON {
                continue;
            }
            let news = member.changes(holder, member.told);
            let length = HEADING + news.changes.len();
            if length > room && records.len() < RECORDS_PER_BEACON {
                records.push(SummaryNews(Vec::new()));
                room = HEADING + PER_RECORD;
            }
            if let Some(record) = records.last_mut().filter(|_| length <= room) {
                member.told = Some(news.after.saturating_add(news.changes.len() as u64));
                room -= length;
                record.0.push(news);
            }
            has_backlog |= !is_told(member);
        }
        let is_busy = has_backlog || (is_lacking && now < self.busy_until);
        (records.iter().map(RecordBody::to_record).collect(), is_busy)
    }

    /// Asks again for what has waited longest. Returns whether anything is lacking.
    fn repeat_requests(&mut self, now: Time, mesh: &mut Mesh) -> bool {
        let lacking =
            self.members.iter_mut().filter(|(_, it)| it.lack != Lack::Nothing && it.lead.is_ok());
        let mut lacking = Vec::from_iter(lacking);
        lacking.sort_unstable_by_key(|(holder, member)| (member.may_ask, **holder));
        for (holder, member) in lacking.iter_mut().take(REQUESTS_PER_BEACON) {
            member.ask(now, mesh, **holder);
        }
        !lacking.is_empty()
    }
}
