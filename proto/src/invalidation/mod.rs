//! Reports of changes at origins: SACCS (Shen, *Utility Based Resource Aware Framework for
//! Information Caching and Sharing*, §3.1), with whoever sees a change in the place of the server.
//!
//! A report is flooded once. Beacons then name it for a while, so that a node which the flood missed
//! asks for it. A node that has long heard nobody cannot know what it missed, and revalidates all.

mod pull;

use std::collections::VecDeque;
use std::num::NonZeroUsize;
use std::time::Duration;

use lru::LruCache;

use crate::codec::{self, Malformed};
use crate::context::Context;
use crate::object::Version;
use crate::search::{SearchContext, course_to};
use crate::wire::{
    Carrier, Change, ChangeReport, Course, RecordBody, ReportId, ReportsKnown, ReportsWanted,
};
use crate::{Action, Budget, Config, MAX_HOPS, Name, NodeId, ObjectKey, Signed, Tag, Time};

/// A region answers polls from its log, so the log must hold most of an hour's reports.
const MAX_LOGGED: usize = 1024;
/// The burst allowed to all signers together: as many reports as one record can name.
const BURST_OF_ALL: usize = 256;
const LOGGED_FOR: Duration = Duration::from_hours(1);
/// Beacons name a report long enough for a link that is silent, but not yet dropped, to come back.
const NAMED_FOR: Duration = Duration::from_secs(90);
/// Two servers that give one object different tags would have it reported for ever.
const MAX_PER_RESOURCE: usize = 8;
const BURST_PER_SIGNER: u64 = 64;
const GAP_PER_SIGNER: Duration = Duration::from_secs(10);
const MAX_SIGNERS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
const REPAIR_WITHIN: Duration = Duration::from_millis(200);
/// Relays wait only as long as it takes to hear each other.
const LAG: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the mesh has had too many reports of this object or from this node; try again later")]
pub struct TooManyReports;

struct Logged {
    id: ReportId,
    signed: Signed<Change>,
    change: Change,
    came: Time,
    age_then: Duration,
    /// The report is meant only for its resource's regions and for the nodes that poll them.
    is_regional: bool,
}

impl Logged {
    fn to_record(&self, now: Time) -> Vec<u8> {
        let age_millis = self.age(now).as_millis() as u64;
        ChangeReport { change: self.signed.clone(), age_millis }.to_record()
    }

    fn age(&self, now: Time) -> Duration {
        self.age_then + (now - self.came)
    }
}

pub(crate) struct Invalidation {
    longest_absence: Option<Duration>,
    /// A moment, and for how long no member had been heard at that moment.
    in_touch: (Time, Duration),
    log: VecDeque<Logged>,
    signers: LruCache<NodeId, Budget>,
    /// Identities cost nothing, so all signers share a budget too.
    all_signers: Budget,
    repairs: Budget,
    pub pulls: pull::Pulls,
    pub actions: VecDeque<Action>,
}

impl Invalidation {
    pub(crate) fn new(config: &Config) -> Self {
        Self {
            longest_absence: config.doubt_after,
            in_touch: Default::default(),
            log: VecDeque::new(),
            signers: LruCache::sparse(MAX_SIGNERS),
            all_signers: Budget::new(1, BURST_OF_ALL as u64),
            repairs: Budget::new(BURST_PER_SIGNER, BURST_OF_ALL as u64),
            pulls: pull::Pulls::new(config),
            actions: VecDeque::new(),
        }
    }

    /// Forgets all reports, since a new mesh key changes the name of every object.
    pub(crate) fn start_afresh(&mut self, now: Time) {
        self.log.clear();
        self.in_touch = (now, Duration::ZERO);
    }

    pub(crate) fn report(
        &mut self,
        context: &mut SearchContext,
        key: &ObjectKey,
        version: Option<Version>,
    ) -> Result<(), TooManyReports> {
        let [resource, variant] = [key.resource(), *key].map(|key| context.catalog.name(&key));
        let is_known = |latest: &Logged| version.is_some() && latest.change.version == version;
        if self.latest(context.now, resource).is_some_and(is_known) {
            return Ok(());
        }
        context.catalog.note_change(variant);
        if !self.has_room_for(context.now, context.identity.id(), resource) {
            return Err(TooManyReports);
        }
        let change = Change { resource, variant, version, nonce: context.mesh.random().bytes() };
        let report = ChangeReport { change: context.identity.sign(&change), age_millis: 0 };
        let is_regional = version.is_some() && self.pulls.are_made(context);
        if is_regional {
            for fence in context.guide.regions.fences(&resource) {
                let records = [report.to_record(), fence.to_record()].concat();
                context.send(course_to(fence.region), records);
            }
        } else {
            context.send(Course::Flood { hops: MAX_HOPS, insist: true }, report.to_record());
            context.mesh.hurry_beacon(context.now);
        }
        self.enter(context.now, &report, change, is_regional);
        Ok(())
    }

    pub(crate) fn take_report(
        &mut self,
        context: &mut Context,
        carrier: &Carrier,
        report: &ChangeReport,
        is_regional: bool,
    ) -> Result<(), Malformed> {
        let (signer, change) = (report.change.signer(), report.change.unverified()?);
        let age = Duration::from_millis(report.age_millis);
        if self.knows(id_of(&report.change))
            || age >= LOGGED_FOR
            || context.mesh.is_banned(signer.tag())
            || !self.has_room_for(context.now, signer, change.resource)
            || !context.is_from(signer.tag(), &report.change)
        {
            return Ok(());
        }
        let Change { resource, variant, version, .. } = change;
        let held = context.catalog.key_of(&resource).or(context.catalog.key_of(&variant));
        let changed = |key: ObjectKey| Action::Changed { resource: key.resource(), version, age };
        self.actions.extend(held.map(changed));
        context.catalog.note_change(variant);
        context.relay.forward_later(context.now, context.mesh, carrier, None, LAG);
        // If every member hears the reporter, the reporter's own beacons repair any loss.
        if !is_regional && context.mesh.horizon() > 1 {
            context.mesh.beacon_within(context.now, REPAIR_WITHIN);
        }
        self.enter(context.now, report, change, is_regional);
        Ok(())
    }

    /// Nothing is spent until the signature is checked, or a forger could use up another's budget.
    fn has_room_for(&mut self, now: Time, signer: NodeId, resource: Name) -> bool {
        self.log.retain(|logged| logged.age(now) < LOGGED_FOR);
        self.all_signers.has_some(now)
            && self.signers.peek_mut(&signer).is_none_or(|budget| budget.has_some(now))
            && self.log.iter().filter(|it| it.change.resource == resource).count()
                < MAX_PER_RESOURCE
    }

    fn enter(&mut self, came: Time, report: &ChangeReport, change: Change, is_regional: bool) {
        let signed = report.change.clone();
        let fresh = || Budget::one_in(GAP_PER_SIGNER, BURST_PER_SIGNER);
        self.signers.get_or_insert_mut(signed.signer(), fresh).try_spend(came);
        self.all_signers.try_spend(came);
        if self.log.len() == MAX_LOGGED {
            self.log.pop_front();
        }
        let (id, age_then) = (id_of(&signed), Duration::from_millis(report.age_millis));
        self.log.push_back(Logged { id, signed, change, came, age_then, is_regional });
    }

    fn knows(&self, id: ReportId) -> bool {
        self.log.iter().any(|logged| logged.id == id)
    }

    fn latest(&self, now: Time, resource: Name) -> Option<&Logged> {
        let about_it = self.log.iter().rev().filter(|logged| logged.change.resource == resource);
        about_it.min_by_key(|logged| logged.age(now))
    }

    /// Whether a change to another version has been reported within the last `age`.
    pub(crate) fn outdates(&self, now: Time, name: Name, version: Version, age: Duration) -> bool {
        let latest = self.latest(now, name);
        latest.is_some_and(|it| it.change.version != Some(version) && it.age(now) <= age)
    }

    /// The record that names the recent reports, or all of them while a neighbour is new.
    pub(crate) fn advert(&mut self, context: &Context) -> Option<Vec<u8>> {
        let now = context.now;
        self.log.retain(|logged| logged.age(now) < LOGGED_FOR);
        let is_news = |it: &&Logged| {
            !it.is_regional && (now - it.came < NAMED_FOR || context.mesh.has_newcomer(now))
        };
        let news = self.log.iter().rev().filter(is_news).take(BURST_OF_ALL);
        let ids = Vec::from_iter(news.map(|logged| logged.id));
        (!ids.is_empty()).then(|| ReportsKnown(ids).to_record())
    }

    pub(crate) fn take_known(&mut self, context: &mut Context, sender: Tag, ids: &ReportsKnown) {
        let wanted = Vec::from_iter(ids.0.iter().copied().filter(|&id| !self.knows(id)));
        if !wanted.is_empty() && self.all_signers.has_some(context.now) {
            context.mesh.send_to(sender, &ReportsWanted(wanted).to_record());
        }
    }

    pub(crate) fn take_wanted(&mut self, context: &mut Context, sender: Tag, ids: &ReportsWanted) {
        let now = context.now;
        let wanted = self.log.iter().rev().filter(|logged| ids.0.contains(&logged.id));
        for logged in wanted.take_while(|_| self.repairs.try_spend(now)) {
            context.send(Course::Path(vec![sender]), logged.to_record(now));
        }
    }

    pub(crate) fn heard_a_member(&mut self, context: &mut Context) {
        if self.longest_absence.is_some_and(|limit| self.out_of_touch_for(context.now) > limit) {
            context.catalog.mark_changeable_uncertain();
            self.actions.push_back(Action::Returned);
        }
        self.in_touch = (context.now, Duration::ZERO);
    }

    pub(crate) fn out_of_touch_for(&self, now: Time) -> Duration {
        self.in_touch.1.saturating_add(now - self.in_touch.0)
    }

    pub(crate) fn was_out_of_touch(&mut self, time: Duration) {
        self.in_touch.1 = time;
    }

    #[cfg(test)]
    pub(crate) fn census(&self) -> crate::util::Census {
        ("reports", self.log.len(), MAX_LOGGED)
    }
}

fn id_of(signed: &Signed<Change>) -> ReportId {
    codec::prefix(blake3::hash(&codec::encode(signed)).as_bytes())
}
