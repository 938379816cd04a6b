//! `coopctl status`, for people: the whole mesh's saving first, and then this node.

use coopcache_control::messages::{
    LanStatus, ReplicationStatus, SearchStatus, Status, UpgradeBytes, UplinkStatus, Usage,
};
use coopcache_control::text::{bit_rate, printable, size, table, time, word};
use coopcache_proto::{ReplicationScheme, SearchScheme};

use crate::show::{self, count, short};

fn saving(status: &Status) -> String {
    // A daemon that has not been restarted since an upgrade tells only of itself.
    let served = if status.mesh.served.all() > 0 { status.mesh.served } else { status.served };
    let Some(percent) = served.percent_saved() else {
        return "Nothing has been downloaded through the cache yet.".into();
    };
    let filled = (percent * 30 / 100) as usize;
    let bar = format!("[{}{}]", "#".repeat(filled), ".".repeat(30 - filled));
    let who = if status.mesh.key.is_some() { " in the whole mesh" } else { "" };
    let (saved, all, money) =
        (size(served.saved()), size(served.all()), worth(status, served.saved()));
    printable(&format!("Uplink saved: {percent}%  {bar}  {saved} of {all}{who}{money}"))
}

fn worth(status: &Status, bytes: u64) -> String {
    let price = status.price.as_ref().filter(|_| bytes > 0);
    price.map(|price| format!(", worth {}", price.of(bytes))).unwrap_or_default()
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

pub(crate) fn show(status: &Status) -> String {
    let Status { node, cache, segments, served, traffic, mesh, .. } = status;
    let usage = |usage: Usage| format!("{}, {}", count(usage.objects, "object"), size(usage.bytes));
    let lambda = cache.lambda.map(|lambda| format!(", lambda {lambda:.2}")).unwrap_or_default();
    let list = |names: &[String]| {
        if names.is_empty() { "no interface".to_owned() } else { names.join(", ") }
    };
    let [peer, local, origin] = [served.peer, served.local, served.origin].map(size);
    let more = [(traffic.relayed, "relayed"), (traffic.shared_uplink, "of its uplink")];
    let more = more
        .iter()
        .filter(|(bytes, _)| *bytes > 0)
        .map(|(bytes, how)| format!("; {} {how}", size(*bytes)));
    let (given, more) = (size(traffic.to_peers), String::from_iter(more));
    let mut rows = vec![
        ("Gave", format!("{given} to others{}{more}", worth(status, traffic.to_peers))),
        (
            "Got",
            format!(
                "{peer} from others{}; {local} from this cache; {origin} over the uplink",
                worth(status, served.peer)
            ),
        ),
    ];
    rows.extend(uplink(&status.uplink).map(|text| ("Uplink", text)));
    if let lan @ LanStatus { interfaces, saved, .. } = &status.lan
        && !interfaces.is_empty()
    {
        let (all, worth) = (size(lan.all()), worth(status, *saved));
        let trouble = if lan.intercepting { "" } else { "; not intercepted: see `coopctl doctor`" };
        let (saved, names) = (size(*saved), interfaces.join(", "));
        rows.push(("LAN", format!("{saved} of {all} saved on {names}{worth}{trouble}")));
    }
    let UpgradeBytes { saved_by_deltas, fetched_ahead, used } = status.upgrades;
    if saved_by_deltas > 0 {
        let (saved, worth) = (size(saved_by_deltas), worth(status, saved_by_deltas));
        rows.push(("Deltas", format!("{saved} of upgrades taken from older versions{worth}")));
    }
    if let Some(percent) = (u128::from(used) * 100).checked_div(fetched_ahead.into()) {
        rows.push((
            "Ahead",
            format!(
                "{} of new versions fetched, {percent}% of it used so far",
                size(fetched_ahead)
            ),
        ));
    }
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
        ("  duplicate", format!("{}, kept for use here", usage(segments.duplicate))),
        ("  unique", format!("{}, kept for the whole mesh", usage(segments.unique))),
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
            ("  trusts", show::trusted(&mesh.trusted)),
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
        ("  own copy", format!("preferred to a member's {}: {reason}", count(*times, "time")))
    }));
    if !mesh.untrusted.is_empty() {
        rows.push(("", format!("to share more, run `coopctl trust {}`", mesh.untrusted.join(" "))));
    }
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
    format!("{}\n\n{}", saving(status), table(rows))
}

fn search(SearchStatus { scheme, complete, entries, region, .. }: &SearchStatus) -> String {
    let known = match (scheme, region) {
        (SearchScheme::Ring, _) => return word(scheme),
        (_, Some(region)) => format!("in {region}, {} kept here", count(*entries, "key")),
        (_, None) => format!("{} known", count(*entries, "object")),
    };
    format!("{}, {known}{}", word(scheme), if *complete { "" } else { "; the ring for the rest" })
}
