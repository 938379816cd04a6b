//! The daemon's answers, for people.

use coopcache_control::messages::{
    Downloaded, Event, Imported, Listed, Membership, Named, Peer, Queued, Rekeyed, Trusted,
};
use coopcache_control::text::{link_quality, printable, size, table, time};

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

pub(crate) fn short(id: &str) -> String {
    format!("{id:.8}")
}

pub(crate) fn trusted(Trusted { all, nodes, .. }: &Trusted) -> String {
    let name = |node: &Named| format!("{} ({})", node.name, short(&node.id)).trim().to_owned();
    match &nodes[..] {
        _ if *all => "every member".into(),
        [] => "no other member".into(),
        nodes => Vec::from_iter(nodes.iter().map(name)).join(", "),
    }
}

pub(crate) fn joined(Membership { fingerprint, trusted_admins, .. }: &Membership) -> String {
    let mut text = format!("Joined the mesh with key {fingerprint}.");
    if !trusted_admins.is_empty() {
        let admins = Vec::from_iter(trusted_admins.iter().map(|id| short(id))).join(", ");
        text += &format!(
            "\nThis node now trusts its admin ({admins}), and those whom the admin trusts, for HTTPS content.\n\
             They could alter what you install. To opt out, set mesh.trust_admins = false."
        );
    }
    text
}

pub(crate) fn peers(peers: &[Peer]) -> String {
    if peers.is_empty() {
        return "No member is in range.".into();
    }
    let row = |peer: &Peer| {
        if let Some(version) = peer.other_wire_version {
            let mut row: [_; 12] = std::array::from_fn(|_| "-".to_owned());
            (row[3], row[4]) = (peer.interface.clone(), peer.address.clone());
            row[10] = format!("{} ago", time(peer.silent_seconds));
            row[11] = format!("speaks wire version {version}: upgrade the older node");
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
            format!("{}, {:.0}%", link_quality(peer.ml), peer.ml * 100.0),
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
    let heading = [
        "ID",
        "NAME",
        "LINK QUALITY",
        "INTERFACE",
        "ADDRESS",
        "HOPS",
        "ETX",
        "ETT",
        "ML",
        "RTT",
        "HEARD",
        "",
    ];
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
