//! Objects that a policy keeps only for a time.

use std::collections::{BTreeSet, HashMap};
use std::time::Duration;

use super::Catalog;
use crate::{Name, ObjectKey, Time};

/// An object that is pinned when its time is up is looked at again after this.
const REPRIEVE: Duration = Duration::from_mins(10);
/// Members that follow a download get this long to finish theirs.
const SHORTEST_STAY: Duration = Duration::from_secs(10);

#[derive(Default)]
pub(super) struct Drops {
    times: HashMap<Name, Time>,
    in_turn: BTreeSet<(Time, Name)>,
    dropped: Vec<ObjectKey>,
}

impl Drops {
    fn set(&mut self, name: Name, due: Time) {
        self.cancel(&name);
        self.times.insert(name, due);
        self.in_turn.insert((due, name));
    }

    pub(super) fn cancel(&mut self, name: &Name) {
        if let Some(due) = self.times.remove(name) {
            self.in_turn.remove(&(due, *name));
        }
    }

    pub(super) fn rename(&mut self, new_name: impl Fn(&Name) -> Option<Name>) {
        self.times.clear();
        for (due, old) in std::mem::take(&mut self.in_turn) {
            new_name(&old).into_iter().for_each(|name| self.set(name, due));
        }
    }
}

impl Catalog {
    pub(super) fn set_drop_time(&mut self, name: Name) {
        if let Some(stay) = self.policy.stay(&name, &outlook!(self)) {
            self.drops.set(name, self.now + stay.max(SHORTEST_STAY));
        }
    }

    /// No object is dropped while its chunks keep coming.
    pub(super) fn put_off_drop(&mut self, name: Name) {
        if let Some(&due) = self.drops.times.get(&name) {
            self.drops.set(name, due.max(self.now + SHORTEST_STAY));
        }
    }

    pub(crate) fn next_drop(&self) -> Option<Time> {
        self.drops.in_turn.first().map(|&(due, _)| due)
    }

    pub(crate) fn drop_what_is_due(&mut self) {
        while let Some(&(_, name)) = self.drops.in_turn.first().filter(|it| it.0 <= self.now) {
            self.drops.cancel(&name);
            let Some(entry) = self.entries.get(&name) else { continue };
            if self.is_pinned(&entry.key) {
                self.drops.set(name, self.now + REPRIEVE);
            } else if let Some(key) = self.remove(&name) {
                self.drops.dropped.push(key);
            }
        }
    }

    pub(crate) fn poll_dropped(&mut self) -> Option<ObjectKey> {
        self.drops.dropped.pop()
    }
}
