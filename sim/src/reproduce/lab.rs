//! What the experiments share.

use std::sync::Mutex;
use std::thread;
use std::time::Duration;

use super::Notebook;
use crate::baselines::Setup;
use crate::input::{self, Names};
use crate::workload::Profile;
use crate::world::{Air, Prior, Tally, World};
use crate::{Error, progress};

/// Requests from a fixed profile: some to fill the caches, and then some that count.
#[derive(Clone, Copy)]
pub(super) struct Trial<'a> {
    pub profile: &'a Profile,
    pub prior: fn(&Profile) -> Prior,
    pub warm_up: usize,
    pub counted: usize,
    /// The pause before each request.
    pub pause: Duration,
    pub seed: u64,
}

impl<'a> Trial<'a> {
    /// The nodes are told nothing of the demand. `half` requests warm up, and as many count.
    pub(super) fn untagged(profile: &'a Profile, half: usize, pause: Duration, seed: u64) -> Self {
        Self { profile, prior: |_| Prior::Nothing, warm_up: half, counted: half, pause, seed }
    }

    pub(super) fn run(&self, air: Air, setup: impl Fn(usize) -> Setup) -> (World, Tally) {
        self.run_in(World::new(air, self.seed, setup))
    }

    pub(super) fn run_in(&self, mut world: World) -> (World, Tally) {
        progress::expect(self.warm_up + self.counted);
        world.set_prior((self.prior)(self.profile));
        self.profile.play(&mut world, self.warm_up, self.pause);
        let tally = self.profile.play(&mut world, self.counted, self.pause);
        (world, tally)
    }

    /// All nodes are alike, and hear each other.
    pub(super) fn run_in_one_room(&self, setup: &Setup) -> (World, Tally) {
        self.run(Air::full(self.profile.nodes, 0.0), |_| setup.clone())
    }
}

/// A community's mesh, if the folder of the traces has it.
pub(super) fn topology(notes: &Notebook, city: &str) -> Result<Option<Air>, Error> {
    let (path, mut names) = (notes.data.join(format!("topology-{city}.csv")), Names::default());
    if !path.exists() {
        return Ok(None);
    }
    let links = input::topology(&path, &mut names)?;
    Ok(Some(Air::linked(names.len(), links, 0.0)))
}

/// Does `work` for each of `jobs`, on every core.
pub(super) fn each<Job: Send, Done: Send, const N: usize>(
    jobs: [Job; N],
    work: impl Fn(Job) -> Done + Sync,
) -> [Done; N] {
    let (queue, (sender, results)) =
        (Mutex::new(jobs.into_iter().enumerate()), std::sync::mpsc::channel());
    let next = || queue.lock().ok()?.next();
    thread::scope(|scope| {
        for _ in 0..thread::available_parallelism().map_or(1, usize::from).min(N) {
            scope.spawn(|| {
                std::iter::from_fn(next).try_for_each(|(at, job)| sender.send((at, work(job))).ok())
            });
        }
    });
    let mut results = Vec::from_iter(results.try_iter());
    results.sort_by_key(|(at, _)| std::cmp::Reverse(*at));
    std::array::from_fn(|_| results.pop().expect("the scope has waited for every job").1)
}
