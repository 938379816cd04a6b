//! The one thread that changes what is stored.
//!
//! Changes take turns anyway. On a pool they would pass through dozens of threads, for each of which
//! the allocator sets memory aside.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use tokio::sync::{mpsc, oneshot};

/// Jobs that stand ready, so that the thread need not sleep between two.
const READY: usize = 32;

type Work = Box<dyn FnOnce() + Send>;

pub(super) struct Writer(mpsc::Sender<Work>);

impl Writer {
    pub(super) fn start() -> Self {
        let (sender, mut jobs) = mpsc::channel::<Work>(READY);
        tokio::task::spawn_blocking(move || {
            while let Some(job) = jobs.blocking_recv() {
                job();
            }
        });
        Self(sender)
    }

    pub(super) async fn run<T: Send + 'static>(&self, work: Box<dyn FnOnce() -> T + Send>) -> T {
        let (done, outcome) = oneshot::channel();
        let job = move || drop(done.send(catch_unwind(AssertUnwindSafe(work))));
        let _ = self.0.send(Box::new(job)).await;
        match outcome.await {
            Ok(outcome) => outcome.unwrap_or_else(|panic| resume_unwind(panic)),
            // The daemon is stopping.
            Err(_) => std::future::pending().await,
        }
    }
}
