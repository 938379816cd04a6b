//! The origin, as a source of ranges of the new file.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use coopcache_proto::http::{fields, range};
use futures_util::FutureExt;
use http::{StatusCode, header};
use http_body_util::BodyExt;
use tokio::sync::{Semaphore, mpsc};
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use crate::cache::{Cache, CacheRequest};
use crate::sys::budget;
use crate::types::{Body, Failure, body};

const MAX_FRUITLESS_TRIES: u32 = 3;

pub(super) struct Ranges {
    pub cache: Arc<Cache>,
    pub request: Arc<CacheRequest>,
    pub length: u64,
    /// Whether the first bytes came from this machine, so that the file is not shared.
    pub is_local: bool,
    /// It has answered with something else, which the plain download is better at judging.
    pub has_refused: AtomicBool,
}

impl Ranges {
    /// The body may end before the range does.
    pub(super) async fn get(&self, bytes: Range<u64>) -> Result<Body, Failure> {
        let mut headers = self.request.plain_headers();
        fields::set(
            &mut headers,
            header::RANGE,
            format!("bytes={}-{}", bytes.start, bytes.end - 1),
        );
        let reply = self.request.send_to_origin(&self.cache, headers).await?;
        let is_as_asked = reply.status() == StatusCode::PARTIAL_CONTENT
            && self.request.privacy_of(reply.extensions()).is_local <= self.is_local
            && range::delivered(reply.headers()).is_some_and(|(part, length)| {
                part.start == bytes.start && part.end <= bytes.end && length == self.length
            });
        self.has_refused.fetch_or(!is_as_asked, Relaxed);
        Ok(if is_as_asked { reply.into_body() } else { body::full("") })
    }

    /// Reads the bytes from `offset` on into `room`, and tells of each piece's length.
    pub(super) async fn fill(
        &self,
        mut offset: u64,
        mut room: &mut [u8],
        tell: impl Fn(usize),
    ) -> Option<()> {
        let mut fruitless = 0;
        while !room.is_empty() {
            if fruitless == MAX_FRUITLESS_TRIES || self.has_refused.load(Relaxed) {
                return None;
            }
            fruitless += 1;
            let Ok(mut body) = self.get(offset..offset + room.len() as u64).await else { continue };
            while let Ok(Some(Ok(frame))) = timeout(self.cache.uplink.timeout(), body.frame()).await
            {
                let data = frame.into_data().unwrap_or_default();
                room.split_off_mut(..data.len())?.copy_from_slice(&data);
                offset += data.len() as u64;
                fruitless *= u32::from(data.is_empty());
                tell(data.len());
            }
        }
        Some(())
    }
}

/// Has a reply come at once, with up to `most` bytes of it waiting in memory. One that nobody reads
/// would hold its connection, and keep that connection's window small.
pub(super) fn read_ahead(
    reply: impl Future<Output = Result<Body, Failure>> + Send + 'static,
    most: u32,
) -> Body {
    let ((sender, pieces), room) =
        (mpsc::unbounded_channel(), Arc::new(Semaphore::new(most as usize)));
    let mut reading = Box::pin(async move {
        let forwarding = async {
            let mut body = reply.await?;
            while let Some(frame) = body.frame().await {
                // A piece may be a small part of a buffer that it would keep from being freed.
                let data = budget::counted(frame?.into_data().unwrap_or_default().to_vec());
                let share = room
                    .clone()
                    .acquire_many_owned(data.len().clamp(64, most as usize) as u32)
                    .await;
                let _ = sender.send(Ok((data, share)));
            }
            Ok(())
        };
        let _ = forwarding.await.map_err(|failure| sender.send(Err(failure)));
    });
    // The request takes its connection here, since tasks begin in no set order.
    let is_over = (&mut reading).now_or_never().is_some();
    let reading = (!is_over).then(|| AbortOnDropHandle::new(tokio::spawn(reading)));
    body::stream(futures_util::stream::unfold((pieces, reading), |(mut pieces, reading)| async {
        Some((pieces.recv().await?.map(|(data, _)| data), (pieces, reading)))
    }))
}
