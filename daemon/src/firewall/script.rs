//! What nft is told. It is made of addresses and numbers alone, so nobody's text can become syntax.
//!
//! Each kind of rule is one set of ranges, which a packet is looked up in once. Each element's comment
//! is its place in the list that it came from.

use std::net::IpAddr;
use std::time::Duration;

use coopcache_proto::firewall::{DERIVED_PREFIX, Denial, Span};

pub(super) const TABLE: &str = "inet coopcache";
pub(super) const OWN: &str = "own";
pub(super) const IMPORTED: &str = "imported";
/// The addresses that may have rules, and that packets were forwarded to of late.
pub(super) const FORWARDED: &str = "forwarded";

/// A suffix for the sets' names, and nft's words for the header and its addresses.
const FAMILIES: [(u8, &str, &str); 2] = [(4, "ip", "ipv4_addr"), (6, "ip6", "ipv6_addr")];

/// It first makes the table, so that there is one to delete.
pub(super) fn removal() -> String {
    format!("table {TABLE}\ndelete table {TABLE}\n")
}

pub(super) fn table(mesh_port: u16, own: &[Denial], bound: &[IpAddr]) -> String {
    // The mesh's own datagrams and transfers, and what IP needs to carry them.
    let exempt = format!(
        "meta l4proto {{ tcp, udp }} th dport {mesh_port} accept
         tcp sport {mesh_port} tcp flags & (syn | ack) != syn accept
         icmpv6 type {{ packet-too-big, nd-neighbor-solicit, nd-neighbor-advert }} accept
         icmp type destination-unreachable icmp code frag-needed accept"
    );
    let (mut sets, mut input, mut forward) = (String::new(), String::new(), String::new());
    for (suffix, ip, address) in FAMILIES {
        let key = format!("type {address} . {address} . inet_proto . inet_service . inet_service");
        let packet = format!("{ip} daddr . {ip} saddr . meta l4proto . th dport . th sport");
        sets += &format!(
            "set {OWN}{suffix} {{ {key}; flags interval; counter; }}
             set {IMPORTED}{suffix} {{ {key}; flags interval, timeout; counter; }}
             set {FORWARDED}{suffix} {{ type {address}; flags dynamic, timeout; timeout 10s; size 1024; }}\n"
        );
        input += &format!("{packet} @{OWN}{suffix} drop\n");
        forward += &format!("{packet} @{IMPORTED}{suffix} drop\n");
        let derived = (suffix == 6).then(|| format!("{DERIVED_PREFIX}/16"));
        let bound = bound.iter().filter(|it| suffix_of(**it) == suffix).map(|it| plain(*it));
        // The ranges of a set must not overlap.
        let owned =
            Vec::from_iter(bound.filter(|it| !it.starts_with("fdcc:")).chain(derived)).join(", ");
        if !owned.is_empty() {
            forward +=
                &format!("{ip} daddr {{ {owned} }} update @{FORWARDED}{suffix} {{ {ip} daddr }}\n");
        }
    }
    let elements = String::from_iter(
        own.iter().zip(0..).map(|(denial, place)| element(OWN, denial, "", place)),
    );
    format!(
        "{}table {TABLE} {{
           {sets}
           chain input {{ type filter hook input priority filter - 10;\n iifname lo accept\n {exempt}\n {input} }}
           chain forward {{ type filter hook forward priority filter - 10;\n {exempt}\n {forward} }}
         }}\n{elements}",
        removal()
    )
}

/// Replaces the imported rules. The kernel ends each after its time.
pub(super) fn imports(rules: &[(Denial, Duration)]) -> String {
    let flushes = FAMILIES.map(|(suffix, ..)| format!("flush set {TABLE} {IMPORTED}{suffix}\n"));
    let add = |((denial, left), place): (&(Denial, Duration), usize)| {
        // A timeout of 0 would be none.
        element(IMPORTED, denial, &format!("timeout {}ms", left.as_millis().max(10)), place)
    };
    flushes.into_iter().chain(rules.iter().zip(0..).map(add)).collect()
}

fn element(set: &str, denial: &Denial, timeout: &str, place: usize) -> String {
    let range =
        |[first, last]: [String; 2]| if first == last { first } else { format!("{first}-{last}") };
    let [_, numbers @ ..] = denial.pattern.0;
    let numbers =
        numbers.map(|(low, high): Span| range([low, high].map(|it| it.to_string()))).join(" . ");
    let (suffix, to, sources) =
        (suffix_of(denial.to), plain(denial.to), range(denial.sources().map(plain)));
    format!(
        "add element {TABLE} {set}{suffix} {{ {to} . {sources} . {numbers} {timeout} comment \"{place}\" }}\n"
    )
}

fn suffix_of(address: IpAddr) -> u8 {
    if address.is_ipv4() { 4 } else { 6 }
}

/// nft does not read every short form of an IPv6 address.
fn plain(address: IpAddr) -> String {
    match address {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => address.segments().map(|it| format!("{it:x}")).join(":"),
    }
}
