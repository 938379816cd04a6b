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

pub(crate) fn headed_table<const N: usize>(
    heading: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    table([heading.map(String::from)].into_iter().chain(rows))
}

/// Joins the notes whose condition holds.
fn join_notes(notes: &[(bool, &str)], separator: &str) -> String {
    Vec::from_iter(notes.iter().filter_map(|&(holds, note)| holds.then_some(note))).join(separator)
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

fn uplink(
    &UplinkStatus { down, bits_per_second, rtt_ms, ref portal }: &UplinkStatus,
) -> Option<String> {
    if portal.is_some() {
        return Some("behind a captive portal: log in with a browser".into());
    }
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
    let [peer, local, origin] = [served.peer, served.local, served.origin].map(size);
    let [given, relayed, shared] =
        [traffic.to_peers, traffic.relayed, traffic.shared_uplink].map(size);
    let mut rows = vec![
        ("Served", format!("{peer} from the mesh, {local} from this cache, {origin} from origins")),
        ("Gave", format!("{given} to members, {relayed} relayed, {shared} of uplink")),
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
    rows.extend(status.bypassed.iter().map(|(cause, times)| {
        (
            "Bypassed",
            format!("{}: {}; see `coopctl doctor`", count(*times, "time"), cause.replace('_', " ")),
        )
    }));
    if traffic.tunnelled > 0 {
        let bytes = size(traffic.tunnelled);
        let text = format!("{bytes} of HTTPS, cached only through mirrors: see `coopctl setup`");
        rows.push(("Tunnelled", text));
    }
    let (used, capacity) = (size(cache.used), size(cache.size));
    rows.extend([
        ("Cache", format!("{used} of {capacity}, policy {}{lambda}", cache.policy)),
        ("  duplicate", usage(segments.duplicate)),
        ("  unique", usage(segments.unique)),
    ]);
    if let Some(trouble) = &cache.trouble {
        rows.push(("  paused", format!("nothing new is cached: {trouble}")));
    }
    rows.extend(cache.pins.iter().map(|url| ("  pinned", url.clone())));
    for mirror in &status.mirrors {
        rows.push(("Mirror", format!("{} of {}", mirror.url, mirror.upstream)));
    }
    if let Some(key) = &mesh.key {
        let members = count(mesh.members, "member");
        let (interfaces, overhearing) = (list(&mesh.interfaces), list(&mesh.overhearing));
        rows.extend([
            ("Mesh", format!("{members}, {} in range, key {key}", mesh.neighbours)),
            ("  on", format!("{interfaces}; overhearing on {overhearing}")),
            ("  search", search(&status.search)),
        ]);
    } else {
        let hint = "none: `coopctl invite` starts one, and `coopctl join KEY` enters one";
        rows.push(("Mesh", hint.into()));
    }
    if status.replication.scheme != ReplicationScheme::Off {
        let ReplicationStatus { scheme, role, partitions, replicas, awaited, .. } =
            &status.replication;
        let role = match &**role {
            "none" => "no round yet".into(),
            "delegate" => format!("delegate of {}", count(*partitions, "partition")),
            role => role.to_owned(),
        };
        let text = format!("{}, {awaited} to come; {}, {role}", usage(*replicas), word(scheme));
        rows.push(("  replicas", text));
    }
    rows.extend(mesh.banned.iter().map(|id| ("  banned", short(id))));
    let dropped = status.datagrams.dropped.iter();
    let dropped = dropped.filter(|(cause, count)| **count > 0 && *cause != "unverified");
    rows.extend(dropped.map(|(cause, number)| {
        ("  dropped", format!("{}: {}", count(*number, "datagram"), cause.replace('_', " ")))
    }));
    rows.extend(status.declined.iter().map(|(reason, times)| {
        ("  declined", format!("a copy, {}: {reason}", count(*times, "time")))
    }));
    let (version, uptime) = (&status.version, time(node.uptime_seconds));
    rows.extend([
        (
            "Node",
            format!("{}, proxy on {}, version {version}, up {uptime}", node.name, node.listen),
        ),
        ("  id", node.id.clone()),
        ("  page", format!("{}/.coopcache/", node.proxy)),
    ]);
    let rows = rows.into_iter().map(|(label, text)| [label.into(), text]);
    format!("{}\n\n{}", saving(served), table(rows))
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
            row[9] = format!("{} ago", time(peer.silent_seconds));
            row[10] = format!("speaks wire version {version}: upgrade the older node");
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
            join_notes(&notes, ", "),
        ]
    };
    let heading =
        ["ID", "NAME", "INTERFACE", "ADDRESS", "HOPS", "ETX", "ETT", "ML", "RTT", "HEARD", ""];
    headed_table(heading, peers.iter().map(row))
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
            join_notes(&notes, ","),
            object.url.clone(),
        ]
    };
    headed_table(["SIZE", "SEGMENT", "FRESH", "NOTES", "URL"], objects.iter().map(row))
}

pub(crate) fn queued(queued: &Queued) -> String {
    let (url, wait) = (printable(&queued.url), time(queued.seconds_left + 1));
    format!("Queued {url}: from a member if one comes within {wait}, and else from the origin.")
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
        let have = it.length.map(|length| format!("{} of {}", size(it.bytes), size(length)));
        [have.unwrap_or("-".into()), it.url.clone(), state]
    };
    headed_table(["HAVE", "URL", "STATE"], queue.iter().map(row))
}

pub(crate) fn downloaded(done: &Downloaded) -> String {
    let source = match done.source.as_str() {
        "peer" => "the mesh",
        "origin" => "the origin",
        _ => "this cache",
    };
    let note = if done.cached { "" } else { ", not kept" };
    format!("{}: {} from {source}{note}", printable(&done.url), size(done.bytes))
}

pub(crate) fn imported(all: &Imported) -> String {
    let (objects, bytes) = (count(all.objects, "object"), size(all.bytes));
    let mut text = format!("Imported {objects}, {bytes}; {} held already.", all.already_held);
    for (reason, objects) in &all.declined {
        text += &format!("\nDeclined {}: {reason}.", count(*objects, "object"));
    }
    text
}

pub(crate) fn rekeyed(Rekeyed { fingerprint, members, removed, unknown }: &Rekeyed) -> String {
    let row =
        |fate: &str, member: &Named| [fate.to_owned(), short(&member.id), member.name.clone()];
    let staying = members.iter().map(|member| row("stays", member));
    let rows = staying.chain(removed.iter().map(|member| row("removed", member)));
    let unknown = if *unknown > 0 {
        let nodes = count(*unknown, "node");
        format!("\n{nodes} within reach could not be identified, and must be invited again.")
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
        Event::Request { method, url, status, cache_status } => {
            let cache_status = cache_status.trim_start_matches("coopcached; ");
            ("request", format!("{method} {url} {status} ({cache_status})"))
        }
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
