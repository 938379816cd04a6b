//! A bounded number of connections, of which the most sluggish makes way for a newcomer.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tokio::net::{TcpListener, TcpStream};
use tokio::task::AbortHandle;

use crate::{descriptors, splice};

const LOOK_AGAIN_AFTER: Duration = Duration::from_millis(20);

pub(crate) struct Seats {
    limit: fn() -> usize,
    /// How long a new connection is safe.
    welcome: Duration,
    opened: Instant,
    next_number: AtomicU64,
    taken: Mutex<HashMap<u64, Arc<Occupant>>>,
}

struct Occupant {
    /// In milliseconds since the seats were opened.
    safe_until: AtomicU64,
    task: Mutex<Option<AbortHandle>>,
}

/// Dropping it frees the seat.
pub(crate) struct Seat {
    seats: Arc<Seats>,
    number: u64,
    occupant: Arc<Occupant>,
}

impl Seats {
    pub(crate) fn new(limit: fn() -> usize, welcome: Duration) -> Arc<Self> {
        Arc::new(Self {
            limit,
            welcome,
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
    ) -> (TcpStream, SocketAddr, Seat) {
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
        let safe_until = self.millis_after(self.welcome).into();
        let occupant = Arc::new(Occupant { safe_until, task: Mutex::default() });
        let number = self.next_number.fetch_add(1, Relaxed);
        self.taken.lock().insert(number, occupant.clone());
        (socket, from, Seat { seats: self.clone(), number, occupant })
    }

    async fn make_way(&self) {
        match self.unseat_one() {
            Some(task) => {
                task.abort();
                // Its descriptor is free only once its task has run.
                tokio::task::yield_now().await;
            }
            None => tokio::time::sleep(LOOK_AGAIN_AFTER).await,
        }
    }

    fn unseat_one(&self) -> Option<AbortHandle> {
        let mut taken = self.taken.lock();
        let (until, number) =
            taken.iter().map(|(&number, it)| (it.safe_until.load(Relaxed), number)).min()?;
        let occupant =
            (until <= self.millis_after(Duration::ZERO)).then(|| taken.remove(&number))??;
        occupant.task.lock().take()
    }

    fn millis_after(&self, time: Duration) -> u64 {
        (self.opened.elapsed() + time).as_millis() as u64
    }
}

impl Seat {
    /// Runs the connection's work, until it ends or the seat is needed.
    pub(crate) fn spawn<F: Future<Output = ()> + Send + 'static>(
        self,
        work: impl FnOnce(Self) -> F,
    ) {
        let occupant = self.occupant.clone();
        *occupant.task.lock() = Some(tokio::spawn(work(self)).abort_handle());
    }

    /// The connection has done something, and keeps its seat for this long at least.
    pub(crate) fn keep_for(&self, time: Duration) {
        self.occupant.safe_until.store(self.seats.millis_after(time), Relaxed);
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.seats.taken.lock().remove(&self.number);
    }
}
