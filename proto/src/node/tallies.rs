//! What each member's clients have been served, so that every node can show the mesh's saving.
//!
//! The counts only grow, so of two reports the higher is the later, and it does not matter in which
//! order or how often they arrive. They ride on beacons: news first, and the rest in turn.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::mesh::Mesh;
use crate::wire::{RecordBody, ServedBytes};
use crate::{Tag, Time};

const MAX_MEMBERS: usize = 1024;
const PER_BEACON: usize = 24;
/// So many old counts go with each beacon, to mend what was lost.
const IN_TURN: usize = 2;
/// News is on this many beacons, since multicast is lossy.
const REPEATS: u8 = 2;
/// News hurries a beacon less the more members there are, since each of them may have some.
const LEAST_PACE: Duration = Duration::from_secs(1);
const PACE_PER_MEMBER: Duration = Duration::from_millis(250);

#[derive(Default)]
struct Tally {
    bytes: [u64; 3],
    repeats: u8,
}

#[derive(Default)]
pub(super) struct Tallies {
    members: BTreeMap<Tag, Tally>,
    turn: usize,
}

impl Tallies {
    pub(super) fn set_own(&mut self, now: Time, mesh: &mut Mesh, bytes: [u64; 3]) {
        self.take(now, mesh, &ServedBytes(vec![(mesh.tag(), bytes)]));
    }

    pub(super) fn take(&mut self, now: Time, mesh: &mut Mesh, ServedBytes(reports): &ServedBytes) {
        for &(member, bytes) in reports.iter().filter(|(_, bytes)| *bytes != [0; 3]) {
            let has_room = self.members.len() < MAX_MEMBERS || member == mesh.tag();
            if !has_room && !self.members.contains_key(&member) {
                continue;
            }
            let known = self.members.entry(member).or_default();
            let bytes = std::array::from_fn(|at| bytes[at].max(known.bytes[at]));
            if bytes != known.bytes {
                *known = Tally { bytes, repeats: REPEATS };
                if mesh.member_count() > 1 {
                    mesh.beacon_within(now, LEAST_PACE.max(PACE_PER_MEMBER * mesh.member_count()));
                }
            }
        }
    }

    pub(super) fn advert(&mut self, has_newcomer: bool) -> Option<Vec<u8>> {
        let in_turn = if has_newcomer { PER_BEACON } else { IN_TURN };
        let mut all = Vec::from_iter(&mut self.members);
        let first = self.turn.checked_rem(all.len())?;
        all.rotate_left(first);
        self.turn = first + in_turn;
        let due =
            all.into_iter().enumerate().filter(|(at, (_, it))| *at < in_turn || it.repeats > 0);
        let reports = due.take(PER_BEACON).map(|(_, (member, tally))| {
            tally.repeats = tally.repeats.saturating_sub(1);
            (*member, tally.bytes)
        });
        Some(ServedBytes(reports.collect()).to_record())
    }

    /// Under a new key, removed members and whatever they have claimed count no more.
    pub(super) fn start_afresh(&mut self, own: Tag) {
        self.members.retain(|member, _| *member == own);
    }

    /// The sums over all members but `own`.
    pub(super) fn of_others(&self, own: Tag) -> [u64; 3] {
        let others = self.members.iter().filter(|(member, _)| **member != own);
        others.fold([0; 3], |sum, (_, it)| {
            std::array::from_fn(|at| sum[at].saturating_add(it.bytes[at]))
        })
    }

    #[cfg(test)]
    pub(super) fn census(&self) -> crate::util::Census {
        ("tallies", self.members.len(), MAX_MEMBERS + 1)
    }
}
