//! Hands each record of a datagram to the part of the node that it is for.

use std::time::Duration;

use super::{Node, Shared, hits};
use crate::codec::Malformed;
use crate::firewall::Firewall;
use crate::mesh::Arrival;
use crate::search::{Searches, Way};
use crate::wire::{Carrier, Contents, Course, Message, Payload, Rules, Unchecked};
use crate::{Action, Address, Opened, RegionTable, Tag, Time};

/// Relays hold news of a line back for up to this long, so that they do not all send at once.
const LINE_NEWS_LAG: Duration = Duration::from_millis(10);

impl Node {
    pub fn handle_datagram(&mut self, now: Time, from: Address, datagram: &[u8]) {
        if let Some(opened) = self.shared.mesh.open(now, from, datagram) {
            self.handle_opened(now, from, &opened);
        }
    }

    /// Lets a driver of many nodes with one key open a multicast datagram once for all.
    pub fn open(&self, datagram: &[u8]) -> Option<Opened> {
        self.shared.mesh.peek(datagram)
    }

    pub fn handle_opened(&mut self, now: Time, from: Address, opened: &Opened) {
        if let Some(sender) = self.shared.mesh.admit(now, from, opened) {
            self.invalidation.heard_a_member(&mut self.shared.at(now));
            let take = |message: &Result<_, _>| {
                self.take_message(now, (sender, from), message.as_ref().map_err(|&it| it)?)
            };
            let is_malformed = opened.messages.iter().try_for_each(take).is_err();
            self.shared.mesh.counters_mut().malformed += u64::from(is_malformed);
        }
        self.shared.catalog.set_members(self.shared.mesh.member_count());
    }

    /// Takes a datagram that was caught on its way between two other nodes.
    pub fn handle_overheard(&mut self, now: Time, datagram: &[u8]) {
        let context = &mut self.shared.with_guide(now);
        let Some(opened) = context.mesh.peek(datagram) else { return };
        let Some(sender) = context.mesh.admit_overheard(&opened) else { return };
        for message in opened.sound_messages() {
            if let Message::Carrier(carrier, contents) = message {
                Searches::overhear(context, sender, (carrier, contents));
            }
        }
    }

    fn take_message(
        &mut self,
        now: Time,
        (sender, from): (Tag, Address),
        message: &Message,
    ) -> Result<(), Malformed> {
        let context = &mut self.shared.at(now);
        match message {
            Message::Beacon(beacon) => context.mesh.take_beacon(now, (sender, from), beacon)?,
            Message::Challenge(_) | Message::Response(_) => {}
            Message::Goodbye => context.mesh.take_goodbye(now, sender),
            Message::Hits(counts) => hits::take(context.catalog, counts),
            Message::Served(served) => self.tallies.take(now, context.mesh, served),
            Message::Carrier(carrier, contents) => {
                let mut carrier = carrier.clone();
                let arrival = context.relay.arrive(context.mesh, sender, &mut carrier)?;
                if arrival != Arrival::Again {
                    self.deliver(now, arrival, &carrier, contents)?;
                }
            }
            Message::Roster(digest) => context.mesh.take_roster(sender, digest),
            Message::Room(room) => context.mesh.take_room(sender, Some(*room)),
            Message::MoveOffer(offer) => self.moves.take_move_offer(context, sender, offer),
            Message::MoveReply(reply) => self.moves.take_reply(context, sender, reply),
            Message::Lot(lot) => context.mesh.take_lot(sender, *lot),
            Message::PartOffer(offer) => self.moves.take_part_offer(context, sender, offer),
            Message::ReportsKnown(ids) => self.invalidation.take_known(context, sender, ids),
            Message::ReportsWanted(ids) => self.invalidation.take_wanted(context, sender, ids),
            Message::AdvertisedSchemes(schemes) => {
                self.shared.with_guide(now).take_schemes(sender, *schemes)
            }
            Message::IndexNews(_)
            | Message::IndexWanted(_)
            | Message::SummaryNews(_)
            | Message::SummaryWanted(_)
            | Message::SummaryPage(_) => self.shared.with_guide(now).take_message(sender, message),
            Message::Regions(table) => self.adopt_regions(now, table),
            Message::MapWanted(wanted) => self.replication.take_map_wanted(context, sender, wanted),
            Message::Rules(rules) => {
                self.with_firewall(now, |it, at| it.take_rules(at, sender, Rules::clone(rules)))
            }
            Message::Contacts(summary) => {
                if let Some(community) = &mut self.community {
                    community.take_summary(context, sender, summary)?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn adopt_regions(&mut self, now: Time, table: &Unchecked<RegionTable>) {
        if self.shared.guide.regions.adopt(table) {
            self.tell_of_regions(now);
        }
    }

    pub(super) fn tell_of_regions(&mut self, now: Time) {
        self.shared.mesh.hurry_beacon(now);
        self.actions.push_back(Action::RegionsChanged);
    }

    /// Finishes the last call's work that needs several parts at once: it delivers the carriers
    /// that this node sent to itself, and tells the search scheme of changes to the cache.
    pub(super) fn settle(&mut self) {
        let now = self.shared.catalog.now();
        while let Some(carrier) = self.shared.mesh.poll_loopback() {
            let _ = Contents::decode(&carrier.records)
                .and_then(|it| self.deliver(now, Arrival::New, &carrier, &it));
        }
        self.shared.guide.read_journal(now, &mut self.shared.mesh, &mut self.shared.catalog);
    }

    fn deliver(
        &mut self,
        now: Time,
        arrival: Arrival,
        carrier: &Carrier,
        contents: &Contents,
    ) -> Result<(), Malformed> {
        let context = &mut self.shared.with_guide(now);
        let fence = contents.fence.as_ref();
        match carrier.course {
            Course::Flood { .. } if fence.is_some_and(|it| context.guide.regions.excludes(it)) => {
                return Ok(());
            }
            // Every node on the way looks at a query. Other records are read only at the goal.
            Course::Guided { .. } if contents.query.is_none() => {
                if context.guide.forward(context.mesh, carrier, None) != Way::Arrived {
                    return Ok(());
                }
                fence.inspect(|fence| context.spread_in(fence.region, carrier));
            }
            _ => {}
        }
        let is_for_here = matches!(arrival, Arrival::New | Arrival::Back);
        match contents {
            Contents { payload: None, report: None, polled: None, .. } => {
                self.searches.take_carrier(context, arrival, (carrier, contents));
                self.moves.review(&mut self.shared.at(now));
            }
            _ if !is_for_here => {}
            Contents { payload: Some(payload), .. } => self.take_payload(now, carrier, payload),
            Contents { report, polled, .. } => {
                if let Some(report) = report {
                    let is_regional = fence.is_some() || polled.is_some();
                    let context = &mut self.shared.at(now);
                    self.invalidation.take_report(context, carrier, report, is_regional)?;
                }
                polled.as_ref().inspect(|polled| self.invalidation.take_polled(now, polled));
            }
        }
        if let Some(fence) = fence {
            let Shared { relay, guide, mesh, .. } = &mut self.shared;
            relay.spare(carrier, guide.regions.neighbours_outside(mesh, fence.region));
        }
        Ok(())
    }

    fn take_payload(&mut self, now: Time, carrier: &Carrier, payload: &Payload) {
        let context = &mut self.shared.at(now);
        match payload {
            Payload::Keys(keys) => self.shared.guide.regions.take_keys(now, keys),
            Payload::Poll(poll) => self.invalidation.take_poll(context, carrier, poll),
            Payload::RoundCall(call) => self.replication.take_call(context, carrier, call),
            Payload::MapPiece(piece) => self.replication.take_map_piece(context, carrier, piece),
            Payload::Parcel(parcel) => self.replication.take_parcel(context, carrier, parcel),
            Payload::Line(news) => {
                if context.is_from_source(carrier, &news.signed) {
                    self.actions.push_back(Action::Line(news.signed.signer(), news.says));
                    context.relay.forward_later(now, context.mesh, carrier, None, LINE_NEWS_LAG);
                }
            }
            Payload::Firewall(message) => {
                let firewall = self.firewall.as_mut().filter(|_| cfg!(feature = "firewall"));
                Firewall::take_message(firewall, context, carrier, message)
            }
        }
    }
}
