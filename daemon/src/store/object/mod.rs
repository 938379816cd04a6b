//! One version of one object while it is in use: stored, on its way, or some of both.

mod meta;
mod privacy;
mod progress;
mod tail;

use std::ops::Range;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use coopcache_proto::fetch::Audience;
use coopcache_proto::{ObjectKey, Seal};
pub(crate) use meta::{Kept, Meta, strong_version};
use parking_lot::Mutex;
pub(crate) use privacy::{Credentials, Privacy};
pub(crate) use progress::{Pace, Progress, Whereabouts};
pub(crate) use tail::Tails;
use tokio::sync::Notify;

use super::BodyFile;

#[derive(Clone, Debug)]
pub(crate) struct Chunk {
    pub seal: Seal,
    pub data: Bytes,
}

pub(crate) struct Object {
    pub key: ObjectKey,
    /// Unset if the object is packed, may yet be, or is not stored. It stays readable after an eviction.
    pub(super) file: OnceLock<BodyFile>,
    /// It is boxed, since the store's weak references keep the memory of an object that has gone.
    progress: Mutex<Box<Progress>>,
    changed: Notify,
}

impl Object {
    pub(crate) fn new(progress: Progress, file: Option<BodyFile>) -> Arc<Self> {
        let key = progress.meta.head.key;
        let file = file.map(OnceLock::from).unwrap_or_default();
        Arc::new(Self { key, file, progress: Mutex::new(progress.into()), changed: Notify::new() })
    }

    pub(crate) fn meta(&self) -> Arc<Meta> {
        self.look(|progress| progress.meta.clone())
    }

    pub(crate) fn look<T>(&self, look: impl FnOnce(&mut Progress) -> T) -> T {
        look(&mut self.progress.lock())
    }

    /// Changes the object, and wakes all who wait on it.
    pub(crate) fn change<T>(&self, change: impl FnOnce(&mut Progress) -> T) -> T {
        let result = self.look(|progress| {
            let result = change(progress);
            progress.release_memory();
            result
        });
        self.changed.notify_waiters();
        result
    }

    pub(crate) async fn wait_for<T>(&self, mut ready: impl FnMut(&mut Progress) -> Option<T>) -> T {
        loop {
            let changed = self.changed.notified();
            if let Some(result) = self.look(&mut ready) {
                return result;
            }
            changed.await;
        }
    }

    /// Declares an interest in `chunks`. Downloads go on only while a reader on this node has one.
    pub(crate) fn interest(self: &Arc<Self>, chunks: Range<u32>, audience: Audience) -> Interest {
        self.add_reader(chunks, true, audience)
    }

    /// A peer's interest hurries a download along, but does not keep it going.
    pub(crate) fn peer_interest(self: &Arc<Self>, audience: Audience) -> Interest {
        self.add_reader(0..0, false, audience)
    }

    fn add_reader(
        self: &Arc<Self>,
        chunks: Range<u32>,
        is_client: bool,
        audience: Audience,
    ) -> Interest {
        let id = self.change(|progress| progress.add_reader(chunks, is_client, audience));
        Interest { id, object: self.clone() }
    }
}

pub(crate) struct Interest {
    pub object: Arc<Object>,
    id: u64,
}

impl Interest {
    pub(crate) fn move_to(&self, chunks: Range<u32>) {
        self.object.change(|progress| progress.move_reader(self.id, chunks));
    }
}

impl Drop for Interest {
    fn drop(&mut self) {
        self.object.change(|progress| progress.remove_reader(self.id));
    }
}
