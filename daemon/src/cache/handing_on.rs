//! Holding the chunks of a download that this node does not keep, until neighbours have taken them.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use coopcache_proto::fetch::Audience;
use coopcache_proto::{ObjectKey, Passing};
use parking_lot::Mutex;

use crate::mesh::MeshHandle;
use crate::store::{Interest, Object};

/// For each download, a reader's place at the first chunk that no neighbour has had.
#[derive(Default)]
pub(crate) struct HandingOn(Mutex<HashMap<ObjectKey, Arc<Interest>>>);

impl HandingOn {
    pub(super) fn begin(&self, mesh: &MeshHandle, object: &Arc<Object>, chunks: Range<u32>) {
        let (head, mut places) = (&object.meta().head, self.0.lock());
        let Some(length) = head.length.filter(|_| !places.contains_key(&head.key)) else { return };
        // The lock is held so that no taker comes before the place is there.
        if mesh.hand_on(Passing {
            key: head.key,
            version: head.version,
            length,
            chunks: chunks.clone(),
        }) {
            let place = object.peer_interest(Audience::Background);
            place.move_to(chunks);
            places.insert(head.key, Arc::new(place));
        }
    }

    pub(crate) fn place(&self, key: &ObjectKey) -> Option<Arc<Interest>> {
        self.0.lock().get(key).cloned()
    }

    pub(crate) fn end(&self, key: &ObjectKey) {
        self.0.lock().remove(key);
    }
}
