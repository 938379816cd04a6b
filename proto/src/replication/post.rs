//! Letters along a path, sent again until they are acknowledged.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use serde::Serialize;

use crate::context::Context;
use crate::mesh::Relay;
use crate::wire::{Carrier, Course, Letter, Parcel, RecordBody, RoundId};
use crate::{Tag, Time, codec};

/// The bytes that fit in a datagram beside the longest trail and path.
pub(super) const MAX_LETTER: usize = 960;
const TRIES: u8 = 4;
const MAX_UNDER_WAY: usize = 2048;
const MAX_RECEIVED: usize = 16_384;

struct Sent {
    route: Vec<Tag>,
    letter: Letter,
    tries: u8,
    due: Time,
}

#[derive(Default)]
pub(super) struct Post {
    round: RoundId,
    time_limit: Duration,
    numbered: u32,
    under_way: BTreeMap<u32, Sent>,
    received: BTreeSet<(Tag, u32)>,
}

/// Cuts a list into pieces that each fit a letter.
pub(super) fn bundles<T: Serialize>(items: impl IntoIterator<Item = T>) -> Vec<Vec<T>> {
    let (mut bundles, mut left) = (Vec::<Vec<T>>::new(), 0);
    for item in items {
        let bytes = codec::encode(&item).len();
        if bytes > left {
            bundles.push(Vec::new());
            left = MAX_LETTER;
        }
        left = left.saturating_sub(bytes);
        bundles.last_mut().into_iter().zip([item]).for_each(|(bundle, item)| bundle.push(item));
    }
    bundles
}

impl Post {
    pub(super) fn new(round: RoundId, time_limit: Duration) -> Self {
        Self { round, time_limit, ..Self::default() }
    }

    /// An empty route addresses this node itself.
    pub(super) fn send(&mut self, now: Time, route: Vec<Tag>, letter: Letter) {
        if self.under_way.len() < MAX_UNDER_WAY {
            self.numbered = self.numbered.wrapping_add(1);
            self.under_way.insert(self.numbered, Sent { route, letter, tries: 0, due: now });
        }
    }

    /// Returns the letters that have been given up, each with the member that it was for.
    pub(super) fn handle_timeout(&mut self, context: &mut Context) -> Vec<(Tag, Letter)> {
        let now = context.now;
        let given_up =
            self.under_way.extract_if(.., |_, sent| sent.due <= now && sent.tries == TRIES);
        let given_up =
            given_up.filter_map(|(_, sent)| Some((*sent.route.last()?, sent.letter))).collect();
        for (&number, sent) in self.under_way.iter_mut().filter(|(_, sent)| sent.due <= now) {
            (sent.tries, sent.due) = (sent.tries + 1, now + self.time_limit);
            let parcel = Parcel { round: self.round, number, letter: Some(sent.letter.clone()) };
            Relay::send(context.mesh, Course::Path(sent.route.clone()), parcel.to_record());
        }
        given_up
    }

    pub(super) fn poll_timeout(&self) -> Option<Time> {
        self.under_way.values().map(|sent| sent.due).min()
    }

    /// Acknowledges a parcel, and returns its letter the first time that it comes.
    pub(super) fn take<'a>(
        &mut self,
        context: &mut Context,
        carrier: &Carrier,
        parcel: &'a Parcel,
    ) -> Option<(Tag, &'a Letter)> {
        let sender = carrier.trail.first().copied().unwrap_or(context.mesh.tag());
        let Some(letter) = &parcel.letter else {
            let addressee = |sent: &Sent| sent.route.last().copied().unwrap_or(context.mesh.tag());
            if self.under_way.get(&parcel.number).map(addressee) == Some(sender) {
                self.under_way.remove(&parcel.number);
            }
            return None;
        };
        let receipt = Parcel { round: parcel.round, number: parcel.number, letter: None };
        Relay::send(context.mesh, Course::Path(carrier.way_back()), receipt.to_record());
        (self.received.len() < MAX_RECEIVED && self.received.insert((sender, parcel.number)))
            .then_some((sender, letter))
    }
}
