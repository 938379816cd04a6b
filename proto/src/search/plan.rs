//! The queries of one search: a scheme's own, and then the ring unless those have settled it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Tag;
use crate::wire::{Course, Fence, Goal, Pointer, Referral};

/// One search follows referrals to at most this many members.
const MAX_LEADS: usize = 4;
/// The time allowed for a route of unknown length, in round trips of one hop.
pub(super) const UNKNOWN_WAY: u8 = 8;
/// The time allowed for a flood in one region and its answers, in round trips of one hop.
pub(super) const ACROSS_A_REGION: u32 = 6;

/// One query, and how long its answers get before the next step.
#[derive(Clone, Debug)]
pub(super) struct QueryStep {
    pub course: Course,
    pub wait: Duration,
    pub fence: Option<Fence>,
    /// Whether the query carries the asker's claim.
    pub claims: bool,
}

impl QueryStep {
    pub(super) fn new(course: Course, wait: Duration) -> Self {
        Self { course, wait, fence: None, claims: true }
    }

    /// `hop_time` covers a round trip over one hop.
    pub(super) fn guided(goal: Goal, hops: u8, hop_time: Duration) -> Self {
        Self::new(Course::Guided { goal, dead_ends: Vec::new() }, hop_time * (u32::from(hops) + 2))
    }

    pub(super) fn goal(&self) -> Option<&Goal> {
        if let Course::Guided { goal, .. } = &self.course { Some(goal) } else { None }
    }
}

#[derive(Default)]
pub(super) struct QueryPlan {
    steps: VecDeque<QueryStep>,
    ring: VecDeque<QueryStep>,
    pub hop_time: Duration,
    /// Whether the failure of all `steps` shows that nobody has the object.
    is_conclusive: bool,
    /// The unanswered guided query, with the id of its carrier.
    awaited: Option<([u8; 8], QueryStep)>,
    has_repeated: bool,
    /// An answer from one of an object's two regions is enough, so one failure is tolerated.
    has_lost_a_region: bool,
    leads: Vec<Tag>,
}

impl QueryPlan {
    pub(super) fn new(
        steps: Vec<QueryStep>,
        is_conclusive: bool,
        ring: VecDeque<QueryStep>,
        hop_time: Duration,
    ) -> Self {
        Self { steps: steps.into(), ring, hop_time, is_conclusive, ..Self::default() }
    }

    pub(super) fn next(&mut self) -> Option<QueryStep> {
        if let Some((_, unanswered)) = self.awaited.take() {
            if unanswered.fence.is_none() && !std::mem::replace(&mut self.has_repeated, true) {
                return Some(unanswered);
            }
            self.failed(&unanswered);
        }
        self.steps.pop_front().or_else(|| self.ring.pop_front().filter(|_| !self.is_conclusive))
    }

    pub(super) fn sent(&mut self, carrier: [u8; 8], step: QueryStep) {
        self.awaited = step.goal().is_some().then_some((carrier, step));
    }

    fn failed(&mut self, step: &QueryStep) {
        if step.fence.is_none() || std::mem::replace(&mut self.has_lost_a_region, true) {
            self.fall_back_to_ring();
        }
    }

    /// Makes the ring follow the steps, since there may be a copy that they do not lead to.
    pub(super) fn fall_back_to_ring(&mut self) {
        self.is_conclusive = false;
        self.steps.retain(|step| !matches!(step.goal(), Some(Goal::Registrar { .. })));
    }

    pub(super) fn is_conclusive(&self) -> bool {
        self.is_conclusive
    }

    pub(super) fn goal_of(&self, carrier: [u8; 8]) -> Option<&Goal> {
        self.awaited.as_ref().filter(|(id, _)| *id == carrier)?.1.goal()
    }

    /// Takes a pointer from the member at the end of `route`. Returns the new wait, if it changes.
    pub(super) fn hear(&mut self, pointer: &Pointer, route: &[Tag]) -> Option<Duration> {
        let answered = self.awaited.take_if(|(id, _)| *id == pointer.carrier).map(|(_, step)| step);
        match &pointer.referral {
            Referral::Nothing => answered.map(|_| Duration::ZERO),
            Referral::Spreading => answered.map(|_| self.hop_time * ACROSS_A_REGION),
            Referral::Lost => answered.inspect(|step| self.failed(step)).map(|_| Duration::ZERO),
            Referral::Try { node, .. }
                if self.leads.len() == MAX_LEADS || self.leads.contains(node) =>
            {
                answered.inspect(|_| self.fall_back_to_ring()).map(|_| Duration::ZERO)
            }
            &Referral::Try { node, ref via, near } => {
                self.leads.push(node);
                // If that member has nothing, the registrar must note this node instead.
                if let Some(mut again) = answered
                    && let Course::Guided { goal: Goal::Registrar { not, .. }, .. } =
                        &mut again.course
                {
                    *not = Some(node);
                    self.steps.push_front(again);
                }
                let via = route.iter().chain(via).copied().take(crate::MAX_HOPS.into()).collect();
                let lead =
                    QueryStep::guided(Goal::Member { node, via, near }, UNKNOWN_WAY, self.hop_time);
                self.steps.push_front(QueryStep { claims: near.is_some(), ..lead });
                self.awaited.is_none().then_some(Duration::ZERO)
            }
        }
    }
}
