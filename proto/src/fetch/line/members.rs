//! How the other members' lines compare with this node's.

use std::time::Duration;

use super::{Line, is_within, recent};
use crate::fetch::ADVANTAGE;
use crate::wire::ProbeOutcome;
use crate::{NodeId, Time};

/// For this long after a probe has found a faster member, the others look for its download.
const OUTRUN_NEWS_LASTS: Duration = Duration::from_secs(30);

/// Whether a member is behind the same line as this node. An unknown member is taken to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sharing {
    Shared,
    Separate,
}

#[derive(Debug, Default)]
pub(super) struct MemberLine {
    pub sharing: Option<(Sharing, Time)>,
    /// The rate that a probe of ours reached beside its download.
    outrun_at: Option<(f64, Time)>,
    /// The rate that the member says its line carries.
    pub capacity: Option<(f64, Time)>,
    /// When its probe last found it faster than a fetcher.
    was_faster: Option<Time>,
    /// When another member's probe last found it slower, and when one last found it stalled.
    was_slower: Option<Time>,
    stalled: Option<Time>,
    /// When the member last sent us bytes, and how many in all.
    sent: Option<(Time, u64)>,
}

impl Line {
    pub fn sharing(&self, now: Time, node: &NodeId) -> Option<Sharing> {
        recent(now, self.members.peek(node)?.sharing)
    }

    pub(in crate::fetch) fn member_sent(&mut self, now: Time, node: NodeId, bytes: u64) {
        let member = self.member(node);
        member.sent = Some((now, member.sent.map_or(0, |(_, total)| total) + bytes));
    }

    pub(in crate::fetch) fn sent_by(&self, node: &NodeId) -> Option<(Time, u64)> {
        self.members.peek(node)?.sent
    }

    /// Whether an earlier probe shows that this node does much better than the fetcher now does.
    pub(in crate::fetch) fn outruns(&self, now: Time, fetcher: &NodeId) -> bool {
        let ours = self.members.peek(fetcher).and_then(|it| recent(now, it.outrun_at));
        ours.is_some_and(|ours| ours >= ADVANTAGE * self.followed_peak(now))
    }

    pub(in crate::fetch) fn proved_no_better(&mut self, now: Time, fetcher: &NodeId, rate: f64) {
        self.no_better_than = Some((rate, now));
        let member = self.member(*fetcher);
        (member.outrun_at, member.sharing) = (None, None);
    }

    /// Whether a member has just proved faster than this fetcher, or with `None` than this node.
    pub(in crate::fetch) fn is_outrun(&self, now: Time, fetcher: Option<&NodeId>) -> bool {
        let moment = fetcher.map_or(self.was_slower, |node| self.members.peek(node)?.was_slower);
        is_within(now, moment, OUTRUN_NEWS_LASTS)
    }

    pub(in crate::fetch) fn is_known_to_be_faster(&self, now: Time, node: &NodeId) -> bool {
        is_within(now, self.members.peek(node).and_then(|it| it.was_faster), OUTRUN_NEWS_LASTS)
    }

    pub(in crate::fetch) fn has_stalled_since(&self, fetcher: &NodeId, time: Time) -> bool {
        self.members.peek(fetcher).is_some_and(|it| it.stalled > Some(time))
    }

    pub(in crate::fetch) fn capacity_of(&self, now: Time, node: &NodeId) -> Option<f64> {
        recent(now, self.members.peek(node)?.capacity)
    }

    pub(super) fn learn_from_probe(&mut self, now: Time, fetcher: NodeId, outcome: ProbeOutcome) {
        match outcome {
            ProbeOutcome::SameLine | ProbeOutcome::NoBetter => {
                let theirs = self.followed_peak(now);
                self.no_better_than = Some((theirs, now));
                // Equal spacing is weaker evidence than a rate or an outage that set the two apart.
                if outcome == ProbeOutcome::SameLine && !self.is_apart_from(now, &fetcher) {
                    self.learn(now, fetcher, Sharing::Shared);
                    self.note_rate(now, theirs);
                }
            }
            ProbeOutcome::Faster { rate } => {
                self.learn(now, fetcher, Sharing::Separate);
                self.member(fetcher).outrun_at = Some((rate as f64, now));
                self.note_rate(now, rate as f64);
            }
            ProbeOutcome::Open | ProbeOutcome::Stalled => {}
        }
    }

    pub(super) fn hear_outcome(
        &mut self,
        now: Time,
        prober: NodeId,
        fetcher: NodeId,
        outcome: ProbeOutcome,
    ) {
        let is_about_us = fetcher == self.id;
        match outcome {
            ProbeOutcome::SameLine if is_about_us && !self.is_apart_from(now, &prober) => {
                self.learn(now, prober, Sharing::Shared)
            }
            ProbeOutcome::Faster { .. } => {
                self.member(prober).was_faster = Some(now);
                if is_about_us {
                    self.was_slower = Some(now);
                    self.learn(now, prober, Sharing::Separate);
                } else {
                    self.member(fetcher).was_slower = Some(now);
                }
            }
            // This node's followers are leaving, so it joins them rather than make a second copy.
            ProbeOutcome::Stalled if is_about_us => {
                (self.was_slower, self.member(prober).was_faster) = (Some(now), Some(now))
            }
            ProbeOutcome::Stalled => self.member(fetcher).stalled = Some(now),
            _ => {}
        }
    }

    pub(super) fn learn(&mut self, now: Time, node: NodeId, sharing: Sharing) {
        self.member(node).sharing = Some((sharing, now));
    }

    pub(super) fn is_apart_from(&self, now: Time, node: &NodeId) -> bool {
        self.sharing(now, node) == Some(Sharing::Separate)
    }

    pub(super) fn member(&mut self, node: NodeId) -> &mut MemberLine {
        self.members.get_or_insert_mut(node, MemberLine::default)
    }
}
