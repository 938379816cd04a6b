//! Rules as people write them, and the sets of packets that they are about.

use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::str::FromStr;

use crate::wire::{Interval, Pattern};

const TCP: u8 = 6;
const UDP: u8 = 17;
const PROTOCOLS: [(&str, u8); 4] = [("icmp", 1), ("tcp", TCP), ("udp", UDP), ("icmpv6", 58)];

const ANY_PROTOCOL: Interval = (0, u8::MAX as u128);
const ANY_PORT: Interval = (0, u16::MAX as u128);

/// Packets that are unwanted at one address.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Denial {
    pub to: IpAddr,
    pub pattern: Pattern,
}

/// One line of an ordered list, such as `deny from 10.0.0.0/8 tcp port 22,8000-8080`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub(super) denies: bool,
    source: Option<(IpAddr, u8)>,
    protocol: Option<u8>,
    ports: Option<Vec<Interval>>,
    source_ports: Option<Vec<Interval>>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadRule {
    #[error("a rule begins with `accept` or `deny`")]
    Verdict,
    #[error("`from` takes `any`, an address, or a network such as 10.0.0.0/8")]
    Source,
    #[error("ports are written as 22, 8000-8080 or 80,443, from 0 to 65535")]
    Ports,
    #[error("only tcp and udp have ports")]
    Portless,
    #[error("`{0}` says again what the rule has said; write a second rule")]
    Twice(String),
    #[error(
        "`{0}` is none of `from`, `port`, `from-port`, `tcp`, `udp`, `icmp`, `icmpv6` and a protocol's number"
    )]
    Word(String),
}

fn bits_of(address: IpAddr) -> (u128, u8) {
    match address {
        IpAddr::V4(address) => (address.to_bits().into(), 32),
        IpAddr::V6(address) => (address.to_bits(), 128),
    }
}

fn ones(count: u8) -> u128 {
    u128::MAX.checked_shr(128 - u32::from(count)).unwrap_or(0)
}

impl Pattern {
    pub(super) fn everything(to: IpAddr) -> Self {
        Self([(0, ones(bits_of(to).1)), ANY_PROTOCOL, ANY_PORT, ANY_PORT])
    }

    pub(super) fn overlaps(&self, other: &Self) -> bool {
        self.0.iter().zip(other.0).all(|(ours, theirs)| ours.0 <= theirs.1 && theirs.0 <= ours.1)
    }
}

impl Denial {
    /// Whether a list of rules could have produced this denial.
    pub(crate) fn is_sound(&self) -> bool {
        let spans @ [_, protocol, ports @ ..] = self.pattern.0;
        let fits = |(span, all): (&Interval, Interval)| span.0 <= span.1 && span.1 <= all.1;
        spans.iter().zip(Pattern::everything(self.to).0).all(fits)
            && (ports == [ANY_PORT; 2] || [TCP, UDP].map(one).contains(&protocol))
    }

    /// The first and the last source address.
    pub fn sources(&self) -> [IpAddr; 2] {
        <[_; 2]>::from(self.pattern.0[0]).map(|bits| match self.to {
            IpAddr::V4(_) => Ipv4Addr::from_bits(bits as u32).into(),
            IpAddr::V6(_) => Ipv6Addr::from_bits(bits).into(),
        })
    }
}

fn one(number: u8) -> Interval {
    (number.into(), number.into())
}

/// Writes a denial much as a rule is written, without `deny`.
impl fmt::Display for Denial {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [source, protocol, ports, source_ports] = self.pattern.0;
        let [first, last] = self.sources();
        let host_bits = (source.1 - source.0).count_ones() as u8;
        let is_network = source.1 - source.0 == ones(host_bits) && source.0 & ones(host_bits) == 0;
        match bits_of(first).1 - host_bits {
            _ if first == last => write!(f, "from {first}")?,
            0 => write!(f, "from any")?,
            length if is_network => write!(f, "from {first}/{length}")?,
            _ => write!(f, "from {first}-{last}")?,
        }
        let named = PROTOCOLS.iter().find(|(_, number)| one(*number) == protocol);
        named.map_or(Ok(()), |(name, _)| write!(f, " {name}"))?;
        let numbers = [
            ("protocol", protocol, named.is_none() && protocol != ANY_PROTOCOL),
            ("port", ports, ports != ANY_PORT),
            ("from-port", source_ports, source_ports != ANY_PORT),
        ];
        numbers.into_iter().filter(|it| it.2).try_for_each(|(word, (low, high), _)| {
            match low == high {
                true => write!(f, " {word} {low}"),
                false => write!(f, " {word} {low}-{high}"),
            }
        })
    }
}

impl Rule {
    /// The patterns that the rule matches among the packets for this address.
    pub(super) fn patterns(&self, to: IpAddr) -> Vec<Pattern> {
        let source = match self.source {
            None => Pattern::everything(to).0[0],
            Some((network, _)) if network.is_ipv4() != to.is_ipv4() => return Vec::new(),
            Some((network, length)) => {
                let (bits, width) = bits_of(network);
                (bits & !ones(width - length), bits | ones(width - length))
            }
        };
        let protocols = match self.protocol {
            Some(number) => vec![one(number)],
            None if self.has_ports() => vec![one(TCP), one(UDP)],
            None => vec![ANY_PROTOCOL],
        };
        let mut patterns = Vec::new();
        for protocol in protocols {
            for &port in self.ports.as_deref().unwrap_or(&[ANY_PORT]) {
                let source_ports = self.source_ports.as_deref().unwrap_or(&[ANY_PORT]).iter();
                patterns.extend(source_ports.map(|&from| Pattern([source, protocol, port, from])));
            }
        }
        patterns
    }

    fn has_ports(&self) -> bool {
        self.ports.is_some() || self.source_ports.is_some()
    }
}

impl FromStr for Rule {
    type Err = BadRule;

    fn from_str(text: &str) -> Result<Self, BadRule> {
        let text = Vec::from_iter(text.split(',').map(str::trim)).join(",").to_lowercase();
        let mut words = text.split_whitespace();
        let denies = match words.next() {
            Some("deny") => true,
            Some("accept") => false,
            _ => return Err(BadRule::Verdict),
        };
        let (mut source, mut protocol, mut ports, mut source_ports) = (None, None, None, None);
        while let Some(word) = words.next() {
            let mut value = || words.next().unwrap_or_default();
            let was_said = match word {
                "from" => source.replace(network(value())?).is_some(),
                "port" => ports.replace(port_list(value())?).is_some(),
                "from-port" => source_ports.replace(port_list(value())?).is_some(),
                _ => {
                    let named = PROTOCOLS.iter().find(|(name, _)| *name == word).map(|it| it.1);
                    let number = named.or(word.parse().ok()).ok_or(BadRule::Word(word.into()))?;
                    protocol.replace(number).is_some()
                }
            };
            if was_said {
                return Err(BadRule::Twice(word.into()));
            }
        }
        let rule = Self { denies, source: source.flatten(), protocol, ports, source_ports };
        let is_portless = protocol.is_some_and(|number| ![TCP, UDP].contains(&number));
        if is_portless && rule.has_ports() { Err(BadRule::Portless) } else { Ok(rule) }
    }
}

fn network(text: &str) -> Result<Option<(IpAddr, u8)>, BadRule> {
    if text == "any" {
        return Ok(None);
    }
    let (address, length) = text.split_once('/').map_or((text, None), |it| (it.0, Some(it.1)));
    let address = address.parse().map_err(|_| BadRule::Source)?;
    let width = bits_of(address).1;
    let length = length.map_or(Some(width), |it| it.parse().ok().filter(|&it| it <= width));
    Ok(Some((address, length.ok_or(BadRule::Source)?)))
}

fn port_list(text: &str) -> Result<Vec<Interval>, BadRule> {
    let span = |text: &str| {
        let (low, high) = text.split_once('-').unwrap_or((text, text));
        let (low, high) = (low.parse::<u16>().ok()?, high.parse::<u16>().ok()?);
        (low <= high).then_some((low.into(), high.into()))
    };
    text.split(',').map(span).collect::<Option<_>>().ok_or(BadRule::Ports)
}
