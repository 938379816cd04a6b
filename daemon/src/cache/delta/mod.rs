//! Rebuilding a new version of a zip file from an old one, with only the rest from the origin.
//!
//! A flight asks for the file's first bytes, and then gives the reply a body that goes on to the
//! end. To the fill, the store and the followers that is a download like any other. Only the digest
//! shows that it is right, so its URL is marked as mixed until a reader has checked that.

mod assembly;
mod base;
mod ranges;

use std::num::NonZeroUsize;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use assembly::Assembly;
use base::Base;
use coopcache_proto::ObjectKey;
use coopcache_proto::delta::zip::Tail;
use coopcache_proto::delta::{Kin, Pacing, Recipe};
use lru::LruCache;
use parking_lot::Mutex;
use portable_atomic::AtomicU64;
use ranges::Ranges;
use tokio::sync::watch;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;

use super::{Cache, CacheRequest};
use crate::sys::{Lease, MEMORY};
use crate::types::{Body, body};

const FILES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// The client has no head until the base's directory has been read, and pip gives up after 15 s.
const TIME_TO_PREPARE: Duration = Duration::from_secs(8);
/// A directory may take this share of the memory budget. Two are read, and their members sorted.
const DIRECTORY_SHARE: usize = 12;

/// The files that have been rebuilt, each with whether the result was wrong.
pub(super) struct Rebuilt(Mutex<LruCache<ObjectKey, bool>>);

impl Rebuilt {
    pub(super) fn new() -> Self {
        Self(LruCache::sparse(FILES_REMEMBERED).into())
    }

    /// Has a file that failed its digest come plain from now on. Returns whether it was rebuilt here.
    pub(super) fn note_wrong(&self, key: ObjectKey) -> bool {
        self.0.lock().put(key, true) == Some(false)
    }
}

/// The last bytes of a file, with the memory that they and the work on them take.
struct Ending {
    start: u64,
    bytes: Vec<u8>,
    lease: Lease,
}

impl Ending {
    fn room_for(bytes: Range<u64>) -> Option<Self> {
        let length = usize::try_from(bytes.end.checked_sub(bytes.start)?).ok()?;
        let fits = length <= MEMORY.size() / DIRECTORY_SHARE
            && MEMORY.used() + 3 * length <= MEMORY.size();
        fits.then(|| Self {
            start: bytes.start,
            bytes: vec![0; length],
            lease: MEMORY.take(3 * length),
        })
    }

    fn tail(&self) -> Tail<'_> {
        Tail { start: self.start, bytes: &self.bytes }
    }
}

/// A base that is ready, before the origin has been asked.
pub(super) struct Prepared {
    base: Base,
    ending: Ending,
    pacing: Pacing,
}

impl Prepared {
    /// `None` unless all of a zip file with a digest is wanted, and the mesh has a relative of it.
    pub(super) async fn of(cache: &Arc<Cache>, request: &CacheRequest) -> Option<Self> {
        let target = &request.target;
        let is_wrong = || cache.rebuilt.0.lock().peek(&target.key) == Some(&true);
        if target.class.digest().is_none() || !request.ranges.is_empty() || is_wrong() {
            return None;
        }
        let kin = Kin::of(&target.name)?;
        let preparing = async {
            let pacing = cache.mesh.line.with(|line, now| Pacing {
                round_trip: line.measured_round_trip(),
                rate: line.rate(now),
            });
            let base = Base::find(cache, request, &kin).await;
            let mut base = base.filter(|base| pacing.is_worth_trying(base.length))?;
            Some(Self { ending: base.ending().await?, base, pacing })
        };
        timeout(TIME_TO_PREPARE, preparing).await.ok()?
    }

    /// The `Range` of the first request. Its reply tells the length, and whether ranges can be had.
    pub(super) fn first_range(&self) -> String {
        format!("bytes=0-{}", self.pacing.lead(self.base.length) - 1)
    }

    /// Goes on from a reply that has the first `lead` bytes of a file of this length.
    pub(super) fn begin(
        self,
        cache: &Arc<Cache>,
        request: &Arc<CacheRequest>,
        (lead, length): (u64, u64),
        is_local: bool,
    ) -> Arc<Rebuild> {
        cache.rebuilt.0.lock().put(request.target.key, false);
        let origin = Arc::new(Ranges {
            cache: cache.clone(),
            request: request.clone(),
            length,
            is_local,
            has_refused: false.into(),
        });
        let (tell, planning) = watch::channel(Planning::Reading(0.0));
        let (Self { base, ending, pacing }, ranges) = (self, origin.clone());
        let _planner = AbortOnDropHandle::new(tokio::spawn(async move {
            let plan = plan(&ranges, lead, (ending, pacing), &tell).await;
            tell.send_replace(Planning::Over(plan.map(Arc::new)));
        }));
        Arc::new(Rebuild {
            origin,
            lead,
            pacing,
            base: base.into(),
            planning,
            reused: 0.into(),
            has_lost_base: false.into(),
            _planner,
        })
    }
}

struct Plan {
    recipe: Recipe,
    ending: Ending,
}

#[derive(Clone)]
enum Planning {
    /// This share of the new directory has come.
    Reading(f64),
    Over(Option<Arc<Plan>>),
}

/// Fetches the new file's directory, which is about as long as the old one's, and compares the two.
async fn plan(
    origin: &Ranges,
    lead: u64,
    (old, pacing): (Ending, Pacing),
    tell: &watch::Sender<Planning>,
) -> Option<Plan> {
    let guess = old.bytes.len() as u64 * 33 / 32 + 512;
    let mut new = Ending::room_for(origin.length.saturating_sub(guess).max(lead)..origin.length)?;
    let (length, come) = (new.bytes.len(), AtomicUsize::new(0));
    let note = |count| {
        let share = (come.fetch_add(count, Relaxed) + count) as f64 / length as f64;
        tell.send_replace(Planning::Reading(share));
    };
    let step = length.div_ceil(pacing.ranges_for_directory(length)).max(1);
    let parts = (new.start..).step_by(step).zip(new.bytes.chunks_mut(step));
    let filled =
        futures_util::future::join_all(parts.map(|(at, room)| origin.fill(at, room, &note)));
    filled.await.into_iter().collect::<Option<()>>()?;
    if let Some(directory) =
        new.tail().directory().filter(|it| (lead..new.start).contains(&it.start))
        && let Some(mut longer) = Ending::room_for(directory.start..origin.length)
    {
        let (before, known) = longer.bytes.split_at_mut((new.start - directory.start) as usize);
        known.copy_from_slice(&new.bytes);
        origin.fill(directory.start, before, |_| {}).await?;
        new = longer;
    }
    let comparing = move || {
        let recipe = Recipe::new(old.tail(), new.tail(), pacing.least_saving());
        new.lease.resize(new.bytes.len() + recipe.memory());
        Plan { recipe, ending: new }
    };
    tokio::task::spawn_blocking(comparing).await.ok()
}

/// One file's rebuilding. It outlasts a connection that breaks.
pub(crate) struct Rebuild {
    origin: Arc<Ranges>,
    lead: u64,
    pacing: Pacing,
    base: tokio::sync::Mutex<Base>,
    planning: watch::Receiver<Planning>,
    /// The bytes that have been put out without crossing the line, and not yet been counted so.
    reused: AtomicU64,
    has_lost_base: AtomicBool,
    _planner: AbortOnDropHandle<()>,
}

impl Rebuild {
    /// If not, the rest of the file is to come as usual.
    pub(super) fn can_go_on(&self) -> bool {
        !self.has_lost_base.load(Relaxed)
            && !self.origin.has_refused.load(Relaxed)
            && !matches!(*self.planning.borrow(), Planning::Over(None))
    }

    /// The whole file, given the reply with its first bytes. It ends early if it cannot go on.
    pub(super) fn body_after(self: &Arc<Self>, lead: Body) -> Body {
        self.assemble(0..self.origin.length, Some(lead))
    }

    pub(super) fn body_of(self: &Arc<Self>, bytes: Range<u64>) -> Body {
        self.assemble(bytes.start..bytes.end.min(self.origin.length), None)
    }

    fn assemble(self: &Arc<Self>, bytes: Range<u64>, lead: Option<Body>) -> Body {
        let assembly = Assembly::new(self.clone(), bytes, lead);
        body::stream(futures_util::stream::try_unfold(assembly, |mut assembly| async {
            Ok(assembly.next().await?.map(|piece| (piece, assembly)))
        }))
    }

    /// How many of the next `count` bytes that were put out did not cross the line.
    pub(super) fn take_reused(&self, count: usize) -> usize {
        let taken = self.reused.load(Relaxed).min(count as u64);
        self.reused.fetch_sub(taken, Relaxed);
        taken as usize
    }
}
