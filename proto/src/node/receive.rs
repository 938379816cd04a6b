//! Datagrams: which part of a node each record is for.

use std::time::Duration;

use super::{Node, hits};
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
            self.invalidation.heard_a_member(&mut self.shared.with_guide(now));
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
        let context = &mut self.shared.with_guide(now);
        match message {
            Message::Beacon(beacon) => context.mesh.take_beacon(now, (sender, from), beacon)?,
            Message::Challenge(_) | Message::Response(_) => {}
            Message::Goodbye => context.mesh.take_goodbye(now, sender),
            Message::Hits(counts) => hits::take(context.catalog, counts),
            Message::Carrier(carrier, contents) => {
                self.take_carrier(now, sender, carrier.clone(), contents)?
            }
            Message::Roster(digest) => context.mesh.take_roster(sender, digest),
            Message::Room(room) => context.mesh.take_room(sender, Some(*room)),
            Message::MoveOffer(move_offer) => {
                self.moves.take_move_offer(&mut context.without_guide(), sender, move_offer)
            }
            Message::MoveReply(reply) => {
                self.moves.take_reply(&mut context.without_guide(), sender, reply)
            }
            Message::ReportsKnown(known) => self.invalidation.take_known(context, sender, known),
            Message::ReportsWanted(wanted) => {
                self.invalidation.take_wanted(context, sender, wanted)
            }
            Message::AdvertisedSchemes(schemes) => {
                context.guide.take_schemes(now, context.mesh, sender, *schemes)
            }
            Message::IndexNews(_) | Message::IndexWanted(_) => {
                context.guide.take_message(now, context.mesh, sender, message)
            }
            Message::Regions(table) => self.adopt_regions(now, table),
            Message::MapWanted(wanted) => {
                self.replication.take_map_wanted(&mut context.without_guide(), sender, wanted)
            }
            Message::Rules(rules) => {
                self.with_firewall(now, |it, at| it.take_rules(at, sender, Rules::clone(rules)))
            }
            Message::Contacts(summary) => {
                if let Some(community) = &mut self.community {
                    community.take_summary(&mut context.without_guide(), sender, summary)?;
                }
            }
        }
        Ok(())
    }

    fn take_carrier(
        &mut self,
        now: Time,
        sender: Tag,
        mut carrier: Carrier,
        contents: &Contents,
    ) -> Result<(), Malformed> {
        match self.shared.relay.arrive(&mut self.shared.mesh, sender, &mut carrier)? {
            Arrival::Again => Ok(()),
            arrival => self.deliver(now, arrival, &carrier, contents),
        }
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

    /// Does what the last call has left to do, since its parts could not reach each other.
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
            // A query is looked at by each node on its way, and all else only at its goal.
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
                self.moves.review(&mut context.without_guide());
            }
            _ if !is_for_here => {}
            Contents { payload: Some(payload), .. } => match payload {
                Payload::Keys(keys) => context.guide.regions.take_keys(now, keys),
                Payload::Poll(poll) => self.invalidation.take_poll(context, carrier, poll),
                Payload::RoundCall(call) => {
                    self.replication.take_call(&mut context.without_guide(), carrier, call)
                }
                Payload::MapPiece(piece) => {
                    self.replication.take_map_piece(&mut context.without_guide(), carrier, piece)
                }
                Payload::Parcel(parcel) => {
                    self.replication.take_parcel(&mut context.without_guide(), carrier, parcel)
                }
                Payload::Line(news) => {
                    if carrier.trail.first().is_some_and(|&it| context.is_from(it, &news.signed)) {
                        self.actions.push_back(Action::Line(news.signed.signer(), news.says));
                        context.relay.forward_later(
                            now,
                            context.mesh,
                            carrier,
                            None,
                            LINE_NEWS_LAG,
                        );
                    }
                }
                Payload::Firewall(payload) => Firewall::take_message(
                    self.firewall.as_mut(),
                    &mut context.without_guide(),
                    carrier,
                    payload,
                ),
            },
            Contents { report, polled, .. } => {
                if let Some(report) = report {
                    let is_regional = fence.is_some() || polled.is_some();
                    self.invalidation.take_report(context, carrier, report, is_regional)?;
                }
                polled.as_ref().inspect(|polled| self.invalidation.take_polled(now, polled));
            }
        }
        if let Some(fence) = fence {
            context.relay.spare(
                carrier,
                context.guide.regions.neighbours_outside(context.mesh, fence.region),
            );
        }
        Ok(())
    }
}
