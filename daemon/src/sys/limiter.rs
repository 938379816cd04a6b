//! A bounded number of connections, of which the most sluggish makes way for a newcomer.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use portable_atomic::AtomicU64;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;

use super::{DESCRIPTORS, Lease, MEMORY, Shortage, budget, descriptors, splice};

const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(20);

/// How long a connection that does nothing more is safe from eviction.
#[derive(Clone, Copy)]
pub(crate) struct Grace {
    /// When such connections keep others from even being heard.
    pub when_full: Duration,
    /// When a download is waiting for a budget.
    pub when_short: Duration,
}

pub(crate) struct ConnectionLimiter {
    has_room: fn(usize) -> bool,
    /// The grace of a new connection.
    grace: Grace,
    opened: Instant,
    next_number: AtomicU64,
    taken: Mutex<HashMap<u64, Arc<Holder>>>,
}

/// The times are in milliseconds since the limiter was made.
#[derive(Default)]
struct Holder {
    safe_when_full: AtomicU64,
    safe_when_short: AtomicU64,
    task: Mutex<Option<AbortHandle>>,
}

/// One connection's place in the limiter, which is freed when this is dropped.
pub(crate) struct Slot {
    limiter: Arc<ConnectionLimiter>,
    number: u64,
    holder: Arc<Holder>,
    _leases: [Lease; 2],
}

impl ConnectionLimiter {
    pub(crate) fn new(has_room: fn(usize) -> bool, grace: Grace) -> Arc<Self> {
        Arc::new(Self {
            has_room,
            grace,
            opened: Instant::now(),
            next_number: 0.into(),
            taken: Mutex::default(),
        })
    }

    /// `free_descriptors` is called when there are none for a new connection.
    pub(crate) async fn accept(
        self: &Arc<Self>,
        listener: &TcpListener,
        free_descriptors: impl Fn(),
    ) -> (TcpStream, SocketAddr, Slot) {
        let (socket, from) = loop {
            match listener.accept().await {
                Ok(accepted) => break accepted,
                Err(error) if descriptors::is_shortage(&error) => {
                    free_descriptors();
                    self.make_way(true).await;
                }
                Err(_) => tokio::time::sleep(LOOK_AGAIN_AFTER).await,
            }
        };
        splice::tune(&socket);
        while !(self.has_room)(self.taken.lock().len()) {
            if DESCRIPTORS.used() >= DESCRIPTORS.size() {
                free_descriptors();
            }
            self.make_way(true).await;
        }
        let (holder, number) = (Arc::<Holder>::default(), self.next_number.fetch_add(1, Relaxed));
        let _leases = [DESCRIPTORS.take(1), MEMORY.take(descriptors::MEMORY_PER_CONNECTION)];
        let slot = Slot { limiter: self.clone(), number, holder: holder.clone(), _leases };
        slot.keep_for(self.grace);
        self.taken.lock().insert(number, holder);
        (socket, from, slot)
    }

    /// Evicts connections whenever somebody waits for a budget. It never returns.
    pub(crate) async fn relieve_shortages(self: Arc<Self>, free_descriptors: impl Fn()) {
        loop {
            let is_descriptors = budget::next_shortage().await == Shortage::Descriptors;
            if is_descriptors {
                free_descriptors();
            }
            let now = self.millis_after(Duration::ZERO);
            let overdue = self
                .taken
                .lock()
                .values()
                .filter(|it| it.safe_when_full.load(Relaxed) <= now)
                .count();
            self.make_way(is_descriptors && overdue > DESCRIPTORS.size() / 3).await;
        }
    }

    async fn make_way(&self, is_full: bool) {
        match self.evict_one(is_full) {
            Some(task) => {
                task.abort();
                // Its descriptor is free only once its task has run.
                tokio::task::yield_now().await;
            }
            None => tokio::time::sleep(LOOK_AGAIN_AFTER).await,
        }
    }

    /// Of those that are overdue, the one that has the least to lose goes first.
    fn evict_one(&self, is_full: bool) -> Option<AbortHandle> {
        let (mut taken, now) = (self.taken.lock(), self.millis_after(Duration::ZERO));
        let is_overdue = |it: &Holder| {
            if is_full { &it.safe_when_full } else { &it.safe_when_short }.load(Relaxed) <= now
        };
        let overdue = taken.iter().filter(|(_, it)| is_overdue(it));
        let (_, number) =
            overdue.map(|(&number, it)| (it.safe_when_short.load(Relaxed), number)).min()?;
        taken.remove(&number)?.task.lock().take()
    }

    fn millis_after(&self, time: Duration) -> u64 {
        (self.opened.elapsed() + time).as_millis() as u64
    }
}

impl Slot {
    /// Runs the connection's work, until it ends or the slot is needed.
    pub(crate) fn spawn<F: Future<Output = ()> + Send + 'static>(
        self,
        work: impl FnOnce(Self) -> F,
    ) {
        let holder = self.holder.clone();
        *holder.task.lock() = Some(tokio::spawn(work(self)).abort_handle());
    }

    /// The connection has done something, and keeps its slot for this long at least.
    pub(crate) fn keep_for(&self, Grace { when_full, when_short }: Grace) {
        let now = self.limiter.millis_after(Duration::ZERO);
        self.holder.safe_when_full.store(now + when_full.as_millis() as u64, Relaxed);
        self.holder.safe_when_short.store(now + when_short.as_millis() as u64, Relaxed);
    }
}

impl Grace {
    pub(crate) const fn millis(when_full: u64, when_short: u64) -> Self {
        Self {
            when_full: Duration::from_millis(when_full),
            when_short: Duration::from_millis(when_short),
        }
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.limiter.taken.lock().remove(&self.number);
    }
}
