//! The figures of `coopctl status`, `peers` and `ledger`, for Prometheus. They name no URL.

use std::fmt;

use coopcache_control::messages::{LanStatus, Peer, Status};
use coopcache_proto::ledger::Totals;
use prometheus_client::collector::Collector;
use prometheus_client::encoding::{
    DescriptorEncoder, EncodeMetric, MetricEncoder, NoLabelSet, text,
};
use prometheus_client::metrics::MetricType::{self, Counter, Gauge};
use prometheus_client::metrics::gauge::ConstGauge;
use prometheus_client::registry::Registry;

use crate::admin::{Caller, Reports, report};

pub(super) fn render(reports: &Reports) -> String {
    let figures = Figures {
        status: report::status(reports, Caller::Owner),
        peers: report::peers(reports),
        totals: reports.ledger.totals(),
    };
    let (mut registry, mut page) = (Registry::with_prefix("coopcache"), String::new());
    registry.register_collector(Box::new(figures));
    // Writing to a string does not fail.
    let _ = text::encode(&mut page, &registry);
    page
}

#[derive(Debug)]
struct Figures {
    status: Status,
    peers: Vec<Peer>,
    totals: Totals,
}

struct Page<'a>(DescriptorEncoder<'a>);

impl Page<'_> {
    fn single(&mut self, kind: MetricType, name: &str, help: &str, value: u64) -> fmt::Result {
        write(kind, self.0.encode_descriptor(name, help, None, kind)?, value)
    }

    /// The values of `label` are the daemon's own words, which need no escaping.
    fn family<'a>(
        &mut self,
        kind: MetricType,
        name: &str,
        help: &str,
        label: &str,
        values: impl IntoIterator<Item = (&'a str, u64)>,
    ) -> fmt::Result {
        let mut all = self.0.encode_descriptor(name, help, None, kind)?;
        values.into_iter().try_for_each(|(which, value)| {
            write(kind, all.encode_family(&[(label, which)])?, value)
        })
    }
}

fn write(kind: MetricType, mut line: MetricEncoder, value: u64) -> fmt::Result {
    match kind {
        Counter => line.encode_counter::<NoLabelSet, _, u64>(&value, None),
        _ => line.encode_gauge(&value),
    }
}

impl Collector for Figures {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let Self { status, peers, totals } = self;
        let Status { uplink, cache, segments, served, traffic, mesh, datagrams, .. } = status;
        let page = &mut Page(encoder);
        let sources = [("local", served.local), ("peer", served.peer), ("origin", served.origin)];
        page.family(Counter, "served_bytes", "Bytes given to clients.", "source", sources)?;
        let kinds = [
            ("from_origin", traffic.from_origin),
            ("from_peers", traffic.from_peers),
            ("to_peers", traffic.to_peers),
            ("relayed", traffic.relayed),
            ("shared_uplink", traffic.shared_uplink),
            ("tunnelled", traffic.tunnelled),
            ("moved_in", traffic.moved_in),
            ("moved_out", traffic.moved_out),
            ("multicast", traffic.multicast),
            ("prefetched", traffic.prefetched),
            ("replicated", traffic.replicated),
        ];
        let help = "Bytes that crossed this node's links.";
        page.family(Counter, "traffic_bytes", help, "kind", kinds)?;
        let kinds = [
            ("saved_by_deltas", status.upgrades.saved_by_deltas),
            ("fetched_ahead", status.upgrades.fetched_ahead),
            ("used", status.upgrades.used),
        ];
        page.family(Counter, "upgrade_bytes", "Bytes of new versions of packages.", "kind", kinds)?;
        let LanStatus { saved, fetched, passed, .. } = status.lan;
        let kinds = [("saved", saved), ("fetched", fetched), ("passed", passed)];
        page.family(
            Counter,
            "lan_bytes",
            "Bytes of the LAN's intercepted traffic.",
            "kind",
            kinds,
        )?;
        let both = [("duplicate", segments.duplicate), ("unique", segments.unique)];
        let objects = both.map(|(name, it)| (name, it.objects));
        page.family(Gauge, "segment_objects", "Objects held.", "segment", objects)?;
        let bytes = both.map(|(name, it)| (name, it.bytes));
        page.family(Gauge, "segment_bytes", "Bytes of bodies held.", "segment", bytes)?;
        let dropped = datagrams.dropped.iter().map(|(cause, count)| (cause.as_str(), *count));
        page.family(Counter, "datagrams_dropped", "Datagrams not believed.", "cause", dropped)?;
        let bypassed = status.bypassed.iter().map(|(cause, count)| (cause.as_str(), *count));
        page.family(
            Counter,
            "bypassed",
            "Downloads that escaped the cache or the mesh.",
            "cause",
            bypassed,
        )?;
        let both = [("memory", status.budgets.memory), ("descriptors", status.budgets.descriptors)];
        page.family(
            Gauge,
            "budget_size",
            "Bytes of memory, and descriptors.",
            "budget",
            both.map(|(name, it)| (name, it.size)),
        )?;
        page.family(
            Gauge,
            "budget_used",
            "What is drawn on each.",
            "budget",
            both.map(|(name, it)| (name, it.used)),
        )?;
        page.family(
            Counter,
            "requests_refused",
            "For want of a budget.",
            "budget",
            both.map(|(name, it)| (name, it.refused)),
        )?;
        let paused = cache.trouble.is_some().into();
        let declined = status.declined.values().sum();
        for (kind, name, help, value) in [
            (Gauge, "cache_size_bytes", "What the cache may take.", cache.size),
            (Gauge, "cache_used_bytes", "What the cache takes.", cache.used),
            (Gauge, "cache_paused", "1 while the disk takes no objects.", paused),
            (Gauge, "uplink_down", "1 while nothing crosses the uplink.", uplink.down.into()),
            (Gauge, "members", "Members within reach, this node included.", mesh.members),
            (Gauge, "neighbours", "Members one hop away.", mesh.neighbours),
            (Gauge, "uptime_seconds", "Time since the start.", status.node.uptime_seconds),
            (Counter, "datagrams_sent", "Datagrams sent.", datagrams.sent),
            (Counter, "datagrams_received", "Datagrams believed.", datagrams.received),
            (Counter, "copies_declined", "Members' copies not taken.", declined),
            (Counter, "rebates_earned", "In the units of ledger.price.", totals.earned),
            (Counter, "rebates_owed", "In the units of ledger.price.", totals.owed),
        ] {
            page.single(kind, name, help, value)?;
        }
        let help = "Expected transmissions to a neighbour.";
        let mut links = page.0.encode_descriptor("link_etx", help, None, Gauge)?;
        for peer in peers.iter().filter(|peer| peer.other_wire_version.is_none()) {
            ConstGauge::new(f64::from(peer.etx))
                .encode(links.encode_family(&[("member", peer.id.as_str())])?)?;
        }
        Ok(())
    }
}
