//! Ordered lists, and the denials that they come to.

use std::net::IpAddr;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::firewall::*;

const HOSTS: [&str; 2] = ["10.9.9.9", "fd00::9"];

/// A rule's meaning, kept apart from its text so that the parser is tested too.
#[derive(Clone, Debug)]
struct Meaning {
    denies: bool,
    source: Option<(IpAddr, u32)>,
    protocol: Option<u8>,
    ports: [Vec<(u16, u16)>; 2],
}

#[derive(Clone, Copy, Debug)]
struct Packet {
    source: IpAddr,
    protocol: u8,
    ports: [u16; 2],
}

/// With the first bit of either family at the top.
fn aligned(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(it) => u128::from(it.to_bits()) << 96,
        IpAddr::V6(it) => it.to_bits(),
    }
}

impl Meaning {
    fn text(&self) -> String {
        let list = |spans: &[(u16, u16)]| {
            Vec::from_iter(spans.iter().map(|(low, high)| format!("{low}-{high}"))).join(",")
        };
        let ports = ["port", "from-port"].iter().zip(&self.ports).filter(|it| !it.1.is_empty());
        let mut words = vec![if self.denies { "deny" } else { "accept" }.to_owned()];
        words.extend(self.source.map(|(network, length)| format!("from {network}/{length}")));
        words.extend(self.protocol.map(|number| number.to_string()));
        words.extend(ports.map(|(word, spans)| format!("{word} {}", list(spans))));
        words.join(" ")
    }

    fn matches(&self, packet: Packet) -> bool {
        let is_from = |(network, length): (IpAddr, u32)| {
            network.is_ipv4() == packet.source.is_ipv4()
                && (aligned(network) ^ aligned(packet.source)).leading_zeros() >= length
        };
        let has_port = |(spans, port): (&Vec<(u16, u16)>, u16)| {
            spans.is_empty()
                || ([6, 17].contains(&packet.protocol)
                    && spans.iter().any(|it| (it.0..=it.1).contains(&port)))
        };
        self.source.is_none_or(is_from)
            && self.protocol.is_none_or(|it| it == packet.protocol)
            && self.ports.iter().zip(packet.ports).all(has_port)
    }
}

/// Few values, the extremes among them, so that rules cross and packets fall on their edges.
fn address() -> impl Strategy<Value = IpAddr> {
    (any::<bool>(), any::<bool>(), 0..8u32).prop_map(|(is_v4, is_high, low)| match is_v4 {
        true => IpAddr::V4((if is_high { !low } else { low }).into()),
        false => IpAddr::V6((if is_high { !u128::from(low) } else { low.into() }).into()),
    })
}

fn port() -> impl Strategy<Value = u16> {
    prop_oneof![0..5u16, 65533..=65535u16]
}

fn meaning() -> impl Strategy<Value = Meaning> {
    let source = (address(), prop_oneof![0..4u32, 127..=128u32])
        .prop_map(|(it, open)| (it, if it.is_ipv4() { 32u32 } else { 128 }.saturating_sub(open)));
    let spans =
        || prop::collection::vec((port(), port()).prop_map(|(a, b)| (a.min(b), a.max(b))), 0..3);
    let protocol = prop::option::of(prop::sample::select(vec![0, 1, 6, 7, 17, 255]));
    (any::<bool>(), prop::option::of(source), protocol, [spans(), spans()]).prop_map(
        |(denies, source, protocol, ports)| {
            let ports =
                if matches!(protocol, None | Some(6 | 17)) { ports } else { Default::default() };
            Meaning { denies, source, protocol, ports }
        },
    )
}

fn packet() -> impl Strategy<Value = Packet> {
    (address(), prop::sample::select(vec![0, 1, 5, 6, 6, 7, 17, 17, 255]), [port(), port()])
        .prop_map(|(source, protocol, ports)| Packet { source, protocol, ports })
}

fn catches(denial: &Denial, packet: Packet) -> bool {
    let ([first, last], [_, numbers @ ..]) = (denial.sources(), denial.pattern.0);
    let values = [packet.protocol.into(), packet.ports[0], packet.ports[1]];
    (first..=last).contains(&packet.source)
        && numbers.iter().zip(values).all(|(span, value)| (span.0..=span.1).contains(&value.into()))
}

fn compiled(rules: &[impl AsRef<str>]) -> Result<Vec<Denial>, TooIntricate> {
    let rules = Vec::from_iter(rules.iter().map(|rule| rule.as_ref().parse().unwrap()));
    denials(&rules, &HOSTS.map(|host| host.parse().unwrap()))
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(400) })]

    #[test]
    fn exactly_one_denial_catches_what_the_list_denies_and_none_what_it_accepts(
        list in prop::collection::vec(meaning(), 0..12),
        packets in prop::collection::vec(packet(), 200),
    ) {
        let denials = compiled(&Vec::from_iter(list.iter().map(Meaning::text))).unwrap();
        prop_assert!(denials.iter().all(Denial::is_sound));
        for packet in packets {
            let is_denied = list.iter().find(|rule| rule.matches(packet)).is_some_and(|rule| rule.denies);
            let catchers = denials.iter().filter(|denial| catches(denial, packet)).count();
            prop_assert_eq!(catchers, usize::from(is_denied), "{:?}", packet);
        }
    }
}

#[test]
fn denials_are_few_and_read_like_rules() {
    let list =
        ["Accept from 10.0.0.0/8 TCP port 22", "deny tcp port 22, 23", "deny from fd00::/8 47"];
    let shown = Vec::from_iter(compiled(&list).unwrap().iter().map(Denial::to_string));
    let expected = [
        "from 0.0.0.0-9.255.255.255 tcp port 22-23",
        "from 10.0.0.0/8 tcp port 23",
        "from 11.0.0.0-255.255.255.255 tcp port 22-23",
    ];
    assert_eq!(shown[..3], expected);
    assert!(shown.len() == 7 && shown.contains(&"from fd00::/8 protocol 47".into()), "{shown:?}");
}

#[test]
fn a_bad_rule_is_told_why() {
    for (text, error) in [
        ("drop tcp", BadRule::Verdict),
        ("deny from 10.0.0.0/33", BadRule::Source),
        ("deny from", BadRule::Source),
        ("deny port 9-1", BadRule::Ports),
        ("deny port 65536", BadRule::Ports),
        ("deny icmp port 1", BadRule::Portless),
        ("deny tcp udp", BadRule::Twice("udp".into())),
        ("deny tcp; flush ruleset", BadRule::Word("tcp;".into())),
    ] {
        assert_eq!(text.parse::<Rule>(), Err(error));
    }
}

#[test]
fn a_long_list_compiles_and_a_tangled_one_is_refused() {
    let blocked =
        Vec::from_iter((0..5000).map(|it| format!("deny from 10.{}.{}.1", it / 256, it % 256)));
    assert_eq!(compiled(&blocked).unwrap().len(), 5000);
    let crossing = |it| {
        ["from 10.0.N.1", "port N0", "from-port N0"]
            .map(|rule| format!("deny {}", rule.replace('N', &format!("{it}"))))
    };
    assert_eq!(compiled(&Vec::from_iter((1..200).flat_map(crossing))), Err(TooIntricate));
}
