//! Checking content against the digest that names it.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;

use coopcache_proto::registry::{Algorithm, Digest};
use coopcache_proto::{NodeId, ObjectKey};
use lru::LruCache;
use parking_lot::Mutex;
use ring::digest::{Context, SHA1_FOR_LEGACY_USE_ONLY, SHA256, SHA512};

const OBJECTS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// New identities cost nothing, so after this many wrong copies only the origin is used.
pub(crate) const MAX_WRONG_COPIES: usize = 3;

pub(crate) struct Checksum(Context, Algorithm);

impl Checksum {
    pub(crate) fn new(algorithm: Algorithm) -> Self {
        let mut context = Context::new(match algorithm {
            Algorithm::Sha256 => &SHA256,
            Algorithm::Sha512 => &SHA512,
            Algorithm::Sha1 | Algorithm::GitBlob(_) => &SHA1_FOR_LEGACY_USE_ONLY,
        });
        if let Algorithm::GitBlob(length) = algorithm {
            context.update(format!("blob {length}\0").as_bytes());
        }
        Self(context, algorithm)
    }

    pub(crate) fn update(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    pub(crate) fn digest(&self) -> Option<Digest> {
        Digest::new(self.1, self.0.clone().finish().as_ref().into())
    }
}

/// For each object that has failed its digest: how often, and the members that had a part in it.
pub(crate) struct Suspects(Mutex<LruCache<ObjectKey, (usize, BTreeSet<NodeId>)>>);

impl Suspects {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(LruCache::sparse(OBJECTS_REMEMBERED)))
    }

    pub(crate) fn note(&self, key: ObjectKey, sources: BTreeSet<NodeId>) {
        let mut all = self.0.lock();
        let (times, suspects) = all.get_or_insert_mut(key, Default::default);
        *times += 1;
        suspects.extend(sources);
    }

    pub(crate) fn of(&self, key: ObjectKey) -> BTreeSet<NodeId> {
        self.0.lock().peek(&key).map(|(_, suspects)| suspects.clone()).unwrap_or_default()
    }

    pub(crate) fn rule_out_the_mesh(&self, key: ObjectKey) -> bool {
        self.0.lock().peek(&key).is_some_and(|(times, _)| *times >= MAX_WRONG_COPIES)
    }
}
