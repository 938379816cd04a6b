//! The part of a flight that has a trusted member fetch an index.
//!
//! If this node fetched it, no other could take its word, and each would pay for the index again.

use coopcache_proto::fetch::Sharing;
use coopcache_proto::http::{fields, vary};
use coopcache_proto::transfer::Request;
use coopcache_proto::{Provenance, Role, Source};
use http::header;

use super::{Flight, FreshnessBasis, Landed, Outcome, PeerCopy};
use crate::cache::PeerStream;
use crate::peer::PeerError;

impl Flight {
    fn accept(&self) -> Option<&str> {
        fields::text(&self.request.headers, header::ACCEPT)
    }

    /// A member is asked once, and only if it may be on this node's line: another's may be worse.
    pub(super) async fn delegate(&mut self) -> Option<Source> {
        let (request, mesh) = (&self.request, &self.cache.mesh);
        let suits = request.target.mirror.as_ref()?.has_index(&request.target.url, self.accept())
            && request.target.provenance() == Provenance::Https
            && request.is_shareable(&self.cache)
            && request.ranges.is_empty()
            && !request.directives.no_store;
        if !suits || std::mem::replace(&mut self.has_delegated, true) {
            return None;
        }
        let is_apart = |it: &Source| {
            mesh.line.with(|line, now| line.sharing(now, &it.node)) == Some(Sharing::Separate)
        };
        mesh.delegate().await.filter(|it| !is_apart(it))
    }

    /// Returns `None` if the member does not help, and this node then asks the origin itself.
    pub(super) async fn ask_delegate(&mut self, delegate: Source) -> Option<Outcome> {
        // The member would follow a claim, and each would wait for the other.
        self.search = None;
        let taken = self.take_from_delegate(delegate).await;
        if matches!(taken, Err(PeerError::Connection(_) | PeerError::Left(_))) {
            self.cache.mesh.forget_delegate();
        }
        taken.ok()
    }

    async fn take_from_delegate(&mut self, delegate: Source) -> Result<Outcome, PeerError> {
        let (target, directives) = (&self.request.target, self.request.directives);
        let request = Request::Index {
            url: target.name.clone(),
            accept: self.accept().map(Into::into),
            confirm: directives.no_cache
                || directives.max_age.is_some()
                || directives.min_fresh.is_some(),
        };
        let stream = PeerStream::ask_for_head(&self.driver, delegate.clone(), &request).await?;
        let (head, selected) =
            (&stream.meta.head, vary::key(target.key, &stream.meta.headers, &self.request.headers));
        if head.key != selected || head.vary_marker {
            return Err(PeerError::Breach("its head is another variant's"));
        }
        // The vary marker must be the member's too, or others would decline it.
        let mut marker = None;
        if selected != self.key {
            let meta = self.open(&delegate).await?.meta.clone();
            let meta = Some(meta).filter(|it| it.head.vary_marker).ok_or(PeerError::OUT_OF_TURN)?;
            marker = Some(self.adopt(meta, Role::Secondary).await);
        }
        let offer = PeerCopy { stream, others: Vec::new() };
        Ok(match self.take_offer(offer, FreshnessBasis::Origin).await? {
            Outcome::Object(landed) => Outcome::Object(Landed { _vary_marker: marker, ..landed }),
            other => other,
        })
    }
}
