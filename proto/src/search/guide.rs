//! The seam behind `search.scheme`: what a scheme knows of where objects are, and which queries it
//! makes of that.

use std::time::Duration;

use super::index::{self, Index};
use super::plan::{ACROSS_A_REGION, QueryStep, UNKNOWN_WAY};
use super::region::Regions;
use super::registrar::{self, Register};
use crate::catalog::Catalog;
use crate::mesh::{Insistence, Mesh, Notes};
use crate::wire::{AdvertisedSchemes, Course, Fence, Goal, IndexNews, IndexWanted, RecordBody};
use crate::{Config, MAX_HOPS, Name, SearchScheme, Tag, Time};

/// How soon a beacon follows one that could not carry all.
const BACKLOG_PACE: Duration = Duration::from_millis(500);

/// Each node waits for the slowest of its neighbours, so news of cover must get over lossy links.
const COVER_REPEATS: u8 = 3;

/// How long a neighbour is waited for: two beacons at their slowest. A link that delivers next to nothing
/// cannot be measured, and so passes for a good one.
const TIME_LIMIT: Duration = Duration::from_secs(40);

pub(crate) struct Guide {
    scheme: SearchScheme,
    pub(super) index: Option<Index>,
    pub(super) register: Register,
    /// Every node passes the table on, whatever its scheme.
    pub regions: Regions,
    /// As the last beacon had it.
    schemes: AdvertisedSchemes,
    repeats_left: u8,
}

impl Guide {
    pub(crate) fn new(config: &Config) -> Self {
        let schemes = AdvertisedSchemes {
            search: config.scheme as u8,
            replication: config.replication.scheme as u8,
            ..AdvertisedSchemes::default()
        };
        Self {
            scheme: config.scheme,
            index: None,
            register: Register::new(),
            regions: Regions::new(),
            schemes,
            repeats_left: 0,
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
            // Neighbours come and go all the time, so one that has not spoken yet is this node's affair alone.
            let theirs = notes.schemes?;
            let is_current = mesh.is_well_linked(tag) && now - notes.schemes_heard < TIME_LIMIT;
            let is_in_step = self.index.is_some() || theirs.table == self.regions.edition;
            Some(match (theirs.search == self.schemes.search, is_current) {
                (true, true) if is_in_step => theirs.covers,
                // Its beacons are too few to wait for.
                (true, false) => MAX_HOPS,
                _ => 0,
            })
        };
        // 1 stands for this node alone.
        if is_ready { mesh.notes().filter_map(beyond).fold(MAX_HOPS, u8::min) + 1 } else { 0 }
    }

    /// Whether a search that the scheme's own queries do not settle can do without the ring.
    pub(crate) fn covers_the_mesh(&self, now: Time, mesh: &Mesh) -> bool {
        let is_known = |notes: &Notes| {
            notes.schemes.is_some() && (notes.has_caught_up || self.index.is_none())
        };
        let is_awaited = |(tag, notes): (Tag, &Notes)| {
            !is_known(notes) && mesh.is_well_linked(tag) && now - notes.met < TIME_LIMIT
        };
        self.covers(now, mesh) > mesh.horizon()
            && mesh.notes().any(|(_, notes)| is_known(notes))
            && !mesh.notes().any(is_awaited)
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
        let (covers, enough) = (self.covers(now, mesh), mesh.max_hops());
        let is_heard_by_all = mesh.neighbour_tags().all(|tag| mesh.multicast_delivery(tag) > 0.99);
        self.repeats_left =
            match covers.min(enough) == self.schemes.covers.min(enough) || is_heard_by_all {
                true => self.repeats_left.saturating_sub(1),
                false => COVER_REPEATS,
            };
        self.schemes =
            AdvertisedSchemes { covers, position, table: self.regions.edition, ..self.schemes };
        records.push(self.schemes.to_record());
        if self.repeats_left > 0 {
            mesh.broadcast(&self.schemes.to_record(), Insistence::High, |_| true);
        }
        (
            records,
            has_backlog
                .then_some(BACKLOG_PACE)
                .or((self.repeats_left > 0).then(|| 2 * cover_pace(mesh))),
        )
    }

    pub(crate) fn take_schemes(
        &mut self,
        now: Time,
        mesh: &mut Mesh,
        sender: Tag,
        schemes: AdvertisedSchemes,
    ) {
        let Some(notes) = mesh.notes_on(sender) else { return };
        let is_news = notes.schemes.replace(schemes) != Some(schemes);
        notes.schemes_heard = now;
        if let Some(table) = self.regions.table().1.filter(|_| schemes.table < self.regions.edition)
        {
            mesh.send_to(sender, &table.to_record());
        } else if schemes.table > self.regions.edition && is_news {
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
        if is_unregistered || self.covers(now, mesh).min(enough) != self.schemes.covers.min(enough)
        {
            mesh.beacon_within(now, cover_pace(mesh));
        }
    }

    pub(crate) fn take_index_news(
        &mut self,
        now: Time,
        mesh: &mut Mesh,
        sender: Tag,
        news: &IndexNews,
    ) {
        if let Some(index) = &mut self.index {
            index.take_news(now, mesh, sender, news);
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
    ) -> (Vec<QueryStep>, bool) {
        let is_conclusive = may_conclude && self.covers_the_mesh(now, mesh);
        let Some(index) = &self.index else {
            return (self.region_steps(mesh, name, hop_time), is_conclusive);
        };
        // The object's size is not known, so it is taken to be like those that are held.
        let is_conclusive = is_conclusive
            && index::radius(mesh, catalog.usual_size(), catalog.requests_for(name))
                >= mesh.horizon();
        let holder =
            index.way_to(name).map(|(_, hops)| QueryStep::guided(Goal::Holder, hops, hop_time));
        let registrar = is_conclusive.then(|| self.registration(mesh, name, hop_time)).flatten();
        let steps = Vec::from_iter(holder.into_iter().chain(registrar));
        // It costs one frame, finds further sources, and shows the neighbours what is in demand.
        let nearby = (!steps.is_empty())
            .then(|| QueryStep::new(Course::Flood { hops: 1, insist: false }, Duration::ZERO));
        (
            nearby
                .into_iter()
                .chain(steps)
                .map(|step| QueryStep { claims: false, ..step })
                .collect(),
            is_conclusive,
        )
    }

    pub(super) fn registration(
        &self,
        mesh: &Mesh,
        name: &Name,
        hop_time: Duration,
    ) -> Option<QueryStep> {
        let node = self.index.as_ref().map(|_| registrar::of(name, mesh))?;
        Some(QueryStep::guided(
            Goal::Registrar { node, not: None },
            mesh.hops_to(node).unwrap_or(0),
            hop_time,
        ))
    }

    fn region_steps(&self, mesh: &Mesh, name: &Name, hop_time: Duration) -> Vec<QueryStep> {
        let Some(own) = self.regions.own().filter(|_| self.uses_regions()) else {
            return Vec::new();
        };
        let nearby = QueryStep::new(
            Course::Flood { hops: mesh.horizon(), insist: true },
            hop_time * ACROSS_A_REGION,
        );
        let homes = self.regions.fences(name);
        // A home that is here is flooded anyway.
        let is_abroad = homes.first().is_some_and(|home| home.region != own);
        let nearby = is_abroad
            .then_some(QueryStep { fence: Some(Fence { region: own, from: None }), ..nearby });
        let to_home = |fence: Fence| QueryStep {
            fence: Some(fence),
            ..QueryStep::guided(Goal::Region(fence.region), 2 * UNKNOWN_WAY, hop_time)
        };
        nearby.into_iter().chain(homes.into_iter().map(to_home)).collect()
    }

    pub(super) fn found_nothing(&mut self, now: Time, mesh: &mut Mesh, name: &Name) {
        if let Some(index) = &mut self.index {
            index.drop_wrong(now, mesh, name);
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

fn cover_pace(mesh: &Mesh) -> Duration {
    BACKLOG_PACE.max(BACKLOG_PACE / 16 * mesh.member_count())
}
