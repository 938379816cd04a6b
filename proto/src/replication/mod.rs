//! Replicas placed ahead of demand: the seam behind `replication.scheme`. After Al-Arnaout, *Content
//! Replication and Placement Schemes for Wireless Mesh Networks*, ch. 4 to 7: `tree` is its SP-DNA,
//! and `flat` its MP-DNA. They differ only in their partitions.
//!
//! Each period every member is about to call a round, the sooner the lower its tag. The first to do
//! so is the manager, so one that has died is replaced without any word of it.

mod delegate;
mod demand;
mod holdings;
mod moves;
mod partition;
mod passing;
mod placing;
mod post;
mod round;
mod topology;

use std::time::Duration;

use demand::OwnDemand;
use holdings::Holdings;
pub use holdings::Replica;
pub(crate) use moves::Moves;
pub use passing::{Giving, Passing};
pub use placing::{is_worth_placing, shortfall};
use post::Post;
use round::Round;
use topology::Topology;

use crate::catalog::Catalog;
use crate::context::Context;
use crate::mesh::Relay;
use crate::wire::{
    Carrier, Course, MapPiece, MapWanted, Parcel, RecordBody, RoundCall, RoundId, Unchecked,
};
use crate::{Action, Budget, Config, Name, Placement, Replicating, ReplicationScheme, Tag, Time};

/// A round takes a third of a short period, and under a minute of a long one.
const BEATS_PER_PERIOD: u32 = 3 * round::ENDS;
const BEAT: std::ops::RangeInclusive<Duration> =
    Duration::from_millis(100)..=Duration::from_secs(1);
/// The highest tag calls so many beats after the lowest.
const STAGGER: f64 = 12.0;
const LAG: Duration = Duration::from_millis(10);

/// A node's part in the latest round.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Duty {
    pub manager: Option<Tag>,
    pub is_manager: bool,
    /// The number of partitions whose delegate this node is.
    pub partitions: usize,
    /// The jobs have yet to be given out.
    pub is_under_way: bool,
}

pub(crate) struct Replication {
    config: Replicating,
    beat: Duration,
    demand: OwnDemand,
    pub holdings: Holdings,
    round: Option<Round>,
    /// When the present period began; `None` while there is no mesh, or no scheme.
    period_began: Option<Time>,
    /// When this node calls a round, unless another does before.
    next_call: Option<Time>,
    map_repairs: Budget,
}

impl Replication {
    pub(crate) fn new(&Config { replication: config, .. }: &Config) -> Self {
        let beat = (config.period / BEATS_PER_PERIOD).clamp(*BEAT.start(), *BEAT.end());
        Self {
            config,
            beat,
            demand: OwnDemand::new(),
            holdings: Holdings::new(&config),
            round: None,
            period_began: None,
            next_call: None,
            map_repairs: Budget::new(8, 32),
        }
    }

    pub(crate) fn start_afresh(&mut self, now: Time) {
        (self.demand, self.round) = (OwnDemand::new(), None);
        self.holdings.begin_round();
        self.period_began = (self.config.scheme != ReplicationScheme::Off).then_some(now);
        self.next_call = self.period_began.map(|began| began + self.config.period);
    }

    pub(crate) fn count(&mut self, name: Name) {
        if self.period_began.is_some() {
            self.demand.count(name);
        }
    }

    pub(crate) fn note_size(&mut self, catalog: &Catalog, placement: &Placement) {
        if self.period_began.is_some() {
            self.demand
                .note_size(&catalog.name(&placement.key), placement.final_size.max(placement.size));
        }
    }

    fn stagger(&self, own: Tag) -> Duration {
        self.beat.mul_f64(STAGGER * f64::from(u32::from_be_bytes(own.0)) / f64::from(u32::MAX))
    }

    pub(crate) fn poll_timeout(&self) -> Option<Time> {
        self.round.as_ref().and_then(Round::poll_timeout).into_iter().chain(self.next_call).min()
    }

    pub(crate) fn handle_timeout(&mut self, context: &mut Context) {
        if let Some(round) = &mut self.round {
            round.handle_timeout(context, &mut self.holdings, &self.demand);
        }
        if self.next_call.is_some_and(|due| due <= context.now) {
            let own = context.mesh.tag();
            if self.round.as_ref().is_some_and(|round| round.manager == own && !round.is_over) {
                // No member has answered the last call, so the old replicas serve nobody.
                self.holdings.drop_unrenewed(context.catalog);
            }
            let id = context.mesh.random().bytes();
            self.join(context, id, (own, Vec::new()));
        }
    }

    fn join(&mut self, context: &mut Context, id: RoundId, manager: (Tag, Vec<Tag>)) {
        let (now, own) = (context.now, context.mesh.tag());
        // A round that replaces a broken one uses the same counts.
        if self.period_began.is_some_and(|began| now - began >= self.config.period / 2) {
            self.demand.end_period(context.catalog);
            self.period_began = Some(now);
        }
        self.holdings.begin_round();
        let round = self.round.insert(Round::new(now, id, manager, self.config, self.beat));
        let due =
            if round.manager == own { now + self.config.period } else { round.at(round::OVERDUE) };
        self.next_call = Some(due + self.stagger(own));
    }

    /// Members that run another scheme, or none, pass its floods on all the same.
    pub(crate) fn take_call(
        &mut self,
        context: &mut Context,
        carrier: &Carrier,
        Unchecked { says: call, signed }: &Unchecked<RoundCall>,
    ) {
        let (now, manager) = (context.now, signed.signer().tag());
        if carrier.trail.first() != Some(&manager) || !context.is_from(manager, signed) {
            return;
        }
        let may_replace = |round: &Round| match round.is_over {
            true => now - round.began >= self.config.period / 2,
            false if now < round.at(round::ELECTION_ENDS) => manager < round.manager,
            // A manager that has found nobody to manage gives way too.
            false => now >= round.at(round::OVERDUE - 2),
        };
        let takes_part = self.period_began.is_some() && call.scheme == self.config.scheme as u8;
        let stagger = self.stagger(context.mesh.tag());
        match &mut self.round {
            _ if !takes_part => {}
            Some(round) if (round.id, round.manager) == (call.round, manager) => {
                if call.is_over {
                    round.is_over = true;
                    self.next_call = Some(round.began + self.config.period + stagger);
                }
            }
            round if !call.is_over && round.as_ref().is_none_or(may_replace) => {
                self.join(context, call.round, (manager, carrier.way_back()))
            }
            _ => return,
        }
        context.relay.forward_later(now, context.mesh, carrier, None, LAG);
    }

    pub(crate) fn take_map_piece(
        &mut self,
        context: &mut Context,
        carrier: &Carrier,
        piece: &MapPiece,
    ) {
        let own = self.round.as_mut().filter(|round| round.id == piece.round);
        match (own.map(|round| round.take_map_piece(context, piece)), &carrier.course) {
            (Some(false), _) => {}
            // The piece has come as a repair, so the members behind this node have missed it too.
            (Some(true), Course::Path(_)) => {
                _ = Relay::send(context.mesh, round::REACH, piece.to_record())
            }
            _ => context.relay.forward_later(context.now, context.mesh, carrier, None, LAG),
        }
    }

    pub(crate) fn take_map_wanted(
        &mut self,
        context: &mut Context,
        sender: Tag,
        MapWanted(id): &MapWanted,
    ) {
        if let Some(round) = self.round.as_ref().filter(|round| round.id == *id)
            && self.map_repairs.try_spend(context.now)
        {
            round.send_map(context, sender);
        }
    }

    pub(crate) fn take_parcel(
        &mut self,
        context: &mut Context,
        carrier: &Carrier,
        parcel: &Parcel,
    ) {
        if let Some(round) = &mut self.round {
            round.take_parcel(context, &mut self.holdings, carrier, parcel);
        }
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        std::mem::take(&mut self.holdings.has_news).then_some(Action::ReplicasWanted)
    }

    pub(crate) fn duty(&self, own: Tag) -> Duty {
        let Some(round) = &self.round else { return Duty::default() };
        let partitions = round.delegate.as_ref().map_or(0, |delegate| delegate.partitions());
        Duty {
            manager: Some(round.manager),
            is_manager: round.manager == own,
            partitions,
            is_under_way: !round.is_over,
        }
    }
}
