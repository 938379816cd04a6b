//! Cutting an origin's reply into sealed chunks.

use std::time::{Duration, Instant};

use bytes::Bytes;
use coopcache_proto::content::{Seal, offset_of};
use coopcache_proto::{Patience, Role};
use http_body_util::BodyExt;

use super::{Feed, Fill};
use crate::body::Body;
use crate::failure::Failure;
use crate::member::Search;
use crate::object::{Chunk, Pace};

/// A shorter download says more about latency than about the uplink's rate.
const LEAST_TIMED: u64 = 1 << 20;

pub(crate) struct Download {
    body: Body,
    /// Where in the object `unread` starts.
    position: u64,
    unread: Bytes,
    /// Bytes, and the time spent waiting for them, since the uplink's rate was last told.
    timed: (u64, Duration),
}

enum Cut {
    Chunk(Vec<u8>),
    /// The reply ended first, after these bytes of the chunk.
    End(Vec<u8>),
    /// There is no more reason to read this reply.
    Leave,
}

impl Download {
    pub(crate) fn new(body: Body, position: u64) -> Self {
        Self { body, position, unread: Bytes::new(), timed: Default::default() }
    }

    pub(super) async fn read(mut self, fill: &mut Fill) -> Result<Option<Feed>, Failure> {
        let (daemon, object) = (fill.daemon.clone(), fill.object.clone());
        let identity = &daemon.member.identity;
        // The first chunk is taken even if its reader has left: most objects have no other.
        let mut next = Some(fill.left()).filter(|left| !left.is_empty()).map(|left| left.start);
        let mut brought_any = false;
        while let Some(index) = next.filter(|&index| offset_of(index) >= self.position) {
            let mut search = fill.search.take();
            let cut = tokio::select! {
                cut = self.cut(fill, index) => cut?,
                source = Search::late(&mut search), if object.meta().resumable => return Ok(Some(Feed::Peers(None, vec![source]))),
            };
            fill.search = search;
            let (data, ended) = match cut {
                Cut::Chunk(data) => (data, false),
                Cut::End(data)
                    if object.meta().head.length.is_none() && self.position >= offset_of(index) =>
                {
                    daemon
                        .store
                        .set_meta(&object, object.meta().with_length(identity, self.position))
                        .await;
                    (data, true)
                }
                // Some servers send only so much of a range at a time.
                Cut::End(_) if brought_any => break,
                Cut::End(_) => return Err(Failure::Broken("its reply ended early".into())),
                Cut::Leave => break,
            };
            if !data.is_empty() {
                let seal = Seal::new(identity, &object.meta().head, index, &data);
                daemon
                    .store
                    .add_chunk(&object, index, Chunk { seal, data: data.into() }, Role::Primary)
                    .await;
            }
            brought_any = true;
            next = if ended { None } else { fill.next_chunk().await };
        }
        if self.timed.0 >= LEAST_TIMED {
            daemon.uplink.measured(self.timed.0, self.timed.1);
        }
        Ok(None)
    }

    /// Reads one chunk, skipping what comes before it, and shows it to the readers as it grows.
    async fn cut(&mut self, fill: &mut Fill, index: u32) -> Result<Cut, Failure> {
        let object = fill.object.clone();
        let (start, length) = (offset_of(index), object.meta().head.chunk_len(index));
        let mut data = Vec::new();
        loop {
            let skipping = self.position < start;
            let most = if skipping {
                usize::try_from(start - self.position).unwrap_or(usize::MAX)
            } else {
                length - data.len()
            };
            let Some(piece) = self.next_piece(fill, most).await? else { return Ok(Cut::End(data)) };
            if skipping {
                object.look(|progress| progress.from_origin += piece.len() as u64);
            } else {
                data.extend_from_slice(&piece);
                object.change(|progress| {
                    progress.arrived_from_origin(piece.len());
                    // The piece that completes a chunk waits for the store, so that a client
                    // who has it finds it kept.
                    if let Some(supplier) = progress
                        .suppliers
                        .get_mut(&fill.supplier)
                        .filter(|it| it.chunks.start == index && data.len() < length)
                    {
                        let shown = supplier.tail.len();
                        supplier.tail.extend_from_slice(data.get(shown..).unwrap_or_default());
                    }
                });
            }
            if data.len() == length {
                return Ok(Cut::Chunk(data));
            }
            if self.finds_peers_no_slower(fill)
                || (skipping && object.look(|progress| progress.pace(index)) == Pace::Stop)
            {
                return Ok(Cut::Leave);
            }
        }
    }

    async fn next_piece(&mut self, fill: &Fill, most: usize) -> Result<Option<Bytes>, Failure> {
        while self.unread.is_empty() {
            let began = Instant::now();
            let frame =
                tokio::time::timeout(fill.daemon.config.get().uplink.timeout, self.body.frame())
                    .await;
            let timed_out =
                |_| Failure::Timeout(fill.ask.target.url.host().unwrap_or_default().to_owned());
            let Some(frame) = frame.map_err(timed_out)? else { return Ok(None) };
            self.unread = frame?.into_data().unwrap_or_default();
            self.timed = (self.timed.0 + self.unread.len() as u64, self.timed.1 + began.elapsed());
        }
        let piece = self.unread.split_to(most.min(self.unread.len()));
        self.position += piece.len() as u64;
        Ok(Some(piece))
    }

    /// A fetcher that was left for being slow gets us back if our own download is no better.
    fn finds_peers_no_slower(&mut self, fill: &mut Fill) -> bool {
        if self.timed.1 < Patience::WINDOW {
            return false;
        }
        let (bytes, waited) = std::mem::take(&mut self.timed);
        fill.daemon.uplink.measured(bytes, waited);
        fill.object.meta().resumable && fill.strikes.forgive_slow(fill.daemon.uplink.rate())
    }
}
