//! The digests in repositories' indexes, kept in memory once they have been read.

use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::ObjectKey;
use coopcache_proto::http::fields;
use coopcache_proto::registry::{Digest, DigestTable, IndexReader};
use http::{Response, StatusCode, header};
use lru::LruCache;

use super::index;
use crate::cache::{Recency, RequestContext};
use crate::sys::{Lease, MEMORY, Shortage};
use crate::types::{Body, Failure, Target};

const TABLES_KEPT: NonZeroUsize = NonZeroUsize::new(32).unwrap();
/// The tables may take this share of the memory budget.
pub(super) const TABLES_SHARE: usize = 4;
/// A package waits this long for an index to be fetched and read. Clients give up after 30 s.
pub(super) const WAIT_FOR_INDEX: Duration = Duration::from_secs(15);

/// The digests in one index, within a share of the memory budget.
pub(super) struct Table {
    pub digests: DigestTable,
    lease: Lease,
}

impl Table {
    pub(super) fn new() -> Self {
        Self { digests: DigestTable::default(), lease: MEMORY.take(0) }
    }

    fn fits(&self) -> bool {
        self.digests.memory() <= MEMORY.size() / TABLES_SHARE
    }

    pub(super) fn add(&mut self, listed: Option<(String, Digest)>) {
        if let Some((file, digest)) = listed.filter(|_| self.fits()) {
            self.digests.add(&file, &digest);
            self.lease.resize(self.digests.memory());
        }
    }

    pub(super) fn finish(self) -> Result<Self, Failure> {
        let Self { digests, mut lease } = Some(self).filter(Self::fits).ok_or(Shortage::Memory)?;
        let digests = digests.finish();
        lease.resize(digests.memory());
        Ok(Self { digests, lease })
    }
}

/// The tables that were used last.
pub(super) struct Tables(pub LruCache<ObjectKey, Table>);

impl Tables {
    pub(super) fn shared() -> Arc<tokio::sync::Mutex<Self>> {
        Arc::new(Self(LruCache::sparse(TABLES_KEPT)).into())
    }

    pub(super) fn put(&mut self, key: ObjectKey, table: Table) {
        let held =
            |all: &LruCache<_, Table>| all.iter().map(|(_, it)| it.lease.amount()).sum::<usize>();
        while held(&self.0) + table.lease.amount() > MEMORY.size() / TABLES_SHARE
            && self.0.pop_lru().is_some()
        {}
        self.0.put(key, table);
    }
}

/// The lock keeps it to one reading at a time.
pub(super) struct Digests(Arc<tokio::sync::Mutex<Tables>>);

/// Where to look for a file's digest: first in what is stored, and then in what the upstream has
/// now. That is worth a download only if members are to share the file.
pub(super) fn rounds(context: &RequestContext) -> impl Iterator<Item = Recency> + use<> {
    [Recency::Any].into_iter().chain(context.shares().then_some(Recency::Recent))
}

/// `None` if there is no such index, or in the first round if it is not stored.
pub(super) async fn open(
    context: &RequestContext,
    index: &Target,
    round: Recency,
) -> Option<Response<Body>> {
    (round != Recency::Any || context.has_whole(index.key)).then_some(())?;
    let fields = match index.mirror.as_ref()?.kind.is_text(index.url.path()) {
        true => index::request_fields(context, None),
        false => context.fields_for_known_file(),
    };
    let reply = context.consult(index.clone(), fields, round).await.ok()?;
    (reply.status() == StatusCode::OK).then_some(reply)
}

impl Digests {
    pub(super) fn new() -> Self {
        Self(Tables::shared())
    }

    /// Looks in an index that has been opened. The reading outlasts a request that stops waiting.
    pub(super) async fn look_up(
        &self,
        (index, reply): (&Target, Response<Body>),
        mut reader: impl IndexReader + 'static,
        file: &str,
    ) -> Option<Digest> {
        let field = |name| fields::text(reply.headers(), name);
        let validator =
            [header::ETAG, header::LAST_MODIFIED, header::DATE].into_iter().find_map(field);
        let key = ObjectKey::of(&format!("{} {validator:?}", index.name));
        let (tables, file) = (self.0.clone(), file.to_owned());
        let reading = tokio::spawn(async move {
            let mut tables = tables.lock().await;
            if !tables.0.contains(&key) {
                let (mut table, syntax) = (Table::new(), reader.syntax());
                let read = index::scan_all(reply, syntax, |it| table.add(reader.take(it))).await;
                // One that is malformed or too large counts as empty, or each package would read it.
                let table = match read {
                    Ok(()) => table.finish().ok(),
                    Err(Failure::Upstream(_)) => None,
                    Err(_) => return None,
                };
                tables.put(key, table.unwrap_or_else(Table::new));
            }
            tables.0.get(&key)?.digests.digest_of(&file)
        });
        reading.await.ok()?
    }
}
