//! Requests a second, beside other caches.

use super::caches::{OURS, Rig};
use super::median;
use crate::Result;

/// Many short rounds, since a shared machine's speed changes from second to second.
const ROUNDS: usize = 11;
const SECONDS: u32 = 1;
const WORKING_SET: u32 = 50_000;
const MISSES: u32 = 2000;

pub(super) fn run() -> Result<()> {
    let rig = &Rig::new()?;
    rig.start_ours("4GiB");
    let caches = &[&[("coopcached", OURS)], &rig.start_others()?[..]].concat();
    for size in ["1KiB", "100KiB", "10MiB"] {
        let path = &format!("/{size}/hot");
        for &(_, port) in caches {
            rig.node().curl_direct(&super::caches::url(port, path), &[]);
        }
        compare(&format!("hits of {size}"), caches, |port, _| {
            rig.ask_for_one(port, path, SECONDS)
        })?;
    }
    compare("misses of 1KiB", caches, |port, round| {
        Ok(f64::from(MISSES) / rig.ask_for_each(port, &format!("/1KiB/cold-{round}-"), MISSES)?)
    })?;
    for &(_, port) in caches {
        rig.ask_for_each(port, "/1KiB/", WORKING_SET)?;
    }
    compare(&format!("hits among {WORKING_SET}"), caches, |port, _| {
        rig.ask_among(port, "/1KiB/", WORKING_SET, SECONDS)
    })
}

/// The caches take turns, and the one to begin changes, so that a busy spell hits all alike.
fn compare(
    what: &str,
    caches: &[(&str, u16)],
    measure: impl Fn(u16, usize) -> Result<f64>,
) -> Result<()> {
    let mut rates = vec![Vec::new(); caches.len()];
    for round in 0..ROUNDS {
        for turn in (0..caches.len()).map(|turn| (turn + round) % caches.len()) {
            rates[turn].push(measure(caches[turn].1, round)?);
        }
    }
    let rates = Vec::from_iter(rates.into_iter().map(median));
    let each = caches.iter().zip(&rates).map(|((name, _), rate)| format!("{name} {rate:.0}"));
    let ratio = rates[0] / rates[1..].iter().copied().fold(0.0, f64::max);
    println!(
        "{what}, a second: {}; {ratio:.2} times the fastest other",
        Vec::from_iter(each).join(", ")
    );
    Ok(())
}
