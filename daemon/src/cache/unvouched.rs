//! An index that is taken from any member, since the client checks its publisher's signature.
//!
//! The daemon cannot check that. So the copy is kept under a name of its own, which only such
//! clients are led to, and never passes for one that came from the origin.

use std::time::Duration;

use coopcache_proto::http::fields;
use coopcache_proto::object::{Head, OPEN_END, Version};
use coopcache_proto::transfer::{Reply, Request};
use coopcache_proto::{Provenance, Role, Seal, Source, Want};
use http::{HeaderMap, header};

use super::{Cache, RequestContext};
use crate::mesh::Found;
use crate::metrics::Counter;
use crate::peer::{Channel, PeerError, in_time};
use crate::store::{Admission, Chunk, Meta, Privacy};
use crate::sys::MEMORY;
use crate::types::Target;

/// The largest distributions' are a quarter of this.
const LONGEST: u64 = 1 << 20;
const MAX_TRIED: usize = 3;

/// The name under which such a copy of `index` is kept.
pub(crate) fn unvouched(index: &Target) -> Target {
    index.clone().with_fragment("unvouched")
}

impl RequestContext {
    /// Takes the youngest copy that members have, if none of them is trusted. Returns its fields.
    pub(crate) async fn take_unvouched(&self, index: &Target) -> Option<HeaderMap> {
        let Cache { mesh, store, .. } = &*self.cache;
        let request = self.cache_request(index.clone(), self.headers.clone()).await.ok()?;
        let want = Want {
            key: request.is_shareable(&self.cache).then_some(index.key)?,
            chunks: 0..OPEN_END,
            version: None,
            avoid: Vec::new(),
            requested: false,
            will_fetch: false,
            thorough: true,
        };
        let (Found::Sources(sources) | Found::Nobody { stale: sources }) =
            mesh.search(want).outcome().await;
        let mut offers = Vec::new();
        for source in
            sources.iter().filter(|it| it.version.is_some() && !it.partial).take(MAX_TRIED)
        {
            match open(&self.cache, source, index).await {
                Ok(Some(offer)) => offers.push(offer),
                Ok(None) => return None,
                Err(_) => {}
            }
        }
        let (_, mut channel, theirs) = offers.into_iter().min_by_key(|(age, ..)| *age)?;
        let _room = MEMORY.draw(theirs.length? as usize).await.ok()?;
        let chunks = read(&self.cache, &mut channel, &theirs).await.ok()?;

        let Target { key, name: url, .. } = unvouched(index);
        let (stated, mut headers) = (fields::from_stored(&theirs.headers), HeaderMap::new());
        for name in [header::ETAG, header::LAST_MODIFIED] {
            headers.extend(stated.get(&name).map(|value| (name, value.clone())));
        }
        let version = Version::new(&key, &coopcache_control::random::<16>());
        let head = Head { key, url, version, headers: fields::to_stored(&headers), ..theirs };
        let meta = Meta::sign(&mesh.identity, head, Duration::ZERO, Privacy::default());
        let object = store.admit(meta, Admission::Whole(Role::Secondary)).await;
        for (at, data) in (0..).zip(chunks) {
            let seal = Seal::draft(&mesh.identity, &data);
            object.look(|it| it.arrived_from_peer(channel.peer, at, data.len()));
            store.add_chunk(&object, at, Chunk { seal, data: data.into() }, Role::Secondary).await;
        }
        Some(headers)
    }
}

/// A member's head with its age, or `None` if its signer is trusted, so that the usual way will do.
async fn open(
    Cache { mesh, .. }: &Cache,
    source: &Source,
    index: &Target,
) -> Result<Option<(u64, Channel, Head)>, PeerError> {
    let mut channel = Channel::reach(mesh, source.node, &source.route).await?;
    let request = Request::Open { name: mesh.name_of(&index.key), wait: false };
    let Reply::Head { head: signed, age_millis } = channel.ask(&request).await? else {
        return Err(PeerError::OUT_OF_TURN);
    };
    mesh.judge(&signed.signer(), Provenance::Signed)?;
    let is_fit = |head: &Head| {
        (head.key, &head.url) == (index.key, &index.name)
            && matches!(head.status, 200 | 404)
            && head.headers.count() < 64
            && head.length.is_some_and(|length| length <= LONGEST)
            && !head.vary_marker
    };
    let head =
        signed.verified().filter(is_fit).ok_or(PeerError::Breach("its head is of no use"))?;
    Ok((!mesh.trusts(&signed.signer())).then_some((age_millis, channel, head)))
}

async fn read(
    cache: &Cache,
    channel: &mut Channel,
    head: &Head,
) -> Result<Vec<Vec<u8>>, PeerError> {
    let mut chunks = Vec::new();
    for chunk in head.chunks() {
        let (mut reply, mut data) =
            (channel.ask(&Request::Get { chunk }).await?, vec![0; head.chunk_len(chunk)]);
        // A member that keeps this node in its queue for longer is given up.
        for _ in 0..10 {
            if let Reply::Queued = reply {
                reply = in_time(channel.receive()).await?.ok_or(PeerError::OUT_OF_TURN)?;
            }
        }
        let Reply::Chunk { seal, .. } = reply else { return Err(PeerError::OUT_OF_TURN) };
        for piece in data.chunks_mut(crate::peer::PIECE) {
            in_time(channel.receive_bytes(piece)).await?;
        }
        seal.check(head, chunk, &data)?;
        cache.stats.add(Counter::FromPeers, data.len());
        cache.ledger.received(channel.provision(true), data.len());
        chunks.push(data);
    }
    Ok(chunks)
}
