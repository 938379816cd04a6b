//! Handing a download on to the neighbours whose room is cheapest, part by part, as it arrives.
//!
//! A node that installs much would otherwise push its own last copies out faster than they can be
//! moved, while idle neighbours keep what nobody wants. This way each byte crosses the radio once,
//! and displaces what is worth least in the whole neighbourhood.

use std::ops::Range;
use std::time::Duration;

use super::moves::{MAX_ASKED, Moves, TIME_TO_REPLY};
use crate::catalog::Intake;
use crate::context::Context;
use crate::estimate::LARGE;
use crate::object::{CHUNK_SIZE, Version, offset_of};
use crate::wire::{MoveReply, PartOffer, RecordBody, Unchecked};
use crate::{Action, Name, ObjectKey, Placement, Tag, Time};

/// Each holds a few chunks in memory.
const MAX_PASSING: usize = 16;
/// The client's download waits for this too, though only when it is a few chunks ahead.
const TIME_TO_COME: Duration = Duration::from_secs(3);
/// A download that is left to a neighbour and not kept is lost. So one that has failed to keep a
/// part, or refused this many in a row, is offered no other for a while.
const MAX_REFUSALS: u8 = 4;
const OUT_OF_FAVOUR: Duration = Duration::from_mins(10);

/// Chunks that are on their way from the origin, and that this node does not keep.
#[derive(Clone, Debug)]
pub struct Passing {
    pub key: ObjectKey,
    pub version: Version,
    /// The length of the whole object.
    pub length: u64,
    pub chunks: Range<u32>,
}

pub(super) struct HandOver {
    /// Its chunks are those that nobody has been given yet.
    pub passing: Passing,
    /// The neighbours that have been offered the next chunk. Only the last one counts.
    asked: Vec<Tag>,
    /// The end of the part that is on offer.
    part_end: u32,
    has_begun: bool,
    /// `None` while the part is being given, which takes as long as its download.
    pub deadline: Option<Time>,
}

#[derive(PartialEq)]
enum Ending {
    Kept,
    Refused,
    Silence,
}

/// What the driver tells of a part that it is giving.
#[derive(Clone, Copy, Debug)]
pub enum Giving {
    /// The chunks before this one have been sent.
    Sent(u32),
    /// No more will be, and the taker is to say whether it has kept them.
    Over,
    /// The next chunk will not come from the origin, through no fault of the taker's.
    DownloadStopped,
}

/// What one neighbour would take of a download.
struct Quote {
    neighbour: Tag,
    bytes: u64,
    price: f64,
}

impl Moves {
    /// How many bytes from the start of a download this node is to keep.
    pub(crate) fn share_to_keep(&mut self, context: &mut Context, intake: &Intake) -> u64 {
        let &Intake { key, role, size, may_hand_on } = intake;
        context.catalog.bulk.note_size(&context.catalog.name(&key), size);
        let may_hand_on = may_hand_on
            && size >= LARGE
            && self.passing.len() < MAX_PASSING
            && self.can_afford_part(context.now);
        let there = may_hand_on.then(|| self.price_for_all(context, size)).flatten();
        let outlet = self.outlet_for(context, &Placement { key, role, size, final_size: size });
        context.catalog.share_to_keep(intake, outlet, there)
    }

    /// The neighbours' quotes for the next of `size` bytes, the cheapest first.
    fn quotes(&self, context: &Context, size: u64) -> Vec<Quote> {
        let is_reliable =
            |tag: &Tag| self.refusals.get(tag).is_none_or(|&(count, _)| count < MAX_REFUSALS);
        let rooms = context.mesh.rooms().filter(|(tag, _)| self.gives() && is_reliable(tag));
        let mut quotes = Vec::from_iter(rooms.filter_map(|(neighbour, room)| {
            let lot = context.mesh.lot_of(neighbour).filter(|lot| lot.price.is_finite())?;
            let bytes = size.min(lot.bytes.max(room.free));
            let [least, most] = [room.price.min(lot.price), lot.price].map(f64::from);
            let price = match bytes <= room.free {
                true => 0.0,
                false => least + (most - least) * bytes as f64 / lot.bytes as f64,
            };
            Some(Quote { neighbour, bytes, price })
        }));
        quotes.sort_by(|a, b| a.price.total_cmp(&b.price).then(b.bytes.cmp(&a.bytes)));
        quotes
    }

    /// The mean price of the parts that `size` bytes would be cut into.
    fn price_for_all(&self, context: &Context, size: u64) -> Option<f64> {
        let (mut left, mut cost) = (size, 0.0);
        for Quote { bytes, price, .. } in self.quotes(context, size) {
            cost += price * bytes.min(left) as f64;
            left = left.saturating_sub(bytes);
        }
        (left < size).then(|| cost / (size - left) as f64)
    }

    /// Begins to look for keepers. [`Action::HandedOn`] follows if this returns `true`.
    pub(crate) fn hand_on(&mut self, context: &mut Context, passing: Passing) -> bool {
        let name = context.catalog.name(&passing.key);
        if passing.length < LARGE
            || self.passing.len() >= MAX_PASSING
            || self.passing.contains_key(&name)
        {
            return false;
        }
        let hand_over =
            HandOver { passing, asked: Vec::new(), part_end: 0, has_begun: false, deadline: None };
        self.offer_part(context, name, hand_over).is_none()
    }

    /// Offers the next part to the cheapest neighbour. Returns the key if there is nothing to offer.
    fn offer_part(
        &mut self,
        context: &mut Context,
        name: Name,
        mut hand_over: HandOver,
    ) -> Option<ObjectKey> {
        let Passing { key, version, length, ref chunks } = hand_over.passing;
        let left = offset_of(chunks.end).min(length).saturating_sub(offset_of(chunks.start));
        let may_ask =
            left > 0 && hand_over.asked.len() < MAX_ASKED && self.can_afford_part(context.now);
        let mut quotes = self.quotes(context, left).into_iter();
        let quote = quotes.find(|it| may_ask && !hand_over.asked.contains(&it.neighbour));
        let offer = quote.and_then(|Quote { neighbour, bytes, price, .. }| {
            let size = if bytes < left { bytes - bytes % CHUNK_SIZE } else { left };
            let chunks = chunks.start..chunks.start + size.div_ceil(CHUNK_SIZE) as u32;
            let terms = context.catalog.move_offer(name, version, size, true)?;
            (price < f64::from(terms.bid)).then_some((neighbour, PartOffer { terms, chunks }))
        });
        let Some((neighbour, offer)) = offer else { return Some(key) };
        context.mesh.send_to(neighbour, &context.identity.sign(&offer).to_record());
        hand_over.asked.push(neighbour);
        (hand_over.part_end, hand_over.has_begun) = (offer.chunks.end, false);
        hand_over.deadline = Some(context.now + TIME_TO_COME);
        self.passing.insert(name, hand_over);
        None
    }

    /// The object and the chunks that `taker` has come for, if they are on offer to it.
    pub(crate) fn begin_part(
        &mut self,
        name: &Name,
        taker: Tag,
    ) -> Option<(ObjectKey, Range<u32>)> {
        let it = self
            .passing
            .get_mut(name)
            .filter(|it| it.asked.last() == Some(&taker) && !it.has_begun)?;
        (it.has_begun, it.deadline) = (true, None);
        Some((it.passing.key, it.passing.chunks.start..it.part_end))
    }

    pub(crate) fn note_giving(&mut self, now: Time, name: &Name, taker: Tag, news: Giving) {
        let is_current = |it: &&mut HandOver| it.has_begun && it.asked.last() == Some(&taker);
        let Some(HandOver { passing, deadline, .. }) =
            self.passing.get_mut(name).filter(is_current)
        else {
            return;
        };
        match news {
            Giving::Sent(next) => {
                let sent = next.saturating_sub(passing.chunks.start);
                passing.chunks.start += sent;
                self.pay_for_part(now, offset_of(sent));
            }
            Giving::Over => *deadline = Some(now + TIME_TO_REPLY),
            Giving::DownloadStopped => {
                self.actions.push_back(Action::HandedOn(passing.key));
                self.passing.remove(name);
            }
        }
    }

    pub(super) fn take_part_reply(
        &mut self,
        context: &mut Context,
        sender: Tag,
        reply: &MoveReply,
    ) {
        if self.passing.get(&reply.name).is_some_and(|it| it.asked.last() == Some(&sender)) {
            self.end_part(
                context,
                reply.name,
                if reply.taking { Ending::Kept } else { Ending::Refused },
            );
        }
    }

    pub(super) fn review_passing(&mut self, context: &mut Context) {
        self.refusals.retain(|_, (_, until)| context.now < *until);
        let overdue =
            self.passing.iter().filter(|(_, it)| it.deadline.is_some_and(|due| due <= context.now));
        for (name, last) in
            Vec::from_iter(overdue.map(|(&name, it)| (name, it.asked.last().copied())))
        {
            // Its terms have not come, and the old ones are of no use.
            last.inspect(|&silent| context.mesh.take_room(silent, None));
            let was_given =
                self.passing.get(&name).is_some_and(|it| it.passing.chunks.start >= it.part_end);
            self.end_part(context, name, if was_given { Ending::Kept } else { Ending::Silence });
        }
    }

    fn end_part(&mut self, context: &mut Context, name: Name, ending: Ending) {
        let Some(mut hand_over) = self.passing.remove(&name) else { return };
        let taker = hand_over.asked.last().copied();
        let before =
            taker.and_then(|taker| self.refusals.remove(&taker)).map_or(0, |(count, _)| count);
        if ending == Ending::Kept {
            // One that has not come for its part has the whole object already.
            let chunks = &mut hand_over.passing.chunks;
            chunks.start = if hand_over.has_begun { hand_over.part_end } else { chunks.end };
            hand_over.asked.clear();
        } else {
            let has_failed = ending == Ending::Silence || hand_over.has_begun;
            let count = if has_failed { MAX_REFUSALS } else { before.saturating_add(1) };
            self.refusals.extend(taker.map(|taker| (taker, (count, context.now + OUT_OF_FAVOUR))));
        }
        let ended = self.offer_part(context, name, hand_over);
        self.actions.extend(ended.map(Action::HandedOn));
    }

    pub(crate) fn take_part_offer(
        &mut self,
        context: &mut Context,
        sender: Tag,
        Unchecked { says: offer, signed }: &Unchecked<PartOffer>,
    ) {
        if !context.is_from(sender, signed) {
            return;
        }
        let PartOffer { terms, chunks } = offer;
        if self.gives() && context.catalog.rely_on_own_copy(terms) {
            return self.reply(context, sender, MoveReply { name: terms.name, taking: true });
        }
        let is_sound = terms.size.div_ceil(CHUNK_SIZE) == chunks.len() as u64;
        if is_sound
            && self.may_take(context, &terms.name)
            && self.can_afford_part(context.now)
            && context.catalog.would_take_part(offer)
        {
            self.pay_for_part(context.now, terms.size);
            self.take(signed.signer(), terms, Some(chunks.clone()));
        } else {
            self.reply(context, sender, MoveReply { name: terms.name, taking: false });
        }
    }
}
