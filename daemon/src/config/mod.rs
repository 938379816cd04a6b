//! The configuration: `config/coopcached.toml` explains every key.

mod firewall;
mod lan;
mod live;
mod mirrors;
mod services;
mod values;

#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::num::NonZeroU16;
use std::path::{Path, PathBuf};
use std::time::Duration;

use coopcache_control::settings::{
    self, Cache, Community, Cost, Energy, Prefetch, Presence, Region, Replication, Search, Section,
};
pub(crate) use coopcache_control::settings::{ConfigError, Override};
use coopcache_proto::ledger::Terms;
use coopcache_proto::{Metric, NodeId, ReplicationScheme, TrustMode};
pub(crate) use lan::Lan;
pub(crate) use live::LiveConfig;
pub(crate) use mirrors::{MirrorSection, OWN_PAGES, Upstream};
use serde::Deserialize;
use values::HostPattern;
pub(crate) use values::{Network, ParentProxy, PeerAddress};

use crate::types::{Client, Mirror};

/// A lower price beside a currency was surely meant in whole units of that.
const LEAST_PRICE_IN_MONEY: u64 = 10_000;

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Config {
    pub node: Node,
    pub http: Http,
    pub lan: Lan,
    pub cache: Cache,
    pub community: Community,
    pub presence: Presence,
    pub energy: Energy,
    pub prefetch: Prefetch,
    pub cost: Cost,
    pub ledger: Ledger,
    pub mesh: Mesh,
    pub search: Search,
    pub region: Region,
    pub replication: Replication,
    pub upgrades: Upgrades,
    pub uplink: Uplink,
    pub firewall: firewall::Firewall,
    pub services: services::Services,
    #[serde(rename = "mirrors")]
    mirror_sections: BTreeMap<String, MirrorSection>,
    #[serde(skip)]
    pub mirrors: Vec<Mirror>,
}

#[derive(Debug, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Node {
    #[serde(deserialize_with = "values::node_name")]
    pub name: Option<String>,
    pub state_dir: Option<PathBuf>,
    pub log: LogLevel,
    #[serde(deserialize_with = "values::memory")]
    pub memory: Option<u64>,
}

#[derive(Clone, Copy, Debug, Default, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum LogLevel {
    Error,
    Warn,
    #[default]
    Info,
    Debug,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Http {
    #[serde(deserialize_with = "values::listen_address")]
    pub listen: SocketAddr,
    pub allow: Vec<Network>,
    pub names: Vec<HostPattern>,
    pub advertise: bool,
    #[serde(deserialize_with = "values::duration")]
    pub max_wait: Duration,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Ledger {
    #[serde(deserialize_with = "values::price")]
    pub price: u64,
    #[serde(deserialize_with = "values::node_name")]
    pub currency: Option<String>,
    #[serde(deserialize_with = "values::fraction")]
    pub relay_share: f64,
    pub payer: Payer,
    #[serde(deserialize_with = "values::node_name")]
    pub sponsor: Option<String>,
    pub sign: bool,
    #[serde(deserialize_with = "values::rate_limit")]
    pub unsigned_limit: Option<u64>,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Upgrades {
    #[serde(deserialize_with = "settings::values::hours")]
    pub hours: settings::Hours,
    #[serde(deserialize_with = "settings::values::size_limit")]
    pub budget: Option<u64>,
}

impl Default for Upgrades {
    fn default() -> Self {
        Self { hours: settings::Hours::NEVER, budget: Some(256 << 20) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Payer {
    Reader,
    Sponsor,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Mesh {
    pub key_file: Option<PathBuf>,
    pub interfaces: Vec<String>,
    pub port: NonZeroU16,
    pub peers: Vec<PeerAddress>,
    pub trust: TrustMode,
    pub trust_admins: bool,
    #[serde(deserialize_with = "values::node_ids")]
    pub trusted: Vec<NodeId>,
    #[serde(deserialize_with = "values::node_ids")]
    pub admins: Vec<NodeId>,
    pub never_share: Vec<HostPattern>,
    pub metric: Metric,
    pub overhear: bool,
    pub upload_slots: NonZeroU16,
    #[serde(deserialize_with = "values::rate_limit")]
    pub upload_limit: Option<u64>,
}

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Uplink {
    #[serde(deserialize_with = "values::duration")]
    pub timeout: Duration,
    pub proxy: Option<ParentProxy>,
    pub share: bool,
    pub fetch_indexes: bool,
    pub allow: Vec<Network>,
    #[serde(deserialize_with = "values::size_limit")]
    pub quota: Option<u64>,
    #[serde(deserialize_with = "values::size_limit")]
    pub member_quota: Option<u64>,
    #[serde(deserialize_with = "values::duration")]
    pub quota_period: Duration,
}

impl Default for Http {
    fn default() -> Self {
        Self {
            listen: (Ipv4Addr::LOCALHOST, 3142).into(),
            allow: Vec::new(),
            names: Vec::new(),
            advertise: true,
            max_wait: Duration::from_mins(5),
        }
    }
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            price: 1_000_000,
            currency: None,
            relay_share: 0.2,
            payer: Payer::Reader,
            sponsor: Some("community".into()),
            sign: true,
            unsigned_limit: Some(64 * 1024),
        }
    }
}

impl Default for Mesh {
    fn default() -> Self {
        Self {
            key_file: None,
            interfaces: Vec::new(),
            port: const { NonZeroU16::new(3143).unwrap() },
            peers: Vec::new(),
            trust: TrustMode::default(),
            trust_admins: true,
            trusted: Vec::new(),
            admins: Vec::new(),
            never_share: Vec::new(),
            metric: Metric::default(),
            overhear: true,
            upload_slots: const { NonZeroU16::new(4).unwrap() },
            upload_limit: None,
        }
    }
}

impl Default for Uplink {
    fn default() -> Self {
        Self {
            timeout: Duration::from_secs(30),
            proxy: None,
            share: false,
            fetch_indexes: true,
            allow: Vec::new(),
            quota: None,
            member_quota: None,
            quota_period: Duration::from_hours(24),
        }
    }
}

pub(crate) fn load(file: Option<&Path>, overrides: &[Override]) -> Result<Config, ConfigError> {
    let mut config: Config = settings::load(file, overrides)?;
    config.mirrors = Mirror::all(&config.mirror_sections).map_err(ConfigError::Conflict)?;
    if let Ledger { price: price @ 1..LEAST_PRICE_IN_MONEY, currency: Some(currency), .. } =
        &config.ledger
    {
        return Err(ConfigError::Conflict(format!(
            "a whole ledger.price counts millionths; if a GB costs {price} {currency}, write {price}.0"
        )));
    }
    config.check_features()?;
    let others = [config.http.listen.port(), config.mesh.port.get()];
    if !config.lan.intercept.is_empty() && others.contains(&config.lan.port.get()) {
        let problem = "lan.port must differ from mesh.port, and from the port in http.listen";
        return Err(ConfigError::Conflict(problem.into()));
    }
    if cfg!(feature = "firewall") {
        let compiled = config.firewall.compile();
        compiled.map_err(|error| ConfigError::Conflict(format!("firewall.rules: {error}")))?;
    }
    Ok(config)
}

impl Config {
    fn check_features(&self) -> Result<(), ConfigError> {
        let replicates = self.replication.scheme != ReplicationScheme::Off;
        let lacking = [
            (self.firewall.enable && cfg!(not(feature = "firewall")), "firewall.enable"),
            (replicates && cfg!(not(feature = "replication")), "replication.scheme"),
            (
                self.upgrades.hours != settings::Hours::NEVER && cfg!(not(feature = "upgrades")),
                "upgrades.hours",
            ),
        ];
        let Some((_, key)) = lacking.into_iter().find(|(lacks, _)| *lacks) else { return Ok(()) };
        let feature = key.split('.').next().unwrap_or_default();
        Err(ConfigError::Conflict(format!("{key} needs a daemon that was built with `{feature}`")))
    }

    pub(crate) fn node_name(&self) -> String {
        let host = || nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into_owned();
        self.node.name.clone().unwrap_or_else(host)
    }

    pub(crate) fn core(&self, capacity: u64) -> coopcache_proto::Config {
        let sections: [&dyn Section; _] = [
            &self.cache,
            &self.community,
            &self.presence,
            &self.energy,
            &self.prefetch,
            &self.cost,
            &self.search,
            &self.region,
            &self.replication,
        ];
        coopcache_proto::Config {
            node_name: self.node_name(),
            metric: self.mesh.metric,
            firewall: self.firewall.core(),
            ..settings::core(capacity, &sections)
        }
    }

    pub(crate) fn terms(&self) -> Terms {
        let sponsor = self.ledger.sponsor.clone().filter(|_| self.ledger.payer == Payer::Sponsor);
        Terms::new(self.ledger.price, self.cost.beta, self.ledger.relay_share, sponsor)
    }

    /// Whether the mesh may hear of this URL at all.
    pub(crate) fn may_share(&self, url: &str) -> bool {
        let authority = url.split('/').nth(2).unwrap_or_default();
        let port = authority.rfind(':').filter(|&at| !authority[at..].contains(']'));
        self.may_share_host(&authority[..port.unwrap_or(authority.len())])
    }

    pub(crate) fn may_share_host(&self, host: &str) -> bool {
        Client::Lan.may_name(host)
            && !self.mesh.never_share.iter().any(|pattern| pattern.matches(host))
    }
}
