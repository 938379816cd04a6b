//! One multicast for all the neighbours that want an object.
//!
//! Readers ask for chunks over their own connections as ever, and add that they are listening. The
//! holder answers either with the chunk, or that it has been multicast.

mod bystander;
mod sender;

use std::collections::HashMap;
use std::sync::{Arc, Weak};

pub(crate) use bystander::Bystander;
use coopcache_proto::multicast::{ChunkId, Cipher, Gathering, LossMeter};
use coopcache_proto::object::Version;
use coopcache_proto::{InterfaceId, ObjectKey};
use parking_lot::Mutex;
pub(crate) use sender::Subscription;
use tokio::sync::mpsc;

use super::PeerServer;
use crate::cache::MulticastReceiver;

#[derive(Default)]
pub(crate) struct Multicasts {
    groups: Mutex<HashMap<(ObjectKey, Version, InterfaceId), Weak<sender::MulticastGroup>>>,
    /// Held while a chunk is sent, so that all multicasts together keep to the radio's rate.
    air: tokio::sync::Mutex<()>,
}

/// Passes multicast chunks to the download that wants them, or else to the passive prefetch.
pub(crate) async fn listen(server: Arc<PeerServer>, mut datagrams: mpsc::Receiver<Vec<u8>>) {
    let (mut gathering, mut bystander) = (Gathering::default(), Bystander::default());
    let (mut meter, mut cipher) = (LossMeter::default(), None);
    while let Some(datagram) = datagrams.recv().await {
        let Some(key) = server.mesh.mesh_key() else { continue };
        cipher.take_if(|(made_from, _)| *made_from != key);
        let (_, current) = cipher.get_or_insert_with(|| (key.clone(), Cipher::new(&key)));
        let Some(symbol) = current.open(&datagram) else { continue };
        if let Some((subject, loss)) = meter.add(&symbol) {
            MulticastReceiver::to(&server.cache, &subject)
                .inspect(|it| it.overheard(&subject, loss));
        }
        let is_wanted = |subject: &ChunkId| match MulticastReceiver::to(&server.cache, subject) {
            Some(receiver) => receiver.lacks(subject.chunk),
            None => bystander.wants(&server, subject),
        };
        let Some(heard) = gathering.add(symbol, is_wanted) else { continue };
        match MulticastReceiver::to(&server.cache, &heard.subject) {
            Some(receiver) => receiver
                .take(&server.cache, heard)
                .await
                .unwrap_or_else(|error| server.stats.decline(&error)),
            None => bystander.take(&server, heard).await,
        }
    }
}
