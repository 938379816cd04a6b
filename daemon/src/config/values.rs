//! The kinds of value that only the daemon's configuration has, and what is said when one is wrong.

use std::fmt::Display;
use std::net::{IpAddr, SocketAddr};
use std::str::FromStr;

pub(super) use coopcache_control::settings::values::{duration, fraction, rate_limit, size_limit};
use coopcache_control::settings::values::{parsed, size};
use coopcache_proto::http::host::is_under;
use coopcache_proto::ledger::MAX_PRICE;
use coopcache_proto::registry::path;
use coopcache_proto::{MAX_NODE_NAME, NodeId};
use data_encoding::BASE64;
use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

use crate::types::target;

pub(super) fn price<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    let expected = format!(
        "an amount such as 2.50, or a whole number of millionths, up to {}.0; for a higher price, name a currency such as \"thousand UGX\"",
        MAX_PRICE / 1_000_000
    );
    parsed(input, &expected, |text| {
        let amount = || text.parse::<f64>().ok().filter(|it| text.contains('.') && *it >= 0.0);
        let price = text.parse().ok().or_else(|| Some((amount()? * 1e6).round() as u64));
        price.filter(|&price| price <= MAX_PRICE)
    })
}

pub(super) fn memory<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    parsed(input, "\"auto\" or a size of at least 8MiB", |text| match text {
        "auto" => Some(None),
        _ => size(text).filter(|&size| size >= 8 << 20).map(Some),
    })
}

pub(super) fn listen_address<'de, D: Deserializer<'de>>(input: D) -> Result<SocketAddr, D::Error> {
    parsed(input, "an address and a port, such as \"127.0.0.1:3142\" or \"[::]:3142\"", |text| {
        text.replacen("localhost:", "127.0.0.1:", 1).parse().ok()
    })
}

pub(super) fn node_name<'de, D: Deserializer<'de>>(input: D) -> Result<Option<String>, D::Error> {
    let expected = format!("a name of 1 to {MAX_NODE_NAME} bytes");
    parsed(input, &expected, |text| {
        (1..=MAX_NODE_NAME).contains(&text.len()).then(|| Some(text.to_owned()))
    })
}

/// A value whose own parser says what is wrong with it.
#[derive(Debug)]
pub(super) struct Written<T>(pub T);

impl<'de, T: FromStr<Err: Display>> Deserialize<'de> for Written<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = String::deserialize(input)?;
        text.parse().map(Self).map_err(|error| D::Error::custom(format!("{text:?}: {error}")))
    }
}

pub(super) fn node_ids<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<NodeId>, D::Error> {
    Ok(Vec::<Written<_>>::deserialize(input)?.into_iter().map(|id| id.0).collect())
}

/// An address, or a range of them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Network(IpNet);

impl Network {
    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }

    /// Whether it has an address in common with an interface's subnet.
    #[cfg(feature = "advert")]
    pub(crate) fn meets(&self, address: IpAddr, prefix_length: u8) -> bool {
        self.contains(address)
            || IpNet::new(address, prefix_length).is_ok_and(|subnet| subnet.contains(&self.0))
    }
}

impl From<Network> for IpNet {
    fn from(network: Network) -> Self {
        network.0
    }
}

impl<'de> Deserialize<'de> for Network {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        parsed(input, "an address or a network such as \"192.168.1.0/24\"", |text| {
            text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from)).map(Self)
        })
    }
}

/// A host, with all hosts under it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct HostPattern(String);

impl HostPattern {
    pub(crate) fn matches(&self, host: &str) -> bool {
        is_under(host, &self.0)
    }
}

impl From<HostPattern> for String {
    fn from(pattern: HostPattern) -> Self {
        pattern.0
    }
}

impl<'de> Deserialize<'de> for HostPattern {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        parsed(input, "a host such as \"example.org\", with no scheme, port or path", |text| {
            let host = text.trim_start_matches('*').trim_matches(['[', ']', '.']);
            let is_name = !host.is_empty()
                && host.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));
            (is_name || host.parse::<IpAddr>().is_ok()).then(|| Self(host.to_ascii_lowercase()))
        })
    }
}

/// Where a member may be found.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct PeerAddress {
    pub host: String,
    pub port: Option<u16>,
}

impl<'de> Deserialize<'de> for PeerAddress {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        parsed(input, "a host such as \"10.0.0.2\", \"router:3143\" or \"fe80::1%wlan0\"", |text| {
            let (host, port) = match text.rsplit_once(':') {
                Some((host, port)) if host.ends_with(']') || !host.contains(':') => {
                    (host, Some(port.parse().ok()?))
                }
                _ => (text, None),
            };
            let host = host.trim_matches(['[', ']']);
            (!host.is_empty() && !host.contains([' ', '/']))
                .then(|| Self { host: host.to_owned(), port })
        })
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct ParentProxy {
    pub host: String,
    pub port: u16,
    /// The value of `Proxy-Authorization`.
    pub authorization: Option<String>,
}

impl<'de> Deserialize<'de> for ParentProxy {
    /// The error does not quote the value, which may hold a password.
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let text = String::deserialize(input)?;
        let text = text.trim().trim_start_matches("http://").trim_end_matches('/');
        let (user, server) =
            text.rsplit_once('@').map_or((None, text), |(user, server)| (Some(user), server));
        let is_bare = !text.contains("://") && !server.contains('/');
        let url = format!("http://{server}").parse().ok().filter(|_| is_bare);
        let server = url.and_then(|url| target::host_and_port(&url).ok());
        let (host, port) = server.ok_or_else(|| {
            D::Error::custom("a proxy is written as \"http://[USER:PASSWORD@]HOST:PORT\"")
        })?;
        let authorization =
            user.map(|user| format!("Basic {}", BASE64.encode(path::decoded(user).as_bytes())));
        Ok(Self { host, port: port.unwrap_or(80), authorization })
    }
}
