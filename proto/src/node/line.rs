//! Carrying news of uplinks through the mesh.

use std::time::Duration;

use super::{Context, Event, Node};
use crate::Time;
use crate::fetch::LineNews;
use crate::mesh::Relay;
use crate::wire::{Carrier, Course, RecordBody, Unchecked};

/// Relays hold a flood back for up to this long, so that they do not all send at once.
const LAG: Duration = Duration::from_millis(10);

impl Node {
    pub fn tell_of_line(&mut self, now: Time, news: LineNews) {
        let context = self.shared.at(now);
        let hops = context.mesh.horizon();
        if hops > 0 {
            let record = context.identity.sign(&news).to_record();
            Relay::send(context.mesh, Course::Flood { hops, insist: true }, record);
        }
    }
}

pub(super) fn take(context: &mut Context, carrier: &Carrier, news: &Unchecked<LineNews>) {
    if carrier.trail.first().is_some_and(|&source| context.is_from(source, &news.signed)) {
        context.mesh.push_event(Event::Line(news.signed.signer(), news.says));
        context.relay.forward_later(context.now, context.mesh, carrier, None, LAG);
    }
}
