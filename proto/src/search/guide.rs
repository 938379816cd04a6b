//! What every search scheme needs: the table of regions, and knowing how far the members that run
//! the same scheme reach.

use std::time::Duration;

use super::registrar::Register;
use super::{Regions, Scheme};
use crate::catalog::Catalog;
use crate::context::Context;
use crate::mesh::{Insistence, Mesh, Notes, Relay};
use crate::wire::{AdvertisedSchemes, Carrier, Message, RecordBody};
use crate::{MAX_HOPS, Position, SearchScheme, Tag, Time};

/// How soon a beacon follows one that could not carry all.
const BACKLOG_PACE: Duration = Duration::from_millis(500);

/// Each node waits for the slowest of its neighbours, so news of cover must get over lossy links.
const COVER_REPEATS: u8 = 3;

/// How long a neighbour is waited for: two beacons at their slowest. A link that delivers next to nothing
/// cannot be measured, and so passes for a good one.
const TIME_LIMIT: Duration = Duration::from_secs(40);

pub(crate) struct Guide {
    name: SearchScheme,
    pub(super) scheme: Box<dyn Scheme>,
    pub(super) register: Register,
    /// Every node passes the table on, whatever its scheme.
    pub regions: Regions,
    /// As the last beacon had it.
    schemes: AdvertisedSchemes,
    repeats_left: u8,
}

impl Guide {
    pub(crate) fn new(name: SearchScheme, replication: u8) -> Self {
        let schemes =
            AdvertisedSchemes { search: name as u8, replication, ..AdvertisedSchemes::default() };
        Self {
            name,
            scheme: name.start(),
            register: Register::new(),
            regions: Regions::new(),
            schemes,
            repeats_left: 0,
        }
    }

    /// Under a new key, all names are new.
    pub(crate) fn start_afresh(&mut self, catalog: &mut Catalog) {
        self.scheme = self.name.start();
        self.regions.register_anew();
        if self.scheme.follows_holdings() {
            catalog.keep_journal();
        }
    }

    pub(crate) fn uses_regions(&self) -> bool {
        self.scheme.is_geographic() && self.regions.own().is_some()
    }

    /// Takes in what has come into the cache, and what has gone.
    pub(crate) fn read_journal(&mut self, now: Time, mesh: &mut Mesh, catalog: &mut Catalog) {
        for name in catalog.take_journal() {
            self.scheme.review_own(now, mesh, catalog, &mut self.regions, &name);
        }
    }

    /// Within how many hops every member is known to take part, and so has made its objects known.
    fn covers(&self, now: Time, mesh: &Mesh) -> u8 {
        let is_ready = self.scheme.is_ready(now, &self.regions);
        let beyond = |(tag, notes): (Tag, &Notes)| {
            // Neighbours come and go all the time, so one that has not spoken yet is this node's affair alone.
            let theirs = notes.schemes?;
            let is_current = mesh.is_well_linked(tag) && now - notes.schemes_heard < TIME_LIMIT;
            let is_in_step = !self.scheme.is_geographic() || theirs.table == self.regions.edition;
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
        let is_known = |notes: &Notes| notes.schemes.is_some() && self.scheme.has_caught_up(notes);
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
        let (mut records, has_backlog) = self.scheme.advert(now, mesh, catalog, &mut self.regions);
        let position = self.regions.position.filter(|_| self.scheme.is_geographic());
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

    pub(crate) fn take_message(
        &mut self,
        now: Time,
        mesh: &mut Mesh,
        sender: Tag,
        message: &Message,
    ) {
        self.scheme.take_message(now, mesh, sender, message);
    }

    /// The entries of the index, or the keys that are kept here.
    pub(crate) fn len(&self) -> usize {
        self.scheme.len(&self.regions)
    }

    #[cfg(test)]
    pub(crate) fn census(&self) -> crate::context::Census {
        ("directory", self.len(), super::index::MAX_ENTRIES)
    }
}

fn cover_pace(mesh: &Mesh) -> Duration {
    BACKLOG_PACE.max(BACKLOG_PACE / 16 * mesh.member_count())
}

pub(crate) type SearchContext<'a> = Context<'a, &'a mut Guide>;

impl SearchContext<'_> {
    /// Floods a carrier that has reached its region, inside that.
    pub(crate) fn spread_in(&mut self, region: Position, carrier: &Carrier) {
        let outside = self.guide.regions.neighbours_outside(self.mesh, region);
        Relay::spread(self.mesh, carrier, &outside);
    }
}
