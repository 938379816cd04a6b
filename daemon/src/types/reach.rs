//! Which addresses each kind of client may have the daemon connect to.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::sys::hosts;

/// The party on whose behalf a request is made.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub(crate) enum Client {
    ThisMachine,
    Lan,
    /// A server on the Internet, by a redirect or a link to another host.
    Referred,
    /// A device whose traffic the router would have forwarded. The router's rules for that do not
    /// see the daemon's connections, so it gets no way into a private network.
    Intercepted,
}

const fn v4(a: u8, b: u8, length: u8) -> IpNet {
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(a, b, 0, 0), length))
}

const fn v6(start: u16, length: u8) -> IpNet {
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::new(start, 0, 0, 0, 0, 0, 0, 0), length))
}

/// The networks that are in use, and are not the Internet.
pub(crate) const PRIVATE: [IpNet; 10] = [
    v4(0, 0, 8),
    v4(10, 0, 8),
    v4(100, 64, 10),
    v4(127, 0, 8),
    v4(169, 254, 16),
    v4(172, 16, 12),
    v4(192, 168, 16),
    v4(224, 0, 3),
    v6(0, 96),
    v6(0xfc00, 6),
];

impl Client {
    pub(crate) fn may_reach(self, address: IpAddr) -> bool {
        match self {
            Self::ThisMachine => true,
            Self::Lan => !is_on_this_machine_or_link(address),
            Self::Referred => is_public(address),
            Self::Intercepted => !PRIVATE.iter().any(|it| it.contains(&address.to_canonical())),
        }
    }

    /// Whether `uplink.allow` is its only way to a private address.
    pub(crate) fn is_confined(self) -> bool {
        matches!(self, Self::Referred | Self::Intercepted)
    }

    /// Judges a host without a DNS look-up. Where another name has led, a stored copy says itself.
    pub(crate) fn may_name(self, host: &str) -> bool {
        if self == Self::ThisMachine {
            return true;
        }
        let host = host.trim_matches(['[', ']', '.']);
        let address =
            if hosts::is_loopback(host) { Ok(Ipv4Addr::LOCALHOST.into()) } else { host.parse() };
        address.map_or(true, |address| self.may_reach(address))
    }
}

fn is_on_this_machine_or_link(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => v4.is_loopback() || v4.is_link_local() || v4.octets()[0] == 0,
        IpAddr::V6(v6) => v6.is_loopback() || v6.is_unicast_link_local() || v6.is_unspecified(),
    }
}

/// Whether it is a web server that anyone on the Internet could reach too.
pub(crate) fn is_public_web(address: SocketAddr) -> bool {
    matches!(address.port(), 80 | 443) && is_public(address.ip())
}

fn is_public(address: IpAddr) -> bool {
    match address.to_canonical() {
        IpAddr::V4(v4) => is_public_v4(v4),
        IpAddr::V6(v6) => is_public_v6(v6),
    }
}

/// This follows IANA's registries of special-purpose addresses (RFC 6890).
fn is_public_v4(address: Ipv4Addr) -> bool {
    let reserved = matches!(
        address.octets(),
        [0 | 224..=255, ..] | [100, 64..128, ..] | [192, 0, 0, _] | [198, 18 | 19, ..]
    );
    !(reserved
        || address.is_private()
        || address.is_loopback()
        || address.is_link_local()
        || address.is_documentation())
}

fn is_public_v6(address: Ipv6Addr) -> bool {
    match address.segments() {
        // NAT64 leads to the IPv4 address in the last 32 bits.
        [0x64, 0xff9b, 0, 0, 0, 0, ..] => is_public_v4((address.to_bits() as u32).into()),
        [0x2001, 0..0x200 | 0xdb8, ..] | [0x2002, ..] | [0x3fff, 0..0x1000, ..] => false,
        [first, ..] => (0x2000..0x4000).contains(&first),
    }
}

/// Where clients on this machine reach a port that listens at `address`.
pub(crate) fn on_this_machine(address: SocketAddr) -> SocketAddr {
    if address.ip().is_unspecified() {
        (Ipv4Addr::LOCALHOST, address.port()).into()
    } else {
        address
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lan_client_cannot_name_this_machine_or_its_links() {
        for host in [
            "127.0.0.9",
            "0.0.0.0",
            "[::1]",
            "[::ffff:127.0.0.1]",
            "169.254.7.7",
            "[fe80::1]",
            "a.localhost.",
        ] {
            assert!(!Client::Lan.may_name(host) && Client::ThisMachine.may_name(host), "{host}");
        }
        assert!(Client::Lan.may_name("192.168.1.1") && Client::Lan.may_name("notlocalhost"));
    }

    #[test]
    fn only_the_public_web_is_public() {
        let is_public = |address: &str| is_public_web(address.parse().unwrap());
        assert!(
            ["11.1.1.1:443", "[2a00::1]:80", "[64:ff9b::b01:101]:80"].into_iter().all(is_public)
        );
        for address in [
            "11.1.1.1:25",
            "10.0.0.1:80",
            "100.64.0.1:80",
            "[fd00::1]:80",
            "[::ffff:a00:1]:80",
            "[64:ff9b::a00:1]:80",
            "[2002:a00:1::]:80",
        ] {
            assert!(!is_public(address), "{address}");
        }
    }
}
