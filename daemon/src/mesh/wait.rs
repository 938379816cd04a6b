//! Waiting for a member with a copy, in place of going to the origin.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use coopcache_proto::fetch::{self, Audience};
use coopcache_proto::{Budget, Event};
use parking_lot::Mutex;
use portable_atomic::AtomicU64;
use tokio::sync::watch;

use super::MeshHandle;
use crate::sys::clock;
use crate::types::Failure;

const SEARCHES_PER_SECOND: u64 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Waiter {
    Client,
    Queue,
    /// No client has asked for the object, so the origin is never asked either.
    Prefetch,
}

/// What all waits share.
pub(crate) struct Waiting {
    /// Counts the neighbours that have come.
    meetings: watch::Sender<u64>,
    count: Mutex<usize>,
    searches: Mutex<Budget>,
}

impl Waiting {
    pub(crate) fn new() -> Self {
        let searches = Budget::new(SEARCHES_PER_SECOND, SEARCHES_PER_SECOND).into();
        Self { meetings: watch::Sender::default(), count: Mutex::default(), searches }
    }

    pub(crate) fn note_meeting(&self) {
        self.meetings.send_modify(|count| *count += 1);
    }
}

pub(crate) struct Wait {
    pub waiter: Waiter,
    mesh: Arc<MeshHandle>,
    schedule: Mutex<fetch::WaitSchedule>,
    /// The count of neighbours' arrivals at the last search.
    meetings: AtomicU64,
    is_counted: AtomicBool,
}

impl Wait {
    pub(crate) fn new(mesh: &Arc<MeshHandle>, waiter: Waiter, time: Duration) -> Arc<Self> {
        Arc::new(Self {
            waiter,
            mesh: mesh.clone(),
            schedule: fetch::WaitSchedule::new(clock::now(), time).into(),
            meetings: (*mesh.waiting.meetings.borrow()).into(),
            is_counted: false.into(),
        })
    }

    pub(crate) fn audience(&self) -> Audience {
        if self.waiter == Waiter::Client { Audience::Clients } else { Audience::Background }
    }

    fn time_left(&self) -> Duration {
        self.schedule.lock().time_left(clock::now())
    }

    pub(crate) fn shuns_origin(&self) -> bool {
        self.waiter == Waiter::Prefetch || !self.time_left().is_zero()
    }

    /// However many searches a wait takes, it is one request.
    pub(crate) fn is_first_search(&self) -> bool {
        !self.is_counted.swap(true, Relaxed)
    }

    pub(crate) fn note_progress(&self) {
        self.schedule.lock().note_news(clock::now());
    }

    /// Returns when another try is worth making.
    pub(crate) async fn for_company(&self) -> Result<(), Failure> {
        if self.time_left().is_zero() {
            return if self.shuns_origin() { Err(Failure::NoMember) } else { Ok(()) };
        }
        let (waiting, _looking) = (&self.mesh.waiting, Looking::begin(&self.mesh));
        let (pause, known) =
            (self.schedule.lock().pause(clock::now()), self.meetings.load(Relaxed));
        let mut meetings = waiting.meetings.subscribe();
        let meeting =
            async { meetings.wait_for(|count| *count != known).await.map(|count| *count) };
        if let Ok(Ok(count)) = tokio::time::timeout(pause, meeting).await {
            self.meetings.store(count, Relaxed);
            self.note_progress();
        }
        let turn = waiting.searches.lock().borrow(clock::now(), 1);
        tokio::time::sleep(turn.min(self.time_left())).await;
        Ok(())
    }
}

/// Keeps beacons frequent while it lives.
struct Looking<'a>(&'a MeshHandle);

impl<'a> Looking<'a> {
    fn begin(mesh: &'a MeshHandle) -> Self {
        let mut waiting = mesh.waiting.count.lock();
        *waiting += 1;
        mesh.tell(Event::LookingAround(true));
        Self(mesh)
    }
}

impl Drop for Looking<'_> {
    fn drop(&mut self) {
        let mut waiting = self.0.waiting.count.lock();
        *waiting -= 1;
        self.0.tell(Event::LookingAround(*waiting > 0));
    }
}
