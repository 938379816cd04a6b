//! `coopctl status`, `peers` and `ls`.

use std::collections::{BTreeMap, BTreeSet};

use coopcache_control::messages::{
    CacheStatus, Datagrams, Listed, MeshStatus, NodeStatus, Peer, Segments, Served, Status, Traffic,
};
use coopcache_proto::{Counters, Segment};

use crate::daemon::Daemon;
use crate::net;
use crate::stats::Bytes;
use crate::store::Record;

fn stored(daemon: &Daemon) -> Vec<(Record, Segment)> {
    let records = daemon.store.records().into_iter().filter(|record| !record.signpost);
    daemon.member.with(|node, _| {
        records
            .filter_map(|record| node.segment(&record.key).map(|segment| (record, segment)))
            .collect()
    })
}

pub(super) fn status(daemon: &Daemon) -> Status {
    let Daemon { config, member, store, stats, interfaces, .. } = daemon;
    let mut segments = Segments::default();
    for (record, segment) in stored(daemon) {
        let usage = if segment == Segment::Duplicate {
            &mut segments.duplicate
        } else {
            &mut segments.unique
        };
        (usage.objects, usage.bytes) = (usage.objects + 1, usage.bytes + record.bytes);
    }
    let pins = Vec::from_iter(store.pins().into_values().collect::<BTreeSet<_>>());
    let (key, banned) = (member.mesh_key().map(|key| key.fingerprint()), member.trust().banned);
    member.with(|node, now| Status {
        version: env!("CARGO_PKG_VERSION").into(),
        node: NodeStatus {
            id: member.identity.id().to_string(),
            name: config.node_name(),
            listen: daemon.listen.to_string(),
            proxy: format!("http://{}", daemon.local_address()),
            uptime_seconds: daemon.started.elapsed().as_secs(),
        },
        cache: CacheStatus {
            size: store.capacity(),
            used: node.used_bytes(),
            policy: format!("{:?}", config.cache.policy).to_lowercase(),
            lambda: node.lambda(),
            pins,
        },
        segments,
        served: Served {
            local: stats.get(Bytes::ServedLocal),
            peer: stats.get(Bytes::ServedPeer),
            origin: stats.get(Bytes::ServedOrigin),
        },
        traffic: Traffic {
            from_origin: stats.get(Bytes::FromOrigin),
            from_peers: stats.get(Bytes::FromPeers),
            to_peers: stats.get(Bytes::ToPeers),
            relayed: stats.get(Bytes::Relayed),
            shared_uplink: stats.get(Bytes::SharedUplink),
            tunnelled: stats.get(Bytes::Tunnelled),
            moved_in: stats.get(Bytes::MovedIn),
            moved_out: stats.get(Bytes::MovedOut),
        },
        mesh: MeshStatus {
            key,
            interfaces: interfaces.names(),
            overhearing: interfaces.overhearing(),
            neighbours: node.neighbours(now).len() as u64,
            members: node.member_count().into(),
            known_copies: node.known_copies() as u64,
            banned: banned.iter().map(ToString::to_string).collect(),
        },
        datagrams: datagrams(node.counters()),
        declined: stats.declined(),
        mirrors: super::mirrors::list(daemon),
    })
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

pub(super) fn peers(daemon: &Daemon) -> Vec<Peer> {
    let trusted = daemon.member.trust().trusted;
    let neighbours = daemon.member.with(|node, now| node.neighbours(now)).into_iter();
    let mut peers: Vec<_> = neighbours
        .map(|neighbour| {
            let address = net::socket_address(&neighbour.address);
            Peer {
                id: neighbour.id.to_string(),
                name: neighbour.name,
                address: std::net::SocketAddr::new(address.ip(), address.port()).to_string(),
                interface: daemon.interfaces.name_of(neighbour.address.interface),
                hops: neighbour.cost.hops,
                etx: neighbour.cost.etx,
                ett_ms: neighbour.cost.ett_millis,
                ml: neighbour.cost.ml,
                rtt_ms: neighbour.round_trip.map(|time| time.as_secs_f32() * 1e3),
                multicast: neighbour.multicast,
                silent_seconds: neighbour.silent_for.as_secs(),
                trusted: trusted.contains(&neighbour.id),
            }
        })
        .collect();
    peers.sort_by(|a, b| (&a.name, &a.id).cmp(&(&b.name, &b.id)));
    peers
}

pub(super) fn objects(daemon: &Daemon) -> Vec<Listed> {
    let pins = daemon.store.pins();
    let list = |(record, segment): (Record, Segment)| Listed {
        bytes: record.bytes,
        complete: record.complete,
        segment: if segment == Segment::Duplicate { "duplicate" } else { "unique" }.into(),
        pinned: pins.contains_key(&record.key.resource()),
        shared: daemon.store.may_share(&record.url, record.personal),
        fresh_seconds: record.fresh_for().as_secs(),
        url: record.url,
    };
    let mut objects: Vec<_> = stored(daemon).into_iter().map(list).collect();
    objects.sort_by(|a, b| a.url.cmp(&b.url));
    objects
}
