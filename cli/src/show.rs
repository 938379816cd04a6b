//! The daemon's answers, for people.

use coopcache_control::messages::{
    Downloaded, Event, Imported, Listed, Named, Peer, Queued, Rekeyed, ReplicationStatus,
    SearchStatus, Served, Status, UplinkStatus, Usage,
};
use coopcache_control::text::{bit_rate, printable, size, table, time, word};
use coopcache_proto::{ReplicationScheme, SearchScheme};

pub(crate) fn count(number: u64, thing: &str) -> String {
    format!("{number} {thing}{}", if number == 1 { "" } else { "s" })
}

fn short(id: &str) -> String {
    format!("{id:.8}")
}

fn saving(&Served { local, peer, origin }: &Served) -> String {
    let (saved, all) = (local + peer, local + peer + origin);
    if all == 0 {
        return "Nothing has been downloaded through this node yet.".into();
    }
    let percent = u128::from(saved) * 100 / u128::from(all);
    let filled = (percent * 30 / 100) as usize;
    let bar = format!("[{}{}]", "#".repeat(filled), ".".repeat(30 - filled));
    format!("Uplink saved: {percent}%  {bar}  {} of {}", size(saved), size(all))
}

fn uplink(&UplinkStatus { down, bits_per_second, rtt_ms }: &UplinkStatus) -> Option<String> {
    if down {
        return Some("down: stale copies stand in, and downloads wait for it".into());
    }
    let rate =
        bits_per_second.map(|rate| format!("{} at best, ", bit_rate(rate))).unwrap_or_default();
    rtt_ms.map(|millis| format!("{rate}round trip {millis} ms"))
}

pub(crate) fn status(status: &Status) -> String {
    let Status { node, cache, segments, served, traffic, mesh, .. } = status;
    let usage = |usage: Usage| format!("{}, {}", count(usage.objects, "object"), size(usage.bytes));
    let lambda = cache.lambda.map(|lambda| format!(", lambda {lambda:.2}")).unwrap_or_default();
    let list = |names: &[String]| {
        if names.is_empty() { "no interface".to_owned() } else { names.join(", ") }
    };
    let mut rows = vec![
        (
            "Served",
            format!(
                "{} from the mesh, {} from this cache, {} from origins",
                size(served.peer),
                size(served.local),
                size(served.origin)
            ),
        ),
        (
            "Gave",
            format!(
                "{} to members, {} relayed, {} of uplink",
                size(traffic.to_peers),
                size(traffic.relayed),
                size(traffic.shared_uplink)
            ),
        ),
    ];
    rows.extend(uplink(&status.uplink).map(|text| ("Uplink", text)));
    if traffic.moved_in > 0 || traffic.moved_out > 0 {
        let (taken, given) = (size(traffic.moved_in), size(traffic.moved_out));
        rows.push(("Moved", format!("{taken} of last copies taken, {given} handed on")));
    }
    if traffic.multicast > 0 || traffic.prefetched > 0 {
        let (sent, kept) = (size(traffic.multicast), size(traffic.prefetched));
        rows.push(("Multicast", format!("{sent} sent, {kept} kept of what was sent to others")));
    }
    if status.queued > 0 {
        rows.push(("Queued", format!("{}: see `coopctl queue`", count(status.queued, "download"))));
    }
    if status.power != "ample" {
        rows.push(("Battery", format!("{}: this node helps others less", status.power)));
    }
    if traffic.tunnelled > 0 {
        rows.push((
            "Tunnelled",
            format!(
                "{} of HTTPS, cached only through mirrors: see `coopctl setup`",
                size(traffic.tunnelled)
            ),
        ));
    }
    rows.extend([
        (
            "Cache",
            format!(
                "{} of {}, policy {}{lambda}",
                size(cache.used),
                size(cache.size),
                cache.policy
            ),
        ),
        ("  duplicate", usage(segments.duplicate)),
        ("  unique", usage(segments.unique)),
    ]);
    rows.extend(
        cache
            .trouble
            .iter()
            .map(|trouble| ("  paused", format!("nothing new is cached: {trouble}"))),
    );
    rows.extend(cache.pins.iter().map(|url| ("  pinned", url.clone())));
    rows.extend(
        status
            .mirrors
            .iter()
            .map(|mirror| ("Mirror", format!("{} of {}", mirror.url, mirror.upstream))),
    );
    match &mesh.key {
        None => rows.push((
            "Mesh",
            "none: `coopctl invite` starts one, and `coopctl join KEY` enters one".into(),
        )),
        Some(key) => rows.extend([
            (
                "Mesh",
                format!(
                    "{}, {} in range, key {key}",
                    count(mesh.members, "member"),
                    mesh.neighbours
                ),
            ),
            (
                "  on",
                format!("{}; overhearing on {}", list(&mesh.interfaces), list(&mesh.overhearing)),
            ),
        ]),
    }
    if mesh.key.is_some() {
        rows.push(("  search", search(&status.search)));
    }
    if status.replication.scheme != ReplicationScheme::Off {
        let ReplicationStatus { scheme, role, partitions, replicas, awaited, .. } =
            &status.replication;
        let role = match &**role {
            "none" => "no round yet".into(),
            "delegate" => format!("delegate of {}", count(*partitions, "partition")),
            role => role.to_owned(),
        };
        rows.push((
            "  replicas",
            format!("{}, {awaited} to come; {}, {role}", usage(*replicas), word(scheme)),
        ));
    }
    rows.extend(mesh.banned.iter().map(|id| ("  banned", short(id))));
    let dropped = status
        .datagrams
        .dropped
        .iter()
        .filter(|(cause, count)| **count > 0 && *cause != "unverified");
    rows.extend(dropped.map(|(cause, number)| {
        ("  dropped", format!("{}: {}", count(*number, "datagram"), cause.replace('_', " ")))
    }));
    rows.extend(status.declined.iter().map(|(reason, times)| {
        ("  declined", format!("a copy, {}: {reason}", count(*times, "time")))
    }));
    rows.extend([
        (
            "Node",
            format!(
                "{}, proxy on {}, version {}, up {}",
                node.name,
                node.listen,
                status.version,
                time(node.uptime_seconds)
            ),
        ),
        ("  id", node.id.clone()),
        ("  page", format!("{}/.coopcache/", node.proxy)),
    ]);
    format!(
        "{}\n\n{}",
        saving(served),
        table(rows.into_iter().map(|(label, text)| [label.into(), text]))
    )
}

fn search(SearchStatus { scheme, complete, entries, region, .. }: &SearchStatus) -> String {
    let known = match (scheme, region) {
        (SearchScheme::Ring, _) => return word(scheme),
        (_, Some(region)) => format!("in {region}, {} kept here", count(*entries, "key")),
        (_, None) => format!("{} known", count(*entries, "object")),
    };
    format!("{}, {known}{}", word(scheme), if *complete { "" } else { "; the ring for the rest" })
}

pub(crate) fn peers(peers: &[Peer]) -> String {
    if peers.is_empty() {
        return "No member is in range.".into();
    }
    let row = |peer: &Peer| {
        if let Some(version) = peer.other_wire_version {
            let mut row: [_; 11] = std::array::from_fn(|_| "-".to_owned());
            (row[2], row[3]) = (peer.interface.clone(), peer.address.clone());
            (row[9], row[10]) = (
                format!("{} ago", time(peer.silent_seconds)),
                format!("speaks wire version {version}: upgrade the older node"),
            );
            return row;
        }
        let notes = [
            (peer.community == Some(true), "community"),
            (peer.community == Some(false), "stranger"),
            (peer.trusted, "trusted"),
            (!peer.multicast, "unicast only"),
        ];
        [
            short(&peer.id),
            peer.name.clone(),
            peer.interface.clone(),
            peer.address.clone(),
            peer.hops.to_string(),
            format!("{:.2}", peer.etx),
            format!("{:.2} ms", peer.ett_ms),
            format!("{:.2}", peer.ml),
            peer.rtt_ms.map_or("-".into(), |rtt| format!("{rtt:.1} ms")),
            format!("{} ago", time(peer.silent_seconds)),
            Vec::from_iter(notes.into_iter().filter_map(|(holds, note)| holds.then_some(note)))
                .join(", "),
        ]
    };
    let heading =
        ["ID", "NAME", "INTERFACE", "ADDRESS", "HOPS", "ETX", "ETT", "ML", "RTT", "HEARD", ""]
            .map(String::from);
    table([heading].into_iter().chain(peers.iter().map(row)))
}

pub(crate) fn objects(objects: &[Listed]) -> String {
    if objects.is_empty() {
        return "The cache is empty.".into();
    }
    let row = |object: &Listed| {
        let notes = [
            (object.pinned, "pinned"),
            (object.replica, "replica"),
            (!object.complete, "partial"),
            (!object.shared, "unshared"),
        ];
        [
            size(object.bytes),
            object.segment.clone(),
            if object.fresh_seconds == 0 { "stale".into() } else { time(object.fresh_seconds) },
            Vec::from_iter(notes.into_iter().filter_map(|(holds, note)| holds.then_some(note)))
                .join(","),
            object.url.clone(),
        ]
    };
    table(
        [["SIZE", "SEGMENT", "FRESH", "NOTES", "URL"].map(String::from)]
            .into_iter()
            .chain(objects.iter().map(row)),
    )
}

pub(crate) fn queued(queued: &Queued) -> String {
    format!(
        "Queued {}: from a member if one comes within {}, and else from the origin.",
        printable(&queued.url),
        time(queued.seconds_left + 1)
    )
}

pub(crate) fn queue(queue: &[Queued]) -> String {
    if queue.is_empty() {
        return "No download is queued.".into();
    }
    let row = |it: &Queued| {
        let state = match &it.trouble {
            Some(trouble) => {
                format!("{}: {trouble}", if it.failed { "failed" } else { "will retry" })
            }
            None if it.seconds_left == 0 => "from the origin".into(),
            None => format!("origin in {}", time(it.seconds_left)),
        };
        [
            it.length
                .map_or("-".into(), |length| format!("{} of {}", size(it.bytes), size(length))),
            it.url.clone(),
            state,
        ]
    };
    table([["HAVE", "URL", "STATE"].map(String::from)].into_iter().chain(queue.iter().map(row)))
}

pub(crate) fn downloaded(done: &Downloaded) -> String {
    let source = match done.source.as_str() {
        "peer" => "the mesh",
        "origin" => "the origin",
        _ => "this cache",
    };
    format!(
        "{}: {} from {source}{}",
        printable(&done.url),
        size(done.bytes),
        if done.cached { "" } else { ", not kept" }
    )
}

pub(crate) fn imported(all: &Imported) -> String {
    let declined = all
        .declined
        .iter()
        .map(|(reason, objects)| format!("\nDeclined {}: {reason}.", count(*objects, "object")));
    format!(
        "Imported {}, {}; {} held already.",
        count(all.objects, "object"),
        size(all.bytes),
        all.already_held
    ) + &declined.collect::<String>()
}

pub(crate) fn rekeyed(Rekeyed { fingerprint, members, removed, unknown }: &Rekeyed) -> String {
    let row =
        |fate: &str, member: &Named| [fate.to_owned(), short(&member.id), member.name.clone()];
    let rows = members
        .iter()
        .map(|member| row("stays", member))
        .chain(removed.iter().map(|member| row("removed", member)));
    let unknown = if *unknown > 0 {
        format!(
            "\n{} within reach could not be identified, and must be invited again.",
            count(*unknown, "node")
        )
    } else {
        String::new()
    };
    let done = fingerprint.as_ref().map_or("Nothing has been changed.".into(), |key| {
        format!("The key is now {key}. Members get it as they come in range of one that has it.")
    });
    format!("{}\n{unknown}\n{done} If a stranger stays, rekey without it.", table(rows))
}

pub(crate) fn event(event: &Event) -> String {
    let (kind, text) = match event {
        Event::Watching => ("watching", "press Ctrl-C to stop".into()),
        Event::Request { method, url, status, cache_status } => (
            "request",
            format!(
                "{method} {url} {status} ({})",
                cache_status.trim_start_matches("coopcached; ")
            ),
        ),
        Event::Stored { url, bytes } => ("stored", format!("{url}, {}", size(*bytes))),
        Event::Removed { url, reason } => ("removed", format!("{url}: {reason}")),
        Event::Gave { url, node, bytes } => {
            ("gave", format!("{} of {url} to {}", size(*bytes), short(node)))
        }
        Event::Took { url, node, bytes } => {
            ("took", format!("the last copy of {url}, {}, from {}", size(*bytes), short(node)))
        }
        Event::Doubted { url } => ("doubted", format!("{url}: a member says that it has changed")),
        Event::SourceDropped { url, node, reason } => {
            ("left", format!("{} as a source of {url}: {reason}", short(node)))
        }
        Event::NeighbourCame { node } => ("came", short(node)),
        Event::NeighbourWent { node } => ("went", short(node)),
        Event::Interfaces { names } => ("interfaces", names.join(", ")),
        Event::Missed { events } => ("missed", count(*events, "event")),
    };
    format!("{kind:10} {}", printable(&text))
}
