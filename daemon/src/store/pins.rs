//! Resources that are not evicted: because a user says so, or while the daemon needs them.

use std::collections::BTreeMap;
use std::sync::Arc;

use coopcache_proto::{Event, ObjectKey};

use super::Store;

#[derive(Default)]
pub(super) struct Pins {
    /// The user's pins, with the URLs that the user gave.
    lasting: BTreeMap<ObjectKey, String>,
    /// The daemon's pins. A key appears once for each [`Hold`].
    held: Vec<ObjectKey>,
}

/// Keeps a resource from eviction while it lives.
pub(crate) struct Hold(Arc<Store>, ObjectKey);

impl Store {
    pub(crate) fn pins(&self) -> BTreeMap<ObjectKey, String> {
        self.pins.lock().lasting.clone()
    }

    pub(crate) fn is_pinned(&self, key: ObjectKey) -> bool {
        let pins = self.pins.lock();
        pins.lasting.contains_key(&key.resource()) || pins.held.contains(&key.resource())
    }

    pub(crate) fn set_pins(&self, lasting: BTreeMap<ObjectKey, String>) {
        self.change_pins(|pins| pins.lasting = lasting);
    }

    pub(crate) fn hold(self: &Arc<Self>, resource: ObjectKey) -> Hold {
        self.change_pins(|pins| pins.held.push(resource));
        Hold(self.clone(), resource)
    }

    fn change_pins(&self, change: impl FnOnce(&mut Pins)) {
        let pins = &mut *self.pins.lock();
        change(pins);
        self.mesh.tell(Event::Pins(pins.lasting.keys().chain(&pins.held).copied().collect()));
    }
}

impl Drop for Hold {
    fn drop(&mut self) {
        self.0.change_pins(|Pins { held, .. }| {
            held.iter().position(|key| *key == self.1).map(|position| held.swap_remove(position));
        });
    }
}
