//! The status page. It is one document with no script, and `html!` escapes all text in it.

use coopcache_control::messages::{Peer, Price, Status, Usage};
use coopcache_control::text::{link_quality, printable, size, time};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::charts;
use crate::admin::{Caller, Reports, report};

const LARGEST_SHOWN: usize = 10;

pub(super) fn render(reports: &Reports, with_urls: bool) -> String {
    let status = report::status(reports, Caller::Owner);
    let name = printable(&status.node.name);
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="refresh" content="30";
                link rel="icon" href="data:,";
                title { (name) " · coopcache" }
                style { (PreEscaped(include_str!("status.css"))) }
            }
            body {
                h1 { (name) }
                p.faint { "coopcache " (status.version) ", up " (time(status.node.uptime_seconds)) }
                @if status.cache.trouble.is_some() {
                    p.alarm { "The disk takes nothing new. " code { "coopctl doctor" } " says what to do." }
                }
                main {
                    (saving(&status))
                    (this_node(reports, &status))
                    @if !status.lan.interfaces.is_empty() { (lan(&status)) }
                    (members(reports, &status, &report::peers(reports)))
                    (cache(&status))
                    (rebates(reports))
                    @if with_urls { (largest(reports)) }
                }
            }
        }
    };
    page.into_string()
}

fn key(colour: &str, label: &str) -> Markup {
    html! { span class=(colour) aria-hidden="true" { "■ " } (label) }
}

fn saving(Status { mesh, price, .. }: &Status) -> Markup {
    let (served, who) =
        (mesh.served, if mesh.key.is_some() { "the whole mesh" } else { "this cache" });
    html! {
        section.wide #saving {
            h2 { "Uplink saved by " (who) }
            @if let Some(percent) = served.percent_saved() {
                p {
                    span.large { (percent) "%" } " " (size(served.saved())) " of " (size(served.all()))
                    @if let Some(price) = price { ", worth " strong { (printable(&price.of(served.saved()))) } }
                }
                (charts::bar([("good", served.saved()), ("rest", served.origin)], 0, "The share saved"))
            } @else {
                p { "Nothing has been downloaded yet." }
            }
        }
    }
}

fn bytes_row(label: Markup, bytes: u64, price: &Option<Price>) -> Markup {
    html! {
        tr { td { (label) } td { (size(bytes)) } @if let Some(price) = price { td { (printable(&price.of(bytes))) } } }
    }
}

fn this_node(
    reports: &Reports,
    Status { served, traffic, price, upgrades, .. }: &Status,
) -> Markup {
    let row = |label, bytes| bytes_row(label, bytes, price);
    html! {
        section #node {
            h2 { "This node" }
            table {
                (row(key("other", "Gave to others"), traffic.to_peers))
                (row(key("good", "Got from others"), served.peer))
                (row(key("good", "Got from its own cache"), served.local))
                (row(key("rest", "Got over the uplink"), served.origin))
                @if upgrades.saved_by_deltas > 0 { (row(key("good", "Taken from older versions"), upgrades.saved_by_deltas)) }
            }
            @if served.all() > 0 { (charts::saving(&reports.stats.history.lock().up_to(served))) }
        }
    }
}

fn lan(Status { lan, price, .. }: &Status) -> Markup {
    let parts = [("good", lan.saved), ("rest", lan.fetched), ("rest", lan.passed)];
    let labels = ["Saved", "Got over the uplink", "Passed on unread"];
    html! {
        section #lan {
            h2 { "The LAN's web traffic: " (lan.interfaces.join(", ")) }
            @if !lan.intercepting {
                p.alarm { "It goes past the cache. " code { "coopctl doctor" } " says what to do." }
            }
            @if lan.all() > 0 { (charts::bar([parts[0], ("rest", lan.all() - lan.saved)], 0, "The share saved")) }
            table {
                @for ((colour, bytes), label) in parts.into_iter().zip(labels) {
                    (bytes_row(key(colour, label), bytes, price))
                }
            }
        }
    }
}

fn members(reports: &Reports, status: &Status, peers: &[Peer]) -> Markup {
    html! {
        section #members {
            h2 { "Members: " (status.mesh.members) }
            @if status.mesh.key.is_none() {
                p { "This node is in no mesh. " code { "coopctl invite" } " starts one." }
            } @else if peers.is_empty() {
                p { "No other member is heard. " code { "coopctl doctor" } " looks for the cause." }
            } @else {
                (charts::map(reports))
                table {
                    tr { th { "In range" } th { "Link quality" } th { "ETX" } th { "Round trip" } }
                    @for peer in peers { (link(peer)) }
                }
            }
        }
    }
}

fn link(peer: &Peer) -> Markup {
    html! {
        tr {
            @if let Some(version) = peer.other_wire_version {
                td { (peer.address) } td.poor colspan="3" { "wire version " (version) }
            } @else {
                td { (printable(&peer.name)) }
                td class=(link_quality(peer.ml)) { (link_quality(peer.ml)) (format!(", {:.0}%", peer.ml * 100.0)) }
                td { (format!("{:.2}", peer.etx)) }
                td { (peer.rtt_ms.map_or("–".into(), |rtt| format!("{rtt:.1} ms"))) }
            }
        }
    }
}

fn cache(Status { cache, segments, .. }: &Status) -> Markup {
    let row = |colour, label, usage: Usage| html! { tr { td { (key(colour, label)) } td { (usage.objects) } td { (size(usage.bytes)) } } };
    html! {
        section #cache {
            h2 { "Cache: " (size(cache.used)) " of " (size(cache.size)) }
            (charts::bar([("other", segments.unique.bytes), ("good", segments.duplicate.bytes)], cache.size, "The two segments"))
            table {
                tr { th { "Holds" } th { "Objects" } th { "Size" } }
                (row("other", "Unique: kept for the whole mesh", segments.unique))
                (row("good", "Duplicate: kept for use here", segments.duplicate))
            }
        }
    }
}

fn rebates(reports: &Reports) -> Markup {
    let totals = reports.ledger.totals();
    html! {
        section #rebates {
            h2 { "Rebates" }
            table {
                tr { td { "Earned, for " (size(totals.provided_bytes)) " given and " (size(totals.relayed_bytes)) " relayed" } td { (totals.earned) } }
                tr { td { "Owed, for " (size(totals.received_bytes)) " received" } td { (totals.owed) } }
                @if totals.sponsored > 0 { tr { td { "Paid by sponsors" } td { (totals.sponsored) } } }
                tr { td { "Saved against the uplink" } td { (totals.saved) } }
            }
            p.faint { "In millionths of " (reports.config.get().ledger.currency.as_deref().map_or("the price's unit".into(), printable)) "." }
        }
    }
}

fn largest(reports: &Reports) -> Markup {
    html! {
        section.wide #largest {
            h2 { "Largest objects " span.faint { "(shown to root and the daemon's user, on this machine)" } }
            table {
                @for record in reports.store.largest(LARGEST_SHOWN) {
                    tr { td { (printable(&record.url)) } td { (size(record.bytes)) } }
                }
            }
        }
    }
}
