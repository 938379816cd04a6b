//! Bringing in a run of an object's chunks, from whichever source can give the next one.

mod download;
mod strikes;
mod swarm;

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::caching::{conditional, range};
use coopcache_proto::content::offset_of;
use coopcache_proto::{Source, Want};
pub(crate) use download::Download;
use http::{HeaderMap, StatusCode, header};
pub(crate) use strikes::Strikes;

use crate::ask::Ask;
use crate::daemon::Daemon;
use crate::failure::Failure;
use crate::member::{Found, Search};
use crate::object::{Meta, Object, Pace, Progress, Via, strong_version};
use crate::peer::Link;
use crate::upstream;

/// Searches that bring no chunk, before the origin is asked whatever the members say.
const MAX_FRUITLESS_SEARCHES: u32 = 4;
/// The pauses between tries of an origin that brings no chunk.
const ORIGIN_RETRIES: [Duration; 2] = [Duration::from_millis(200), Duration::from_secs(1)];
/// A straggler is left behind by time alone, which wakes nobody.
const LOOK_AGAIN: Duration = Duration::from_millis(500);

pub(crate) enum Feed {
    /// A link that is open already, and further sources.
    Peers(Option<Box<Link>>, Vec<Source>),
    Origin(Download),
}

pub(crate) struct Fill {
    daemon: Arc<Daemon>,
    ask: Arc<Ask>,
    object: Arc<Object>,
    supplier: u64,
    /// While the origin is read, this is the claim that other members follow.
    pub search: Option<Search>,
    pub strikes: Strikes,
}

impl Fill {
    /// `supplier` is its entry in the object, which it removes when it ends.
    pub(crate) fn new(
        daemon: &Arc<Daemon>,
        ask: &Arc<Ask>,
        object: &Arc<Object>,
        supplier: u64,
    ) -> Self {
        Self {
            daemon: daemon.clone(),
            ask: ask.clone(),
            object: object.clone(),
            supplier,
            search: None,
            strikes: Strikes::new(daemon, object.key),
        }
    }

    pub(crate) fn start(mut self, feed: Option<Feed>) {
        self.set_via(feed.as_ref().map(Feed::via));
        tokio::spawn(async move {
            let failure = self.run(feed).await.err();
            self.search = None;
            let is_awaited = matches!(failure, Some(Failure::NoMember));
            let is_useless =
                !is_awaited && self.object.look(|it| !it.meta.resumable && !it.is_whole_on_disk());
            if is_useless || matches!(failure, Some(Failure::Changed)) {
                self.daemon.store.discard(&self.object, "it cannot be completed").await;
            }
            self.object.change(|progress| {
                progress.suppliers.remove(&self.supplier);
                if failure.is_some() {
                    progress.failures = (progress.failures.0 + 1, failure);
                }
            });
        });
    }

    async fn run(&mut self, mut feed: Option<Feed>) -> Result<(), Failure> {
        let (mut searches, mut retries) = (0, ORIGIN_RETRIES.iter());
        while matches!(feed, Some(Feed::Origin(_))) || self.next_chunk().await.is_some() {
            let before = self.left().start;
            let result = match feed.take() {
                Some(feed) => self.draw_on(feed).await,
                None => {
                    searches += 1;
                    self.find_feed(searches <= MAX_FRUITLESS_SEARCHES).await.map(Some)
                }
            };
            if self.left().start > before {
                (searches, retries) = (0, ORIGIN_RETRIES.iter());
                self.strikes.forget_mishaps();
            }
            match result {
                Ok(next) => feed = next,
                Err(failure)
                    if matches!(failure, Failure::Changed | Failure::NoMember)
                        || !self.object.meta().resumable =>
                {
                    return Err(failure);
                }
                Err(failure) => {
                    self.search = None;
                    self.strikes.forgive_slow(self.daemon.uplink.rate());
                    let pause = retries.next().filter(|_| {
                        !matches!(failure, Failure::Timeout(_)) || self.left().start > before
                    });
                    tokio::time::sleep(*pause.ok_or(failure)?).await;
                }
            }
        }
        Ok(())
    }

    /// Reads until the run is done or the feed is. Returns a better feed, if one has turned up.
    async fn draw_on(&mut self, feed: Feed) -> Result<Option<Feed>, Failure> {
        self.set_via(Some(feed.via()));
        let result = match feed {
            Feed::Peers(link, sources) => {
                swarm::read(self, link, sources).await;
                Ok(None)
            }
            Feed::Origin(download) => download.read(self).await,
        };
        self.search = None;
        self.set_via(None);
        result
    }

    async fn find_feed(&mut self, may_search: bool) -> Result<Feed, Failure> {
        let meta = self.object.meta();
        if may_search && self.ask.is_shareable(&self.daemon) && !meta.kept.personal {
            let (version, avoid) = (Some(meta.head.version), self.strikes.to_avoid());
            let want = Want {
                key: self.object.key,
                chunks: self.left(),
                version,
                avoid,
                requested: false,
                will_fetch: meta.resumable && !self.ask.shuns_origin(),
                thorough: true,
            };
            if let Found::Sources(sources) =
                self.search.insert(self.daemon.member.search(want)).outcome().await
            {
                return Ok(Feed::Peers(None, sources));
            }
        }
        if self.ask.shuns_origin() {
            return Err(Failure::NoMember);
        }
        if !meta.resumable {
            return Err(Failure::Changed);
        }
        let mut search = self.search.take();
        let download = tokio::select! {
            download = self.resume(&meta) => download?,
            source = Search::late(&mut search) => return Ok(Feed::Peers(None, vec![source])),
        };
        self.search = search;
        Ok(Feed::Origin(download))
    }

    async fn resume(&self, meta: &Meta) -> Result<Download, Failure> {
        let Daemon { store, member, .. } = &*self.daemon;
        let left = self.left();
        let mut headers = self.ask.plain_headers();
        ask_for_chunks(meta, &left, &mut headers);
        let (reply, body) = upstream::send(&self.daemon, &self.ask, headers).await?.into_parts();
        let start = match (reply.status, range::delivered(&reply.headers)) {
            (StatusCode::PARTIAL_CONTENT, Some((bytes, length)))
                if meta.is_continued_by(&reply.headers, length) =>
            {
                if meta.head.length.is_none() {
                    store.set_meta(&self.object, meta.with_length(&member.identity, length)).await;
                }
                bytes.start
            }
            (StatusCode::OK, _)
                if strong_version(&meta.head.key, &reply.headers) == Some(meta.head.version) =>
            {
                self.object.change(|progress| progress.origin_has_ranges = false);
                0
            }
            (status, _) if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
                return Err(Failure::Broken(format!("it answered {status}")));
            }
            _ => return Err(Failure::Changed),
        };
        if start > offset_of(left.start) {
            return Err(Failure::Broken("it sent another range than was asked for".into()));
        }
        if self.ask.is_personal() && !meta.kept.personal {
            let meta = self.object.meta();
            store
                .set_meta(
                    &self.object,
                    meta.confirmed(&member.identity, &HeaderMap::new(), meta.age(), true),
                )
                .await;
        }
        Ok(Download::new(body, start))
    }

    /// What it has still to bring.
    fn left(&self) -> Range<u32> {
        self.object.look(|progress| self.left_in(progress))
    }

    fn left_in(&self, progress: &Progress) -> Range<u32> {
        progress
            .suppliers
            .get(&self.supplier)
            .map(|supplier| supplier.chunks.clone())
            .unwrap_or_default()
    }

    fn set_via(&self, via: Option<Via>) {
        self.object.change(|progress| {
            progress.suppliers.get_mut(&self.supplier).map(|supplier| supplier.via = via)
        });
    }

    /// The first chunk left, as soon as a reader is near enough; `None` if nobody wants any.
    async fn next_chunk(&self) -> Option<u32> {
        let decided = |progress: &mut Progress| {
            let Some(chunk) = progress.first_missing(&self.left_in(progress)) else {
                return Some(None);
            };
            match progress.pace(chunk) {
                Pace::Go => Some(Some(chunk)),
                Pace::Stop => Some(None),
                Pace::Wait => None,
            }
        };
        loop {
            if let Ok(next) = tokio::time::timeout(LOOK_AGAIN, self.object.wait_for(decided)).await
            {
                return next;
            }
        }
    }
}

impl Feed {
    pub(crate) fn via(&self) -> Via {
        match self {
            Self::Peers(..) => Via::Peer,
            Self::Origin(_) => Via::Origin,
        }
    }
}

/// Makes `request` ask for these chunks if the object is unchanged, and else for all of the new one.
pub(crate) fn ask_for_chunks(meta: &Meta, chunks: &Range<u32>, request: &mut HeaderMap) {
    let last = if chunks.end >= meta.head.chunks().end {
        String::new()
    } else {
        offset_of(chunks.end).saturating_sub(1).to_string()
    };
    if let (Ok(range), Some(validator)) = (
        format!("bytes={}-{last}", offset_of(chunks.start)).try_into(),
        conditional::strong_validator(&meta.headers),
    ) {
        request.insert(header::RANGE, range);
        request.insert(header::IF_RANGE, validator.clone());
    }
}
