//! The listeners' side: putting multicast chunks together, and checking them like any others.

use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::multicast::{ChunkId, Cipher, Gathering, ReceivedChunk};
use coopcache_proto::{NodeId, ObjectKey, Provenance, Role};
use parking_lot::Mutex;
use tokio::sync::mpsc;

use super::bystander::Bystander;
use crate::daemon::Daemon;
use crate::object::{Chunk, Object};
use crate::peer::PeerError;
use crate::stats;

/// The holder's word that it has sent a chunk can overtake the last of it by this much.
const LAG: Duration = Duration::from_secs(1);

/// While it lives, what is multicast of the object is added to it.
pub(crate) struct MulticastReceiver {
    object: Arc<Object>,
    provenance: Provenance,
    source: NodeId,
    /// In 255ths, since it was last taken.
    loss: Mutex<Option<u8>>,
}

impl MulticastReceiver {
    pub(crate) fn open(
        daemon: &Daemon,
        object: &Arc<Object>,
        provenance: Provenance,
        source: NodeId,
    ) -> Arc<Self> {
        let receiver =
            Arc::new(Self { object: object.clone(), provenance, source, loss: Mutex::default() });
        let name = daemon.mesh.name_of(&object.key);
        let mut receivers = daemon.multicasts.receivers.lock();
        receivers.retain(|(_, receiver)| receiver.strong_count() > 0);
        receivers.push((name, Arc::downgrade(&receiver)));
        receiver
    }

    fn to(daemon: &Daemon, subject: &ChunkId) -> Option<Arc<Self>> {
        let receivers = daemon.multicasts.receivers.lock();
        let open = receivers
            .iter()
            .filter(|(name, _)| *name == subject.name)
            .filter_map(|(_, receiver)| receiver.upgrade());
        open.max_by_key(|receiver| receiver.source.tag() == subject.sender)
    }

    pub(super) fn is_open(daemon: &Daemon, key: &ObjectKey) -> bool {
        let receivers = daemon.multicasts.receivers.lock();
        receivers
            .iter()
            .filter_map(|(_, receiver)| receiver.upgrade())
            .any(|receiver| receiver.object.key == *key)
    }

    pub(crate) fn take_loss(&self) -> Option<u8> {
        self.loss.lock().take()
    }

    /// Whether a chunk that has been multicast has come.
    pub(crate) async fn has_heard(&self, chunk: u32) -> bool {
        tokio::time::timeout(LAG, self.object.wait_for(|it| it.has(chunk).then_some(())))
            .await
            .is_ok()
    }

    async fn take(
        &self,
        daemon: &Daemon,
        ReceivedChunk { subject, block, loss }: ReceivedChunk,
    ) -> Result<(), PeerError> {
        let (index, length) = (subject.chunk, block.data.len());
        let (meta, is_asked) = (self.object.meta(), subject.sender == self.source.tag());
        // A cast for others spares the source its work, but only the head's signer may vouch for it.
        let is_of_use =
            block.seal.signer == meta.kept.signed.signer() && block.head == meta.kept.signed;
        if !is_asked && !is_of_use {
            return Ok(());
        }
        block.seal.check(&meta.head, index, &block.data)?;
        daemon.mesh.judge(&block.seal.signer, self.provenance)?;
        if is_asked {
            *self.loss.lock() = Some((loss * 255.0) as u8);
        }
        if length > 0 && !self.object.look(|it| it.has(index)) {
            daemon.stats.add(stats::Bytes::FromPeers, length);
            if is_asked {
                daemon.ledger.received(self.source, &[], length);
            }
            self.object.look(|it| it.arrived_from_peer(self.source, index, length));
            let chunk = Chunk { seal: block.seal, data: block.data.into() };
            daemon.store.add_chunk(&self.object, index, chunk, Role::Secondary).await;
        }
        Ok(())
    }
}

/// Takes the datagrams of casts, for ever.
pub(crate) async fn listen(daemon: Arc<Daemon>, mut datagrams: mpsc::Receiver<Vec<u8>>) {
    let (mut gathering, mut bystander) = (Gathering::default(), Bystander::default());
    let mut cipher = None;
    while let Some(datagram) = datagrams.recv().await {
        let Some(key) = daemon.mesh.mesh_key() else { continue };
        cipher.take_if(|(made_from, _)| *made_from != key);
        let Some(symbol) =
            cipher.get_or_insert_with(|| (key.clone(), Cipher::new(&key))).1.open(&datagram)
        else {
            continue;
        };
        let is_wanted = |subject: &ChunkId| match MulticastReceiver::to(&daemon, subject) {
            Some(receiver) => !receiver.object.look(|it| it.has(subject.chunk)),
            None => bystander.wants(&daemon, subject),
        };
        let Some(heard) = gathering.add(symbol, is_wanted) else { continue };
        match MulticastReceiver::to(&daemon, &heard.subject) {
            Some(receiver) => receiver
                .take(&daemon, heard)
                .await
                .unwrap_or_else(|error| daemon.stats.decline(&error)),
            None => bystander.take(&daemon, heard).await,
        }
    }
}
