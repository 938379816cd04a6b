//! The uplinks, and connections over them: slow start, halving on loss, and back-off in silence.
//!
//! Only what comes from the origin takes room on a line.

use std::collections::BTreeMap;
use std::time::Duration;

use coopcache_control::line::{LineModel, Lines};
use coopcache_proto::Time;

const PACKET: u64 = 1448;
/// IP's and TCP's headers, as a share of a full packet's payload.
const OVERHEAD: f64 = 1.036;
const FIRST_WINDOW: f64 = 10.0 * PACKET as f64;
const LARGEST_WINDOW: f64 = (4 << 20) as f64;
/// On a fast line, the packets of this time are moved as one.
const BATCH_TIME: f64 = 0.002;
const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_mins(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct FlowId(u64);

/// What a node sees of one of its connections.
#[derive(Clone, Copy)]
pub(super) enum News {
    /// The connection is up, after a handshake of this length.
    Connected(Duration),
    Received(u64),
}

#[derive(Clone, Copy)]
enum Happening {
    Syn,
    SynAck,
    Request,
    Arrival(u64),
    Ack(u64),
    Loss(u64),
}

struct Flow {
    line: usize,
    opened: Time,
    unsent: u64,
    in_flight: u64,
    window: f64,
    threshold: f64,
    /// Losses until this time count as one, for which the window has been cut already.
    recovery_ends: Time,
    retry: Duration,
}

pub(super) struct Uplinks {
    lines: Lines,
    start: Time,
    busy_until: Vec<Time>,
    flows: BTreeMap<FlowId, Flow>,
    agenda: BTreeMap<(Time, u64), (FlowId, Happening)>,
    serial: u64,
    random: fastrand::Rng,
    /// The payload that has crossed the lines, wanted or not.
    pub carried: u64,
}

impl Uplinks {
    pub(super) fn new(lines: Lines, start: Time, random: fastrand::Rng) -> Self {
        let (busy_until, (flows, agenda)) = (vec![start; lines.models.len()], Default::default());
        Self { lines, start, busy_until, flows, agenda, serial: 0, random, carried: 0 }
    }

    /// Asks for so many bytes; for none, it only connects.
    pub(super) fn open(&mut self, now: Time, node: usize, bytes: u64) -> FlowId {
        self.serial += 1;
        let flow = Flow {
            line: self.lines.of_node[node],
            opened: now,
            unsent: bytes,
            in_flight: 0,
            window: FIRST_WINDOW,
            threshold: LARGEST_WINDOW,
            recovery_ends: now,
            retry: FIRST_RETRY,
        };
        let id = FlowId(self.serial);
        self.flows.insert(id, flow);
        self.plan(now, id, Happening::Syn);
        id
    }

    /// What is on its way crosses the line all the same.
    pub(super) fn close(&mut self, id: FlowId) {
        self.flows.remove(&id);
    }

    pub(super) fn next_event(&self) -> Option<Time> {
        self.agenda.keys().next().map(|(due, _)| *due)
    }

    /// Handles the next event.
    pub(super) fn advance(&mut self) -> Option<(FlowId, News)> {
        let ((now, _), (id, happening)) = self.agenda.pop_first()?;
        let line = self.flows.get(&id)?.line;
        let (one_way, is_lost) = (self.model(line).round_trip / 2, self.is_lost(now, line));
        let flow = self.flows.get_mut(&id)?;
        match happening {
            Happening::Syn if is_lost => {
                let again = now + flow.back_off();
                self.plan(again, id, Happening::Syn);
            }
            Happening::Syn => {
                let sent = self.busy_until[line].max(now + one_way);
                self.plan(sent + one_way, id, Happening::SynAck);
            }
            Happening::SynAck => {
                let took = now - flow.opened;
                flow.retry = FIRST_RETRY + took;
                self.plan(now + one_way, id, Happening::Request);
                return Some((id, News::Connected(took)));
            }
            Happening::Request => self.send(now, id),
            Happening::Arrival(bytes) => {
                self.plan(now + one_way, id, Happening::Ack(bytes));
                return Some((id, News::Received(bytes)));
            }
            Happening::Ack(bytes) => {
                let growth =
                    if flow.window < flow.threshold { 1.0 } else { PACKET as f64 / flow.window };
                flow.window = (flow.window + growth * bytes as f64).min(LARGEST_WINDOW);
                (flow.in_flight, flow.retry) = (flow.in_flight - bytes, FIRST_RETRY + 2 * one_way);
                self.send(now, id);
            }
            Happening::Loss(bytes) => {
                (flow.in_flight, flow.unsent) = (flow.in_flight - bytes, flow.unsent + bytes);
                if now >= flow.recovery_ends {
                    flow.threshold = (flow.window / 2.0).max(2.0 * PACKET as f64);
                    (flow.window, flow.recovery_ends) = (flow.threshold, now + 2 * one_way);
                }
                self.send(now, id);
            }
        }
        None
    }

    fn send(&mut self, now: Time, id: FlowId) {
        while let Some(flow) =
            self.flows.get_mut(&id).filter(|it| it.unsent > 0 && (it.in_flight as f64) < it.window)
        {
            let (line, model) = (flow.line, &self.lines.models[flow.line]);
            let batch = (model.bytes_per_second() * BATCH_TIME).min(flow.window / 8.0) as u64;
            let bytes = batch.max(PACKET).min(flow.unsent);
            (flow.unsent, flow.in_flight) = (flow.unsent - bytes, flow.in_flight + bytes);
            let (wait, round_trip) = (self.busy_until[line] - now, model.round_trip);
            let sending =
                Duration::from_secs_f64(bytes as f64 * OVERHEAD / model.bytes_per_second());
            let arrival = now + wait + sending + round_trip / 2;
            let chance = 1.0 - (1.0 - model.loss).powi(bytes.div_ceil(PACKET) as i32);
            if model.is_out_at(arrival - self.start) {
                // With no answer at all the sender waits ever longer, and then sends little.
                let retry = if flow.in_flight == bytes { flow.back_off() } else { flow.retry };
                flow.window = PACKET as f64;
                flow.recovery_ends = now + retry + retry;
                self.plan(now + retry, id, Happening::Loss(bytes));
            } else if wait > model.queue || self.random.f64() < chance {
                self.plan(now + wait + sending + round_trip, id, Happening::Loss(bytes));
            } else {
                self.busy_until[line] = now + wait + sending;
                self.carried += bytes;
                self.plan(arrival, id, Happening::Arrival(bytes));
            }
        }
    }

    fn model(&self, line: usize) -> &LineModel {
        &self.lines.models[line]
    }

    fn is_lost(&mut self, now: Time, line: usize) -> bool {
        let model = &self.lines.models[line];
        model.is_out_at(now + model.round_trip - self.start) || self.random.f64() < model.loss
    }

    fn plan(&mut self, due: Time, id: FlowId, happening: Happening) {
        self.serial += 1;
        self.agenda.insert((due, self.serial), (id, happening));
    }
}

impl Flow {
    fn back_off(&mut self) -> Duration {
        let retry = self.retry;
        self.retry = (2 * retry).min(LONGEST_RETRY);
        retry
    }
}
