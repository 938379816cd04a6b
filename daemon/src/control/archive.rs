//! `coopctl export` and `import`. An export holds what a peer would be sent, signatures and all,
//! and is believed no more than a peer.
//!
//! ```text
//! magic | entry ...        entry: length (u32) | value | a chunk's bytes
//! ```

use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::{Imported, Reply, Usage};
use coopcache_proto::content::{CHUNK_SIZE, Head, Seal};
use coopcache_proto::registry::{Digest, Nature};
use coopcache_proto::{ObjectKey, Provenance, Role, Signed, codec};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Caller, ControlError};
use crate::clock::Stamp;
use crate::daemon::Daemon;
use crate::object::{Chunk, Kept, Meta, Object};
use crate::proof::Checksum;
use crate::target::Target;

const MAGIC: &[u8] = b"coopcache export 1\n";
const MAX_ENTRY: u32 = 128 * 1024;
const DAMAGED: &str = "it is damaged or altered";

/// Variants are numbered by their position, so new ones go at the end.
#[derive(Serialize, Deserialize)]
enum Entry {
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

impl Caller {
    async fn send_data(&mut self, bytes: &[u8]) -> std::io::Result<()> {
        self.send(&Reply::Data(bytes.len() as u64)).await?;
        self.0.write_all(bytes).await
    }

    async fn send_entry(&mut self, entry: &Entry, data: &[u8]) -> std::io::Result<()> {
        let value = codec::encode(entry);
        self.send_data(&[&(value.len() as u32).to_be_bytes(), &value[..], data].concat()).await
    }

    async fn entry(&mut self) -> Option<(Entry, Vec<u8>)> {
        let mut value =
            vec![0; self.0.read_u32().await.ok().filter(|&length| length <= MAX_ENTRY)? as usize];
        self.0.read_exact(&mut value).await.ok()?;
        let entry = codec::decode(&value).ok()?;
        let mut data = match entry {
            Entry::Chunk { length, .. } => {
                vec![0; Some(length).filter(|&length| u64::from(length) <= CHUNK_SIZE)? as usize]
            }
            _ => Vec::new(),
        };
        self.0.read_exact(&mut data).await.ok()?;
        Some((entry, data))
    }
}

/// All that peers may have and is whole, or that whose URL starts with one of `prefixes`.
pub(super) async fn export(
    daemon: &Daemon,
    caller: &mut Caller,
    prefixes: &[String],
) -> Result<Usage, ControlError> {
    let (store, mut exported) = (&daemon.store, Usage::default());
    let prefixes = prefixes
        .iter()
        .map(|prefix| Ok(Target::parse(prefix)?.name))
        .collect::<Result<Vec<_>, ControlError>>()?;
    let mut records = store.records();
    records.retain(|record| {
        let is_chosen =
            prefixes.is_empty() || prefixes.iter().any(|prefix| record.url.starts_with(prefix));
        is_chosen && record.complete && store.may_share(&record.url, record.personal)
    });
    caller
        .send(&Reply::Download { length: Some(records.iter().map(|record| record.bytes).sum()) })
        .await?;
    caller.send_data(MAGIC).await?;
    for record in records {
        let Some(object) = store.get(record.key).await else { continue };
        let (meta, is_whole) =
            object.look(|progress| (progress.meta.clone(), progress.is_whole_on_disk()));
        let Kept { signed, stamp, age, personal: false, .. } = meta.kept.clone() else { continue };
        if !is_whole {
            continue;
        }
        caller.send_entry(&Entry::Head { signed, stamp, age }, &[]).await?;
        for index in meta.head.chunks() {
            let lost = || {
                ControlError::Refused(format!(
                    "{} is damaged on disk; export again, and it is left out",
                    record.url
                ))
            };
            let Chunk { seal, data } = store.read(&object, index).await.ok_or_else(lost)?;
            caller.send_entry(&Entry::Chunk { seal, length: data.len() as u32 }, &data).await?;
        }
        exported = Usage {
            objects: exported.objects + u64::from(!record.signpost),
            bytes: exported.bytes + record.bytes,
        };
    }
    caller.send_entry(&Entry::End, &[]).await?;
    Ok(exported)
}

pub(super) async fn import(daemon: &Daemon, caller: &mut Caller) -> Result<Imported, ControlError> {
    let mut magic = [0; MAGIC.len()];
    if caller.0.read_exact(&mut magic).await.is_err() || magic != MAGIC {
        return Err(ControlError::Refused(
            "this is no file from `coopctl export`, or it is from a newer version".into(),
        ));
    }
    let mut imported = Imported::default();
    loop {
        match caller.entry().await {
            Some((Entry::Head { signed, stamp, age }, _)) => {
                let kept = Kept { signed, stamp, age, personal: false, verified: false };
                if let Err(reason) = take(daemon, caller, kept, &mut imported).await {
                    imported.damaged |= reason == DAMAGED;
                    *imported.declined.entry(reason).or_default() += 1;
                }
            }
            // Of an object that was not taken.
            Some((Entry::Chunk { .. }, _)) => {}
            Some((Entry::End, _)) => return Ok(imported),
            None => return Ok(Imported { damaged: true, ..imported }),
        }
    }
}

/// The error is the reason why the object is declined.
async fn take(
    daemon: &Daemon,
    caller: &mut Caller,
    kept: Kept,
    imported: &mut Imported,
) -> Result<(), String> {
    let (meta, digest, provenance) = judge(daemon, kept)?;
    let (length, is_signpost) = (meta.head.length.ok_or(DAMAGED)?, meta.head.signpost);
    if let Some(held) =
        daemon.store.get(meta.head.key).await.filter(|held| held.look(|it| it.is_whole_on_disk()))
    {
        let ours = held.meta();
        let (is_same, is_newer) =
            (ours.has_same_bytes(&meta.head), digest.is_none() && meta.age() < ours.age());
        if is_same && is_newer {
            daemon.store.set_meta(&held, meta.clone()).await;
        }
        if is_same || !is_newer {
            imported.already_held += u64::from(!is_signpost);
            return Ok(());
        }
    }
    let object = daemon.store.admit(meta, Role::Primary).await;
    let filled = fill(daemon, caller, &object, digest, provenance).await;
    if filled.is_err() {
        daemon.store.discard(&object, "its import failed").await;
    } else if !is_signpost {
        (imported.objects, imported.bytes) = (imported.objects + 1, imported.bytes + length);
    }
    filled
}

fn judge(daemon: &Daemon, mut kept: Kept) -> Result<(Meta, Option<Digest>, Provenance), String> {
    kept.age = kept.age.max(Duration::from_secs(kept.signed.verified().ok_or(DAMAGED)?.age));
    let meta = Meta::read(kept).ok_or(DAMAGED)?;
    let Head { key, url, length, .. } = &meta.head;
    let digest = Nature::digest_in(&meta.headers).filter(|digest| digest.key() == *key);
    let target = Target::parse(url)
        .map_err(|_| DAMAGED)?
        .known_as(digest.clone().map_or(Nature::Ordinary, Nature::Content));
    if digest.is_none() && key.resource() != ObjectKey::of(url) {
        return Err(DAMAGED.into());
    }
    daemon
        .member
        .judge(&meta.kept.signed.signer(), target.provenance())
        .map_err(|reason| reason.to_string())?;
    let own = Meta::of_content(&daemon.member.identity, &target, *length);
    Ok((own.unwrap_or(meta), digest, target.provenance()))
}

async fn fill(
    daemon: &Daemon,
    caller: &mut Caller,
    object: &Arc<Object>,
    digest: Option<Digest>,
    provenance: Provenance,
) -> Result<(), String> {
    let (meta, mut checksum) =
        (object.meta(), digest.as_ref().map(|digest| Checksum::new(digest.algorithm())));
    let has_room = || {
        object.look(|progress| progress.storing).then_some(()).ok_or("the cache has no room for it")
    };
    for index in meta.head.chunks() {
        has_room()?;
        let Some((Entry::Chunk { seal, .. }, data)) = caller.entry().await else {
            return Err(DAMAGED.into());
        };
        seal.check(&meta.head, index, &data).map_err(|_| DAMAGED)?;
        daemon.member.judge(&seal.signer, provenance).map_err(|reason| reason.to_string())?;
        checksum.iter_mut().for_each(|checksum| checksum.update(&data));
        daemon
            .store
            .add_chunk(object, index, Chunk { seal, data: data.into() }, Role::Primary)
            .await;
    }
    if checksum.and_then(|checksum| checksum.digest()) != digest {
        return Err(DAMAGED.into());
    }
    if digest.is_some() {
        daemon.store.set_verified(object).await;
    }
    Ok(has_room()?)
}
