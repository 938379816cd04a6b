//! Dropping what was taken on the word of a member who is trusted no more.

use std::sync::Arc;

use coopcache_proto::{NodeId, ObjectKey, Trust};
use tokio::task::block_in_place;

use super::Cache;
use crate::types::Target;

/// Runs for as long as the daemon does.
pub(crate) async fn drop_distrusted(cache: Arc<Cache>) {
    let (mut changes, mut before) = (cache.mesh.trust_changed.subscribe(), cache.mesh.trust());
    while changes.changed().await.is_ok() {
        let now = cache.mesh.trust();
        if now.is_narrower_than(&before) {
            sweep(&cache, &before, &now).await;
        }
        before = now;
    }
}

async fn sweep(Cache { store, .. }: &Cache, before: &Trust, now: &Trust) {
    let stranger = NodeId([0; 32]);
    let taken_on_trust = store.records().filter_map(|record| {
        let provenance = Target::stored_as(&record.url).ok()?.provenance();
        let has_no_digest = record.key.resource() == ObjectKey::of(&record.url);
        (has_no_digest && now.judge(&stranger, provenance).is_err())
            .then_some((record.key, provenance))
    });
    for (key, provenance) in block_in_place(|| Vec::from_iter(taken_on_trust)) {
        let Some(object) = store.settled(key).await else { continue };
        // A 304 has this node sign the head, and the chunks still tell who fetched them.
        let sealer = store.read(&object, 0).await.map(|chunk| chunk.seal.signer);
        let is_distrusted = |signer: NodeId| {
            before.judge(&signer, provenance).is_ok() && now.judge(&signer, provenance).is_err()
        };
        if sealer.into_iter().chain([object.meta().kept.signed.signer()]).any(is_distrusted) {
            store.discard(&object, "its signer is trusted no more").await;
        }
    }
}
