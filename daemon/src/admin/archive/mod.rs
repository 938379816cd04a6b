//! `coopctl export` and `import`. An export holds what a peer would be sent, signatures and all,
//! and is believed no more than a peer.
//!
//! ```text
//! magic | entry ...        entry: length (u32) | value | a chunk's bytes
//! ```

mod reader;

use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::{Imported, Reply, Usage};
use coopcache_proto::object::Head;
use coopcache_proto::{Identity, Seal, Signed, codec};
use reader::ExportReader;
use serde::{Deserialize, Serialize};
use tokio::io::AsyncWriteExt;
use tokio::task::block_in_place;

use super::{ControlClient, ControlError};
use crate::cache::{Cache, Chunks, Ingest, Rejection};
use crate::store::{Chunk, IndexRecord, Kept, Store};
use crate::sys::Stamp;
use crate::types::Target;

const MAGIC: &[u8] = b"coopcache export 1\n";
const MAX_ENTRY: u32 = 128 * 1024;

/// Variants are numbered by their position, so new ones go at the end.
#[derive(Serialize, Deserialize)]
pub(super) enum ExportEntry {
    /// The reply was `age` old at `stamp`. Its chunks follow in order.
    Head {
        signed: Signed<Head>,
        stamp: Stamp,
        age: Duration,
    },
    Chunk {
        seal: Seal,
        length: u32,
    },
    End,
}

impl ControlClient {
    async fn send_data(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        self.send(&Reply::Data(bytes.len() as u64)).await?;
        self.0.write_all(bytes).await
    }

    async fn send_entry(&mut self, entry: &ExportEntry, data: &[u8]) -> std::io::Result<()> {
        let value = codec::encode(entry);
        self.send_data(&[&(value.len() as u32).to_be_bytes(), &value[..], data].concat()).await
    }
}

/// Exports the complete, shareable objects. If there are `prefixes`, a URL must start with one.
pub(super) async fn export(
    store: &Arc<Store>,
    identity: &Identity,
    client: &mut ControlClient,
    prefixes: &[String],
) -> Result<Usage, ControlError> {
    let mut exported = Usage::default();
    let names = prefixes.iter().map(|prefix| Target::parse(prefix).map(|target| target.name));
    let prefixes = names.collect::<Result<Vec<_>, _>>()?;
    let is_wanted = |record: &IndexRecord| {
        let is_chosen =
            prefixes.is_empty() || prefixes.iter().any(|prefix| record.url.starts_with(prefix));
        is_chosen && record.complete && store.may_share(&record.url, record.personal)
    };
    let records = block_in_place(|| store.sorted_records(is_wanted));
    let length = Some(records.iter().map(|record| record.bytes).sum());
    client.send(&Reply::Download { length }).await?;
    client.send_data(MAGIC).await?;
    for record in records {
        let Some(object) = store.settled(record.key).await else { continue };
        let (meta, is_whole) =
            object.look(|progress| (progress.meta.clone(), progress.is_whole_on_disk()));
        let Kept { stamp, age, personal: false, .. } = meta.kept else { continue };
        if !is_whole {
            continue;
        }
        let signed = meta.signed_by(identity);
        client.send_entry(&ExportEntry::Head { signed, stamp, age }, &[]).await?;
        for index in meta.head.chunks() {
            let Some(Chunk { seal, data }) = store.read(&object, index).await else {
                let problem =
                    format!("{} is damaged on disk; export again, and it is left out", record.url);
                return Err(ControlError::Refused(problem));
            };
            let seal = seal.complete(identity, &meta.head, index);
            let entry = ExportEntry::Chunk { seal, length: data.len() as u32 };
            client.send_entry(&entry, &data).await?;
        }
        exported.objects += u64::from(!record.vary_marker);
        exported.bytes += record.bytes;
    }
    client.send_entry(&ExportEntry::End, &[]).await?;
    Ok(exported)
}

pub(super) async fn import(
    store: &Arc<Store>,
    cache: &Cache,
    client: &mut ControlClient,
) -> Result<Imported, ControlError> {
    let no_export = || {
        ControlError::Refused(
            "this is no file from `coopctl export`, or it is from a newer version".into(),
        )
    };
    let (mut export, mut imported) = (ExportReader::new(&mut client.0), Imported::default());
    let mut is_an_export = match export.peek(MAGIC.len()).await {
        Some(MAGIC) => true,
        Some([name @ .., b'2'..=b'9', _]) if MAGIC.starts_with(name) => return Err(no_export()),
        _ => false,
    };
    export.advance(if is_an_export { MAGIC.len() } else { 0 });
    let has_end = loop {
        match export.next().await {
            Some((ExportEntry::Head { signed, stamp, age }, _)) => {
                is_an_export = true;
                let kept = Kept { stamp, ..Kept::received(signed, age) };
                if let Err(reason) = take(store, cache, &mut export, kept, &mut imported).await {
                    imported.damaged |=
                        matches!(reason, Rejection::Damaged | Rejection::Incomplete);
                    *imported.declined.entry(reason.to_string()).or_default() += 1;
                }
            }
            // This chunk belongs to an object that was not taken.
            Some((ExportEntry::Chunk { .. }, _)) => {}
            last => break last.is_some(),
        }
    };
    imported.damaged |= !has_end || export.skipped > 0;
    is_an_export
        .then_some(Imported { skipped_bytes: export.skipped, ..imported })
        .ok_or_else(no_export)
}
async fn take(
    store: &Arc<Store>,
    cache: &Cache,
    chunks: &mut impl Chunks,
    kept: Kept,
    imported: &mut Imported,
) -> Result<(), Rejection> {
    let ingest = Ingest::judge(cache, kept)?;
    let Ingest { ref meta, ref digest, length, .. } = ingest;
    let is_vary_marker = meta.head.vary_marker;
    let held = store.settled(meta.head.key).await;
    if let Some(held) = held.filter(|held| held.look(|it| it.is_whole_on_disk())) {
        let ours = held.meta();
        let is_same = ours.has_same_bytes(&meta.head);
        let is_newer = digest.is_none() && meta.age() < ours.age();
        if is_same && is_newer {
            store.set_meta(&held, meta.clone()).await;
        }
        if is_same || !is_newer {
            imported.already_held += u64::from(!is_vary_marker);
            return Ok(());
        }
    }
    ingest.store(cache, coopcache_proto::Role::Primary, chunks).await?;
    if !is_vary_marker {
        (imported.objects, imported.bytes) = (imported.objects + 1, imported.bytes + length);
    }
    Ok(())
}
