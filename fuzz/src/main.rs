//! libFuzzer's entry. `TARGET` names the target, so that all share one slow build.

#![no_main]

use std::sync::LazyLock;

use coopcache_fuzz::{TARGETS, Target};

static CHOSEN: LazyLock<Target> = LazyLock::new(|| {
    let name = std::env::var("TARGET").unwrap_or_default();
    TARGETS.iter().find(|(known, _)| *known == name).expect("TARGET names a folder in fuzz/seeds").1
});

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| CHOSEN(bytes));
