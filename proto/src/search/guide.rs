//! What every search scheme needs: the table of regions, and the cover, which is the distance
//! within which all members run the same scheme.

use std::time::Duration;

use super::registrar::Register;
use super::{Regions, Scheme, SchemeContext};
use crate::catalog::Catalog;
use crate::context::Context;
use crate::mesh::{Insistence, Mesh, Notes, Relay};
use crate::wire::{AdvertisedSchemes, Carrier, Message, RecordBody};
use crate::{MAX_HOPS, Position, SearchScheme, Tag, Time};

/// The gap between beacons while records are waiting that did not fit into the last one.
pub(super) const BACKLOG_PACE: Duration = Duration::from_millis(500);

/// Each node waits for the slowest of its neighbours, so news of cover must get over lossy links.
const COVER_REPEATS: u8 = 3;

/// A neighbour is waited for during two of the slowest beacons. A limit is needed because a link
/// that delivers next to nothing cannot be measured, and so passes for a good one.
const TIME_LIMIT: Duration = Duration::from_secs(40);

pub(crate) struct Guide {
    name: SearchScheme,
    pub(super) scheme: Box<dyn Scheme>,
    pub(super) register: Register,
    /// Every node passes the table on, whatever its scheme.
    pub regions: Regions,
    /// What the last beacon advertised.
    schemes: AdvertisedSchemes,
    repeats_left: u8,
}

impl Guide {
    pub(crate) fn new(name: SearchScheme, replication: u8) -> Self {
        let schemes = AdvertisedSchemes { search: name as u8, replication, ..Default::default() };
        let (register, regions) = (Register::new(), Regions::new());
        Self { name, scheme: name.start(), register, regions, schemes, repeats_left: 0 }
    }

    /// Restarts the scheme, since a new mesh key changes the name of every object.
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

    /// Tells the scheme which objects have entered or left the cache.
    pub(crate) fn read_journal(&mut self, now: Time, mesh: &mut Mesh, catalog: &mut Catalog) {
        for name in catalog.take_journal() {
            let context = SchemeContext { now, mesh, catalog, regions: &mut self.regions };
            self.scheme.review_own(context, &name);
        }
    }

    /// Within how many hops every member is known to take part, and so has made its objects known.
    fn covers(&self, now: Time, mesh: &Mesh) -> u8 {
        let is_ready = self.scheme.is_ready(now, &self.regions);
        let beyond = |(tag, notes): (Tag, &Notes)| {
            // Neighbours come and go all the time, so one that has not advertised yet delays only
            // this node's own searches, and does not reduce the cover that it advertises.
            let theirs = notes.schemes?;
            let is_current = mesh.is_well_linked(tag) && now - notes.schemes_heard < TIME_LIMIT;
            let is_in_step = !self.scheme.is_geographic() || theirs.table == self.regions.edition;
            Some(match (theirs.search_scheme() == self.name as u8, is_current) {
                (true, true) if is_in_step => theirs.covers,
                // This neighbour's beacons arrive too seldom to wait for.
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
            && self.scheme.has_read_summaries()
    }

    /// Whether the cover differs from the advertised one. Changes beyond the hop limit can wait.
    fn is_new_cover(&self, covers: u8, mesh: &Mesh) -> bool {
        covers.min(mesh.max_hops()) != self.schemes.covers.min(mesh.max_hops())
    }

    /// The number of index entries, or of the keys that this node keeps for its region.
    pub(crate) fn len(&self) -> usize {
        self.scheme.len(&self.regions)
    }

    #[cfg(test)]
    pub(crate) fn census(&self) -> crate::util::Census {
        ("directory", self.len(), super::index::MAX_ENTRIES)
    }
}

fn cover_pace(mesh: &Mesh) -> Duration {
    BACKLOG_PACE.max(BACKLOG_PACE / 16 * mesh.member_count())
}

pub(crate) type SearchContext<'a> = Context<'a, &'a mut Guide>;

impl SearchContext<'_> {
    /// The search's records for a beacon, and how soon another beacon must follow.
    pub(crate) fn advert(&mut self) -> (Vec<Vec<u8>>, Option<Duration>) {
        let Self { now, ref mut mesh, ref catalog, ref mut guide, .. } = *self;
        let context = SchemeContext { now, mesh, catalog, regions: &mut guide.regions };
        let (mut records, has_backlog) = guide.scheme.advert(context);
        let position = guide.regions.position.filter(|_| guide.scheme.is_geographic());
        let (covers, table) = (guide.covers(now, mesh), guide.regions.edition);
        let is_heard_by_all = mesh.neighbour_tags().all(|tag| mesh.multicast_delivery(tag) > 0.99);
        guide.repeats_left = match guide.is_new_cover(covers, mesh) && !is_heard_by_all {
            true => COVER_REPEATS,
            false => guide.repeats_left.saturating_sub(1),
        };
        let mark =
            if guide.scheme.uses_summaries() { AdvertisedSchemes::WITH_SUMMARIES } else { 0 };
        let search = guide.name as u8 | mark;
        guide.schemes = AdvertisedSchemes { search, covers, position, table, ..guide.schemes };
        records.push(guide.schemes.to_record());
        if guide.repeats_left > 0 {
            mesh.broadcast(&guide.schemes.to_record(), Insistence::High, |_| true);
        }
        let repeat_pace = (guide.repeats_left > 0).then(|| 2 * cover_pace(mesh));
        (records, has_backlog.then_some(BACKLOG_PACE).or(repeat_pace))
    }

    pub(crate) fn take_schemes(&mut self, sender: Tag, schemes: AdvertisedSchemes) {
        let Self { now, ref mut mesh, ref guide, .. } = *self;
        let Some(notes) = mesh.notes_on(sender) else { return };
        let is_news = notes.schemes.replace(schemes) != Some(schemes);
        notes.schemes_heard = now;
        let edition = guide.regions.edition;
        if let Some(table) = guide.regions.table().1.filter(|_| schemes.table < edition) {
            mesh.send_to(sender, &table.to_record());
        } else if schemes.table > edition && is_news {
            // The sender passes its table on when a beacon shows that this node's is older.
            mesh.beacon_within(now, BACKLOG_PACE);
        }
        let is_unregistered = || guide.uses_regions() && !guide.regions.is_ready();
        if is_news && (is_unregistered() || guide.is_new_cover(guide.covers(now, mesh), mesh)) {
            mesh.beacon_within(now, cover_pace(mesh));
        }
    }

    pub(crate) fn take_message(&mut self, sender: Tag, message: &Message) {
        self.guide.scheme.take_message(self.now, self.mesh, sender, message);
    }

    /// Floods a carrier within the region that it has reached.
    pub(crate) fn spread_in(&mut self, region: Position, carrier: &Carrier) {
        let outside = self.guide.regions.neighbours_outside(self.mesh, region);
        Relay::spread(self.mesh, carrier, &outside);
    }
}
