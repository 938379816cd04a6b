//! How things stand, for `coopctl` and the daemon's own pages.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Instant, UNIX_EPOCH};

use coopcache_control::messages::{
    BudgetStatus, Budgets, CacheSummary, Datagrams, LanStatus, Listed, MeshStatus, Named,
    NodeStatus, Peer, Price, RegionStatus, ReplicationStatus, SearchStatus, Segments, Served,
    Status, Traffic, Trusted, UpgradeBytes, UplinkStatus, Usage,
};
use coopcache_control::text::word;
use coopcache_proto::fetch::Sharing;
use coopcache_proto::ledger::Report;
use coopcache_proto::{
    Address, Counters, Duty, Oddity, PolicyName, Position, Region, Segment, TrustMode,
};
use data_encoding::HEXLOWER;

use super::{Caller, mirrors};
use crate::background::Queue;
use crate::config::{Config, LiveConfig};
use crate::firewall::Redirect;
use crate::ledger::Ledger;
use crate::mesh::{MeshHandle, Snapshot};
use crate::metrics::{Counter, Stats};
use crate::mirror::Mirrors;
use crate::origin::Uplink;
use crate::share::Membership;
use crate::store::{IndexRecord, StateDb, Store};
use crate::sys::{DESCRIPTORS, MEMORY};
use crate::types::reach;

pub(crate) struct Reports {
    pub listen: SocketAddr,
    pub started: Instant,
    pub config: LiveConfig,
    pub stats: Arc<Stats>,
    pub mesh: Arc<MeshHandle>,
    pub store: Arc<Store>,
    pub state_db: Arc<StateDb>,
    pub uplink: Arc<Uplink>,
    pub ledger: Arc<Ledger>,
    pub membership: Arc<Membership>,
    pub mirrors: Arc<Mirrors>,
    pub queue: Arc<Queue>,
    pub redirect: Arc<Redirect>,
}

fn segments(reports: &Reports) -> Segments {
    let mut segments = Segments::default();
    for page in reports.store.pages() {
        let found = reports.mesh.segments(page.iter().map(|(key, _)| *key));
        for ((_, entry), found) in
            page.iter().zip(found).filter(|((_, entry), _)| !entry.vary_marker)
        {
            let usage = match found {
                Some((Segment::Duplicate, _)) => &mut segments.duplicate,
                Some((Segment::Unique, _)) => &mut segments.unique,
                None => continue,
            };
            (usage.objects, usage.bytes) = (usage.objects + 1, usage.bytes + entry.bytes);
        }
    }
    segments
}

pub(crate) fn trusted(reports: &Reports) -> Trusted {
    let (trust, roster, own) =
        (reports.mesh.trust(), reports.membership.roster(), reports.mesh.identity.id());
    let is_shown =
        |id: &&_| (**id != own || trust.delegates.contains(id)) && !trust.banned.contains(id);
    let named =
        |id| Named { id: format!("{id}"), name: roster.get(id).cloned().unwrap_or_default() };
    Trusted {
        all: trust.everyone || trust.mode == TrustMode::Members,
        nodes: trust.trusted.iter().filter(is_shown).map(named).collect(),
        is_admin: reports.membership.trust.is_admin(),
    }
}

/// The members whose copies have been declined, and would be again.
pub(super) fn untrusted(stats: &Stats, mesh: &MeshHandle) -> Vec<String> {
    let nodes = stats.untrusted.lock().clone();
    let is_still = |node: &&_| !mesh.trusts(node) && !mesh.is_banned(node);
    nodes.iter().filter(is_still).map(|node| mesh.word_for(node)).collect()
}

pub(crate) fn status(reports: &Reports, caller: Caller) -> Status {
    let Reports { mesh, store, stats, .. } = reports;
    let (node, interfaces) = (mesh.snapshot(), &mesh.interfaces);
    let (config, segments) = (reports.config.get(), segments(reports));
    let pins = store.pins().into_values().filter(|_| caller == Caller::Owner);
    let (pins, served) = (Vec::from_iter(BTreeSet::from_iter(pins)), stats.served());
    let [local, peer, origin] = std::array::from_fn(|at| {
        node.served_by_others[at].saturating_add(<[_; 3]>::from(served)[at])
    });
    let first_used =
        reports.state_db.dir.first_used().and_then(|it| it.duration_since(UNIX_EPOCH).ok());
    let (key, banned) = (mesh.mesh_key().map(|key| key.fingerprint()), mesh.trust().banned);
    let portal = reports.uplink.portal_host().map(|host| caller.shown(host));
    let queued = reports.queue.list().len() as u64;
    Status {
        version: env!("CARGO_PKG_VERSION").into(),
        node: NodeStatus {
            id: mesh.identity.id().to_string(),
            name: config.node_name(),
            listen: reports.listen.to_string(),
            proxy: format!("http://{}", reach::on_this_machine(reports.listen)),
            uptime_seconds: reports.started.elapsed().as_secs(),
            first_used: first_used.map(|time| time.as_secs()),
        },
        cache: CacheSummary {
            size: store.capacity(),
            used: store.used(),
            policy: word(config.cache.policy),
            lambda: node.lambda,
            pins,
            trouble: store.trouble(),
        },
        segments,
        served,
        price: config
            .ledger
            .currency
            .clone()
            .map(|currency| Price { per_gb: config.ledger.price as f64 / 1e6, currency }),
        upgrades: UpgradeBytes {
            saved_by_deltas: stats.get(Counter::SavedByDeltas),
            fetched_ahead: stats.get(Counter::UpgradesFetched),
            used: stats.get(Counter::UpgradesUsed),
        },
        lan: LanStatus {
            interfaces: config.lan.names(),
            intercepting: reports.redirect.is_working(),
            saved: stats.get(Counter::LanSaved),
            fetched: stats.get(Counter::LanFetched),
            passed: stats.get(Counter::LanPassed),
        },
        traffic: Traffic {
            from_origin: stats.get(Counter::FromOrigin),
            from_peers: stats.get(Counter::FromPeers),
            to_peers: stats.get(Counter::ToPeers),
            relayed: stats.get(Counter::Relayed),
            shared_uplink: stats.get(Counter::SharedUplink),
            tunnelled: stats.get(Counter::Tunnelled),
            moved_in: stats.get(Counter::MovedIn),
            moved_out: stats.get(Counter::MovedOut),
            multicast: stats.get(Counter::Multicast),
            prefetched: stats.get(Counter::Prefetched),
            replicated: stats.get(Counter::Replicated),
        },
        mesh: MeshStatus {
            key,
            interfaces: interfaces.names(),
            overhearing: interfaces.overhearing(),
            neighbours: node.neighbours.len() as u64,
            members: node.member_count.into(),
            known_copies: node.known_copies as u64,
            banned: banned.iter().map(ToString::to_string).collect(),
            served: Served { local, peer, origin },
            trusted: trusted(reports),
            untrusted: untrusted(stats, mesh),
        },
        datagrams: datagrams(node.counters),
        declined: stats.declined(),
        bypassed: stats
            .bypassed()
            .into_iter()
            .map(|(how, (times, _))| (how.name().into(), times))
            .collect(),
        mirrors: mirrors::list(&reports.mirrors, &reports.state_db, reports.listen, caller),
        queued,
        search: search(&config, &node),
        replication: replication(&config, &node),
        power: word(node.power),
        budgets: budgets(),
        uplink: mesh.line.with(|line, now| UplinkStatus {
            down: line.is_down(now) || portal.is_some(),
            bits_per_second: line.rate(now).map(|rate| (rate * 8.0) as u64),
            rtt_ms: line.measured_round_trip().map(|time| time.as_millis() as u64),
            portal,
        }),
    }
}

pub(super) fn budgets() -> Budgets {
    let [memory, descriptors] = [&MEMORY, &DESCRIPTORS].map(|it| BudgetStatus {
        size: it.size() as u64,
        used: it.used() as u64,
        refused: it.refused(),
    });
    Budgets { memory, descriptors }
}

fn search(config: &Config, node: &Snapshot) -> SearchStatus {
    let region = node.position.and_then(|position| node.regions.region_at(position));
    SearchStatus {
        scheme: config.search.scheme,
        complete: node.trusts_its_directory,
        entries: node.directory_size as u64,
        position: node.position.map(Position::degrees),
        region: region.map(|region| region.name.clone()),
    }
}

fn replication(config: &Config, node: &Snapshot) -> ReplicationStatus {
    let Snapshot { duty, replicas: (held, awaited), .. } = node;
    let role = match duty {
        Duty { manager: None, .. } => "none",
        Duty { is_manager: true, .. } => "manager",
        Duty { partitions: 1.., .. } => "delegate",
        _ => "member",
    };
    ReplicationStatus {
        scheme: config.replication.scheme,
        role: role.into(),
        manager: duty.manager.map(|tag| HEXLOWER.encode(&tag.0)),
        partitions: duty.partitions as u64,
        under_way: duty.is_under_way,
        replicas: Usage { objects: held.len() as u64, bytes: held.iter().map(|it| it.size).sum() },
        awaited: *awaited as u64,
    }
}

pub(crate) fn regions(reports: &Reports) -> Vec<RegionStatus> {
    let Snapshot { regions: table, position, .. } = reports.mesh.snapshot();
    let own = position.and_then(|position| table.region_at(position));
    let describe = |it: &Region| RegionStatus {
        name: it.name.clone(),
        south_west: it.south_west.degrees(),
        north_east: it.north_east.degrees(),
        here: own == Some(it),
    };
    table.regions.iter().map(describe).collect()
}

fn datagrams(counters: Counters) -> Datagrams {
    let Counters { sent, sent_bytes, received, overheard_answers, forwards_cancelled, .. } =
        counters;
    let dropped = [
        ("malformed", counters.malformed),
        ("oversized", counters.oversized),
        ("forged", counters.forged),
        ("replayed", counters.replayed),
        ("unverified", counters.unverified),
        ("banned", counters.banned),
        ("other_version", counters.other_version),
    ];
    let dropped = BTreeMap::from(dropped.map(|(cause, count)| (cause.to_owned(), count)));
    Datagrams { sent, sent_bytes, received, overheard_answers, forwards_cancelled, dropped }
}

pub(crate) fn peers(reports: &Reports) -> Vec<Peer> {
    let trust = reports.mesh.trust();
    let Snapshot { neighbours, strangers, .. } = reports.mesh.snapshot();
    let mut peers: Vec<_> = neighbours
        .into_iter()
        .map(|neighbour| Peer {
            id: neighbour.id.to_string(),
            name: neighbour.name,
            address: address_text(&neighbour.address),
            interface: reports.mesh.interfaces.name_of(neighbour.address.interface),
            hops: neighbour.cost.hops,
            etx: neighbour.cost.etx,
            ett_ms: neighbour.cost.ett_millis,
            ml: neighbour.cost.ml,
            rtt_ms: neighbour.round_trip.map(|time| time.as_secs_f32() * 1e3),
            multicast: neighbour.multicast,
            silent_seconds: neighbour.silent_for.as_secs(),
            trusted: trust.everyone || trust.trusted.contains(&neighbour.id),
            community: reports.mesh.is_in_community(&neighbour.id),
            shares_line: (reports.mesh.line.with(|line, now| line.sharing(now, &neighbour.id)))
                .map(|sharing| sharing == Sharing::Shared),
            other_wire_version: None,
        })
        .collect();
    peers.sort_by(|a, b| (&a.name, &a.id).cmp(&(&b.name, &b.id)));

    peers.extend(strangers.into_iter().filter_map(|stranger| {
        let Oddity::WireVersion(version) = stranger.oddity else { return None };
        Some(Peer {
            address: address_text(&stranger.address),
            interface: reports.mesh.interfaces.name_of(stranger.address.interface),
            silent_seconds: stranger.silent_for.as_secs(),
            other_wire_version: Some(version),
            ..Peer::default()
        })
    }));
    peers
}

fn address_text(address: &Address) -> String {
    SocketAddr::new(address.socket.ip(), address.socket.port()).to_string()
}

/// Lists the stored objects by URL. It reads the disk, and so blocks.
pub(crate) fn objects(reports: &Reports) -> Vec<Listed> {
    let pins = reports.store.pins();
    let describe = |record: IndexRecord| {
        let (segment, replica) = reports.mesh.segments([record.key].into_iter()).pop()??;
        Some(Listed {
            bytes: record.bytes,
            complete: record.complete,
            segment: if segment == Segment::Duplicate { "duplicate" } else { "unique" }.into(),
            pinned: pins.contains_key(&record.key.resource()),
            replica,
            shared: reports.store.may_share(&record.url, record.personal),
            fresh_seconds: record.fresh_for().as_secs(),
            url: record.url,
        })
    };
    let records = reports.store.sorted_records(|record| !record.vary_marker);
    let mut objects = Vec::from_iter(records.into_iter().filter_map(describe));
    objects.sort_by(|a, b| a.url.cmp(&b.url));
    objects
}

pub(super) fn ledger(reports: &Reports) -> String {
    let (config, mut names) = (reports.config.get(), reports.membership.roster());
    names.insert(reports.mesh.identity.id(), config.node_name());
    let Served { local: served_locally, peer, origin } = reports.stats.served();
    reports.ledger.export(Report {
        names,
        cache_size: reports.store.capacity(),
        pools_room: config.cache.policy == PolicyName::Benefit,
        served_locally,
        served_by_peers: peer,
        served: served_locally + peer + origin,
        readers: reports.ledger.credit.tallies(),
    })
}
