//! What nft is told. It is made of addresses and numbers alone, so nobody's text can become syntax.
//!
//! Each kind of rule has a chain, and in it a set of ranges for each span of protocols. Each element's
//! comment is its place in the list that it came from.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::time::Duration;

use coopcache_proto::firewall::{DERIVED_PREFIX, Denial, Interval};

pub(super) const TABLE: &str = "inet coopcache";
pub(super) const OWN: &str = "own";
pub(super) const IMPORTED: &str = "imported";
/// The addresses that may have rules, and that packets were forwarded to of late.
pub(super) const FORWARDED: &str = "forwarded";

/// nft's words for a header and for its addresses.
type Family = (&'static str, &'static str);
const IPV4: Family = ("ip", "ipv4_addr");
const IPV6: Family = ("ip6", "ipv6_addr");

/// The script that deletes the table. It makes the table first, so that there is one to delete.
pub(super) fn table(mesh_port: u16, own: &[Denial], bound: &[IpAddr]) -> String {
    // The mesh's own datagrams and transfers, and what IP needs to carry them.
    let exempt = format!(
        "meta l4proto {{ tcp, udp }} th dport {mesh_port} accept
         tcp sport {mesh_port} tcp flags & (syn | ack) != syn accept
         icmpv6 type {{ packet-too-big, nd-neighbor-solicit, nd-neighbor-advert }} accept
         icmp type destination-unreachable icmp code frag-needed accept"
    );
    let (mut sets, mut forward) = (String::new(), String::new());
    for family @ (ip, address) in [IPV4, IPV6] {
        sets += &format!(
            "set {FORWARDED}_{ip} {{ type {address}; flags dynamic, timeout; timeout 10s; size 1024; }}\n"
        );
        let derived = (family == IPV6).then(|| format!("{DERIVED_PREFIX}/16"));
        let bound = bound.iter().filter(|it| family_of(**it) == family).map(|it| plain(*it));
        // The ranges of a set must not overlap.
        let owned =
            Vec::from_iter(bound.filter(|it| !it.starts_with("fdcc:")).chain(derived)).join(", ");
        if !owned.is_empty() {
            forward +=
                &format!("{ip} daddr {{ {owned} }} update @{FORWARDED}_{ip} {{ {ip} daddr }}\n");
        }
    }
    format!(
        "{}table {TABLE} {{
           {sets}
           chain {OWN} {{ }}
           chain {IMPORTED} {{ }}
           chain input {{ type filter hook input priority filter - 10;\n iifname lo accept\n {exempt}\n jump {OWN}\n }}
           chain forward {{ type filter hook forward priority filter - 10;\n {exempt}\n jump {IMPORTED}\n {forward} }}
         }}\n{}",
        super::nft::removal(TABLE),
        refill(OWN, &[], own, &[])
    )
}

/// Replaces the imported rules `before`. The kernel ends each of the new ones after its time.
pub(super) fn imports(before: &[Denial], denials: &[Denial], lifetimes: &[Duration]) -> String {
    refill(IMPORTED, before, denials, lifetimes)
}

/// The denials that share a set.
///
/// The protocol is no part of the set's key: for `meta l4proto` in a key of ranges, nft 1.0.6 makes
/// code that newer kernels refuse.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Group {
    family: Family,
    protocols: Interval,
}

impl Group {
    fn of(denial: &Denial) -> Self {
        let [_, protocols, ..] = denial.pattern.0;
        Self { family: family_of(denial.to), protocols }
    }

    fn set(&self, chain: &str) -> String {
        format!("{chain}_{}_{}_{}", self.family.0, self.protocols.0, self.protocols.1)
    }
}

fn refill(chain: &str, before: &[Denial], denials: &[Denial], lifetimes: &[Duration]) -> String {
    let [old, new] = [before, denials].map(|all| BTreeSet::from_iter(all.iter().map(Group::of)));
    let mut script = format!("flush chain {TABLE} {chain}\n");
    for group in &old {
        let verb = if new.contains(group) { "flush" } else { "delete" };
        script += &format!("{verb} set {TABLE} {}\n", group.set(chain));
    }
    for group in &new {
        let (set, (ip, address)) = (group.set(chain), group.family);
        let protocols = numbers(group.protocols);
        script += &format!(
            "add set {TABLE} {set} {{ type {address} . {address} . inet_service . inet_service; flags interval, timeout; counter; }}
             add rule {TABLE} {chain} meta l4proto {protocols} {ip} daddr . {ip} saddr . th dport . th sport @{set} drop\n"
        );
    }
    for (place, denial) in denials.iter().enumerate() {
        let [_, _, ports @ ..] = denial.pattern.0;
        let (set, to) = (Group::of(denial).set(chain), plain(denial.to));
        let (sources, ports) = (range(denial.sources().map(plain)), ports.map(numbers).join(" . "));
        // A timeout of 0 would be none.
        let timeout =
            lifetimes.get(place).map(|it| format!("timeout {}ms", it.as_millis().max(10)));
        script += &format!(
            "add element {TABLE} {set} {{ {to} . {sources} . {ports} {} comment \"{place}\" }}\n",
            timeout.unwrap_or_default()
        );
    }
    script
}

fn range([first, last]: [String; 2]) -> String {
    if first == last { first } else { format!("{first}-{last}") }
}

fn numbers((low, high): Interval) -> String {
    range([low, high].map(|it| it.to_string()))
}

fn family_of(address: IpAddr) -> Family {
    if address.is_ipv4() { IPV4 } else { IPV6 }
}

/// nft does not read every short form of an IPv6 address.
fn plain(address: IpAddr) -> String {
    match address {
        IpAddr::V4(address) => address.to_string(),
        IpAddr::V6(address) => address.segments().map(|it| format!("{it:x}")).join(":"),
    }
}
