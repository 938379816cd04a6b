//! Taking the chunks that a source multicasts, and checking them like any others.

use std::sync::{Arc, Weak};
use std::time::Duration;

use coopcache_proto::multicast::{ChunkId, ReceivedChunk};
use coopcache_proto::{Name, ObjectKey, Provenance, Role};
use parking_lot::Mutex;

use super::Cache;
use crate::ledger::Provision;
use crate::metrics::Counter;
use crate::peer::PeerError;
use crate::store::{Chunk, Object};

/// A source's notice that it has multicast a chunk can arrive this long before the last packet.
const LAG: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Receivers(Mutex<Vec<(Name, Weak<MulticastReceiver>)>>);

/// While a receiver is alive, the multicast chunks of its object are stored.
pub(crate) struct MulticastReceiver {
    object: Arc<Object>,
    provenance: Provenance,
    provision: Provision,
    /// The last chunk's packet loss in 255ths, until it is reported to the source.
    loss: Mutex<Option<u8>>,
}

impl MulticastReceiver {
    pub(crate) fn open(
        cache: &Cache,
        object: &Arc<Object>,
        provenance: Provenance,
        provision: Provision,
    ) -> Arc<Self> {
        let receiver = Arc::new(Self {
            object: object.clone(),
            provenance,
            provision,
            loss: Mutex::default(),
        });
        let name = cache.mesh.name_of(&object.key);
        let mut receivers = cache.receivers.0.lock();
        receivers.retain(|(_, receiver)| receiver.strong_count() > 0);
        receivers.push((name, Arc::downgrade(&receiver)));
        receiver
    }

    pub(crate) fn to(cache: &Cache, subject: &ChunkId) -> Option<Arc<Self>> {
        let receivers = cache.receivers.0.lock();
        let named = receivers.iter().filter(|(name, _)| *name == subject.name);
        let open = named.filter_map(|(_, receiver)| receiver.upgrade());
        open.max_by_key(|receiver| receiver.provision.provider.tag() == subject.sender)
    }

    pub(crate) fn is_open(cache: &Cache, key: &ObjectKey) -> bool {
        let receivers = cache.receivers.0.lock();
        let mut open = receivers.iter().filter_map(|(_, receiver)| receiver.upgrade());
        open.any(|receiver| receiver.object.key == *key)
    }

    pub(crate) fn lacks(&self, chunk: u32) -> bool {
        !self.object.look(|it| it.has(chunk))
    }

    pub(crate) fn take_loss(&self) -> Option<u8> {
        self.loss.lock().take()
    }

    /// Notes the loss in a chunk that is here already. A reader on unicast runs ahead of the
    /// multicast, and has no other way to show that it could listen.
    pub(crate) fn overheard(&self, subject: &ChunkId, loss: f64) {
        if subject.sender == self.provision.provider.tag() && !self.lacks(subject.chunk) {
            self.note_loss(loss);
        }
    }

    fn note_loss(&self, loss: f64) {
        *self.loss.lock() = Some((loss * 255.0) as u8);
    }

    /// Waits briefly for a chunk that the source has multicast, and returns whether it came.
    pub(crate) async fn has_heard(&self, chunk: u32) -> bool {
        let arrival = self.object.wait_for(|it| it.has(chunk).then_some(()));
        tokio::time::timeout(LAG, arrival).await.is_ok()
    }

    pub(crate) async fn take(
        &self,
        cache: &Cache,
        ReceivedChunk { subject, block, loss }: ReceivedChunk,
    ) -> Result<(), PeerError> {
        let (index, length) = (subject.chunk, block.data.len());
        let (meta, is_asked) =
            (self.object.meta(), subject.sender == self.provision.provider.tag());
        // A multicast for others saves our source work, but only the head's signer may seal it.
        let is_of_use =
            block.seal.signer == meta.kept.signed.signer() && block.head == meta.kept.signed;
        if !is_asked && !is_of_use {
            return Ok(());
        }
        block.seal.check(&meta.head, index, &block.data)?;
        cache.mesh.judge(&block.seal.signer, self.provenance)?;
        if is_asked {
            self.note_loss(loss);
        }
        if length > 0 && self.lacks(index) {
            cache.stats.add(Counter::FromPeers, length);
            if is_asked {
                cache.ledger.received(self.provision.clone(), length);
            }
            self.object.look(|it| it.arrived_from_peer(self.provision.provider, index, length));
            let chunk = Chunk { seal: block.seal, data: block.data.into() };
            cache.store.add_chunk(&self.object, index, chunk, Role::Secondary).await;
        }
        Ok(())
    }
}
