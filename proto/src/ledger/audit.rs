//! Members whose receipts stand out. Each test compares a member with the median one, so it needs
//! an honest majority, and what it finds is a reason to ask and no proof.

use std::collections::{BTreeMap, BTreeSet};

use serde::Serialize;

use super::{Book, Report, Totals, WINDOW};
use crate::NodeId;
use crate::wire::Terms;

/// Among fewer members there is no telling what is usual.
pub const LEAST_MEMBERS: usize = 5;
/// A smaller volume may be chance, whatever its ratios.
const LEAST_BYTES: u64 = 2 * WINDOW;
/// A node that keeps too few duplicates has at most this share of the usual local hits.
const FEW_LOCAL_HITS: f64 = 0.5;
/// Earnings vary about twofold by chance, so alone they must be this many times the usual.
const UNEXPLAINED_EARNINGS: f64 = 4.0;
/// A free rider gives, for what it takes, less than this share of the usual.
const FREE_RIDING: f64 = 0.1;
/// A flow is heavy if it is this many times those around it.
const HEAVY_FLOW: f64 = 8.0;

#[derive(Clone, Debug, PartialEq)]
pub struct Suspicion {
    pub members: Vec<NodeId>,
    pub evidence: Evidence,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
#[serde(tag = "kind", rename_all = "snake_case")]
pub enum Evidence {
    /// `times_usual` is for each byte of its cache, where that is known.
    Selfish {
        provided_bytes: u64,
        times_usual: f64,
        local_hits: Option<f64>,
        usual_local_hits: Option<f64>,
    },
    FreeRider {
        received_bytes: u64,
        given_bytes: u64,
        usual_ratio: f64,
    },
    DoesNotSign {
        given_bytes: u64,
        signed_bytes: u64,
        providers: usize,
    },
    Ring {
        bytes: u64,
        sponsored: u64,
        usual_flow_bytes: u64,
    },
    OtherTerms {
        period: String,
        bytes: u64,
        theirs: Terms,
        usual: Terms,
    },
}

fn median(values: impl IntoIterator<Item = f64>) -> Option<f64> {
    let mut values = Vec::from_iter(values);
    values.sort_by(f64::total_cmp);
    values.get(values.len().saturating_sub(1) / 2).copied()
}

fn sum(values: impl IntoIterator<Item = u64>) -> u64 {
    values.into_iter().fold(0, u64::saturating_add)
}

fn of(member: NodeId, evidence: Evidence) -> Suspicion {
    Suspicion { members: vec![member], evidence }
}

pub fn audit(book: &Book, reports: &BTreeMap<NodeId, Report>) -> Vec<Suspicion> {
    let parties: BTreeSet<_> =
        book.receipts().flat_map(|it| it.account.payees().chain([it.account.reader])).collect();
    let totals: BTreeMap<_, _> =
        parties.into_iter().map(|member| (member, book.totals(member))).collect();
    let mut found = [not_signing(reports), other_terms(book)].concat();
    // One node's ledger shows only that node's dealings, in which it always stands out.
    if reports.len() > 1 {
        found.extend(rings(book));
    }
    if reports.len() >= LEAST_MEMBERS {
        found.extend(selfish(&totals, reports).into_iter().chain(free_riders(&totals)).flatten());
    }
    found
}

/// The selfish node of Taghizadeh et al. (§7) runs Split Cache with a smaller λ. It earns by unique
/// objects in the room that was meant for duplicates, and takes the popular ones from the others.
/// That shift shows long before its earnings do. A member with unusual tastes has few local hits
/// too, but goes to the origin instead.
fn selfish(
    totals: &BTreeMap<NodeId, Totals>,
    reports: &BTreeMap<NodeId, Report>,
) -> Option<Vec<Suspicion>> {
    let usual_size = median(reports.values().map(|report| report.cache_size as f64))?;
    let size = |member: &NodeId| {
        reports.get(member).map_or(usual_size, |report| report.cache_size as f64).max(1.0)
    };
    let earnings = |member: &NodeId| totals[member].provided_bytes as f64 / size(member);
    let active =
        |member: &NodeId| reports.get(member).filter(|report| report.served >= LEAST_BYTES);
    let local_hits =
        |member: &NodeId| active(member).map(|it| it.served_locally as f64 / it.served as f64);
    let peer_hits =
        |member: &NodeId| active(member).map(|it| it.served_by_peers as f64 / it.served as f64);
    let usual = median(totals.keys().map(earnings)).filter(|&usual| usual > 0.0)?;
    let usual_local_hits = median(totals.keys().filter_map(local_hits));
    let usual_peer_hits = median(totals.keys().filter_map(peer_hits));

    // Where room is pooled, keeping for others is a quiet member's job, and few local hits are usual.
    let usual_use = median(reports.values().map(|report| report.served as f64))?;
    let pooled = 2 * reports.values().filter(|report| report.pools_room).count() > reports.len();
    let excused = |member: &NodeId| {
        pooled && reports.get(member).is_some_and(|report| (report.served as f64) < usual_use)
    };

    let suspect = |(member, &Totals { provided_bytes, .. }): (&NodeId, &Totals)| {
        let (times_usual, local_hits) = (earnings(member) / usual, local_hits(member));
        let hits = local_hits.zip(usual_local_hits);
        let lacks_duplicates = size(member) >= usual_size / 2.0
            && hits.is_some_and(|(its, usual)| its < usual * FEW_LOCAL_HITS)
            && peer_hits(member) > usual_peer_hits
            && (!pooled || times_usual > 1.0);
        let evidence =
            Evidence::Selfish { provided_bytes, times_usual, local_hits, usual_local_hits };
        (provided_bytes >= LEAST_BYTES && (lacks_duplicates || times_usual >= UNEXPLAINED_EARNINGS))
            .then(|| of(*member, evidence))
    };
    Some(totals.iter().filter(|(member, _)| !excused(member)).filter_map(suspect).collect())
}

fn free_riders(totals: &BTreeMap<NodeId, Totals>) -> Option<Vec<Suspicion>> {
    let given = |totals: &Totals| totals.provided_bytes.saturating_add(totals.relayed_bytes);
    let ratio = |totals: &Totals| given(totals) as f64 / totals.received_bytes as f64;
    let takers = || totals.iter().filter(|(_, totals)| totals.received_bytes >= LEAST_BYTES);
    let usual_ratio = median(takers().map(|(_, totals)| ratio(totals)))?;
    let riders = takers().filter(|(_, totals)| ratio(totals) < usual_ratio.min(1.0) * FREE_RIDING);
    let suspect = |(&member, totals): (&NodeId, &Totals)| {
        let (received_bytes, given_bytes) = (totals.received_bytes, given(totals));
        of(member, Evidence::FreeRider { received_bytes, given_bytes, usual_ratio })
    };
    Some(riders.map(suspect).collect())
}

/// Finds readers that sign for too little. Only the providers' reports show this.
fn not_signing(reports: &BTreeMap<NodeId, Report>) -> Vec<Suspicion> {
    let mut readers: BTreeMap<NodeId, Vec<_>> = BTreeMap::new();
    for (&reader, &tally) in reports.values().flat_map(|report| &report.readers) {
        if tally.given > WINDOW && tally.signed_for < tally.given / 2 {
            readers.entry(reader).or_default().push(tally);
        }
    }
    let suspect = |(reader, tallies): (NodeId, Vec<super::Unsigned>)| {
        let given_bytes = sum(tallies.iter().map(|it| it.given));
        let signed_bytes = sum(tallies.iter().map(|it| it.signed_for));
        of(reader, Evidence::DoesNotSign { given_bytes, signed_bytes, providers: tallies.len() })
    };
    readers.into_iter().map(suspect).collect()
}

/// Finds readers whose prices differ from the majority's, since a reader writes its own receipts.
fn other_terms(book: &Book) -> Vec<Suspicion> {
    let mut periods: BTreeMap<&str, BTreeMap<&Terms, BTreeMap<NodeId, u64>>> = BTreeMap::new();
    for receipt in book.receipts() {
        let account = &receipt.account;
        let by_terms = periods.entry(&account.period).or_default();
        let bytes = by_terms.entry(&account.terms).or_default().entry(account.reader).or_default();
        *bytes = bytes.saturating_add(receipt.bytes);
    }
    let mut found = Vec::new();
    for (period, by_terms) in periods {
        let Some((&usual, most)) = by_terms.iter().max_by_key(|(_, readers)| readers.len()) else {
            continue;
        };
        for (&theirs, readers) in by_terms.iter().filter(|(_, readers)| readers.len() < most.len())
        {
            let evidence = |bytes| Evidence::OtherTerms {
                period: period.into(),
                bytes,
                theirs: theirs.clone(),
                usual: usual.clone(),
            };
            found.extend(readers.iter().map(|(&reader, &bytes)| of(reader, evidence(bytes))));
        }
    }
    found
}

/// In any mesh all read from all. A ring is a cycle of flows that a sponsor pays for, each far
/// heavier than is usual in the mesh and for its two ends.
fn rings(book: &Book) -> Vec<Suspicion> {
    let mut flows: BTreeMap<(NodeId, NodeId), (u64, u64)> = BTreeMap::new();
    for receipt in book.receipts().filter(|receipt| receipt.account.terms.sponsor.is_some()) {
        let (bytes, rebate) =
            flows.entry((receipt.account.provider, receipt.account.reader)).or_default();
        *bytes = bytes.saturating_add(receipt.bytes);
        *rebate = rebate.saturating_add(receipt.account.terms.rebate(receipt.bytes));
    }
    let usual = median(flows.values().map(|&(bytes, _)| bytes as f64)).unwrap_or_default();
    let is_heavy = |(from, to): (NodeId, NodeId), bytes: u64| {
        let beside = |same: &dyn Fn(&(NodeId, NodeId)) -> bool| {
            let others = flows.iter().filter(|(pair, _)| same(pair) && **pair != (from, to));
            median(others.map(|(_, flow)| flow.0 as f64))
        };
        let exceeds = |usual: Option<f64>| bytes as f64 >= HEAVY_FLOW * usual.unwrap_or(0.0);
        bytes >= LEAST_BYTES
            && exceeds(Some(usual))
            && exceeds(beside(&|pair| pair.0 == from))
            && exceeds(beside(&|pair| pair.1 == to))
    };
    let heavy: BTreeMap<_, _> =
        flows.iter().filter(|&(&pair, flow)| is_heavy(pair, flow.0)).collect();
    let downstream = |start: NodeId| {
        let (mut reached, mut open) = (BTreeSet::new(), vec![start]);
        while let Some(member) = open.pop() {
            let onward = heavy.keys().filter(|(from, to)| *from == member && reached.insert(*to));
            open.extend(onward.map(|(_, to)| *to));
        }
        reached
    };
    let reach: BTreeMap<_, _> = heavy.keys().map(|&&(from, _)| (from, downstream(from))).collect();
    let ring_of = |(member, reached): (&NodeId, &BTreeSet<NodeId>)| {
        let leads_back = |other: &NodeId| reach.get(other).is_some_and(|it| it.contains(member));
        Vec::from_iter(reached.iter().copied().filter(leads_back))
    };
    let rings: BTreeSet<_> = reach.iter().map(ring_of).filter(|ring| !ring.is_empty()).collect();
    let suspect = |members: Vec<NodeId>| {
        let is_inside =
            |(from, to): &(NodeId, NodeId)| members.contains(from) && members.contains(to);
        let within = || heavy.iter().filter(|(pair, _)| is_inside(pair)).map(|(_, flow)| **flow);
        let evidence = Evidence::Ring {
            bytes: sum(within().map(|flow| flow.0)),
            sponsored: sum(within().map(|flow| flow.1)),
            usual_flow_bytes: usual as u64,
        };
        Suspicion { members, evidence }
    };
    rings.into_iter().map(suspect).collect()
}
