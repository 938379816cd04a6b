//! The status page. It is one document with no script, and `html!` escapes all text in it.

use coopcache_control::messages::{Peer, Served, Status, Usage};
use coopcache_control::text::{printable, size, time};
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::charts;
use crate::admin::{Reports, report};

const LARGEST_SHOWN: usize = 10;

pub(super) fn render(reports: &Reports, with_urls: bool) -> String {
    let status = report::status(reports);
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
                    (saving(reports, &status.served))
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

fn saving(reports: &Reports, served: &Served) -> Markup {
    let (saved, all) = (served.local + served.peer, served.local + served.peer + served.origin);
    html! {
        section #saving {
            h2 { "Uplink saved" }
            @if all == 0 {
                p { "Nothing has been downloaded through this node yet." }
            } @else {
                p { span.large { (u128::from(saved) * 100 / u128::from(all)) "%" } " " (size(saved)) " of " (size(all)) }
                (charts::saving(&reports.stats.history.lock().up_to(served)))
                table {
                    tr { td { (key("good", "From the mesh")) } td { (size(served.peer)) } }
                    tr { td { (key("good", "From this cache")) } td { (size(served.local)) } }
                    tr { td { (key("rest", "Over the uplink")) } td { (size(served.origin)) } }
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
                    tr { th { "In range" } th { "Delivery" } th { "ETX" } th { "Round trip" } }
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
                td class=(charts::grade(peer.ml)) { (format!("{:.0}%", peer.ml * 100.0)) }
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
            (charts::bar([("other", segments.unique.bytes), ("good", segments.duplicate.bytes)], cache.size))
            table {
                tr { th { "Segment" } th { "Objects" } th { "Size" } }
                (row("other", "Unique: the mesh relies on these", segments.unique))
                (row("good", "Duplicate: others have them too", segments.duplicate))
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
            p.faint { "In the units of ledger.price." }
        }
    }
}

fn largest(reports: &Reports) -> Markup {
    html! {
        section.wide #largest {
            h2 { "Largest objects " span.faint { "(shown only on this machine)" } }
            table {
                @for record in reports.store.largest(LARGEST_SHOWN) {
                    tr { td { (printable(&record.url)) } td { (size(record.bytes)) } }
                }
            }
        }
    }
}
