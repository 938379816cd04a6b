//! Waiting for a member with a copy, in place of going to the origin.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use coopcache_proto::Budget;
use coopcache_proto::fetch::{self, Audience};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::clock;
use crate::failure::Failure;
use crate::member::MeshHandle;

const SEARCHES_PER_SECOND: u64 = 16;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Waiter {
    Client,
    Queue,
    /// Nobody has asked for it, so the origin is never asked either.
    Prefetch,
}

/// What all waits share.
pub(crate) struct Waiting {
    /// Counts the neighbours that have come.
    meetings: watch::Sender<u64>,
    waiting: Mutex<usize>,
    searches: Mutex<Budget>,
}

impl Waiting {
    pub(crate) fn new() -> Self {
        let searches = Budget::new(SEARCHES_PER_SECOND, SEARCHES_PER_SECOND).into();
        Self { meetings: watch::Sender::default(), waiting: Mutex::default(), searches }
    }

    pub(crate) fn note_meeting(&self) {
        self.meetings.send_modify(|count| *count += 1);
    }
}

pub(crate) struct Wait {
    pub waiter: Waiter,
    member: Arc<MeshHandle>,
    schedule: Mutex<fetch::WaitSchedule>,
    /// The meetings that have been searched after.
    meetings: AtomicU64,
    is_counted: AtomicBool,
}

impl Wait {
    pub(crate) fn new(member: &Arc<MeshHandle>, waiter: Waiter, time: Duration) -> Arc<Self> {
        Arc::new(Self {
            waiter,
            member: member.clone(),
            schedule: fetch::WaitSchedule::new(clock::now(), time).into(),
            meetings: (*member.waiting.meetings.borrow()).into(),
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
        let (waiting, _looking) = (&self.member.waiting, Looking::begin(&self.member));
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
    fn begin(member: &'a MeshHandle) -> Self {
        let mut waiting = member.waiting.waiting.lock();
        *waiting += 1;
        member.with(|node, now| node.set_looking_around(now, true));
        Self(member)
    }
}

impl Drop for Looking<'_> {
    fn drop(&mut self) {
        let mut waiting = self.0.waiting.waiting.lock();
        *waiting -= 1;
        self.0.with(|node, now| node.set_looking_around(now, *waiting > 0));
    }
}
