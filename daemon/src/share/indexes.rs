//! Fetching an index for a member whose own word the others would not take.

use std::sync::Arc;

use coopcache_proto::transfer::{Refusal, Reply};
use http::{HeaderMap, HeaderValue, header};

use super::PeerServer;
use super::session::{Session, with_progress};
use crate::cache::{self, CacheReply, CacheRequest, Reader};
use crate::peer::{Channel, PeerError, in_time};
use crate::types::{CacheStatus, Client, Mirror, Target, Via};

/// The mirrors that this node's owner and users have set up.
pub(crate) trait OwnMirrors: Send + Sync {
    fn all(&self) -> Vec<Arc<Mirror>>;
}

/// The request that this node's own mirror would make, if it has one with this index.
fn request_for(
    server: &PeerServer,
    url: &str,
    accept: Option<&str>,
    confirm: bool,
) -> Option<CacheRequest> {
    let target = Target::parse(url).ok()?;
    let mirror = server.mirrors.all().into_iter().find(|it| it.has_index(&target.url, accept))?;
    let agent = HeaderValue::from_static(concat!("coopcached/", env!("CARGO_PKG_VERSION")));
    let mut headers = HeaderMap::from_iter([(header::USER_AGENT, agent)]);
    let class = mirror.kind.index_class();
    if mirror.kind.is_text(target.url.path()) {
        headers.insert(header::ACCEPT_ENCODING, HeaderValue::from_static("gzip"));
    }
    headers.extend(accept.and_then(|it| Some((header::ACCEPT, it.try_into().ok()?))));
    if confirm {
        headers.insert(header::CACHE_CONTROL, HeaderValue::from_static("max-age=0"));
    }
    let target = Target { mirror: Some(mirror), ..target }.known_as(class);
    // The member has a line of its own to try, so no outage of this one is waited out.
    let request = CacheRequest {
        is_dispensable: true,
        ..CacheRequest::new(target, headers, Client::Lan).ok()?
    };
    request.is_shareable(&server.cache).then_some(request)
}

pub(super) async fn open(
    server: &Arc<PeerServer>,
    channel: &mut Channel,
    (url, accept, confirm): (&str, Option<&str>, bool),
) -> Result<Result<Session, Refusal>, PeerError> {
    let request =
        request_for(server, url, accept, confirm).filter(|_| server.mesh.fetches_indexes());
    let Some(request) = request.map(Arc::new) else { return Ok(Err(Refusal::Forbidden)) };
    let (member, config) = (channel.peer, server.config.get());
    if !server.gateway.charge(&config.uplink, member, 0) {
        return Ok(Err(Refusal::QuotaSpent));
    }
    let answer = with_progress(channel, cache::get(&server.cache, &request), || 0).await?;
    let Ok(CacheReply::Object {
        interest,
        cache_status: CacheStatus::Answered { forward, stale_for: None },
        ..
    }) = answer
    else {
        return Ok(Err(Refusal::Missing));
    };
    let object = interest.object.clone();
    if matches!(forward, Some((_, Via::Origin))) && object.look(|it| it.claim_for_member()) {
        in_time(channel.send(&Reply::FromOrigin)).await?;
        // A member's reading keeps no download going.
        let mut reader = Reader::new(server.cache.clone(), request, interest, 0..u64::MAX);
        let gateway = server.gateway.clone();
        tokio::spawn(async move {
            while let Ok(Some(piece)) = reader.next().await
                && gateway.charge(&config.uplink, member, piece.len() as u64)
            {}
        });
    }
    Session::begin(server, channel, &object).await
}
