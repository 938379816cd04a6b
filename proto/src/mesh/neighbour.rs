//! A member that has answered our challenge.

use std::time::Duration;

use super::replay::ReplayWindow;
use super::{Address, Link};
use crate::wire::{AdvertisedSchemes, Beacon, Header, Heard, Lane, Lot, Room};
use crate::{Metric, NodeId, PathCost, Position, Tag, Time};

/// What `coopctl peers` shows of a neighbour's best link.
#[derive(Clone, Debug)]
pub struct NeighbourInfo {
    pub id: NodeId,
    pub name: String,
    pub address: Address,
    pub cost: PathCost,
    pub round_trip: Option<Duration>,
    /// Whether its multicast reaches us.
    pub multicast: bool,
    pub silent_for: Duration,
    /// The digest of its roster.
    pub roster: Option<[u8; 4]>,
    /// The numbers of its schemes, which this version need not know.
    pub search: u8,
    pub replication: u8,
    pub position: Option<Position>,
}

/// What the schemes know of a neighbour. It is forgotten when the neighbour leaves or restarts.
#[derive(Debug, Default)]
pub(crate) struct Notes {
    pub met: Time,
    pub schemes: Option<AdvertisedSchemes>,
    /// When `schemes` was last heard.
    pub schemes_heard: Time,
    /// The number up to which the changes to its index are known here.
    pub index_seen: u64,
    /// The changes that are known beyond a gap.
    pub index_ahead: std::ops::Range<u64>,
    /// Whether all its changes have ever been known here.
    pub has_caught_up: bool,
}

impl Notes {
    pub(crate) fn position(&self) -> Option<Position> {
        self.schemes?.position
    }
}

#[derive(Debug)]
pub(super) struct Neighbour {
    pub id: NodeId,
    pub boot: [u8; 8],
    pub former_boot: Option<[u8; 8]>,
    pub links: Vec<Link>,
    pub beacon: Beacon,
    pub roster: Option<[u8; 4]>,
    pub room: Option<Room>,
    pub lot: Option<Lot>,
    pub notes: Notes,
    multicast: ReplayWindow,
    unicast: ReplayWindow,
}

impl Neighbour {
    pub(super) fn new(now: Time, response: &Header, multicast_counter: u64) -> Self {
        Self {
            id: response.sender,
            boot: response.boot,
            former_boot: None,
            links: Vec::new(),
            roster: None,
            room: None,
            lot: None,
            notes: Notes { met: now, ..Notes::default() },
            beacon: Beacon::default(),
            multicast: ReplayWindow::after(multicast_counter),
            unicast: ReplayWindow::after(response.counter),
        }
    }

    /// Whether the datagram comes from this run of this node.
    pub(super) fn sent(&self, header: &Header) -> bool {
        self.id == header.sender && self.boot == header.boot
    }

    /// Whether the datagram is no replay.
    pub(super) fn accept(&mut self, header: &Header) -> bool {
        match header.lane {
            Lane::Multicast { .. } => self.multicast.accept(header.counter),
            Lane::Unicast { .. } => self.unicast.accept(header.counter),
        }
    }

    pub(super) fn link_at(&mut self, address: &Address) -> Option<&mut Link> {
        self.links.iter_mut().find(|link| link.address == *address)
    }

    /// The cheapest of the links with the fewest unanswered probes.
    pub(super) fn best_link(&self, metric: Metric) -> Option<&Link> {
        self.links.iter().min_by(|a, b| {
            a.probes.cmp(&b.probes).then(a.cost.by(metric).total_cmp(&b.cost.by(metric)))
        })
    }

    /// What the neighbour's beacon says of its link to `other`.
    pub(super) fn hears(&self, other: Tag) -> Option<&Heard> {
        self.beacon.neighbours.iter().find(|heard| heard.node == other)
    }

    pub(super) fn info(&self, now: Time, metric: Metric) -> Option<NeighbourInfo> {
        let link = self.best_link(metric)?;
        // A neighbour that advertises no schemes searches by ring, and places no replicas.
        let schemes = self.notes.schemes.unwrap_or_default();
        Some(NeighbourInfo {
            id: self.id,
            name: self.beacon.node_name.clone(),
            address: link.address,
            cost: link.cost,
            round_trip: link.round_trips.trimmed_mean().map(Duration::from_secs_f32),
            multicast: link.inbound(now) > 0,
            roster: self.roster,
            search: schemes.search_scheme(),
            replication: schemes.replication,
            position: schemes.position,
            silent_for: now - link.last_heard,
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum NeighbourEvent {
    Came(NodeId),
    Went(NodeId),
    /// A neighbour knows other members than this node does.
    RosterDiffers,
    /// A datagram sealed with the former key of this epoch claims to be from `node`.
    Behind {
        node: NodeId,
        address: Address,
        epoch: u32,
    },
    /// A machine speaks under a key that this node has never had, and that is no later than its own.
    /// Another admin may have made that at the same time.
    Apart {
        address: Address,
        epoch: u32,
    },
}
