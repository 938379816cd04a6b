//! One round, from the manager's call to the last order. Its times count in beats from that call.

use std::collections::BTreeMap;
use std::time::Duration;

use super::delegate::Delegate;
use super::partition::partition;
use super::post::{MAX_LETTER, bundles};
use super::topology::MAX_MEMBERS;
use super::{Holdings, OwnDemand, Post, Topology};
use crate::context::Context;
use crate::mesh::Relay;
use crate::wire::{
    Carrier, Course, Letter, Map, MapPiece, MapWanted, Parcel, RecordBody, RoundCall, RoundId,
};
use crate::{MAX_HOPS, Replicating, Tag, Time, codec};

/// With half the hops, any two members can reach each other through the manager.
pub(super) const REACH: Course = Course::Flood { hops: MAX_HOPS / 2, insist: true };
/// Until this beat, a better manager's call replaces the round.
pub(super) const ELECTION_ENDS: u32 = 3;
const MAP_IS_MADE: u32 = 7;
const MAP_IS_MISSED: u32 = 8;
/// From here, each beat passes the demand of partitions twice as large up.
const DEMAND_RISES: u32 = 10;
const JOBS_ARE_GIVEN: u32 = 24;
const LAST_CALL: u32 = JOBS_ARE_GIVEN + 2;
/// A round whose jobs have not been given out by then has lost its manager.
pub(super) const OVERDUE: u32 = 28;
pub(super) const ENDS: u32 = 44;
const MAX_LINKS: usize = 8;
const MAX_PIECES: u8 = 32;

/// What a member tells the manager: its room, and its links.
type LinkReport = (u64, Vec<(Tag, u8)>);

pub(super) struct Round {
    pub id: RoundId,
    pub manager: Tag,
    pub began: Time,
    /// The jobs have been given out.
    pub is_over: bool,
    pub delegate: Option<Delegate>,
    config: Replicating,
    beat: Duration,
    /// The next beat at which there may be work to do.
    next_beat: u32,
    to_manager: Vec<Tag>,
    post: Post,
    accounts: BTreeMap<Tag, LinkReport>,
    pieces: BTreeMap<u8, MapPiece>,
    has_reported: bool,
}

impl Round {
    pub(super) fn new(
        now: Time,
        id: RoundId,
        (manager, to_manager): (Tag, Vec<Tag>),
        config: Replicating,
        beat: Duration,
    ) -> Self {
        Self {
            id,
            manager,
            began: now,
            is_over: false,
            delegate: None,
            config,
            beat,
            next_beat: 0,
            to_manager,
            post: Post::new(id, beat.min(Duration::from_secs(1))),
            accounts: BTreeMap::new(),
            pieces: BTreeMap::new(),
            has_reported: false,
        }
    }

    pub(super) fn at(&self, beats: u32) -> Time {
        self.began + self.beat * beats
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        let beat = (self.next_beat <= ENDS).then(|| self.at(self.next_beat));
        beat.into_iter().chain(self.post.poll_timeout()).min()
    }

    pub(super) fn handle_timeout(
        &mut self,
        context: &mut Context,
        holdings: &mut Holdings,
        demand: &OwnDemand,
    ) {
        let now = context.now;
        while self.next_beat <= ENDS && self.at(self.next_beat) <= now {
            self.keep_time(context, holdings, self.next_beat);
            self.next_beat += 1;
        }
        if let Some(delegate) = &self.delegate
            && !std::mem::replace(&mut self.has_reported, true)
        {
            delegate.report(now, &mut self.post, demand.forecast());
        }
        for (member, letter) in self.post.handle_timeout(context) {
            if let Some(delegate) = &mut self.delegate {
                delegate.take_undelivered(now, &mut self.post, member, letter);
            }
        }
    }

    fn keep_time(&mut self, context: &mut Context, holdings: &mut Holdings, beat: u32) {
        let (now, is_manager) = (context.now, self.to_manager.is_empty());
        match (beat, &mut self.delegate) {
            // The call is repeated, since members that miss it would hold a round of their own.
            (..ELECTION_ENDS, _) if is_manager => self.call(context),
            (ELECTION_ENDS, _) => self.send_links(context, holdings.room(context)),
            (MAP_IS_MADE, _) if is_manager => self.make_map(context),
            (MAP_IS_MISSED..JOBS_ARE_GIVEN, None) if !is_manager => {
                context.mesh.send_to(self.to_manager[0], &MapWanted(self.id).to_record());
            }
            (DEMAND_RISES..JOBS_ARE_GIVEN, Some(delegate)) => {
                delegate.pass_demand_up(now, &mut self.post, 2 << (beat - DEMAND_RISES))
            }
            (JOBS_ARE_GIVEN, Some(delegate)) if is_manager => {
                delegate.give_out_jobs(now, &mut self.post);
                self.is_over = true;
                self.call(context);
            }
            (JOBS_ARE_GIVEN..=LAST_CALL, _) if is_manager && self.is_over => self.call(context),
            (ENDS, _) if self.is_over => holdings.drop_unrenewed(context.catalog),
            _ => {}
        }
    }

    fn call(&self, context: &mut Context) {
        let call =
            RoundCall { round: self.id, scheme: self.config.scheme as u8, is_over: self.is_over };
        Relay::send(context.mesh, REACH, context.identity.sign(&call).to_record());
    }

    fn send_links(&mut self, context: &Context, room: u64) {
        let eighths = |(tag, cost): (Tag, crate::PathCost)| {
            (tag, (cost.by(context.mesh.metric()) * 8.0) as u8)
        };
        let mut links = Vec::from_iter(context.mesh.link_costs().map(eighths));
        // The link towards the manager keeps the map in one piece.
        links.sort_by_key(|(tag, cost)| (self.to_manager.first() != Some(tag), *cost));
        links.truncate(MAX_LINKS);
        self.post.send(context.now, self.to_manager.clone(), Letter::Links { room, links });
    }

    fn make_map(&mut self, context: &mut Context) {
        let mut accounts = Vec::from_iter(std::mem::take(&mut self.accounts));
        accounts.sort_by_key(|(tag, _)| *tag != self.manager);
        let number_of =
            |tag: Tag| accounts.iter().position(|(member, _)| *member == tag).map(|it| it as u8);
        let mut costs = BTreeMap::new();
        for ((_, (_, links)), from) in accounts.iter().zip(0..=u8::MAX) {
            for &(tag, cost) in links {
                let Some(to) = number_of(tag).filter(|&to| to != from) else { continue };
                let known = costs.entry((from.min(to), from.max(to))).or_insert(cost);
                *known = cost.max(*known);
            }
        }
        let links = Vec::from_iter(costs.into_iter().map(|((a, b), cost)| (a, b, cost)));
        let members = Vec::from_iter(accounts.iter().map(|(tag, (room, _))| (*tag, *room)));

        if members.len() < 2 {
            return;
        }

        let parts = partition(self.config.scheme, members.len(), &links);
        let bytes = codec::encode(&Map { parts, members, links });
        let count = bytes.len().div_ceil(MAX_LETTER) as u8;
        for (bytes, number) in bytes.chunks(MAX_LETTER).zip(0..) {
            let piece = MapPiece { round: self.id, number, count, bytes: bytes.into() };
            Relay::send(context.mesh, REACH, piece.to_record());
            self.take_map_piece(context, &piece);
        }
    }

    /// Returns whether the piece is new to this node.
    pub(super) fn take_map_piece(&mut self, context: &Context, piece: &MapPiece) -> bool {
        if piece.round != self.id
            || piece.number >= piece.count.min(MAX_PIECES)
            || self.pieces.contains_key(&piece.number)
        {
            return false;
        }
        self.pieces.insert(piece.number, piece.clone());
        if self.pieces.len() == usize::from(piece.count) && self.delegate.is_none() {
            let bytes =
                Vec::from_iter(self.pieces.values().flat_map(|piece| piece.bytes.iter().copied()));
            let topology = codec::decode(&bytes).ok().and_then(Topology::new);
            let (own, theta) = (context.mesh.tag(), self.config.theta);
            self.delegate = topology.and_then(|topology| Delegate::new(topology, own, theta));
        }
        true
    }

    pub(super) fn send_map(&self, context: &mut Context, neighbour: Tag) {
        for piece in self.pieces.values() {
            Relay::send(context.mesh, Course::Path(vec![neighbour]), piece.to_record());
        }
    }

    pub(super) fn take_parcel(
        &mut self,
        context: &mut Context,
        holdings: &mut Holdings,
        carrier: &Carrier,
        parcel: &Parcel,
    ) {
        // A node with no map sends no receipt, so that the sender gives the work to another.
        let needs_map = matches!(parcel.letter, Some(Letter::Demand { .. } | Letter::Jobs(_)));
        if parcel.round != self.id || (needs_map && self.delegate.is_none()) {
            return;
        }
        let Some((sender, letter)) = self.post.take(context, carrier, parcel) else { return };
        let now = context.now;
        match (letter, &mut self.delegate) {
            (Letter::Links { room, links }, _) if self.accounts.len() < MAX_MEMBERS => {
                self.accounts
                    .insert(sender, (*room, links.iter().copied().take(MAX_LINKS).collect()));
            }
            (Letter::Orders(orders), _) => {
                for declined in bundles(holdings.order(context, orders)) {
                    self.post.send(now, carrier.way_back(), Letter::Declined(declined));
                }
            }
            (Letter::Demand { part, wanted }, Some(delegate)) => {
                delegate.take_demand(*part, wanted)
            }
            (Letter::Jobs(jobs), Some(delegate)) => delegate.take_jobs(now, &mut self.post, jobs),
            (Letter::Declined(names), Some(delegate)) => {
                delegate.take_declined(now, &mut self.post, sender, names.iter().copied())
            }
            _ => {}
        }
    }
}
