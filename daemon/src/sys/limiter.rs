//! A bounded number of connections, of which the most sluggish makes way for a newcomer.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;

use super::{descriptors, splice};

const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(20);

pub(crate) struct ConnectionLimiter {
    limit: fn() -> usize,
    /// How long a new connection is safe from eviction.
    grace: Duration,
    opened: Instant,
    next_number: AtomicU64,
    taken: Mutex<HashMap<u64, Arc<Holder>>>,
}

struct Holder {
    /// In milliseconds since the limiter was made.
    safe_until: AtomicU64,
    task: Mutex<Option<AbortHandle>>,
}

/// One connection's place in the limiter, which is freed when this is dropped.
pub(crate) struct Slot {
    limiter: Arc<ConnectionLimiter>,
    number: u64,
    holder: Arc<Holder>,
}

impl ConnectionLimiter {
    pub(crate) fn new(limit: fn() -> usize, grace: Duration) -> Arc<Self> {
        Arc::new(Self {
            limit,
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
                    self.make_way().await;
                }
                Err(_) => tokio::time::sleep(LOOK_AGAIN_AFTER).await,
            }
        };
        splice::tune(&socket);
        while self.taken.lock().len() >= (self.limit)() {
            self.make_way().await;
        }
        let safe_until = self.millis_after(self.grace).into();
        let holder = Arc::new(Holder { safe_until, task: Mutex::default() });
        let number = self.next_number.fetch_add(1, Relaxed);
        self.taken.lock().insert(number, holder.clone());
        (socket, from, Slot { limiter: self.clone(), number, holder })
    }

    async fn make_way(&self) {
        match self.evict_one() {
            Some(task) => {
                task.abort();
                // Its descriptor is free only once its task has run.
                tokio::task::yield_now().await;
            }
            None => tokio::time::sleep(LOOK_AGAIN_AFTER).await,
        }
    }

    fn evict_one(&self) -> Option<AbortHandle> {
        let mut taken = self.taken.lock();
        let (until, number) =
            taken.iter().map(|(&number, it)| (it.safe_until.load(Relaxed), number)).min()?;
        let holder =
            (until <= self.millis_after(Duration::ZERO)).then(|| taken.remove(&number))??;
        holder.task.lock().take()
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
    pub(crate) fn keep_for(&self, time: Duration) {
        self.holder.safe_until.store(self.limiter.millis_after(time), Relaxed);
    }
}

impl Drop for Slot {
    fn drop(&mut self) {
        self.limiter.taken.lock().remove(&self.number);
    }
}
