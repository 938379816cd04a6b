//! Cutting an origin's reply into sealed chunks.

use bytes::Bytes;
use coopcache_proto::fetch::FetchEvent;
use coopcache_proto::object::offset_of;
use coopcache_proto::{Role, Seal};
use http_body_util::BodyExt;

use super::Fill;
use crate::cache::Reviews;
use crate::store::{Chunk, Pace};
use crate::types::{Body, Failure};

/// A body up to this size is signed only if it leaves the node. For a larger one, that saves too little.
const SIGNED_LATER: usize = 16 * 1024;

pub(crate) struct Download {
    body: Body,
    /// Where in the object `unread` starts.
    position: u64,
    unread: Bytes,
    reviews: Reviews,
}

/// The start of a chunk, as the origin has sent it. It outlasts a connection that breaks.
#[derive(Default)]
pub(super) struct Unfinished {
    index: u32,
    data: Vec<u8>,
}

impl Unfinished {
    /// The offset in the object of the chunk's first missing byte.
    pub(super) fn position_in(&self, index: u32) -> u64 {
        offset_of(index) + if self.index == index { self.data.len() as u64 } else { 0 }
    }
}

enum Cut {
    Chunk,
    /// The reply ended first.
    End,
    /// There is no more reason to read this reply.
    Leave,
}

impl Download {
    pub(crate) fn new(body: Body, position: u64) -> Self {
        Self { body, position, unread: Bytes::new(), reviews: Reviews::of(None) }
    }

    pub(super) async fn read(mut self, fill: &mut Fill) -> Result<(), Failure> {
        let (cache, object) = (fill.driver.cache.clone(), fill.object.clone());
        let identity = &cache.mesh.identity;
        // The first chunk is taken even if its reader has left: most objects have no other.
        let mut next = Some(fill.left()).filter(|left| !left.is_empty()).map(|left| left.start);
        let began_at = next.map_or(0, |index| fill.unfinished.position_in(index));
        let mut may_hand_on = fill.driver.may_hand_on(&object.meta());
        while let Some(index) = next.filter(|&it| fill.unfinished.position_in(it) >= self.position)
        {
            if may_hand_on && !cache.store.will_keep(&object, index, Role::Primary) {
                may_hand_on = false;
                // With a disk that fails, the node is a plain proxy.
                if cache.store.trouble().is_none() {
                    cache.handing_on.begin(&cache.mesh, &object, fill.left());
                }
            }
            let cut = self.cut(fill, index).await?;
            let is_unbroken = self.position == fill.unfinished.position_in(index);
            let ended = match cut {
                Cut::Chunk => false,
                Cut::End if object.meta().head.length.is_none() && is_unbroken => {
                    let meta = object.meta().with_length(identity, self.position);
                    Box::pin(cache.store.set_meta(&object, meta)).await;
                    true
                }
                // Some servers send only so much of a range at a time.
                Cut::End if self.position > began_at => break,
                Cut::End => return Err(Failure::Broken("its reply ended early".into())),
                Cut::Leave => break,
            };
            let data = Bytes::from(std::mem::take(&mut fill.unfinished.data).into_boxed_slice());
            if !data.is_empty() {
                let seal = match index == 0 && data.len() <= SIGNED_LATER {
                    true => Seal::draft(identity, &data),
                    false => Seal::new(identity, &object.meta().head, index, &data),
                };
                cache.store.add_chunk(&object, index, Chunk { seal, data }, Role::Primary).await;
            }
            fill.leave_the_members_part();
            next = if ended { None } else { fill.next_chunk().await };
        }
        Ok(())
    }

    /// Reads the rest of one chunk, skipping what comes before it, and shows it to the readers as
    /// it grows.
    async fn cut(&mut self, fill: &mut Fill, index: u32) -> Result<Cut, Failure> {
        if fill.unfinished.index != index {
            fill.unfinished = Unfinished { index, data: Vec::new() };
        }
        let length = fill.object.meta().head.chunk_len(index);
        while fill.unfinished.data.len() < length {
            if self.unread.is_empty() {
                // Time spent on the disk or on a slow reader must not count as origin silence.
                fill.driver.tell(FetchEvent::OriginSent);
                let frame = self.body.frame();
                match fill.driver.wait_for_origin(&mut self.reviews, &mut fill.search, frame).await
                {
                    Some(Some(frame)) => self.unread = frame?.into_data().unwrap_or_default(),
                    Some(None) => return Ok(Cut::End),
                    None => return Ok(Cut::Leave),
                }
            }
            let unwanted = fill.unfinished.position_in(index) - self.position;
            if unwanted > 0 {
                let skipped = self.take(usize::try_from(unwanted).unwrap_or(usize::MAX)).len();
                let pace = fill.object.look(|progress| {
                    progress.from_origin += skipped as u64;
                    progress.pace(index)
                });
                if pace == Pace::Stop {
                    return Ok(Cut::Leave);
                }
                continue;
            }
            let data = &mut fill.unfinished.data;
            let shown = data.len();
            // Growing by doubling would overshoot a chunk.
            if shown + self.unread.len() > length / 4 {
                data.reserve_exact(length - shown);
            }
            data.extend_from_slice(&self.take(length - shown));
            let count = data.len() - shown;
            let reused = fill.driver.rebuild.get().map_or(0, |it| it.take_reused(count));
            fill.object.change(|progress| {
                progress.arrived_from_origin(count - reused);
                progress.from_origin += reused as u64;
                // The piece that completes a chunk waits for the store, so that a client who has
                // it finds it kept.
                if data.len() < length {
                    progress.show_from_origin(index, data, shown);
                }
            });
        }
        Ok(Cut::Chunk)
    }

    fn take(&mut self, most: usize) -> Bytes {
        let piece = self.unread.split_to(most.min(self.unread.len()));
        self.position += piece.len() as u64;
        piece
    }
}
