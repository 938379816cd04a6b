//! The queries of one search: a scheme's own, and then the ring unless those have settled it.

use std::collections::VecDeque;
use std::time::Duration;

use crate::Tag;
use crate::wire::{Course, Fence, Goal, Referral};

/// The members that one search follows pointers to.
const MAX_LEADS: usize = 4;
/// Round trips of one hop that are allowed for a way of unknown length.
pub(super) const UNKNOWN_WAY: u8 = 8;
/// And for a flood in one region, with its answers.
pub(super) const ACROSS_A_REGION: u32 = 6;

/// One query, and how long its answers get before the next step.
#[derive(Clone, Debug)]
pub(super) struct QueryStep {
    pub course: Course,
    pub wait: Duration,
    pub fence: Option<Fence>,
    /// Whether the asker's claim goes with it.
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

pub(super) struct QueryPlan {
    steps: VecDeque<QueryStep>,
    ring: VecDeque<QueryStep>,
    hop_time: Duration,
    /// If the steps find nothing, nobody has it.
    is_conclusive: bool,
    /// The guided query that is out, with its carrier.
    awaited: Option<([u8; 8], QueryStep)>,
    has_repeated: bool,
    /// Of an object's two regions, one that answers is enough.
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
        Self {
            steps: steps.into(),
            ring,
            hop_time,
            is_conclusive,
            awaited: None,
            has_repeated: false,
            has_lost_a_region: false,
            leads: Vec::new(),
        }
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
            self.doubt();
        }
    }

    /// There may be a copy that the steps do not lead to.
    pub(super) fn doubt(&mut self) {
        self.is_conclusive = false;
        self.steps.retain(|step| !matches!(step.goal(), Some(Goal::Registrar { .. })));
    }

    pub(super) fn is_conclusive(&self) -> bool {
        self.is_conclusive
    }

    pub(super) fn goal_of(&self, carrier: [u8; 8]) -> Option<&Goal> {
        self.awaited.as_ref().filter(|(id, _)| *id == carrier)?.1.goal()
    }

    /// Takes a pointer from the member at the end of `route`. Returns how much longer to wait, if
    /// that changes.
    pub(super) fn hear(
        &mut self,
        carrier: [u8; 8],
        referral: &Referral,
        route: &[Tag],
    ) -> Option<Duration> {
        let answered = self.awaited.take_if(|(id, _)| *id == carrier).map(|(_, step)| step);
        match referral {
            Referral::Nothing => answered.map(|_| Duration::ZERO),
            Referral::Spreading => answered.map(|_| self.hop_time * ACROSS_A_REGION),
            Referral::Lost => answered.inspect(|step| self.failed(step)).map(|_| Duration::ZERO),
            Referral::Try { node, .. }
                if self.leads.len() == MAX_LEADS || self.leads.contains(node) =>
            {
                answered.inspect(|_| self.doubt()).map(|_| Duration::ZERO)
            }
            &Referral::Try { node, ref via, near } => {
                self.leads.push(node);
                // Should that member have nothing, the registrar must note this one instead.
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
