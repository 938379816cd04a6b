//! The seam behind `search.scheme`: what a scheme knows of where objects are, which queries it
//! makes of that, and which way it sends the queries of others.

use std::time::Duration;

use super::index::{self, Index};
use super::plan::{ACROSS_A_REGION, Step, UNKNOWN_WAY};
use super::region::Regions;
use super::registrar::{self, Register};
use crate::catalog::Catalog;
use crate::mesh::{Mesh, Notes, Relay};
use crate::wire::{
    Carrier, Course, Fence, Goal, IndexNews, IndexWanted, RecordBody, Stance, Verdict,
};
use crate::{Config, MAX_HOPS, Name, Position, SearchScheme, Tag, Time};

/// A carrier that has backed out of so many gives up: its region may well be empty.
const MAX_DEAD_ENDS: usize = 32;
/// From here a trail loses its loops, or wandering along a void would use up the hops.
const LONG_TRAIL: usize = 12;
/// How soon a beacon follows one that could not carry all.
const BACKLOG_PACE: Duration = Duration::from_millis(500);

/// What has become of a guided carrier at this node.
#[derive(PartialEq, Eq)]
pub(crate) enum Way {
    Onward,
    Arrived,
    Lost,
}

pub(crate) struct Guide {
    scheme: SearchScheme,
    index: Option<Index>,
    register: Register,
    /// Every node passes the table on, whatever its scheme.
    pub regions: Regions,
    /// As the last beacon had it.
    stance: Stance,
}

impl Guide {
    pub(crate) fn new(config: &Config) -> Self {
        let stance = Stance {
            search: config.scheme as u8,
            replication: config.replication.scheme as u8,
            ..Stance::default()
        };
        Self {
            scheme: config.scheme,
            index: None,
            register: Register::new(),
            regions: Regions::new(),
            stance,
        }
    }

    /// Under a new key, all names are new.
    pub(crate) fn start_afresh(&mut self, catalog: &mut Catalog) {
        self.index = (self.scheme == SearchScheme::Index).then(Index::new);
        self.regions.register_anew();
        if self.scheme != SearchScheme::Ring {
            catalog.keep_journal();
        }
    }

    pub(crate) fn uses_regions(&self) -> bool {
        self.scheme == SearchScheme::Region && self.regions.own().is_some()
    }

    /// Takes in what has come into the cache, and what has gone.
    pub(crate) fn read_journal(&mut self, now: Time, mesh: &mut Mesh, catalog: &mut Catalog) {
        for name in catalog.take_journal() {
            match &mut self.index {
                Some(index) => index.review_own(now, mesh, catalog, &name),
                None => self.regions.review_own(now, mesh, catalog, &name),
            }
        }
    }

    /// Within how many hops every member is known to take part, and so has made its objects known.
    fn covers(&self, now: Time, mesh: &Mesh) -> u8 {
        let is_ready = self
            .index
            .as_ref()
            .map_or(self.uses_regions() && self.regions.is_ready(), |it| it.is_whole(now));
        let beyond = |(tag, notes): (Tag, &Notes)| {
            let is_in_step = match self.index {
                Some(_) => notes.has_caught_up || !mesh.is_well_linked(tag),
                None => notes.stance.table == self.regions.edition,
            };
            if notes.stance.search == self.stance.search && is_in_step {
                notes.stance.covers
            } else {
                0
            }
        };
        // 1 stands for this node alone.
        if is_ready { mesh.notes().map(beyond).min().unwrap_or(0).min(MAX_HOPS) + 1 } else { 0 }
    }

    /// Whether a search that the scheme's own queries do not settle can do without the ring.
    pub(crate) fn covers_the_mesh(&self, now: Time, mesh: &Mesh) -> bool {
        self.covers(now, mesh) > mesh.horizon()
    }

    /// The records for a beacon, and how soon another must follow.
    pub(crate) fn advert(
        &mut self,
        now: Time,
        mesh: &mut Mesh,
        catalog: &Catalog,
    ) -> (Vec<Vec<u8>>, Option<Duration>) {
        let mut records =
            self.index.as_mut().map(|index| index.advert(now, mesh)).unwrap_or_default();
        let has_backlog = match &self.index {
            Some(index) => index.has_backlog(),
            None => {
                self.scheme == SearchScheme::Region && self.regions.register(now, mesh, catalog)
            }
        };
        let position = self.regions.position.filter(|_| self.scheme == SearchScheme::Region);
        self.stance = Stance {
            covers: self.covers(now, mesh),
            position,
            table: self.regions.edition,
            ..self.stance
        };
        records.push(self.stance.to_record());
        (records, has_backlog.then_some(BACKLOG_PACE))
    }

    pub(crate) fn take_stance(&mut self, now: Time, mesh: &mut Mesh, sender: Tag, stance: Stance) {
        let Some(notes) = mesh.notes_on(sender) else { return };
        let is_news = std::mem::replace(&mut notes.stance, stance) != stance;
        if let Some(table) = self.regions.table().1.filter(|_| stance.table < self.regions.edition)
        {
            mesh.send_to(sender, &table.to_record());
        } else if stance.table > self.regions.edition && is_news {
            // The sender hands it over when it hears what this node has.
            mesh.beacon_within(now, BACKLOG_PACE);
        }
        if is_news {
            self.tell_of_cover(now, mesh);
        }
    }

    /// Beyond the horizon it makes no difference, and can wait.
    fn tell_of_cover(&self, now: Time, mesh: &mut Mesh) {
        let enough = mesh.max_hops();
        let is_unregistered = self.uses_regions() && !self.regions.is_ready();
        if is_unregistered || self.covers(now, mesh).min(enough) != self.stance.covers.min(enough) {
            mesh.beacon_within(now, BACKLOG_PACE.max(BACKLOG_PACE / 16 * mesh.member_count()));
        }
    }

    pub(crate) fn take_index_news(
        &mut self,
        now: Time,
        mesh: &mut Mesh,
        sender: Tag,
        news: &IndexNews,
    ) {
        let Some(index) = &mut self.index else { return };
        let has_caught_up =
            |mesh: &mut Mesh| mesh.notes_on(sender).is_some_and(|it| it.has_caught_up);
        let had_caught_up = has_caught_up(mesh);
        index.take_news(now, mesh, sender, news);
        if has_caught_up(mesh) != had_caught_up {
            self.tell_of_cover(now, mesh);
        }
    }

    pub(crate) fn take_index_wanted(
        &mut self,
        now: Time,
        mesh: &mut Mesh,
        sender: Tag,
        wanted: &IndexWanted,
    ) {
        if let Some(index) = &mut self.index {
            index.take_wanted(now, mesh, sender, wanted);
        }
    }

    /// The scheme's own queries for an object, and whether they will settle if anybody has it. They
    /// may only if the asker `may_conclude`, having the origin to fall back on.
    pub(super) fn plan(
        &self,
        now: Time,
        (mesh, catalog): (&Mesh, &Catalog),
        name: &Name,
        may_conclude: bool,
        hop_time: Duration,
    ) -> (Vec<Step>, bool) {
        let is_conclusive = may_conclude && self.covers_the_mesh(now, mesh);
        let Some(index) = &self.index else {
            return (self.region_steps(mesh, name, hop_time), is_conclusive);
        };
        // The object's size is not known, so it is taken to be like those that are held.
        let is_conclusive = is_conclusive
            && index::radius(mesh, catalog.usual_size(), catalog.requests_for(name))
                >= mesh.horizon();
        let holder = index.way_to(name).map(|(_, hops)| Step::guided(Goal::Holder, hops, hop_time));
        let registrar = is_conclusive.then(|| self.registration(mesh, name, hop_time)).flatten();
        let steps = Vec::from_iter(holder.into_iter().chain(registrar));
        // It costs one frame, finds further sources, and shows the neighbours what is in demand.
        let nearby = (!steps.is_empty())
            .then(|| Step::new(Course::Flood { hops: 1, insist: false }, Duration::ZERO));
        (
            nearby.into_iter().chain(steps).map(|step| Step { claims: false, ..step }).collect(),
            is_conclusive,
        )
    }

    pub(super) fn registration(
        &self,
        mesh: &Mesh,
        name: &Name,
        hop_time: Duration,
    ) -> Option<Step> {
        let node = self.index.as_ref().map(|_| registrar::of(name, mesh))?;
        Some(Step::guided(
            Goal::Registrar { node, not: None },
            mesh.hops_to(node).unwrap_or(0),
            hop_time,
        ))
    }

    fn region_steps(&self, mesh: &Mesh, name: &Name, hop_time: Duration) -> Vec<Step> {
        let Some(own) = self.regions.own().filter(|_| self.uses_regions()) else {
            return Vec::new();
        };
        let nearby = Step::new(
            Course::Flood { hops: mesh.horizon(), insist: true },
            hop_time * ACROSS_A_REGION,
        );
        let homes = self.regions.fences(name);
        // A home that is here is flooded anyway.
        let is_abroad = homes.first().is_some_and(|home| home.region != own);
        let nearby =
            is_abroad.then_some(Step { fence: Some(Fence { region: own, from: None }), ..nearby });
        let to_home = |fence: Fence| Step {
            fence: Some(fence),
            ..Step::guided(Goal::Region(fence.region), 2 * UNKNOWN_WAY, hop_time)
        };
        nearby.into_iter().chain(homes.into_iter().map(to_home)).collect()
    }

    pub(super) fn found_nothing(&mut self, now: Time, mesh: &mut Mesh, name: &Name) {
        if let Some(index) = &mut self.index {
            index.strike(now, mesh, name);
        }
    }

    /// Sends a guided carrier on, unless this is its end. `name` is what it asks for.
    pub(crate) fn forward(&self, mesh: &mut Mesh, carrier: &Carrier, name: Option<&Name>) -> Way {
        let shortened = without_loop(mesh, carrier);
        let carrier = shortened.as_ref().unwrap_or(carrier);
        let Course::Guided { goal, dead_ends } = &carrier.course else { return Way::Arrived };
        let has_hops_left = carrier.trail.len() + 1 < usize::from(MAX_HOPS);
        let is_open = |tag: Tag| {
            has_hops_left
                && !carrier.trail.contains(&tag)
                && !dead_ends.contains(&tag)
                && mesh.address_of(tag).is_some()
        };
        let (next, may_back_out) = match *goal {
            Goal::Holder => {
                match self.index.as_ref().zip(name).and_then(|(index, name)| index.way_to(name)) {
                    Some((via, _)) if !carrier.trail.contains(&via) => {
                        (Some(via).filter(|&via| is_open(via)), false)
                    }
                    _ => return Way::Arrived,
                }
            }
            Goal::Registrar { node, .. } | Goal::Member { node, .. } if node == mesh.tag() => {
                return Way::Arrived;
            }
            Goal::Registrar { node, .. } => (mesh.toward(node, is_open), false),
            Goal::Member { node, ref via, near } => {
                let hinted = || {
                    near.map_or_else(
                        || via.iter().copied().rfind(|&tag| is_open(tag)),
                        |near| nearest_to(near, mesh, is_open),
                    )
                };
                (mesh.toward(node, is_open).or_else(hinted), near.is_some())
            }
            Goal::Region(centre) if self.uses_regions() && self.regions.own() == Some(centre) => {
                return Way::Arrived;
            }
            Goal::Region(centre) => (nearest_to(centre, mesh, is_open), true),
        };
        // Trying each way in turn gets round a void of any shape, which the right-hand rule does
        // only where radio ranges are circles.
        let back = carrier.trail.last().filter(|_| may_back_out && dead_ends.len() < MAX_DEAD_ENDS);
        match (next, back) {
            (Some(next), _) => Relay::guide(mesh, carrier.clone(), next),
            (None, Some(&back)) => {
                let course = Course::Guided {
                    goal: goal.clone(),
                    dead_ends: [dead_ends, &[mesh.tag()][..]].concat(),
                };
                Relay::guide(mesh, Carrier { course, ..carrier.clone() }, back);
            }
            (None, None) => return Way::Lost,
        }
        Way::Onward
    }

    /// What a query's goal can tell its asker, having no copy itself.
    pub(super) fn verdict(
        &mut self,
        now: Time,
        mesh: &Mesh,
        carrier: &Carrier,
        name: Name,
    ) -> Verdict {
        let asker = carrier.trail.first().copied().unwrap_or(mesh.tag());
        match carrier.course {
            Course::Guided { goal: Goal::Registrar { not, .. }, .. } => {
                self.register.ask(now, name, (asker, carrier.way_back()), not)
            }
            Course::Guided { goal: Goal::Region(_), .. } => Verdict::Spreading,
            _ => Verdict::Nothing,
        }
    }

    /// The entries of the index, or the keys that are kept here.
    pub(crate) fn len(&self) -> usize {
        self.index.as_ref().map_or(self.regions.len(), Index::len)
    }

    #[cfg(test)]
    pub(crate) fn census(&self) -> crate::node::Census {
        ("directory", self.len(), index::MAX_ENTRIES)
    }
}

/// The carrier as if it had come straight from the earliest neighbour on its trail.
fn without_loop(mesh: &Mesh, carrier: &Carrier) -> Option<Carrier> {
    let Course::Guided { goal, dead_ends } = &carrier.course else { return None };
    let is_near = |tag: &Tag| carrier.trail.len() >= LONG_TRAIL && mesh.is_well_linked(*tag);
    let (trail, skipped) = carrier.trail.split_at(carrier.trail.iter().position(is_near)? + 1);
    let dead_ends = Some([dead_ends, skipped].concat()).filter(|it| it.len() <= MAX_DEAD_ENDS)?;
    let course = Course::Guided { goal: goal.clone(), dead_ends };
    Some(Carrier { trail: trail.into(), course, ..carrier.clone() })
}

/// Even one that is farther off than this node, but over a poor link only if there is no other.
fn nearest_to(goal: Position, mesh: &Mesh, is_open: impl Fn(Tag) -> bool) -> Option<Tag> {
    let placed = mesh.notes().filter(|(tag, _)| is_open(*tag)).filter_map(|(tag, notes)| {
        Some((!mesh.is_well_linked(tag), notes.stance.position?.distance_to(goal), tag))
    });
    placed.min_by(|a, b| a.0.cmp(&b.0).then(a.1.total_cmp(&b.1))).map(|it| it.2)
}
