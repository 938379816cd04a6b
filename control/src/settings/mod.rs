//! The sections of the configuration that steer the core, which the daemon and the simulator read
//! alike. `config/coopcached.toml` explains every key.

mod hours;
mod load;
pub mod values;

use std::path::PathBuf;
use std::time::Duration;

use coopcache_proto::{
    Config, Lambda, MoveBudget, PolicyName, Position, Replicating, ReplicationScheme, SearchScheme,
    Threshold, Toll,
};
pub use hours::Hours;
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
    pub move_budget: MoveBudget,
    #[serde(deserialize_with = "values::duration_or_never")]
    pub doubt_after: Option<Duration>,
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

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Community {
    #[serde(deserialize_with = "values::duration")]
    pub delay: Duration,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Presence {
    #[serde(deserialize_with = "values::duration")]
    pub max_time: Duration,
    pub drop: bool,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Energy {
    #[serde(deserialize_with = "values::amount")]
    pub send_per_byte: f64,
    #[serde(deserialize_with = "values::amount")]
    pub send_per_message: f64,
    #[serde(deserialize_with = "values::amount")]
    pub receive_per_byte: f64,
    #[serde(deserialize_with = "values::amount")]
    pub receive_per_message: f64,
    #[serde(deserialize_with = "values::fraction")]
    pub low_battery: f64,
    pub power_supply: PathBuf,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Prefetch {
    #[serde(deserialize_with = "values::radio_rate")]
    pub multicast_rate: Option<u64>,
    #[serde(deserialize_with = "values::threshold")]
    pub threshold: Threshold,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Region {
    #[serde(deserialize_with = "values::position")]
    pub position: Option<Position>,
    pub gpsd: Option<String>,
    #[serde(deserialize_with = "values::duration_or_never")]
    pub refresh: Option<Duration>,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Replication {
    pub scheme: ReplicationScheme,
    #[serde(deserialize_with = "values::period")]
    pub period: Duration,
    #[serde(deserialize_with = "values::fraction")]
    pub share: f64,
    #[serde(deserialize_with = "values::bytes")]
    pub budget: u64,
    #[serde(deserialize_with = "values::hours")]
    pub hours: Hours,
    #[serde(deserialize_with = "values::amount")]
    pub theta: f64,
}

impl Default for Cache {
    fn default() -> Self {
        let Config { policy, lambda, move_budget, doubt_after, .. } = Config::default();
        Self { size: None, policy, lambda, move_budget, doubt_after }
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

impl Default for Community {
    fn default() -> Self {
        Self { delay: Config::default().tolerable_delay }
    }
}

impl Default for Presence {
    fn default() -> Self {
        let Config { presence_time, presence_drops, .. } = Config::default();
        Self { max_time: presence_time, drop: presence_drops }
    }
}

impl Default for Energy {
    fn default() -> Self {
        let coopcache_proto::Energy { send, receive } = Default::default();
        Self {
            send_per_byte: send.per_byte,
            send_per_message: send.per_message,
            receive_per_byte: receive.per_byte,
            receive_per_message: receive.per_message,
            low_battery: 0.2,
            power_supply: "/sys/class/power_supply".into(),
        }
    }
}

impl Default for Prefetch {
    fn default() -> Self {
        Self { multicast_rate: Some(750_000), threshold: Config::default().prefetch }
    }
}

impl Default for Region {
    fn default() -> Self {
        Self { position: None, gpsd: None, refresh: Config::default().region_refresh }
    }
}

impl Default for Replication {
    fn default() -> Self {
        let Replicating { scheme, period, share, budget, theta } = Replicating::default();
        Self { scheme, period, share, budget, hours: Hours::ALWAYS, theta }
    }
}

pub trait Section {
    fn apply(&self, core: &mut Config);
}

impl Section for Cache {
    fn apply(&self, core: &mut Config) {
        (core.policy, core.lambda) = (self.policy, self.lambda);
        (core.move_budget, core.doubt_after) = (self.move_budget, self.doubt_after);
    }
}

impl Section for Cost {
    fn apply(&self, core: &mut Config) {
        core.beta = self.beta;
    }
}

impl Section for Search {
    fn apply(&self, core: &mut Config) {
        (core.scheme, core.max_hops, core.min_wait) = (self.scheme, self.max_hops, self.min_wait);
    }
}

impl Section for Community {
    fn apply(&self, core: &mut Config) {
        core.tolerable_delay = self.delay;
    }
}

impl Section for Presence {
    fn apply(&self, core: &mut Config) {
        (core.presence_time, core.presence_drops) = (self.max_time, self.drop);
    }
}

impl Section for Energy {
    fn apply(&self, core: &mut Config) {
        core.energy.send =
            Toll { per_byte: self.send_per_byte, per_message: self.send_per_message };
        core.energy.receive =
            Toll { per_byte: self.receive_per_byte, per_message: self.receive_per_message };
    }
}

impl Section for Prefetch {
    fn apply(&self, core: &mut Config) {
        core.prefetch = self.threshold;
    }
}

impl Section for Region {
    fn apply(&self, core: &mut Config) {
        core.region_refresh = self.refresh;
    }
}

impl Section for Replication {
    fn apply(&self, core: &mut Config) {
        let Self { scheme, period, share, budget, theta, .. } = *self;
        core.replication = Replicating { scheme, period, share, budget, theta };
    }
}

/// What the sections do not say is left at its default.
pub fn core(capacity: u64, sections: &[&dyn Section]) -> Config {
    let mut core = Config { capacity, ..Config::default() };
    sections.iter().for_each(|section| section.apply(&mut core));
    core
}
