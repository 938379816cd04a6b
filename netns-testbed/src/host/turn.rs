//! Lets a testbed whose figures depend on the processor have that to itself.

use std::sync::{Condvar, Mutex, PoisonError};

/// How many testbeds and guests this process has, or `None` while one is alone.
static TESTBEDS: Mutex<Option<usize>> = Mutex::new(Some(0));
static CHANGED: Condvar = Condvar::new();

pub(crate) struct Turn(());

impl Turn {
    /// One that waits to be alone holds nobody up, since a test may need a second testbed to end.
    pub(crate) fn wait(alone: bool) -> Self {
        let count = TESTBEDS.lock().unwrap_or_else(PoisonError::into_inner);
        let is_taken = |count: &mut Option<usize>| count.is_none_or(|count| alone && count > 0);
        let mut count = CHANGED.wait_while(count, is_taken).unwrap_or_else(PoisonError::into_inner);
        *count = count.filter(|_| !alone).map(|count| count + 1);
        Self(())
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut count = TESTBEDS.lock().unwrap_or_else(PoisonError::into_inner);
        *count = Some(count.map_or(0, |count| count - 1));
        CHANGED.notify_all();
    }
}
