//! The daemon's one budget of memory, and its one budget of file descriptors.
//!
//! A newcomer *draws* what it will need, and waits or is refused if that is not there. Whoever is
//! being served *takes* what it needs, which always succeeds: newcomers leave a margin for that.

use std::collections::VecDeque;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use portable_atomic::AtomicU64;
use tokio::sync::Notify;
use tokio::time::{Instant, timeout_at};

pub(crate) static MEMORY: ResourceBudget = ResourceBudget::new(Shortage::Memory, 256 << 20);
pub(crate) static DESCRIPTORS: ResourceBudget = ResourceBudget::new(Shortage::Descriptors, 992);
static WANTED: Notify = Notify::const_new();

/// pip gives up after 15 s.
const LONGEST_WAIT: Duration = Duration::from_secs(12);
/// In percent: how full a download may make a budget, and how full a hit may.
const FOR_DOWNLOADS: usize = 75;
const FOR_HITS: usize = 90;
/// Each waiting request holds a socket, so their number is at most this share of the descriptors.
const WAITING_SHARE: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Shortage {
    #[error("the memory budget has no room for this; try again, or raise node.memory")]
    Memory,
    #[error("the file descriptors are in use; try again, or raise the limit on open files")]
    Descriptors,
}

pub(crate) struct ResourceBudget {
    kind: Shortage,
    size: AtomicUsize,
    used: AtomicUsize,
    refused: AtomicU64,
    /// The numbers of those who wait, the oldest first.
    waiting: Mutex<VecDeque<u64>>,
    waiting_count: AtomicUsize,
    next_number: AtomicU64,
    changed: Notify,
}

/// A part of a budget, which is given back when this is dropped.
pub(crate) struct Lease(&'static ResourceBudget, usize);

struct Waiter(&'static ResourceBudget, u64);

impl ResourceBudget {
    const fn new(kind: Shortage, size: usize) -> Self {
        Self {
            kind,
            size: AtomicUsize::new(size),
            used: AtomicUsize::new(0),
            refused: AtomicU64::new(0),
            waiting: Mutex::new(VecDeque::new()),
            waiting_count: AtomicUsize::new(0),
            next_number: AtomicU64::new(0),
            changed: Notify::const_new(),
        }
    }

    pub(crate) fn size(&self) -> usize {
        self.size.load(Relaxed)
    }

    pub(crate) fn used(&self) -> usize {
        self.used.load(Relaxed)
    }

    pub(crate) fn refused(&self) -> u64 {
        self.refused.load(Relaxed)
    }

    pub(crate) fn resize(&self, size: usize) {
        if self.size.swap(size, Relaxed) < size {
            self.changed.notify_waiters();
        }
    }

    pub(crate) fn take(&'static self, amount: usize) -> Lease {
        self.used.fetch_add(amount, Relaxed);
        Lease(self, amount)
    }

    pub(crate) async fn draw(&'static self, amount: usize) -> Result<Lease, Shortage> {
        self.draw_up_to(FOR_DOWNLOADS, amount).await
    }

    /// Waits until a hit may begin. Hits go on long after downloads have begun to wait.
    pub(crate) async fn admit_hit(&'static self) -> Result<(), Shortage> {
        self.draw_up_to(FOR_HITS, 0).await.map(drop)
    }

    async fn draw_up_to(&'static self, percent: usize, amount: usize) -> Result<Lease, Shortage> {
        let limit = || (self.size() as u64 * percent as u64 / 100) as usize;
        let attempt = || {
            let drawn = |used: usize| used.checked_add(amount).filter(|&sum| sum <= limit());
            self.used.try_update(SeqCst, SeqCst, drawn).ok().map(|_| Lease(self, amount))
        };
        if let Some(lease) = attempt() {
            return Ok(lease);
        }
        if amount <= limit() {
            let (waiter, deadline) = (Waiter::new(self), Instant::now() + LONGEST_WAIT);
            loop {
                let changed = self.changed.notified();
                if let Some(lease) = attempt() {
                    return Ok(lease);
                }
                if waiter.is_displaced() || timeout_at(deadline, changed).await.is_err() {
                    break;
                }
            }
        }
        self.refused.fetch_add(1, Relaxed);
        Err(self.kind)
    }

    fn change_waiting(&self, change: impl FnOnce(&mut VecDeque<u64>)) {
        let waiting = &mut *self.waiting.lock();
        change(waiting);
        self.waiting_count.store(waiting.len(), SeqCst);
    }
}

impl Waiter {
    /// Where too many wait, the oldest makes way, since its client is the likeliest to have left.
    fn new(budget: &'static ResourceBudget) -> Self {
        let number = budget.next_number.fetch_add(1, Relaxed);
        budget.change_waiting(|waiting| {
            waiting.push_back(number);
            if waiting.len() > (DESCRIPTORS.size() / WAITING_SHARE).clamp(1, 1024) {
                waiting.pop_front();
                budget.changed.notify_waiters();
            }
        });
        WANTED.notify_one();
        Self(budget, number)
    }

    fn is_displaced(&self) -> bool {
        !self.0.waiting.lock().contains(&self.1)
    }
}

impl Drop for Waiter {
    fn drop(&mut self) {
        self.0.change_waiting(|waiting| waiting.retain(|number| *number != self.1));
    }
}

impl Lease {
    pub(crate) fn amount(&self) -> usize {
        self.1
    }

    /// Growing always succeeds.
    pub(crate) fn resize(&mut self, amount: usize) {
        if amount != self.1 {
            *self = self.0.take(amount);
        }
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        let Self(budget, amount) = *self;
        if amount > 0 {
            budget.used.fetch_sub(amount, SeqCst);
            if budget.waiting_count.load(SeqCst) > 0 {
                budget.changed.notify_waiters();
            }
        }
    }
}

/// The same bytes, which count as used memory until the last piece of them is dropped.
pub(crate) fn counted(bytes: impl Into<Bytes>) -> Bytes {
    struct Counted {
        bytes: Bytes,
        _lease: Lease,
    }
    impl AsRef<[u8]> for Counted {
        fn as_ref(&self) -> &[u8] {
            &self.bytes
        }
    }
    let bytes = bytes.into();
    Bytes::from_owner(Counted { _lease: MEMORY.take(bytes.len()), bytes })
}

/// Whether there is memory for what only makes things quicker, such as reading ahead.
pub(crate) fn has_memory_to_spare() -> bool {
    MEMORY.used() < (MEMORY.size() / 3).min(48 << 20)
}

/// What some newcomer is waiting for, if any is.
pub(crate) fn shortage() -> Option<Shortage> {
    [&DESCRIPTORS, &MEMORY]
        .into_iter()
        .find(|it| it.waiting_count.load(Relaxed) > 0)
        .map(|it| it.kind)
}

pub(super) async fn next_shortage() -> Shortage {
    loop {
        match shortage() {
            Some(shortage) => return shortage,
            None => WANTED.notified().await,
        }
    }
}

#[cfg(test)]
mod tests {
    use futures_util::FutureExt;

    use super::*;

    #[tokio::test]
    async fn a_newcomer_waits_for_room_and_those_being_served_do_not() {
        static BUDGET: ResourceBudget = ResourceBudget::new(Shortage::Memory, 100);
        let first = BUDGET.draw(70).await.unwrap();
        let mut second = Box::pin(BUDGET.draw(10));
        assert!((&mut second).now_or_never().is_none() && BUDGET.admit_hit().await.is_ok());
        assert!(BUDGET.draw(76).await.is_err() && BUDGET.refused() == 1);
        let more = BUDGET.take(50);
        assert_eq!(BUDGET.used(), 120);
        drop(first);
        assert_eq!((second.await.unwrap().amount(), more.amount()), (10, 50));
    }
}
