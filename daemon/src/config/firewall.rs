//! The section `[firewall]`.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use coopcache_control::settings::values::{amount, fraction, hops, parsed, time};
use coopcache_proto::NodeId;
use coopcache_proto::firewall::{
    self, Admission, DERIVED_PREFIX, Denial, Firewalling, LONGEST_LIFETIME, Rule, TooIntricate,
};
use serde::{Deserialize, Deserializer};

use super::values::Written;

const LARGEST_TABLE: usize = 4096;

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Firewall {
    pub enable: bool,
    rules: Vec<Written<Rule>>,
    addresses: Vec<HostAddress>,
    bindings: BTreeMap<HostAddress, Written<NodeId>>,
    #[serde(deserialize_with = "amount")]
    pub threshold: f64,
    #[serde(deserialize_with = "reach")]
    pub hops: u8,
    #[serde(deserialize_with = "lifetime")]
    pub lifetime: Duration,
    #[serde(deserialize_with = "table_size")]
    pub table_size: usize,
    pub admission: AdmissionName,
    #[serde(deserialize_with = "fraction")]
    pub theta: f64,
    #[serde(deserialize_with = "hops")]
    pub sigma: u8,
    /// The bare prefix stands for the address that is derived from the key, which is not known yet.
    #[serde(skip)]
    denials: Vec<Denial>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum AdmissionName {
    Srp,
    Par,
}

impl Default for Firewall {
    fn default() -> Self {
        Self {
            enable: false,
            rules: Vec::new(),
            addresses: Vec::new(),
            bindings: BTreeMap::new(),
            threshold: 1.0,
            hops: 6,
            lifetime: Duration::from_mins(10),
            table_size: 256,
            admission: AdmissionName::Srp,
            theta: 0.5,
            sigma: 2,
            denials: Vec::new(),
        }
    }
}

impl Firewall {
    pub(super) fn compile(&mut self) -> Result<(), TooIntricate> {
        let rules = Vec::from_iter(self.rules.iter().map(|rule| rule.0.clone()));
        let addresses = self.addresses.iter().map(|it| it.0).chain([DERIVED_PREFIX.into()]);
        self.denials = firewall::denials(&rules, &Vec::from_iter(addresses))?;
        Ok(())
    }

    pub(super) fn core(&self) -> Option<Firewalling> {
        let Self { threshold, hops, lifetime, table_size, theta, sigma, .. } = *self;
        let admission = match self.admission {
            AdmissionName::Srp => Admission::Srp { theta },
            AdmissionName::Par => Admission::Par { sigma },
        };
        self.enable.then_some(Firewalling { threshold, hops, lifetime, table_size, admission })
    }

    pub(crate) fn denials(&self, node: &NodeId) -> Vec<Denial> {
        let derived = firewall::address_of(node);
        let resolve = |to: IpAddr| if to == DERIVED_PREFIX { derived } else { to };
        self.denials.iter().map(|&it| Denial { to: resolve(it.to), ..it }).collect()
    }

    pub(crate) fn bindings(&self) -> BTreeMap<IpAddr, NodeId> {
        self.bindings.iter().map(|(address, owner)| (address.0, owner.0)).collect()
    }
}

/// A routed unicast address. No router forwards to the other kinds, and routing daemons and
/// neighbour discovery use them.
#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
struct HostAddress(IpAddr);

impl<'de> Deserialize<'de> for HostAddress {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let is_routed = |address: &IpAddr| {
            let is_special = match address {
                IpAddr::V4(it) => it.is_link_local() || it.is_broadcast(),
                IpAddr::V6(it) => it.is_unicast_link_local() || *it == DERIVED_PREFIX,
            };
            let is_local = address.is_loopback() || address.is_unspecified();
            !(is_special || is_local || address.is_multicast())
        };
        let expected = "the routed address of one host, such as \"10.0.0.5\" or \"fd00::5\"";
        parsed(input, expected, |text| {
            text.parse().ok().map(|it: IpAddr| it.to_canonical()).filter(is_routed).map(Self)
        })
    }
}

fn reach<'de, D: Deserializer<'de>>(input: D) -> Result<u8, D::Error> {
    let expected = format!("a whole number from 1 to {}", coopcache_proto::MAX_HOPS);
    parsed(input, &expected, |text| {
        text.parse().ok().filter(|it| (1..=coopcache_proto::MAX_HOPS).contains(it))
    })
}

fn lifetime<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    parsed(input, "a time from \"10s\" to \"1h\"", |text| {
        time(text).filter(|it| (Duration::from_secs(10)..=LONGEST_LIFETIME).contains(it))
    })
}

fn table_size<'de, D: Deserializer<'de>>(input: D) -> Result<usize, D::Error> {
    let expected = format!("a whole number from 0 to {LARGEST_TABLE}");
    parsed(input, &expected, |text| text.parse().ok().filter(|&size| size <= LARGEST_TABLE))
}
