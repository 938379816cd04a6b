//! Which part of a node a carrier is for.

use super::Node;
use crate::codec::Malformed;
use crate::firewall::Firewall;
use crate::mesh::Arrival;
use crate::search::Way;
use crate::wire::{Carrier, Contents, Course, Payload};
use crate::{Tag, Time};

impl Node {
    pub(super) fn take_carrier(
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
        let context = &mut self.shared.at(now);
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
                self.moves.review(context);
            }
            _ if !is_for_here => {}
            Contents { payload: Some(payload), .. } => match payload {
                Payload::Keys(keys) => context.guide.regions.take_keys(now, keys),
                Payload::Poll(poll) => self.changes.take_poll(context, carrier, poll),
                Payload::RoundCall(call) => self.replication.take_call(context, carrier, call),
                Payload::MapPiece(piece) => {
                    self.replication.take_map_piece(context, carrier, piece)
                }
                Payload::Parcel(parcel) => self.replication.take_parcel(context, carrier, parcel),
                Payload::Line(news) => super::line::take(context, carrier, news),
                Payload::Firewall(payload) => {
                    Firewall::take_message(self.firewall.as_mut(), context, carrier, payload)
                }
            },
            Contents { report, polled, .. } => {
                if let Some(report) = report {
                    let is_regional = fence.is_some() || polled.is_some();
                    self.changes.take_report(context, carrier, report, is_regional)?;
                }
                polled.as_ref().inspect(|polled| self.changes.take_polled(now, polled));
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
