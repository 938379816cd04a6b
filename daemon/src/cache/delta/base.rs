//! Finding an older version of a zip file in the mesh, and reading it.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use coopcache_proto::delta::Kin;
use coopcache_proto::delta::zip::{LONGEST_END, Tail};
use coopcache_proto::transfer::{Reply, Request};
use coopcache_proto::{ChunkSet, Name, Source};
use http::HeaderMap;
use tokio::time::{Instant, timeout_at};

use super::Ending;
use crate::cache::{Cache, CacheRequest, Ingest, Reader};
use crate::mesh::Found;
use crate::peer::Channel;
use crate::store::{Kept, Object, Progress};

/// A first download of a package must not wait long for a base that nobody has.
const TIME_TO_ANSWER: Duration = Duration::from_secs(1);
const MAX_ASKED: usize = 3;

pub(super) struct Base {
    pub length: u64,
    reader: Reader,
    /// The last piece that was read, and its offset.
    piece: (u64, Bytes),
}

impl Base {
    /// Another version of the same build is better than another build, and this node's than a member's.
    pub(super) async fn find(cache: &Arc<Cache>, wanted: &CacheRequest, kin: &Kin) -> Option<Self> {
        let Cache { mesh, store, .. } = &**cache;
        let (mut searches, deadline) = (None, Instant::now() + TIME_TO_ANSWER);
        for (position, family) in kin.families.iter().enumerate() {
            if let Some(key) = mesh.base_for_upgrade(family).filter(|key| *key != wanted.target.key)
                && let Some(object) = store.settled(key).await
            {
                return Self::open(cache, wanted, &object);
            }
            if !wanted.is_shareable(cache) {
                continue;
            }
            let search = |family| mesh.search_for_name(mesh.name_of(&family), Vec::new());
            let search = &mut searches.get_or_insert_with(|| kin.families.map(search))[position];
            if let Ok(Found::Sources(sources)) = timeout_at(deadline, search.outcome()).await
                && let Some(object) =
                    nearest(cache, wanted, kin, (mesh.name_of(family), sources)).await
            {
                return Self::open(cache, wanted, &object);
            }
        }
        None
    }

    /// What it lacks comes from members or not at all. To read it is no request for it.
    fn open(cache: &Arc<Cache>, wanted: &CacheRequest, object: &Arc<Object>) -> Option<Self> {
        let meta = object.meta();
        let request =
            CacheRequest::new(meta.as_content()?, HeaderMap::new(), wanted.client).ok()?;
        let request =
            CacheRequest { is_for_members_only: true, audience: wanted.audience, ..request };
        let interest = object.interest(0..0, wanted.audience);
        let reader = Reader::new(cache.clone(), Arc::new(request), interest, 0..0);
        Some(Self { length: meta.head.length?, reader, piece: Default::default() })
    }

    /// Some of the bytes from `offset` on, and at most `most`. Only the new file's digest vouches for them.
    pub(super) async fn read(&mut self, offset: u64, most: u64) -> Option<Bytes> {
        let (start, piece) = &self.piece;
        if !(*start..start + piece.len() as u64).contains(&offset) {
            self.reader.seek(offset..self.length);
            self.piece = (offset, self.reader.read().await.ok()??.into_bytes().ok()?);
        }
        let rest = self.piece.1.slice((offset - self.piece.0) as usize..);
        Some(rest.slice(..most.min(rest.len() as u64) as usize))
    }

    /// Its directory and what follows; `None` if it is no zip file, or the directory is too large.
    pub(super) async fn ending(&mut self) -> Option<Ending> {
        let end = self.bytes_from(self.length.saturating_sub(LONGEST_END)).await?;
        let directory = Tail { start: end.start, bytes: &end.bytes }.directory()?;
        self.bytes_from(directory.start).await
    }

    async fn bytes_from(&mut self, start: u64) -> Option<Ending> {
        let mut ending = Ending::room_for(start..self.length)?;
        let mut room = &mut ending.bytes[..];
        while !room.is_empty() {
            let piece = self.read(self.length - room.len() as u64, room.len() as u64).await?;
            room.split_off_mut(..piece.len())?.copy_from_slice(&piece);
        }
        Some(ending)
    }
}

/// Of the versions that members offer, the one nearest to that which is wanted. It is not stored here.
async fn nearest(
    cache: &Cache,
    wanted: &CacheRequest,
    kin: &Kin,
    (family, mut sources): (Name, Vec<Source>),
) -> Option<Arc<Object>> {
    let mut versions = Vec::new();
    sources.retain(|source| {
        !versions.contains(&source.version) && {
            versions.push(source.version);
            true
        }
    });
    let heads = sources.iter().take(MAX_ASKED).map(|source| head_at(cache, source, family));
    let distance = |ingest: Ingest| {
        let theirs = Kin::of(&ingest.target.name).filter(|it| it.families[1] == kin.families[1])?;
        let is_of_use = ingest.digest.is_some() && ingest.target.key != wanted.target.key;
        is_of_use.then_some((theirs.rank.abs_diff(kin.rank), ingest.meta))
    };
    let heads = futures_util::future::join_all(heads).await.into_iter().flatten();
    let (_, meta) = heads.filter_map(distance).min_by_key(|(distance, _)| *distance)?;
    Some(Object::new(Progress::new(meta, ChunkSet::default(), false), None))
}

async fn head_at(cache: &Cache, source: &Source, name: Name) -> Option<Ingest> {
    let mut channel = Channel::reach(&cache.mesh, source.node, &source.route).await.ok()?;
    let Reply::Head { head, .. } = channel.ask(&Request::Open { name, wait: false }).await.ok()?
    else {
        return None;
    };
    Ingest::judge(cache, Kept::received(head, Duration::ZERO)).ok()
}
