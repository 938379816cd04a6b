//! Finding out, for a few bytes, whether this node has a better line than a fetcher.
//!
//! The first request is for a handful of packets. They leave the origin together, so their spacing
//! shows the most that this node's line carries, whoever else is using it. On a line that the
//! fetcher fills, that settles the question. Otherwise up to two longer requests measure the rate.

use super::line::Arrivals;
use super::{Fetch, FetchContext, Line, Order, SourceFault};
use crate::wire::ProbeOutcome;
use crate::{NodeId, Time};

/// This many bytes show that the origin serves.
const SIGN_OF_LIFE: u64 = 1024;
/// A packet train ranges from four packets to what a first window holds beside a head (RFC 6928).
const TRAIN: (u64, u64) = (5 * 1024, 12 * 1024);
/// At the fetcher's rate a train takes this long, which a busy machine can still time.
const TRAIN_TIME: f64 = 0.15;
/// Servers pace all but the first packets of a connection, so a second train may understate the
/// line. It confirms the first if it comes this many times as fast as the fetchers' bytes.
const CONFIRMATION: f64 = 1.5;
const LEAST_SAMPLE: u64 = 64 * 1024;
/// A sample of more than the object's length divided by this is costly.
const COSTLY_SAMPLE_SHARE: u64 = 20;
/// A sample is what the fetcher brings in this many round trips, enough to outlast slow start.
const SAMPLE_ROUND_TRIPS: f64 = 6.0;
const MAX_SAMPLES: u32 = 2;
/// A line is worth a sample if it could carry this many times what the fetchers bring...
const HEADROOM: f64 = 4.0;
/// ...and worth a second download if it does carry this many.
pub(super) const ADVANTAGE: f64 = 2.0;
/// A fetcher whose line is as wide as ours is held back by loss or by the server, as we would soon
/// be. Its line's width is only its own claim, so an advantage this great counts all the same.
const ADVANTAGE_ON_A_LIKE_LINE: f64 = 16.0;

#[derive(Clone, Copy)]
struct Theirs {
    /// The rate that all followed fetchers bring together.
    rate: f64,
    /// The rate that the probed fetcher says its line could carry.
    capacity: Option<f64>,
}

/// The reason for a probe.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Symptom {
    /// Nothing has come from the fetcher since then.
    Standstill(Time),
    /// An object of this length is coming slowly.
    Pace { length: u64 },
}

#[derive(Debug)]
pub(super) struct Probe {
    pub fetcher: NodeId,
    symptom: Symptom,
    wanted_since: Time,
    /// The number by which the line knows this probe.
    ticket: u64,
    samples: u32,
    spent: u64,
    /// The line's capacity, estimated from the spacing of the trains' packets.
    capacity: f64,
    state: ProbeState,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum ProbeState {
    AwaitingTurn,
    /// The next request is for this many bytes.
    Ready(u64),
    Running(u64),
    Ended(Option<SourceFault>),
}

impl Fetch {
    /// Takes the probe a step further.
    pub(super) fn probe(
        &mut self,
        context: &mut FetchContext,
        fetcher: NodeId,
        symptom: Symptom,
    ) -> Option<Order> {
        let FetchContext { now, ref mut line, .. } = *context;
        let is_outdated = |probe: &Probe| match (probe.symptom, symptom) {
            (Symptom::Pace { .. }, Symptom::Pace { .. }) => probe.state == ProbeState::Ended(None),
            (old, new) => old != new && !matches!(probe.state, ProbeState::Running(_)),
        };
        if self.probe.as_ref().is_some_and(is_outdated) {
            self.end_probe(now, line);
        }
        let is_pace = matches!(symptom, Symptom::Pace { .. });
        if self.probe.is_none() {
            if is_pace && !line.is_worth_probing(now) {
                return None;
            }
            // The check measures the round trip, and opens a connection for the first request.
            self.host.as_ref().inspect(|host| line.check(now, host));
        }
        let probe = self.probe.get_or_insert_with(|| Probe {
            fetcher,
            symptom,
            wanted_since: now,
            ticket: line.new_ticket(),
            samples: 0,
            spent: 0,
            capacity: 0.0,
            state: ProbeState::AwaitingTurn,
        });
        match probe.state {
            _ if probe.fetcher != fetcher => None,
            ProbeState::AwaitingTurn => {
                let (length, first) = match symptom {
                    Symptom::Standstill(_) => (None, SIGN_OF_LIFE),
                    Symptom::Pace { length } => {
                        let train = (line.followed_peak(now) * TRAIN_TIME) as u64;
                        (Some(length), train.clamp(TRAIN.0, TRAIN.1))
                    }
                };
                let has_turn = line.is_checked(self.host.as_ref())
                    && (!is_pace || line.is_worth_probing(now))
                    && line.take_turn(now, (probe.ticket, fetcher), probe.wanted_since, length);
                has_turn.then(|| probe.request(line, first))
            }
            ProbeState::Ready(bytes) if line.keep_turn(now, probe.ticket) => {
                Some(probe.request(line, bytes))
            }
            ProbeState::Ready(_) => {
                self.end_probe(now, line);
                None
            }
            ProbeState::Running(_) => None,
            ProbeState::Ended(fault) => {
                if fault == Some(SourceFault::Slower) {
                    self.outrun = Some((fetcher, line.followed_peak(now)));
                }
                fault.map(Order::Leave)
            }
        }
    }

    /// A running request keeps the turn, even if the symptom has gone. An unused turn is given back.
    pub(super) fn keep_probing(&mut self, now: Time, line: &mut Line) {
        let Some(Probe { ticket, state, .. }) = self.probe else { return };
        match state {
            ProbeState::Running(_) => _ = line.keep_turn(now, ticket),
            ProbeState::AwaitingTurn if line.is_turn_unused(now, ticket) => {
                self.end_probe(now, line)
            }
            _ => {}
        }
    }

    pub(super) fn probed(&mut self, now: Time, line: &mut Line, bytes: u64) {
        let Some(probe) = &mut self.probe else { return };
        let ProbeState::Running(asked) = probe.state else { return };
        probe.spent += bytes;
        let (rate, arrivals) = (line.followed_peak(now), line.take_arrivals());
        let watch = self.watches.get(&probe.fetcher);
        let has_moved = |since| watch.is_some_and(|watch| watch.has_moved_since(since));
        let outcome = match probe.symptom {
            Symptom::Standstill(since) if bytes > 0 && !has_moved(since) => ProbeOutcome::Stalled,
            Symptom::Standstill(_) => ProbeOutcome::Open,
            Symptom::Pace { length } => {
                let theirs = Theirs { rate, capacity: line.capacity_of(now, &probe.fetcher) };
                match probe.judge(&arrivals, (asked, bytes), length, theirs, line) {
                    Ok(outcome) => outcome,
                    Err(next) => return probe.state = ProbeState::Ready(next),
                }
            }
        };
        probe.state = ProbeState::Ended(match outcome {
            ProbeOutcome::Stalled => Some(SourceFault::Stalled),
            ProbeOutcome::Faster { .. } => Some(SourceFault::Slower),
            _ => None,
        });
        let spent = std::mem::take(&mut probe.spent);
        line.end_turn(now, (probe.ticket, probe.fetcher), outcome, spent);
    }

    /// A probe that is cut short has cost what it asked for.
    pub(super) fn end_probe(&mut self, now: Time, line: &mut Line) {
        if let Some(Probe { ticket, fetcher, spent, state, .. }) = self.probe.take() {
            let asked = if let ProbeState::Running(bytes) = state { bytes } else { 0 };
            line.end_turn(now, (ticket, fetcher), ProbeOutcome::Open, spent + asked);
        }
    }
}

impl Probe {
    pub(super) fn has_shown_a_stall(&self, fetcher: NodeId, since: Time) -> bool {
        (self.fetcher, self.symptom) == (fetcher, Symptom::Standstill(since))
            && self.state == ProbeState::Ended(Some(SourceFault::Stalled))
    }

    fn request(&mut self, line: &mut Line, bytes: u64) -> Order {
        self.state = ProbeState::Running(bytes);
        line.record_arrivals();
        Order::Probe(bytes)
    }

    /// Returns the probe's outcome, or else the size of the next request.
    fn judge(
        &mut self,
        arrivals: &Arrivals,
        (asked, got): (u64, u64),
        length: u64,
        theirs: Theirs,
        line: &Line,
    ) -> Result<ProbeOutcome, u64> {
        let round_trip = line.round_trip();
        let affordable = line.allowance(length).saturating_sub(self.spent);
        let (is_train, is_all) = (asked <= TRAIN.1, got < asked || got >= length);
        self.samples += u32::from(!is_train);
        if is_train {
            let rate = arrivals.burst_rate(got);
            let is_confirmed = rate >= CONFIRMATION * theirs.rate;
            self.capacity = if is_confirmed { rate.max(self.capacity) } else { rate };
        }
        let capacity = self.capacity;
        let is_like_theirs = theirs.capacity.is_some_and(|theirs| capacity < HEADROOM * theirs);
        let advantage = if is_like_theirs { ADVANTAGE_ON_A_LIKE_LINE } else { ADVANTAGE };
        let (ours, needed) = (arrivals.sustained_rate(got, round_trip), advantage * theirs.rate);
        if got > 0 && ours >= needed && (!is_train || is_all) {
            return Ok(ProbeOutcome::Faster { rate: ours as u64 });
        }
        if is_all {
            return Ok(ProbeOutcome::NoBetter);
        }
        if !is_train {
            // A connection that is still in slow start may double its rate yet.
            let may_grow = 2.0 * ours >= needed && self.samples < MAX_SAMPLES;
            let longer = (asked * 5 / 2).min(affordable).max(LEAST_SAMPLE * 5 / 2);
            return if may_grow && longer > asked {
                Err(longer)
            } else {
                Ok(ProbeOutcome::NoBetter)
            };
        }
        let sample = (theirs.rate * SAMPLE_ROUND_TRIPS * round_trip.as_secs_f64()) as u64;
        let sample = sample.min(affordable).max(LEAST_SAMPLE);
        let could_show = 2.0 * sample as f64 / round_trip.as_secs_f64().max(1e-3);
        match capacity >= needed.max(HEADROOM * theirs.rate) && could_show >= needed {
            // A busy machine may have read a short train all at once, and a sample would be costly.
            true if asked < TRAIN.1 && sample > length / COSTLY_SAMPLE_SHARE => Err(TRAIN.1),
            true => Err(sample),
            // A line that carries much less than the fetchers bring cannot be theirs.
            false if ADVANTAGE * capacity < theirs.rate => Ok(ProbeOutcome::NoBetter),
            false if is_like_theirs || capacity < HEADROOM * theirs.rate => {
                Ok(ProbeOutcome::SameLine)
            }
            false => Ok(ProbeOutcome::NoBetter),
        }
    }
}
