//! The lock around the core, its timer, and carrying out its actions.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use coopcache_control::messages::Event as Report;
use coopcache_proto::{Action, Event, NeighbourEvent, Node, ObjectKey, SearchId, Time, View};

use super::MeshHandle;
use super::search::Searching;
use crate::sys::{Stamp, clock};

/// Hits that the core has not yet counted. Beyond this they go uncounted, rather than wait.
const HIT_BACKLOG: usize = 4096;

/// Hits are gathered this long, so that a busy cache does not wake the core for each.
const HITS_GATHERED: Duration = Duration::from_millis(10);

/// The core rests this long for each hit that it has counted. So beyond 8,000 hits a second it learns
/// from a sample, which shows each object's share of the demand just as well.
const REST_PER_HIT: Duration = Duration::from_micros(125);

/// The core hears this often what has been served, if that has changed.
const TELL_SERVED_EVERY: Duration = Duration::from_secs(1);

pub(super) struct Core {
    pub node: Node,
    pub searches: HashMap<SearchId, Searching>,
    /// When the timer will next look at the node.
    pub alarm: Option<Time>,
}

impl MeshHandle {
    pub(crate) fn tell(&self, event: Event) {
        self.with(|node, now| node.handle(now, event));
    }

    #[cfg(test)]
    pub(crate) fn while_core_is_locked<T>(&self, work: impl FnOnce() -> T) -> T {
        self.view(|_, _| work())
    }

    pub(super) fn view<T>(&self, read: impl FnOnce(View, Time) -> T) -> T {
        self.with(|node, now| read(node.view(), now))
    }

    pub(super) fn with<T>(&self, call: impl FnOnce(&mut Node, Time) -> T) -> T {
        self.with_core(|core, now| call(&mut core.node, now))
    }

    /// Calls the core, and then does what it asks for.
    pub(super) fn with_core<T>(&self, call: impl FnOnce(&mut Core, Time) -> T) -> T {
        let (core, now) = (&mut *self.core.lock(), clock::now());
        let hits = std::mem::take(&mut *self.hits.lock());
        for (key, shareable) in hits {
            core.node.handle(now, Event::Requested(key, shareable));
        }
        let result = call(core, now);
        while let Some(transmit) = core.node.poll_transmit() {
            self.socket.get().inspect(|socket| socket.send(&transmit));
        }
        while let Some(action) = core.node.poll_action() {
            self.carry_out(core, action);
        }
        self.polls_for_changes.store(core.node.view().polls_for_changes(), Relaxed);
        let due = core.node.poll_timeout();
        if let Some(due) = due.filter(|&due| core.alarm.is_none_or(|alarm| due < alarm)) {
            core.alarm = Some(due);
            self.wake.notify_one();
        }
        result
    }

    /// The core is locked, so whatever may wait is passed on to the higher layers.
    fn carry_out(&self, core: &Core, action: Action) {
        match action {
            Action::Found(id, finding) => {
                drop(core.searches.get(&id).map(|search| search.findings.send(finding)))
            }
            Action::Line(from, news) => self.line.with(|line, now| line.hear(now, from, news)),
            Action::ReplicasWanted => self.replicas_wanted.notify_one(),
            Action::RulesChanged => self.rules_changed.notify_one(),
            Action::Neighbour(NeighbourEvent::Went(node)) => {
                self.stats.report(|| Report::NeighbourWent { node: node.to_string() })
            }
            Action::Neighbour(event) => {
                if let NeighbourEvent::Came(node) = event {
                    self.waiting.note_meeting();
                    self.forget_delegate();
                    self.stats.report(|| Report::NeighbourCame { node: node.to_string() });
                }
                drop(self.neighbour_events.try_send(event));
            }
            action => {
                if action == Action::Returned {
                    self.set_returned(Some(Stamp::now()));
                }
                drop(self.actions.send(action));
            }
        }
    }

    /// Gives the core its time-outs, for as long as the daemon runs.
    pub(crate) async fn keep_time(self: Arc<Self>) {
        loop {
            // On a busy machine an answer may have come in time and not been read yet.
            self.socket.get().inspect(|socket| socket.read_waiting(&self));
            let wait = self.with_core(|core, now| {
                core.node.handle_timeout(now);
                core.alarm = core.node.poll_timeout();
                core.alarm.map_or(Duration::MAX, |alarm| alarm - now)
            });
            let _ = tokio::time::timeout(wait, self.wake.notified()).await;
        }
    }

    /// Passes gathered hits to the core even when nothing else calls it.
    pub(crate) async fn keep_counting(self: Arc<Self>) {
        loop {
            self.hit.notified().await;
            tokio::time::sleep(HITS_GATHERED).await;
            let gathered = self.hits.lock().len() as u32;
            self.with_core(|_, _| {});
            tokio::time::sleep(REST_PER_HIT * gathered).await;
        }
    }

    pub(crate) async fn keep_telling_served(self: Arc<Self>) {
        let mut told = [0; 3];
        loop {
            let served = self.stats.served().into();
            if std::mem::replace(&mut told, served) != served {
                self.tell(Event::Served(served));
            }
            tokio::time::sleep(TELL_SERVED_EVERY).await;
        }
    }

    /// Counts a request without waiting for the core.
    pub(crate) fn count_request(&self, key: ObjectKey, shareable: bool) {
        let mut hits = self.hits.lock();
        if hits.is_empty() {
            self.hit.notify_one();
        }
        if hits.len() < HIT_BACKLOG {
            hits.push((key, shareable));
        }
    }
}
