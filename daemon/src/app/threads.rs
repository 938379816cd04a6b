//! The daemon's threads: a runtime for the mesh and the upkeep, and the lanes of its clients.

use std::io;

use tokio::runtime::{Builder, Runtime};

use crate::sys::{Lanes, memory};

const SMALL_LIMIT: u64 = 1 << 30;
const MOST_LANE_ARENAS: usize = 4;

pub(super) struct Threads {
    shared: Runtime,
    lanes: Vec<Runtime>,
}

impl Threads {
    pub(super) fn start() -> io::Result<Self> {
        let processors = std::thread::available_parallelism().map_or(1, usize::from);
        // A limit on address space counts the whole of each stack and of each arena.
        let (blocking, stack, lanes) = match memory::limit() < SMALL_LIMIT {
            true => (32, 512 << 10, 0),
            false => (64, 2 << 20, if processors > 1 { processors } else { 0 }),
        };
        memory::be_frugal(1 + lanes.min(MOST_LANE_ARENAS) as u8);
        let mut builder = Builder::new_multi_thread();
        builder.max_blocking_threads(blocking).thread_stack_size(stack).enable_all();
        // The first threads get the arenas, and it is hits that must not queue for one.
        let lanes = (0..lanes).map(|_| builder.worker_threads(1).build());
        let lanes = lanes.collect::<io::Result<_>>()?;
        Ok(Self { lanes, shared: builder.worker_threads(processors).build()? })
    }

    pub(super) fn run<F: Future>(self, work: impl FnOnce(Lanes) -> F) -> F::Output {
        let result = self.shared.block_on(work(Lanes::of(&self.lanes)));
        // A name look-up may hang for a minute, and everything that matters is written.
        self.lanes.into_iter().chain([self.shared]).for_each(Runtime::shutdown_background);
        result
    }
}
