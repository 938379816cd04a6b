//! PReCinCt's consistency and GD-LD (Shen, §5.5), on its field: 80 nodes on 1,200 m, in nine regions.

use std::time::Duration;

use coopcache_proto::{PolicyName, SearchScheme};

use super::lab::each;
use super::{Notebook, rounded};
use crate::baselines::{Baseline, Setup};
use crate::progress;
use crate::workload::Profile;
use crate::world::{Air, Ask, Field, Origin, Tally, World};

const NODES: usize = 80;
const OBJECTS: usize = 3000;
const CAPACITY: u64 = 1_000_000;
const REQUESTS: usize = 6000;
/// Each node asks every 30 s.
const PAUSE: Duration = Duration::from_millis(375);

/// After each so many requests, a node changes an object.
fn measure(setup: &Setup, requests_per_change: usize, seed: u64) -> Tally {
    let air = Air::on_field(Field::new(NODES, 1200.0, None, seed), 0.0);
    let mut world =
        World::new(air, seed, |_| setup.clone().with(|it| it.scheme = SearchScheme::Region));
    let never = Duration::from_hours(1_000_000);
    world.origin = Origin::changing((0..OBJECTS).map(|_| (never, never)), seed);
    let profile = Profile::web(NODES, OBJECTS, 0.8, seed);
    let (mut random, mut due) = (fastrand::Rng::with_seed(seed), world.now());
    progress::expect(REQUESTS);
    for (number, ask) in profile.deal(REQUESTS, &mut random).into_iter().enumerate() {
        if number == REQUESTS / 2 {
            world.take_tally();
        }
        if number % requests_per_change == 0 {
            let (node, object) = (random.usize(..NODES), random.u32(..OBJECTS as u32));
            world.publish(Ask { node, object, size: 0 });
        }
        due = due + PAUSE;
        world.run_until(due);
        world.request(ask);
        progress::advance();
    }
    world.take_tally()
}

pub(super) fn run(notes: &mut Notebook) {
    let (seed, distance) = (notes.seed, Setup::new(PolicyName::Distance, CAPACITY, 0.1));
    let ways = [distance.config.region_refresh, None, Some(Duration::ZERO)];
    // The paper's nodes change objects as often as they ask. That is more reports than a node accepts.
    let [adaptive, push, pull] = each(ways, |refresh| {
        measure(&distance.clone().with(|it| it.region_refresh = refresh), 3, seed)
    });
    let saved =
        |rival: &Tally| 1.0 - adaptive.change_messages as f64 / rival.change_messages as f64;
    notes.claim(
        "Push with adaptive pull saves this share of plain push's consistency messages",
        0.89,
        rounded(saved(&push)),
        saved(&push) >= 0.85,
    );
    notes.claim(
        "And this share of those of a pull every time",
        "0.24 to 0.57",
        rounded(saved(&pull)),
        saved(&pull) >= 0.24,
    );
    let stale = adaptive.stale_hits as f64 / adaptive.hits as f64;
    notes.claim("This share of its hits is stale", "at most 0.01", rounded(stale), stale <= 0.01);

    let [gd_ld, gd_size] = each([distance, Setup::of(Baseline::GdSize, CAPACITY)], |setup| {
        measure(&setup, REQUESTS, seed).shares()
    });
    notes.order(
        "GD-LD serves more bytes from the mesh than GD-Size",
        &[("GD-Size", 1.0 - gd_size.origin), ("GD-LD", 1.0 - gd_ld.origin)],
    );
}
