//! The kinds of value in the configuration, and what is said when one is wrong.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use coopcache_proto::ledger::MAX_PRICE;
use coopcache_proto::registry::path;
use coopcache_proto::{Lambda, MAX_HOPS, MAX_NODE_NAME, NodeId};
use data_encoding::BASE64;
use ipnet::IpNet;
use serde::de::Error;
use serde::{Deserialize, Deserializer};

/// Reads a string or a number as text, and parses that.
fn parsed<'de, D: Deserializer<'de>, T>(
    input: D,
    expected: &str,
    parse: impl FnOnce(&str) -> Option<T>,
) -> Result<T, D::Error> {
    let text = match toml::Value::deserialize(input)? {
        toml::Value::String(text) => text,
        other => other.to_string(),
    };
    parse(text.trim()).ok_or_else(|| D::Error::custom(format!("{text:?} is not {expected}")))
}

fn size(text: &str) -> Option<u64> {
    text.parse::<bytesize::ByteSize>().ok().map(|size| size.as_u64())
}

fn share(text: &str) -> Option<f64> {
    text.parse().ok().filter(|share| (0.0..=1.0).contains(share))
}

pub(super) fn size_or_auto<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    parsed(input, "\"auto\" or a size such as \"512MiB\" or \"2GB\"", |text| {
        if text == "auto" { Some(None) } else { size(text).map(Some) }
    })
}

pub(super) fn size_limit<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    parsed(input, "\"none\" or a size such as \"512MiB\" or \"2GB\"", |text| {
        if text == "none" { Some(None) } else { size(text).map(Some) }
    })
}

pub(super) fn rate_limit<'de, D: Deserializer<'de>>(input: D) -> Result<Option<u64>, D::Error> {
    parsed(input, "\"none\" or a rate of at least 32KiB, such as \"2MiB/s\"", |text| match text {
        "none" => Some(None),
        _ => size(text.trim_end_matches("/s")).filter(|&rate| rate >= 32 * 1024).map(Some),
    })
}

pub(super) fn duration<'de, D: Deserializer<'de>>(input: D) -> Result<Duration, D::Error> {
    const TEN_YEARS: Duration = Duration::from_hours(87_600);
    parsed(input, "a time such as \"40ms\", \"30s\" or \"2h\"", |text| {
        humantime::parse_duration(text).ok().filter(|time| !time.is_zero() && *time <= TEN_YEARS)
    })
}

pub(super) fn fraction<'de, D: Deserializer<'de>>(input: D) -> Result<f64, D::Error> {
    parsed(input, "a number from 0 to 1", share)
}

pub(super) fn lambda<'de, D: Deserializer<'de>>(input: D) -> Result<Lambda, D::Error> {
    parsed(input, "\"auto\" or a number from 0 to 1", |text| {
        if text == "auto" { Some(Lambda::Auto) } else { share(text).map(Lambda::Fixed) }
    })
}

pub(super) fn hops<'de, D: Deserializer<'de>>(input: D) -> Result<u8, D::Error> {
    let expected = format!("a whole number from 0 to {MAX_HOPS}");
    parsed(input, &expected, |text| text.parse().ok().filter(|&hops| hops <= MAX_HOPS))
}

pub(super) fn price<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    let expected = format!("a whole number of small units, from 0 to {MAX_PRICE}");
    parsed(input, &expected, |text| text.parse().ok().filter(|&price| price <= MAX_PRICE))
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

pub(super) fn node_ids<'de, D: Deserializer<'de>>(input: D) -> Result<Vec<NodeId>, D::Error> {
    let parse = |text: &String| {
        text.parse().map_err(|error| D::Error::custom(format!("{text:?}: {error}")))
    };
    Vec::<String>::deserialize(input)?.iter().map(parse).collect()
}

/// An address, or a range of them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Network(IpNet);

impl Network {
    pub(crate) fn contains(&self, address: IpAddr) -> bool {
        self.0.contains(&address.to_canonical())
    }

    /// Whether it has an address in common with an interface's subnet.
    pub(crate) fn meets(&self, address: IpAddr, prefix_length: u8) -> bool {
        self.contains(address)
            || IpNet::new(address, prefix_length).is_ok_and(|subnet| subnet.contains(&self.0))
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
#[derive(Clone, Debug)]
pub(crate) struct HostPattern(String);

impl HostPattern {
    pub(crate) fn matches(&self, host: &str) -> bool {
        let host = host.trim_matches(['[', ']', '.']).to_ascii_lowercase();
        host.strip_suffix(&self.0).is_some_and(|rest| rest.is_empty() || rest.ends_with('.'))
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

#[derive(Clone, Debug)]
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
        let url = format!("http://{server}")
            .parse()
            .ok()
            .filter(|_| !text.contains("://") && !server.contains('/'));
        let server = url.and_then(|url| crate::target::host_and_port(&url).ok());
        let (host, port) = server.ok_or_else(|| {
            D::Error::custom("a proxy is written as \"http://[USER:PASSWORD@]HOST:PORT\"")
        })?;
        let authorization =
            user.map(|user| format!("Basic {}", BASE64.encode(path::decoded(user).as_bytes())));
        Ok(Self { host, port: port.unwrap_or(80), authorization })
    }
}
