//! The sections of the configuration that steer the core, which the daemon and the simulator read
//! alike. `config/coopcached.toml` explains every key.

mod load;
pub mod values;

use std::time::Duration;

use coopcache_proto::{Config, Lambda, PolicyName, SearchScheme};
pub use load::{ConfigError, Override, load};
use serde::Deserialize;

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cache {
    #[serde(deserialize_with = "values::size_or_auto")]
    pub size: Option<u64>,
    pub policy: PolicyName,
    #[serde(deserialize_with = "values::lambda")]
    pub lambda: Lambda,
    #[serde(deserialize_with = "values::move_budget")]
    pub move_budget: u64,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Cost {
    #[serde(deserialize_with = "values::fraction")]
    pub beta: f64,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Search {
    pub scheme: SearchScheme,
    #[serde(deserialize_with = "values::hops")]
    pub max_hops: u8,
    #[serde(deserialize_with = "values::duration")]
    pub min_wait: Duration,
}

impl Default for Cache {
    fn default() -> Self {
        let Config { policy, lambda, move_budget, .. } = Config::default();
        Self { size: None, policy, lambda, move_budget }
    }
}

impl Default for Cost {
    fn default() -> Self {
        Self { beta: Config::default().beta }
    }
}

impl Default for Search {
    fn default() -> Self {
        let Config { scheme, max_hops, min_wait, .. } = Config::default();
        Self { scheme, max_hops, min_wait }
    }
}

/// What these sections do not say is left at its default.
pub fn core(capacity: u64, cache: &Cache, cost: &Cost, search: &Search) -> Config {
    Config {
        capacity,
        policy: cache.policy,
        lambda: cache.lambda,
        move_budget: cache.move_budget,
        beta: cost.beta,
        scheme: search.scheme,
        max_hops: search.max_hops,
        min_wait: search.min_wait,
        ..Config::default()
    }
}
