//! Storing a whole object that no client has asked for: one from an export or a multicast, or a
//! neighbour's last copy. Nothing is known of it beforehand, so its head must prove what it is.

use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::object::Head;
use coopcache_proto::registry::{Digest, ResourceClass};
use coopcache_proto::{Declined, Event, ObjectKey, Role, Seal};

use super::{Cache, Checksum};
use crate::store::{Chunk, Kept, Meta, Object};
use crate::types::Target;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Rejection {
    #[error("it is damaged or altered")]
    Damaged,
    #[error(transparent)]
    Declined(#[from] Declined),
    #[error("the cache has no room for it")]
    NoRoom,
}

pub(crate) trait Chunks {
    /// The caller asks for the chunks in order, and checks them.
    fn chunk(&mut self, ingest: &Ingest, index: u32) -> impl Future<Output = Option<Chunk>> + Send;
}

pub(crate) struct Ingest {
    pub meta: Meta,
    pub length: u64,
    pub digest: Option<Digest>,
    pub target: Target,
}

impl Ingest {
    pub(crate) fn judge(cache: &Cache, mut kept: Kept) -> Result<Self, Rejection> {
        let signed = kept.signed.verified().ok_or(Rejection::Damaged)?;
        kept.age = kept.age.max(Duration::from_secs(signed.age));
        let meta = Meta::read(kept).ok_or(Rejection::Damaged)?;
        let Head { key, url, length, .. } = &meta.head;
        let digest = ResourceClass::digest_in(&meta.headers).filter(|digest| digest.key() == *key);
        let class = digest.clone().map_or(ResourceClass::Ordinary, ResourceClass::Content);
        let target = Target::parse(url).map_err(|_| Rejection::Damaged)?.known_as(class);
        let is_named_rightly = digest.is_some() || key.resource() == ObjectKey::of(url);
        let length = length
            .filter(|_| is_named_rightly && !meta.is_misplaced_page())
            .ok_or(Rejection::Damaged)?;
        cache.mesh.judge(&meta.kept.signed.signer(), target.provenance())?;
        let own = Meta::of_content(&cache.mesh.identity, &target, Some(length));
        Ok(Self { meta: own.unwrap_or(meta), length, digest, target })
    }

    /// Whether a member may push the object here: it is shared, current, and not held or coming.
    pub(crate) async fn is_welcome_unasked(&self, cache: &Cache) -> bool {
        let Head { key, url, .. } = &self.meta.head;
        cache.store.may_share(url, false)
            && !cache.mesh.is_outdated(&self.meta.head, self.meta.age())
            && !cache.flights.is_under_way(*key)
            && cache.store.get(*key).await.is_none()
    }

    /// A mirror may later trust the copy by its head's signer, so no stranger may seal its chunks.
    pub(crate) fn has_fit_signer(&self, cache: &Cache, Seal { signer, .. }: &Seal) -> bool {
        self.digest.is_some()
            || *signer == self.meta.kept.signed.signer()
            || cache.mesh.trusts(signer)
    }

    pub(crate) fn check_unasked(
        &self,
        cache: &Cache,
        index: u32,
        Chunk { seal, data }: &Chunk,
    ) -> Result<(), Rejection> {
        if !self.has_fit_signer(cache, seal)
            || data.is_empty()
            || seal.check(&self.meta.head, index, data).is_err()
        {
            return Err(Rejection::Damaged);
        }
        Ok(cache.mesh.judge(&seal.signer, self.target.provenance())?)
    }

    /// Stores the whole object, or discards it if any chunk fails.
    pub(crate) async fn store(
        self,
        cache: &Cache,
        role: Role,
        chunks: &mut impl Chunks,
    ) -> Result<(), Rejection> {
        if let Some(share) = self.meta.popularity() {
            cache.mesh.tell(Event::Popularity(self.meta.head.key, share));
        }
        let object = cache.store.admit(self.meta.clone(), role).await;
        let filled = self.fill(cache, &object, role, chunks).await;
        if filled.is_err() {
            cache.store.discard(&object, "it did not arrive whole").await;
        }
        filled
    }

    async fn fill(
        &self,
        cache: &Cache,
        object: &Arc<Object>,
        role: Role,
        chunks: &mut impl Chunks,
    ) -> Result<(), Rejection> {
        let mut checksum = self.digest.as_ref().map(|digest| Checksum::new(digest.algorithm()));
        let has_room = || object.look(|it| it.storing).then_some(()).ok_or(Rejection::NoRoom);
        for index in self.meta.head.chunks() {
            has_room()?;
            let chunk = chunks.chunk(self, index).await.ok_or(Rejection::Damaged)?;
            chunk.seal.check(&self.meta.head, index, &chunk.data).or(Err(Rejection::Damaged))?;
            cache.mesh.judge(&chunk.seal.signer, self.target.provenance())?;
            checksum.iter_mut().for_each(|checksum| checksum.update(&chunk.data));
            cache.store.add_chunk(object, index, chunk, role).await;
        }
        if checksum.and_then(|checksum| checksum.digest()) != self.digest {
            return Err(Rejection::Damaged);
        }
        // A client that came meanwhile may have brought chunks which this checksum has not seen.
        if self.digest.is_some() && object.look(|it| it.sources.is_empty() && it.from_origin == 0) {
            cache.store.set_verified(object).await;
        }
        has_room()
    }
}
