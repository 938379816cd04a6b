//! GD-LU and passive prefetch (Shen, §3.6), with the paper's objects, changes and caches. In its
//! setting each node has only the base station to ask.

use std::time::Duration;

use coopcache_proto::{PolicyName, Threshold};

use super::lab::{Trial, each};
use super::{Notebook, rounded};
use crate::baselines::Setup;
use crate::plot::Chart;
use crate::workload::Profile;
use crate::world::{Air, Origin, Tally, World};

const NODES: usize = 8;
const OBJECTS: usize = 10_000;
pub(super) const CAPACITY: u64 = 2 << 20;
const THRESHOLDS: [f64; 5] = [0.0, 1e-3, 1e-2, 1e-1, 1.0];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Setting {
    Alone,
    /// Each node hears what the others download.
    OneDownlink,
    /// The origin tells each object's true share of the requests.
    Told,
    Mesh,
}

pub(super) fn measure(setup: &Setup, setting: Setting, seed: u64) -> Tally {
    let profile = Profile::web(NODES, OBJECTS, 0.9, seed);
    let air =
        if setting == Setting::Mesh { Air::full(NODES, 0.0) } else { Air::silent(NODES, 0.0) };
    let (mut world, mut random) =
        (World::new(air, seed, |_| setup.clone()), fastrand::Rng::with_seed(seed));
    // The origin calls an object fresh for half its usual time between changes.
    let gaps = (0..OBJECTS).map(|_| Duration::from_secs(100 << random.u32(..10)));
    world.origin = Origin::changing(gaps.map(|gap| (gap, gap / 2)), seed);
    world.broadcasts_downloads = setting == Setting::OneDownlink;
    let pause = Duration::from_secs(10) / NODES as u32;
    let trial = Trial::untagged(&profile, 16_000, pause, seed);
    let prior = if setting == Setting::Told { Profile::tags } else { trial.prior };
    Trial { prior, ..trial }.run_in(world).1
}

pub(super) fn run(notes: &mut Notebook) {
    let seed = notes.seed;
    let setup = |policy| Setup::new(policy, CAPACITY, 0.1);
    for (setting, name) in [
        (Setting::Alone, "In the paper's setting"),
        (Setting::Told, "There, with the true rates of requests"),
        (Setting::Mesh, "In a mesh, beacons and searches included"),
    ] {
        let [gd_lu, lru] = each([PolicyName::Energy, PolicyName::Lru], |policy| {
            let tally = measure(&setup(policy), setting, seed);
            tally.transfer_energy
                + if setting == Setting::Mesh { tally.control_energy } else { 0.0 }
        });
        let saved = 1.0 - gd_lu / lru;
        let claim = format!("{name}, GD-LU saves this share of LRU's energy");
        notes.claim(&claim, "over 0.1", rounded(saved), saved > 0.1);
    }

    let thresholds: [_; 7] = std::array::from_fn(|at| match at {
        5 => Threshold::Never,
        6 => Threshold::Median,
        _ => Threshold::Fixed(THRESHOLDS[at]),
    });
    let [fixed @ .., never, median] = each(thresholds, |threshold| {
        let setup = setup(PolicyName::Energy).with(|it| it.prefetch = threshold);
        let tally = measure(&setup, Setting::OneDownlink, seed);
        let [energy, stretch] =
            [tally.transfer_energy / 1e3, tally.stretch].map(|sum| sum / tally.requests as f64);
        (energy, energy * stretch)
    });
    notes.order(
        "Prefetching all that was ever asked for wastes energy (mJ a request)",
        &[("the median threshold", median.0), ("no threshold", fixed[0].0)],
    );
    let best = fixed.iter().fold(never.1, |best, it| best.min(it.1));
    let claim = "The median threshold is near the best: its energy times stretch, over the least";
    notes.claim(claim, "near 1 (within 5%)", rounded(median.1 / best), median.1 <= 1.05 * best);
    let points =
        THRESHOLDS.into_iter().zip(fixed).skip(1).map(|(threshold, it)| (threshold.log10(), it.1));
    let axes = ["threshold, as a power of ten", "energy times stretch"];
    let chart = Chart::new("energy", "Passive prefetch", axes).line("fixed", points);
    notes.charts.push(chart.line("median", [(-3.0, median.1), (0.0, median.1)]));
}
