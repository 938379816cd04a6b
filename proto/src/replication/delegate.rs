//! A member's work once it has the map: passing demand up the partitions, and placing replicas.

use std::collections::{BTreeMap, BTreeSet};

use super::placing::{self, Placing};
use super::post::bundles;
use super::{Post, Topology};
use crate::wire::{Job, Letter, Wanted};
use crate::{Name, Tag, Time};

const MAX_OBJECTS: usize = 8192;
/// Members that may decline one object, before a delegate gives it up.
const MAX_DECLINES: usize = 8;

/// What a delegate has done about one object.
struct Case {
    job: Job,
    /// Each site, with the partition that it was chosen for.
    sites: Vec<(u8, u16)>,
    declined: Vec<u8>,
}

pub(super) struct Delegate {
    pub topology: Topology,
    own: u8,
    theta: f64,
    /// Members that have not answered. The next in each of their partitions stands in.
    silent: BTreeSet<u8>,
    /// The demand gathered for each partition, until it is passed on.
    demand: BTreeMap<u16, BTreeMap<Name, Wanted>>,
    cases: BTreeMap<Name, Case>,
    /// What this delegate has placed at each member. Others may have placed more.
    placed: BTreeMap<u8, u64>,
}

/// Letters that are gathered for each member, to be sent together.
#[derive(Default)]
struct Mail {
    jobs: BTreeMap<u8, Vec<Job>>,
    orders: BTreeMap<u8, Vec<(Name, u64)>>,
}

impl Delegate {
    pub(super) fn new(topology: Topology, own: Tag, theta: f64) -> Option<Self> {
        Some(Self {
            own: topology.number_of(own)?,
            topology,
            theta,
            silent: BTreeSet::new(),
            demand: BTreeMap::new(),
            cases: BTreeMap::new(),
            placed: BTreeMap::new(),
        })
    }

    /// The number of partitions whose delegate this node is.
    pub(super) fn partitions(&self) -> usize {
        let is_own = |members: &[u8]| members.len() > 1 && members[0] == self.own;
        self.topology.parts().filter(|(_, part)| is_own(&part.members)).count()
    }

    fn is_alive(&self, member: u8) -> bool {
        !self.silent.contains(&member) && self.topology.route(self.own, member).is_some()
    }

    fn delegate_of(&self, part: u16) -> Option<u8> {
        self.topology.part(part)?.members.iter().copied().find(|&member| self.is_alive(member))
    }

    fn send(&self, now: Time, post: &mut Post, to: u8, letter: Letter) {
        if let Some(route) = self.topology.route(self.own, to) {
            post.send(now, route, letter);
        }
    }

    pub(super) fn report(&self, now: Time, post: &mut Post, forecast: Vec<(Name, u64, u16)>) {
        let wanted = forecast.into_iter().map(|(name, size, requests)| Wanted {
            name,
            size,
            by: vec![(self.own, requests)],
        });
        self.send_demand(now, post, self.topology.home_of(self.own), wanted);
    }

    fn send_demand(
        &self,
        now: Time,
        post: &mut Post,
        part: u16,
        wanted: impl IntoIterator<Item = Wanted>,
    ) {
        // Only the manager can stand for the whole.
        let Some(delegate) = self.delegate_of(part).filter(|&it| part != 0 || it == 0) else {
            return;
        };
        for wanted in bundles(wanted) {
            self.send(now, post, delegate, Letter::Demand { part, wanted });
        }
    }

    pub(super) fn take_demand(&mut self, part: u16, all: &[Wanted]) {
        let mut room = MAX_OBJECTS.saturating_sub(self.demand.values().map(BTreeMap::len).sum());
        let part_exists = self.topology.part(part).is_some();
        for wanted in all.iter().filter(|it| part_exists && is_sound(&self.topology, it)) {
            let known = self.demand.entry(part).or_default();
            if let Some(known) = known.get_mut(&wanted.name) {
                known.size = known.size.max(wanted.size);
                known.by.extend(&wanted.by);
                known.by.sort_unstable();
                known.by.dedup_by_key(|(member, _)| *member);
            } else if room > 0 {
                known.insert(wanted.name, wanted.clone());
                room -= 1;
            }
        }
    }

    /// Passes on what has been gathered for the partitions of up to `size` members.
    pub(super) fn pass_demand_up(&mut self, now: Time, post: &mut Post, size: usize) {
        let is_due = |&part: &u16, _: &mut _| {
            part != 0 && self.topology.part(part).is_some_and(|it| it.members.len() <= size)
        };
        for (part, wanted) in Vec::from_iter(self.demand.extract_if(.., is_due)) {
            let parent = self.topology.part(part).map_or(0, |it| it.parent);
            self.send_demand(now, post, parent, wanted.into_values());
        }
    }

    /// Turns the whole mesh's demand into jobs. Only the manager does this.
    pub(super) fn give_out_jobs(&mut self, now: Time, post: &mut Post) {
        let wanted = self.demand.remove(&0).unwrap_or_default().into_values().collect();
        self.pass_jobs_on(now, post, &placing::count_replicas(&self.topology, wanted));
    }

    fn pass_jobs_on(&self, now: Time, post: &mut Post, jobs: &[Job]) {
        let mut mail = Mail::default();
        jobs.iter()
            .for_each(|job| job.parts.iter().for_each(|&part| self.assign(&mut mail, job, part)));
        self.post(now, post, mail);
    }

    fn assign(&self, mail: &mut Mail, job: &Job, part: u16) {
        let Some(delegate) = self.delegate_of(part) else { return self.hand_off(mail, job, part) };
        let jobs = mail.jobs.entry(delegate).or_default();
        match jobs.last_mut().filter(|last| last.wanted.name == job.wanted.name) {
            Some(last) => last.parts.push(part),
            None => jobs.push(Job { parts: vec![part], ..job.clone() }),
        }
    }

    fn hand_off(&self, mail: &mut Mail, job: &Job, part: u16) {
        if let Some(from) = self.topology.part(part).filter(|_| part != 0) {
            self.assign(mail, job, from.parent);
        }
    }

    fn post(&self, now: Time, post: &mut Post, Mail { jobs, orders }: Mail) {
        for (to, jobs) in jobs {
            bundles(jobs).into_iter().for_each(|jobs| self.send(now, post, to, Letter::Jobs(jobs)));
        }
        for (to, orders) in orders {
            for orders in bundles(orders) {
                self.send(now, post, to, Letter::Orders(orders));
            }
        }
    }

    pub(super) fn take_jobs(&mut self, now: Time, post: &mut Post, jobs: &[Job]) {
        let mut mail = Mail::default();
        for job in jobs {
            if is_sound(&self.topology, &job.wanted) && self.cases.len() < MAX_OBJECTS {
                let case = || Case { job: job.clone(), sites: Vec::new(), declined: Vec::new() };
                self.cases.entry(job.wanted.name).or_insert_with(case);
                for &part in job.parts.iter().take(job.replicas.into()) {
                    self.place(&mut mail, job.wanted.name, part);
                }
            }
        }
        self.post(now, post, mail);
    }

    fn place(&mut self, mail: &mut Mail, name: Name, part: u16) {
        let Some(Case { job, sites, declined }) = self.cases.get(&name) else { return };
        if declined.len() > MAX_DECLINES || sites.len() >= job.replicas.into() {
            return;
        }
        let (size, own) = (job.wanted.size, Vec::from_iter(sites.iter().map(|(site, _)| *site)));
        let placed = |member| self.placed.get(&member).copied().unwrap_or(0);
        let has_room = |member| self.topology.room(member).saturating_sub(placed(member)) >= size;
        let is_open =
            |member| has_room(member) && !declined.contains(&member) && self.is_alive(member);
        let placing = Placing { topology: &self.topology, job, theta: self.theta };
        let Some(site) = placing.site(part, &own, is_open) else {
            return self.hand_off(mail, job, part);
        };
        mail.orders.entry(site).or_default().push((name, size));
        *self.placed.entry(site).or_default() += size;
        self.cases.entry(name).and_modify(|case| case.sites.push((site, part)));
    }

    pub(super) fn take_declined(
        &mut self,
        now: Time,
        post: &mut Post,
        by: Tag,
        names: impl Iterator<Item = Name>,
    ) {
        let Some(member) = self.topology.number_of(by) else { return };
        let mut mail = Mail::default();
        for name in names {
            let Some(case) = self.cases.get_mut(&name) else { continue };
            let Some(position) = case.sites.iter().position(|(site, _)| *site == member) else {
                continue;
            };
            let (_, part) = case.sites.remove(position);
            case.declined.push(member);
            self.place(&mut mail, name, part);
        }
        self.post(now, post, mail);
    }

    /// Reassigns the work of a member that has not answered.
    pub(super) fn take_undelivered(
        &mut self,
        now: Time,
        post: &mut Post,
        member: Tag,
        letter: Letter,
    ) {
        self.silent.extend(self.topology.number_of(member));
        match letter {
            Letter::Demand { part, wanted } => self.send_demand(now, post, part, wanted),
            Letter::Jobs(jobs) => self.pass_jobs_on(now, post, &jobs),
            Letter::Orders(orders) => {
                self.take_declined(now, post, member, orders.into_iter().map(|(name, _)| name))
            }
            Letter::Links { .. } | Letter::Declined(_) => {}
        }
    }
}

fn is_sound(topology: &Topology, wanted: &Wanted) -> bool {
    wanted.size > 0 && wanted.by.iter().all(|&(member, _)| usize::from(member) < topology.len())
}
