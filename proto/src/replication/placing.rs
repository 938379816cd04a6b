//! How many replicas an object gets, and where each goes.

use super::Topology;
use crate::wire::{Job, Wanted};

/// Demand counts in quarters of a request. One request is no reason for a replica.
const LEAST_DEMAND: f64 = 8.0;

fn demand(wanted: &Wanted, among: impl Fn(u8) -> bool) -> f64 {
    let included = wanted.by.iter().filter(|(member, _)| among(*member));
    included.map(|&(_, requests)| f64::from(requests)).sum()
}

/// Eq. 4.2: an object's share of the room is its share of the requests. It gets no more replicas
/// than members want it, and the room that this leaves goes to the next.
pub(super) fn count_replicas(topology: &Topology, mut all: Vec<Wanted>) -> Vec<Job> {
    let whole = |wanted: &Wanted| demand(wanted, |_| true);
    all.retain(|wanted| whole(wanted) >= LEAST_DEMAND);
    all.sort_by(|a, b| (whole(b) / b.size as f64).total_cmp(&(whole(a) / a.size as f64)));
    let (mut room, mut requests) = (topology.total_room(), all.iter().map(whole).sum::<f64>());
    let job = |wanted: Wanted| {
        let (size, asked) = (wanted.size as f64, whole(&wanted));
        let fair = (room * asked / requests / size).round().max(1.0).min(room / size);
        let parts = topology.parts_for((fair as usize).min(wanted.by.len()) as u8);
        (room, requests) = (room - size * parts.len() as f64, requests - asked);
        (!parts.is_empty()).then_some(Job { wanted, replicas: parts.len() as u8, parts })
    };
    let mut jobs = Vec::from_iter(all.into_iter().filter_map(job));
    jobs.sort_by_key(|job| std::cmp::Reverse((job.replicas, job.wanted.size)));
    jobs
}

/// Eq. 6.2: by how much a partition's `share` of an object's demand falls short of that which one of
/// its `replicas` should serve, where `placed` are in it already.
pub fn shortfall(replicas: u8, share: f64, placed: usize) -> f64 {
    (1.0 + placed as f64) / (f64::from(replicas) * share) - 1.0
}

/// Eq. 6.3, for a partition that is one of `parts`.
pub fn is_worth_placing(shortfall: f64, parts: f64, theta: f64) -> bool {
    shortfall <= 1.0 / (parts * theta)
}

/// One object, as a delegate sees it.
#[derive(Clone, Copy)]
pub(super) struct Placing<'a> {
    pub topology: &'a Topology,
    pub job: &'a Job,
    pub theta: f64,
}

impl Placing<'_> {
    /// The member of `part` that should have a replica; `None` to hand it off. `own` are the sites
    /// that this delegate has chosen already, and `is_open` says who can take one.
    pub(super) fn site(&self, part: u16, own: &[u8], is_open: impl Fn(u8) -> bool) -> Option<u8> {
        let first_choices = self.topology.parts_for(self.job.replicas);
        let mut sites = own.to_vec();
        let is_handed_off = !first_choices.contains(&part) || !own.is_empty();
        if is_handed_off {
            // The other delegates have the same figures, so what they chose can be worked out.
            let others = first_choices.iter().filter(|&&other| other != part);
            sites.extend(others.filter_map(|&other| {
                self.best(other, &[], false, |it| self.topology.room(it) >= self.job.wanted.size)
            }));
            sites.sort_unstable();
            sites.dedup();
        }
        self.best(part, &sites, is_handed_off, is_open)
    }

    fn best(
        &self,
        part: u16,
        sites: &[u8],
        is_handed_off: bool,
        is_open: impl Fn(u8) -> bool,
    ) -> Option<u8> {
        let (Self { topology, job, theta }, members) = (*self, &self.topology.part(part)?.members);
        let share = demand(&job.wanted, |it| members.contains(&it)) / demand(&job.wanted, |_| true);
        let placed = sites.iter().filter(|site| members.contains(site)).count();
        let parts = if is_handed_off {
            (topology.len() as f64 / members.len() as f64).round()
        } else {
            job.replicas.into()
        };
        if part != 0 && !is_worth_placing(shortfall(job.replicas, share, placed), parts, theta) {
            return None;
        }
        let cost = |site: &u8| -> u64 {
            let nearest = |member| {
                let costs = sites.iter().chain([site]).map(|&site| topology.cost(member, site));
                costs.min().unwrap_or(0)
            };
            let inside = job.wanted.by.iter().filter(|(member, _)| members.contains(member));
            inside.map(|&(member, requests)| u64::from(requests) * u64::from(nearest(member))).sum()
        };
        // One that has not asked must lie among those that have. Else the copy would cross the mesh
        // for no reader, only because that member has room.
        let has_asked = |member: &u8| job.wanted.by.iter().any(|(asker, _)| asker == member);
        let candidates = members.iter().copied().filter(|it| !sites.contains(it));
        let at_an_asker = candidates.clone().filter(has_asked).map(|it| cost(&it)).min()?;
        let is_of_use = |member: &u8| has_asked(member) || cost(member) <= at_an_asker;
        candidates
            .filter(|it| is_open(*it) && is_of_use(it))
            .min_by_key(|it| (cost(it), !has_asked(it)))
    }
}
