//! Pausing a reply at a chosen byte, so that a test decides what happens "halfway".

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, Receiver, Sender};

use crate::wait::wait_until;

/// The test's side of a paused reply. Dropping it releases the reply.
#[must_use = "a gate that is dropped holds nothing"]
pub struct Gate {
    path: String,
    reached: Arc<AtomicBool>,
    verdict: Sender<Verdict>,
}

/// The connection's side.
pub(super) struct Hold {
    pub(super) offset: u64,
    reached: Arc<AtomicBool>,
    verdict: Receiver<Verdict>,
}

#[derive(PartialEq, Eq)]
pub(super) enum Verdict {
    Release,
    Cut,
}

pub(super) fn pair(path: &str, offset: u64) -> (Gate, Hold) {
    let reached = Arc::new(AtomicBool::new(false));
    let (sender, receiver) = mpsc::channel();
    let gate = Gate { path: path.to_owned(), reached: Arc::clone(&reached), verdict: sender };
    (gate, Hold { offset, reached, verdict: receiver })
}

impl Gate {
    /// Waits until a reply has sent all that comes before the gate.
    #[track_caller]
    pub fn wait_reached(&self) {
        let what = format!("a reply for {} reaches its gate", self.path);
        wait_until(&what, || self.reached.load(Ordering::SeqCst));
    }

    /// Lets the reply go on.
    pub fn release(&self) {
        let _ = self.verdict.send(Verdict::Release);
    }

    /// Closes the reply's connection at the gate.
    pub fn cut(&self) {
        let _ = self.verdict.send(Verdict::Cut);
    }
}

impl Hold {
    pub(super) fn wait(self) -> Verdict {
        self.reached.store(true, Ordering::SeqCst);
        self.verdict.recv().unwrap_or(Verdict::Release)
    }
}
