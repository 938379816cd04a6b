//! Storing an object that no client has asked for: one from an export or a multicast, or a
//! neighbour's last copy or download. Nothing is known of it beforehand, so its head must prove what it is.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::fetch::Audience;
use coopcache_proto::object::{Head, offset_of};
use coopcache_proto::registry::{Digest, ResourceClass};
use coopcache_proto::{Declined, Event, ObjectKey, Role, Seal};

use super::{Cache, Checksum};
use crate::store::{Admission, Chunk, Kept, Meta, Object};
use crate::types::Target;

/// The giver's download waits no longer for a taker that stands still.
const WAIT_FOR_FLIGHT: Duration = Duration::from_secs(2);

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Rejection {
    #[error("it is damaged or altered")]
    Damaged,
    /// In an export, a chunk that is missing is damage like any other.
    #[error("it is damaged or altered")]
    Incomplete,
    #[error("another version of it is here, or its host is not shared")]
    Unwelcome,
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
        let target = Target::stored_as(url).map_err(|_| Rejection::Damaged)?.known_as(class);
        let is_named_rightly = digest.is_some() || key.resource() == ObjectKey::of(url);
        let length = length
            .filter(|_| is_named_rightly && !meta.is_misplaced_page())
            .ok_or(Rejection::Damaged)?;
        cache.mesh.judge(&meta.kept.signed.signer(), target.provenance())?;
        let own = Meta::of_content(&cache.mesh.identity, &target, Some(length));
        let own = own.map(|own| own.with_mixed(&cache.mesh.identity, !own.is_from(url)));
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
        self.tell_popularity(cache);
        let object = cache.store.admit(self.meta.clone(), Admission::Whole(role)).await;
        let filled = self.fill(cache, &object, (self.meta.head.chunks(), role), chunks).await;
        if filled.is_err() {
            cache.store.discard(&object, "it did not arrive whole").await;
        }
        filled
    }

    /// Stores a part of a neighbour's download, beside any that is here. What has come of it stays
    /// if the rest does not.
    pub(crate) async fn store_part(
        self,
        cache: &Cache,
        part: Range<u32>,
        chunks: &mut impl Chunks,
    ) -> Result<(), Rejection> {
        let (Cache { store, mesh, flights, .. }, head) = (cache, &self.meta.head);
        // A client here may be following the same download, and may or may not keep it.
        if let Some(flight) = flights.follow(head.key, Audience::Background) {
            let _ = tokio::time::timeout(WAIT_FOR_FLIGHT, flight.outcome()).await;
        }
        let held = store.get(head.key).await.filter(|held| held.look(|it| it.storing));
        // A copy may be trusted by its head's signer, so no stranger's chunks may join it.
        let signer = self.meta.kept.signed.signer();
        let may_join = |ours: &Meta| {
            let is_vouched_for = self.digest.is_some()
                || ours.kept.signed.signer() == signer
                || mesh.trusts(&signer);
            is_vouched_for && ours.has_same_bytes(head) && !ours.kept.personal
        };
        let is_welcome = self.meta.is_resumable()
            && part.end <= head.chunks().end
            && store.may_share(&head.url, false)
            && !mesh.is_outdated(head, self.meta.age())
            && held.as_ref().is_none_or(|held| may_join(&held.meta()));
        if !is_welcome {
            return Err(Rejection::Unwelcome);
        }
        self.tell_popularity(cache);
        let bytes = offset_of(part.end).min(self.length) - offset_of(part.start);
        let is_new = held.is_none();
        let object = match held {
            Some(held) => held,
            None => store.admit(self.meta.clone(), Admission::Part(bytes)).await,
        };
        if self.digest.is_some() && !object.meta().is_from(&head.url) {
            store.set_meta(&object, self.meta.clone()).await;
        }
        let filled = self.fill(cache, &object, (part, Role::Primary), chunks).await;
        let is_empty = object.look(|it| it.on_disk.count() == 0 && it.suppliers.is_empty());
        if is_new && (is_empty || filled == Err(Rejection::Damaged)) {
            store.discard(&object, "it did not arrive whole").await;
        }
        filled
    }

    fn tell_popularity(&self, cache: &Cache) {
        if let Some(share) = self.meta.popularity() {
            cache.mesh.tell(Event::Popularity(self.meta.head.key, share));
        }
    }

    async fn fill(
        &self,
        cache: &Cache,
        object: &Arc<Object>,
        (part, role): (Range<u32>, Role),
        chunks: &mut impl Chunks,
    ) -> Result<(), Rejection> {
        let digest = self.digest.as_ref().filter(|_| part == self.meta.head.chunks());
        let mut checksum = digest.map(|digest| Checksum::new(digest.algorithm()));
        let has_room = || object.look(|it| it.storing).then_some(()).ok_or(Rejection::NoRoom);
        let was_empty = object.look(|it| it.on_disk.count() == 0);
        for index in part {
            has_room()?;
            let chunk = chunks.chunk(self, index).await.ok_or(Rejection::Incomplete)?;
            chunk.seal.check(&self.meta.head, index, &chunk.data).or(Err(Rejection::Damaged))?;
            cache.mesh.judge(&chunk.seal.signer, self.target.provenance())?;
            checksum.iter_mut().for_each(|checksum| checksum.update(&chunk.data));
            if self.digest.is_some() && digest.is_none() {
                object.look(|it| it.note_source(chunk.seal.signer));
            }
            cache.store.keep_chunk(object, index, chunk, role).await;
        }
        if checksum.and_then(|checksum| checksum.digest()).as_ref() != digest {
            return Err(Rejection::Damaged);
        }
        // A client that came meanwhile may have brought chunks which this checksum has not seen.
        if digest.is_some()
            && was_empty
            && object.look(|it| it.sources.is_empty() && it.from_origin == 0)
        {
            cache.store.set_verified(object).await;
        }
        has_room()
    }
}
