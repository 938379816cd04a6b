//! The promise of one download, on lines of every kind and in virtual time.

use std::time::Duration;

use coopcache_control::line::{LineModel, Lines};
use coopcache_proto::Config;
use coopcache_proto::object::CHUNK_SIZE;

use super::{Air, Ask, Tally, World};
use crate::baselines::Setup;

const KIB: u64 = 1024;
const SECOND: Duration = Duration::from_secs(1);

fn world(lines: Lines, seed: u64) -> World {
    lossy_world(lines, 0.0, seed)
}

fn lossy_world(lines: Lines, loss: f64, seed: u64) -> World {
    let setup = Setup { config: Config::default(), baseline: None, finder: None };
    let mut world = World::new(Air::full(lines.of_node.len(), loss), seed, |_| setup.clone());
    world.set_lines(lines);
    world
}

fn line(text: &str) -> LineModel {
    text.parse().unwrap()
}

fn all_ask(world: &mut World, sizes: &[u64]) {
    for node in 0..world.size() {
        (0..).zip(sizes).for_each(|(object, &size)| world.request(Ask { node, object, size }));
    }
}

fn is_idle(world: &World) -> bool {
    (0..world.size()).all(|node| world.downloads_at(node) == 0)
}

/// Also checks that no two probes run at once, where every node hears every other.
#[track_caller]
fn run_to_the_end(world: &mut World, at_most: Duration) -> (Duration, Tally) {
    let began = world.now();
    while !is_idle(world) {
        world.run_for(SECOND / 10);
        assert!(world.probes() <= 1 || world.air.is_lossy(), "two probes run at once");
        assert!(world.now() - began <= at_most, "the downloads do not end");
    }
    (world.now() - began, world.take_tally())
}

fn log_uniform(random: &mut fastrand::Rng, least: f64, most: f64) -> f64 {
    least * (most / least).powf(random.f64())
}

/// A case is all that its seed says: the line, its outages, the files and the deaths.
fn holds_for(seed: u64) {
    let mut random = fastrand::Rng::with_seed(seed);
    let round_trip = Duration::from_secs_f64(log_uniform(&mut random, 0.005, 2.0));
    let mut line = LineModel::new(log_uniform(&mut random, 32e3, 100e6) as u64, round_trip);
    line.loss = [0.0, 0.0, 0.002, 0.01][random.usize(..4)];
    let (nodes, files) = (random.usize(2..=12), random.usize(1..=6));
    let total = (line.bytes_per_second() * log_uniform(&mut random, 2.0, 60.0)).clamp(50e3, 12e6);
    let sizes =
        Vec::from_iter((0..files).map(|_| (total / files as f64 * (0.5 + random.f64())) as u64));
    let mut end = Duration::ZERO;
    for _ in 0..random.usize(..3) {
        let start = end + SECOND.mul_f64(log_uniform(&mut random, 0.1, 30.0));
        end = start + SECOND.mul_f64(log_uniform(&mut random, 1.0, 50.0));
        line.outages.push(start..end);
    }
    println!("seed {seed}: {nodes} nodes behind {line} ask for {sizes:?}");
    let loss = [0.0, 0.1][random.usize(..2)];
    let mut world = lossy_world(Lines::shared(line.clone(), nodes), loss, seed);
    all_ask(&mut world, &sizes);
    let (mut deaths, mut lost_downloads) = (0, 0);
    for _ in 0..random.usize(..3).min(nodes - 1) {
        world.run_for(SECOND.mul_f64(log_uniform(&mut random, 0.3, 20.0)));
        let fetchers = world.fetchers();
        if let Some(&victim) = fetchers.first() {
            lost_downloads += fetchers.iter().filter(|&&node| node == victim).count() as u64;
            world.kill(victim);
            deaths += 1;
        }
    }
    let (_, tally) = run_to_the_end(&mut world, 3600 * SECOND);

    let size: u64 = sizes.iter().sum();
    assert_eq!(tally.failed, 0);
    let served = tally.nodes.iter().filter(|node| node.origin + node.peer == size);
    assert!(served.count() >= nodes - deaths);
    // A death costs the unsealed chunk of each of its downloads, and whatever was on its way.
    let on_its_way =
        (line.bytes_per_second() * (line.round_trip + line.queue).as_secs_f64()) as u64;
    let for_deaths = lost_downloads * CHUNK_SIZE.min(size) + deaths as u64 * on_its_way.min(size);
    let allowed = size + size / 10 + 80 * KIB + for_deaths;
    assert!(tally.line_bytes <= allowed, "{} bytes, not {allowed}", tally.line_bytes);
}

fn hold_for_all(seeds: std::ops::Range<u64>) {
    let fails = |&seed: &u64| std::panic::catch_unwind(|| holds_for(seed)).is_err();
    assert_eq!(Vec::from_iter(seeds.filter(fails)), [0; 0], "these seeds fail");
}

#[test]
fn every_patient_client_gets_its_bytes_and_the_copies_are_bounded() {
    hold_for_all(0..150);
}

mod long {
    #[test]
    #[ignore = "takes minutes"]
    fn the_same_holds_for_many_more_lines() {
        super::hold_for_all(150..3000);
    }
}

#[test]
fn a_crowd_on_one_line_pays_once_and_takes_about_as_long_as_one_node() {
    for (text, count, size) in [
        ("256kbit,600ms", 1, 768 * KIB),
        ("1Mbit,600ms", 12, 300 * KIB),
        ("2Mbit,100ms", 60, 60 * KIB),
        ("64kbit,2s", 3, 200 * KIB),
    ] {
        let [(alone, _), (together, tally)] = [1, 20].map(|nodes| {
            let mut world = world(Lines::shared(line(text), nodes), 1);
            all_ask(&mut world, &vec![size; count]);
            run_to_the_end(&mut world, 600 * SECOND)
        });
        let copies = tally.line_bytes as f64 / (count as u64 * size) as f64;
        assert!(copies <= 1.1 && tally.failed == 0, "{text}: {copies} copies");
        assert!(together <= alone.mul_f64(1.25), "{text}: {together:?} against {alone:?}");
    }
}

#[test]
fn a_download_goes_on_within_seconds_of_an_outage() {
    let outages = vec![5 * SECOND..50 * SECOND];
    let mut world = world(Lines::shared(LineModel { outages, ..line("2Mbit,100ms") }, 4), 1);
    all_ask(&mut world, &[4096 * KIB]);
    let (_, tally) = run_to_the_end(&mut world, 600 * SECOND);
    assert!(tally.failed == 0 && tally.longest_silence <= 49 * SECOND, "{tally:?}");
    assert!(tally.line_bytes <= 4096 * KIB * 105 / 100, "{tally:?}");
}

#[test]
fn a_node_with_a_better_line_overtakes_the_fetcher_and_the_others_then_read_from_it() {
    for (fast, nodes) in [("20Mbit,30ms", 2), ("20Mbit,600ms", 2), ("20Mbit,100ms", 20)] {
        let ask = |node| Ask { node, object: 0, size: 4096 * KIB };
        let mut alone = world(Lines::shared(line(fast), 1), 1);
        alone.request(ask(0));
        let direct = run_to_the_end(&mut alone, 60 * SECOND).0;

        let mut world =
            world(Lines::shared(line("256kbit,600ms"), nodes).with_own(1, line(fast)), 1);
        world.request(ask(0));
        world.run_for(SECOND / 2);
        (1..nodes).for_each(|node| world.request(ask(node)));
        world.run_for(direct.mul_f64(1.5) + 5 * SECOND);
        assert_eq!(world.downloads_at(1), 0, "{fast}");
        run_to_the_end(&mut world, 10 * SECOND);
    }
}

#[test]
fn a_fetcher_whose_own_line_is_dead_or_trickles_costs_bounded_time() {
    let dead = LineModel { outages: vec![Duration::ZERO..3600 * SECOND], ..line("1Mbit,50ms") };
    for bad in [dead, line("2kbit,50ms")] {
        let mut world = world(Lines::shared(line("8Mbit,50ms"), 6).with_own(0, bad.clone()), 1);
        let ask = |node| Ask { node, object: 0, size: 1024 * KIB };
        world.request(ask(0));
        world.run_for(SECOND / 2);
        (1..6).for_each(|node| world.request(ask(node)));
        world.run_for(20 * SECOND);
        assert!((1..6).all(|node| world.downloads_at(node) == 0), "{bad}");
        assert!(
            world.tally.line_bytes <= 1024 * KIB * 12 / 10,
            "{bad}: {}",
            world.tally.line_bytes
        );
    }
}
