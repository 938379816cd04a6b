//! Putting out a rebuilt file in order, while the ranges that come next are on their way.

use std::cmp::Reverse;
use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use bytes::Bytes;
use coopcache_proto::delta::{Ingredient, Pacing, Step};
use http_body_util::BodyExt;

use super::ranges::read_ahead;
use super::{Plan, Planning, Rebuild};
use crate::metrics::Counter;
use crate::sys::{MEMORY, budget};
use crate::types::{Body, Failure};

/// What is read ahead may take this share of the memory budget, for each of three ranges at worst.
const READ_AHEAD_SHARE: usize = 24;
/// This much of the lead goes out at once, since a portal's page is told by it.
const FIRST_BYTES: u64 = 2048;
/// Many steps are a few bytes long, and are gathered into pieces of about this length.
const PIECE: usize = 64 << 10;

pub(super) struct Assembly {
    rebuild: Arc<Rebuild>,
    left: Range<u64>,
    /// The reply that is being read, the end of its range, and what has been read but not put out.
    reply: Option<(Body, u64, Bytes)>,
    /// The ranges that have been asked for ahead, and the end of the steps that were looked through.
    asked: VecDeque<(Range<u64>, Body)>,
    asked_until: u64,
}

impl Assembly {
    pub(super) fn new(rebuild: Arc<Rebuild>, left: Range<u64>, lead: Option<Body>) -> Self {
        let reply = lead
            .map(|body| (read_ahead(async { Ok(body) }, 512 << 10), rebuild.lead, Bytes::new()));
        let asked_until = reply.as_ref().map_or(left.start, |(_, end, _)| *end);
        Self { rebuild, left, reply, asked: VecDeque::new(), asked_until }
    }

    /// `None` at the end, or if the rest cannot be rebuilt.
    pub(super) async fn next(&mut self) -> Result<Option<Bytes>, Failure> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let piece = match self.await_turn().await {
            (Some(plan), _) => {
                self.ask_ahead(&plan);
                self.next_of(&plan).await?
            }
            (None, allowed) => self.next_from_origin(allowed).await?,
        };
        self.left.start += piece.as_ref().map_or(0, |piece| piece.len() as u64);
        Ok(piece)
    }

    /// The plan, or else how much of the lead may go out. That is doled out as the directory comes,
    /// so that the client hears something all the while.
    async fn await_turn(&mut self) -> (Option<Arc<Plan>>, u64) {
        let (lead, position) = (self.reply.as_ref().map(|_| self.rebuild.lead), self.left.start);
        let allowed = |planning: &Planning| match planning {
            Planning::Reading(share) => lead.map_or(0, |lead| {
                FIRST_BYTES.max((share * lead as f64) as u64).saturating_sub(position)
            }),
            Planning::Over(_) => u64::MAX,
        };
        match self.rebuild.planning.clone().wait_for(|it| allowed(it) > 0).await.as_deref() {
            Ok(Planning::Over(plan)) => (plan.clone(), u64::MAX),
            other => (None, other.map_or(u64::MAX, allowed)),
        }
    }

    /// A range is asked for once little enough is to come from the origin before it.
    fn ask_ahead(&mut self, plan: &Plan) {
        let unread = self.reply.as_ref().map_or(0, |(_, end, _)| end - self.left.start);
        let mut ahead = unread + self.asked.iter().map(|(it, _)| it.end - it.start).sum::<u64>();
        let (most, parallel) = match budget::has_memory_to_spare() {
            true => (
                self.rebuild.pacing.read_ahead().min((MEMORY.size() / READ_AHEAD_SHARE) as u64),
                Pacing::PARALLEL,
            ),
            false => (PIECE as u64, Pacing::PARALLEL / 4),
        };
        let mut due = Vec::new();
        for Step { bytes, from } in plan.recipe.steps(self.asked_until..self.left.end) {
            if from == Ingredient::Origin {
                if ahead > most || self.asked.len() + due.len() >= parallel {
                    break;
                }
                ahead += bytes.end - bytes.start;
                due.push(bytes.clone());
            }
            self.asked_until = bytes.end;
        }
        // The longest goes first, and so gets the connection whose window has grown already.
        due.sort_by_key(|bytes| Reverse(bytes.end - bytes.start));
        for bytes in due {
            let (origin, wanted) = (self.rebuild.origin.clone(), bytes.clone());
            let reply = read_ahead(async move { origin.get(wanted).await }, most as u32);
            let place = self.asked.partition_point(|(other, _)| other.start < bytes.start);
            self.asked.insert(place, (bytes, reply));
        }
    }

    async fn next_of(&mut self, plan: &Plan) -> Result<Option<Bytes>, Failure> {
        let is_next = |(bytes, _): &mut (Range<u64>, _)| bytes.start == self.left.start;
        if self.reply.is_none() {
            self.reply = self
                .asked
                .pop_front_if(is_next)
                .map(|(bytes, body)| (body, bytes.end, Bytes::new()));
        }
        match self.reply {
            Some(_) => self.next_from_origin(u64::MAX).await,
            None => Ok(self.next_at_hand(plan).await),
        }
    }

    /// `None` if the reply ends early. The fill then asks for the rest.
    async fn next_from_origin(&mut self, most: u64) -> Result<Option<Bytes>, Failure> {
        let Some((body, end, unread)) = &mut self.reply else { return Ok(None) };
        while unread.is_empty() {
            let Some(frame) = body.frame().await else { return Ok(None) };
            *unread = frame?.into_data().unwrap_or_default();
        }
        let piece =
            unread.split_to(most.min(*end - self.left.start).min(unread.len() as u64) as usize);
        if self.left.start + piece.len() as u64 == *end {
            self.reply = None;
        }
        Ok(Some(piece))
    }

    /// Gathers what needs no origin. `None` if the base can no longer be read.
    async fn next_at_hand(&mut self, plan: &Plan) -> Option<Bytes> {
        let (Rebuild { base, origin, reused, has_lost_base, .. }, ending) =
            (&*self.rebuild, &plan.ending);
        let (mut base, mut piece) = (base.lock().await, Vec::new());
        while piece.len() < PIECE {
            let position = self.left.start + piece.len() as u64;
            let end = self.left.end.min(position + PIECE as u64);
            let Some(Step { bytes, from }) = plan.recipe.steps(position..end).next() else { break };
            let length = bytes.end - bytes.start;
            match from {
                Ingredient::Origin => break,
                Ingredient::Tail(offset) => piece.extend(
                    ending.bytes.get((offset - ending.start) as usize..)?.get(..length as usize)?,
                ),
                Ingredient::Base(offset) => {
                    let read = base.read(offset, length).await;
                    has_lost_base.fetch_or(read.is_none(), Relaxed);
                    piece.extend(read?);
                }
            }
        }
        // The tail has crossed the line itself.
        let saved = (piece.len() as u64).min(ending.start.saturating_sub(self.left.start));
        reused.fetch_add(saved, Relaxed);
        origin.cache.stats.add(Counter::SavedByDeltas, saved as usize);
        Some(Bytes::from(piece)).filter(|piece| !piece.is_empty())
    }
}
