//! The rules that a router holds for others, and which it admits when there is no room.

use std::collections::BTreeMap;

use super::{Admission, Denial};
use crate::{NodeId, Time};

#[derive(Clone, Debug)]
pub struct Imported {
    pub owner: NodeId,
    /// The hops from the owner.
    pub hops: u8,
    /// Packets a second, as the owner says.
    pub rate: f32,
    pub until: Time,
    pub dropped: u64,
    pub(super) number: u16,
    /// How many of the dropped packets the owner has been told of.
    pub(super) reported: u64,
    /// The hops from the owner to the last router before this one that holds the rule, or 0.
    pub(super) admitted_at: u8,
}

impl Imported {
    fn is_duplicate(&self) -> bool {
        self.admitted_at > 0
    }
}

pub(super) struct Table {
    pub rules: BTreeMap<Denial, Imported>,
    size: usize,
    admission: Admission,
}

impl Table {
    pub(super) fn new(size: usize, admission: Admission) -> Self {
        Self { rules: BTreeMap::new(), size, admission }
    }

    pub(super) fn offer(&mut self, denial: Denial, mut new: Imported) {
        if let Some(old) = self.rules.remove(&denial) {
            (new.dropped, new.reported) = (old.dropped, old.reported);
        }
        // Taken literally, Algorithm 2 counts the owner as a holder, which would leave
        // the nearest routers empty.
        let is_held_within = |hops| new.is_duplicate() && new.hops - new.admitted_at < hops;
        if matches!(self.admission, Admission::Par { sigma } if is_held_within(sigma)) {
            return;
        }
        let victim = (self.rules.len() >= self.size).then(|| self.victim_for(&new));
        // An owner's denials never overlap, and the kernel would refuse a table in which two did.
        let overlaps =
            |held: &Denial| held.to == denial.to && held.pattern.overlaps(&denial.pattern);
        if victim == Some(None) || self.rules.keys().any(overlaps) {
            return;
        }
        if let Some(victim) = victim.flatten() {
            self.rules.remove(&victim);
        }
        self.rules.insert(denial, new);
    }

    fn victim_for(&self, new: &Imported) -> Option<Denial> {
        let idlest = |among: &dyn Fn(&Imported) -> bool| {
            let rules = self.rules.iter().filter(|(_, rule)| among(rule));
            rules.min_by(|a, b| a.1.rate.total_cmp(&b.1.rate))
        };
        let is_idler = |(_, rule): &(&Denial, &Imported)| rule.rate < new.rate;
        let victim = match self.admission {
            Admission::Par { .. } => idlest(&|_| true).filter(is_idler),
            Admission::Srp { theta } => {
                let duplicates = (theta * self.size as f64).round() as usize;
                let share = if new.is_duplicate() { duplicates } else { self.size - duplicates };
                let is_alike = |rule: &Imported| rule.is_duplicate() == new.is_duplicate();
                if self.rules.values().filter(|rule| is_alike(rule)).count() < share {
                    idlest(&|rule| !is_alike(rule))
                } else {
                    idlest(&is_alike).filter(is_idler)
                }
            }
        };
        victim.map(|(denial, _)| *denial)
    }
}
