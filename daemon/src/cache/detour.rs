//! Bytes that go from the origin to one client, past the store.
//!
//! A reader takes this way for a range that is too small to store, and round chunks that only an
//! untrusted member vouches for. In that case it may have the whole proved meanwhile, and come back.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::{Buf, Bytes};
use coopcache_proto::http::range;
use http_body_util::BodyExt;
use tokio_util::task::AbortOnDropHandle;

use super::resume::resume;
use super::{Cache, CacheRequest, Reader, forward};
use crate::store::{Meta, Object};
use crate::sys::Lease;
use crate::types::{Body, Failure};

/// So many requests in a row may bring nothing.
const MAX_FRUITLESS: u32 = 3;
/// A radio brings this much in about the time that a far origin takes to answer.
const SOON_PROVED: u64 = 4 << 20;
/// A larger object is proved if at least one part in so many is wanted.
const WORTH_PROVING: u64 = 8;
/// A client waits this long for a proof before the origin is asked too.
const HEAD_START: Duration = Duration::from_secs(2);

pub(super) struct Detour {
    /// The origin's reply, and where in the object its next byte is.
    reply: Option<(Body, u64)>,
    _reserved: Lease,
}

/// The check of a whole object against its digest, with what is missing fetched from members.
#[derive(Default)]
pub(super) enum Proof {
    #[default]
    Untried,
    Running(AbortOnDropHandle<()>),
    Over,
}

impl Detour {
    pub(super) fn new() -> Self {
        let needed = super::buffers::for_relay(None, http::Version::HTTP_11);
        Self { reply: None, _reserved: crate::sys::MEMORY.take(needed) }
    }

    /// The first of `wanted`, and as many more as have come.
    pub(super) async fn read(
        &mut self,
        cache: &Cache,
        request: &CacheRequest,
        object: &Arc<Object>,
        wanted: &Range<u64>,
    ) -> Result<Bytes, Failure> {
        let mut tries = 1..MAX_FRUITLESS;
        loop {
            let reading = forward::unless_cut_off(
                cache,
                &request.target,
                self.try_to_read(cache, request, object, wanted),
            );
            match reading.await {
                Err(Failure::Broken(_) | Failure::Timeout(_)) if tries.next().is_some() => {
                    self.reply = None
                }
                result => return result,
            }
        }
    }

    async fn try_to_read(
        &mut self,
        cache: &Cache,
        request: &CacheRequest,
        object: &Arc<Object>,
        wanted: &Range<u64>,
    ) -> Result<Bytes, Failure> {
        let (body, position) = match &mut self.reply {
            Some(reply) => reply,
            none => none.insert(resume(cache, request, object, wanted.clone()).await?),
        };
        loop {
            let silent = |_| Failure::Timeout(request.target.url.host().unwrap_or_default().into());
            let frame =
                tokio::time::timeout(cache.uplink.timeout(), body.frame()).await.map_err(silent)?;
            let mut bytes = frame
                .ok_or_else(|| Failure::Broken("its reply ended early".into()))??
                .into_data()
                .unwrap_or_default();
            let unwanted = wanted.start.saturating_sub(*position).min(bytes.len() as u64);
            *position += bytes.len() as u64;
            bytes.advance(unwanted as usize);
            if !bytes.is_empty() {
                cache.mesh.line.used_by_people();
                bytes.truncate((wanted.end - wanted.start).try_into().unwrap_or(usize::MAX));
                return Ok(bytes);
            }
        }
    }
}

impl Proof {
    pub(super) fn is_worth_it(request: &CacheRequest, meta: &Meta) -> bool {
        meta.head.length.is_none_or(|length| {
            let wanted: u64 =
                range::resolve(&request.ranges, length).iter().map(|it| it.end - it.start).sum();
            request.target.is_wanted_whole()
                || length <= SOON_PROVED
                || wanted >= length / WORTH_PROVING
        })
    }

    pub(super) fn request(part: &CacheRequest) -> CacheRequest {
        CacheRequest { is_for_members_only: true, ..part.for_whole() }
    }

    /// An object that is not being stored could not be read a second time.
    pub(super) fn begin(&mut self, cache: &Arc<Cache>, part: &CacheRequest, object: &Arc<Object>) {
        if !matches!(self, Self::Untried) {
            return;
        }
        *self = Self::Over;
        if object.look(|progress| progress.keeps_all()) {
            let interest = object.interest(0..0, part.audience);
            let mut reader =
                Reader::new(cache.clone(), Arc::new(Self::request(part)), interest, 0..u64::MAX);
            *self = Self::Running(AbortOnDropHandle::new(tokio::spawn(async move {
                while let Ok(Some(_)) = reader.next().await {}
            })));
        }
    }

    pub(super) fn is_running(&self) -> bool {
        matches!(self, Self::Running(_))
    }

    pub(super) async fn end(&mut self) {
        if let Self::Running(task) = self {
            let _ = task.await;
            *self = Self::Over;
        }
    }

    pub(super) async fn head_start(&mut self, request: &CacheRequest) {
        let time = if request.target.is_wanted_whole() { Duration::MAX } else { HEAD_START };
        let _ = tokio::time::timeout(time, self.end()).await;
    }
}
