//! The default policy beside one pooled cache, by bytes, on what package managers ask for.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;
use std::path::Path;
use std::process::Command;

use serde_json::Value;

const MACHINES: u64 = 20;

/// Machines keep packages of 10 kB to 300 MB up to date for 60 days, each at its own pace.
fn trace(seed: u64, days_between_upgrades: std::ops::Range<f64>) -> String {
    let mut random = fastrand::Rng::with_seed(seed);
    let mut package = |_| {
        let normal = (0..12).map(|_| random.f64()).sum::<f64>() - 6.0;
        let releases = 0.1 * random.f64().powi(2);
        ((8e5 * (2.0 * normal).exp()).clamp(1e4, 3e8) as u64, releases, random.f64())
    };
    let (packages, mut rows) = (Vec::from_iter((0..2000).map(&mut package)), Vec::new());
    for machine in 0..MACHINES {
        let kept = Vec::from_iter(
            (0..2000).filter(|&rank| random.f64() < 50.0 * (rank as f64 + 1.0).powf(-0.9)),
        );
        let std::ops::Range { start, end } = days_between_upgrades;
        let (mut day, gap, mut installed) =
            (7.0 * random.f64(), start + (end - start) * random.f64(), HashMap::new());
        while day < 60.0 {
            for &rank in &kept {
                let (bytes, releases_a_day, phase) = packages[rank];
                let version = (phase + releases_a_day * day) as u32;
                if installed.insert(rank, version) != Some(version) {
                    rows.push((
                        (day * 86_400.0) as u64 + rank as u64,
                        machine,
                        format!("{rank}-{version}"),
                        bytes,
                    ));
                }
            }
            day += gap;
        }
    }
    rows.sort();
    let rows = rows
        .iter()
        .map(|(time, machine, file, bytes)| format!("{time},{machine},{file},{bytes}\n"));
    format!("time_s,client,object,bytes\n{}", String::from_iter(rows))
}

fn requests(trace: &str) -> impl Iterator<Item = (&str, u64)> {
    trace.lines().skip(1).map(|row| {
        let columns = Vec::from_iter(row.split(','));
        (columns[2], columns[3].parse::<u64>().unwrap().max(1))
    })
}

/// The share of the bytes that one LRU of this size would fetch.
fn pooled_lru(trace: &str, size: u64) -> f64 {
    let (mut last_use, mut held) = (HashMap::new(), BTreeMap::new());
    let (mut used, mut fetched, mut asked) = (0, 0, 0);
    for (time, (object, bytes)) in requests(trace).enumerate() {
        match last_use.insert(object, time).and_then(|time| held.remove(&time)) {
            Some(held_bytes) => used -= held_bytes,
            None => fetched += bytes,
        }
        held.insert(time, bytes);
        (used, asked) = (used + bytes, asked + bytes);
        while used > size {
            used -= held.pop_first().unwrap().1;
        }
    }
    fetched as f64 / asked as f64
}

/// The share from the origin, and the cost.
fn replay(trace: &str, size: u64, policy: &str) -> [f64; 2] {
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, trace).unwrap();
    let flags =
        ["replay", "--json", "--policy", policy, "--cache-size", &size.to_string(), "--requests"];
    let output =
        Command::new(env!("CARGO_BIN_EXE_coopsim")).args(flags).arg(file.path()).output().unwrap();
    let outcome: Value = serde_json::from_slice(&output.stdout).unwrap();
    ["origin", "cost"].map(|field| outcome[field].as_f64().unwrap())
}

/// The caches together have room for a third of the distinct files.
fn assert_is_one_cache(trace: &str) {
    let size = HashMap::<_, _>::from_iter(requests(trace)).values().sum::<u64>() / 3 / MACHINES;
    let ([origin, cost], [_, lru_cost]) =
        (replay(trace, size, "benefit"), replay(trace, size, "lru"));
    let pooled = pooled_lru(trace, size * MACHINES);
    println!(
        "{origin:.3} from the origin for a pooled {pooled:.3}; cost {cost:.3} for LRU's {lru_cost:.3}"
    );
    assert!(origin <= 1.1 * pooled && cost <= 0.85 * lru_cost);
}

#[test]
fn twenty_machines_fetch_little_more_than_one_pooled_cache_would() {
    assert_is_one_cache(&trace(1, 1.0..30.0));
}

fn recorded(name: &str) -> String {
    let path = format!("../../shared/data/requests-{name}.csv.gz");
    let (file, mut text) =
        (std::fs::File::open(Path::new(env!("CARGO_MANIFEST_DIR")).join(path)), String::new());
    flate2::read::GzDecoder::new(file.unwrap()).read_to_string(&mut text).unwrap();
    text
}

#[test]
#[ignore = "it needs the recorded traces; tests/run runs it where they are"]
fn so_they_do_on_traces_that_were_made_elsewhere() {
    for pace in ["mixed", "prompt", "slow"] {
        assert_is_one_cache(&recorded(&format!("packages-{pace}")));
    }
    let web = recorded("nasa950801-top28");
    assert!(replay(&web, 1_000_000, "benefit")[0] <= 1.1 * pooled_lru(&web, 28_000_000));
}
