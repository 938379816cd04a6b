//! The status page's pictures, as SVG.

use std::collections::BTreeMap;
use std::f32::consts::{FRAC_PI_2, TAU};
use std::time::Duration;

use coopcache_control::text::{link_quality, printable, size, time};
use coopcache_proto::Tag;
use maud::{Markup, html};

use crate::admin::Reports;
use crate::mesh::Snapshot;

const WIDTH: f32 = 400.0;
const MAP_HEIGHT: f32 = 240.0;
/// With more members than this, names and the links between neighbours would hide the rest.
const CROWD: usize = 16;
const LONGEST_LABEL: usize = 14;

/// The bytes saved, in front of all bytes served, from the oldest sample to the present.
pub(super) fn saving(samples: &[(Duration, [u64; 2])]) -> Markup {
    let (top, bottom) = (18.0, 150.0);
    let span =
        samples.iter().map(|sample| sample.0).max().unwrap_or_default().max(Duration::from_secs(1));
    let most = samples.iter().map(|sample| sample.1[1]).max().unwrap_or(0).max(1);
    let area = |series: usize| {
        let point = |(age, bytes): &(Duration, [u64; 2])| {
            let y = bottom - (bottom - top) * bytes[series] as f32 / most as f32;
            format!("{:.1},{y:.1} ", WIDTH * (1.0 - age.div_duration_f32(span)))
        };
        format!("0,{bottom} {}{WIDTH},{bottom}", samples.iter().map(point).collect::<String>())
    };
    html! {
        svg viewBox={ "0 0 " (WIDTH) " 168" } role="img" aria-label="Bytes served and saved over time" {
            polygon.rest points=(area(1)) {}
            polygon.good points=(area(0)) {}
            text x=(WIDTH) y="12" text-anchor="end" { (size(most)) }
            text x="0" y="165" { (time(span.as_secs())) " ago" }
            text x=(WIDTH) y="165" text-anchor="end" { "now" }
        }
    }
}

pub(super) fn bar(
    [(first_class, first), (second_class, second)]: [(&str, u64); 2],
    whole: u64,
    label: &str,
) -> Markup {
    let width =
        |bytes: u64| WIDTH * bytes as f32 / whole.max(first.saturating_add(second)).max(1) as f32;
    html! {
        svg.bar viewBox={ "0 0 " (WIDTH) " 16" } preserveAspectRatio="none" role="img" aria-label=(label) {
            rect.rest width=(WIDTH) height="16" opacity=".4" {}
            rect class=(first_class) width=(width(first)) height="16" {}
            rect class=(second_class) x=(width(first)) width=(width(second)) height="16" {}
        }
    }
}

/// This node in the middle, its neighbours around it, and theirs outside those.
pub(super) fn map(reports: &Reports) -> Markup {
    let Snapshot { neighbours, links_beyond: beyond, .. } = reports.mesh.snapshot();
    let own = reports.mesh.identity.id().tag();
    let near = Vec::from_iter(neighbours.iter().map(|it| it.id.tag()));
    let (between, outward): (Vec<_>, Vec<_>) =
        beyond.into_iter().partition(|(_, other, _)| near.contains(other));
    let places = lay_out(own, &near, &outward);

    let heard = neighbours.iter().map(|it| (it.id, it.name.clone()));
    let roster = reports.membership.roster().into_iter().chain(heard);
    let names = BTreeMap::from_iter(roster.map(|(id, name)| (id.tag(), printable(&name))));
    let between = between.into_iter().filter(|(a, b, _)| a < b && near.len() <= CROWD);
    let ours = neighbours.iter().map(|it| ((own, it.id.tag(), it.cost.ml), ""));
    let links = between.chain(outward).map(|link| (link, " beyond")).chain(ours);
    html! {
        svg.map viewBox={ "0 0 " (WIDTH) " " (MAP_HEIGHT) } role="img" aria-label="The members and their links" {
            @for ((a, b, delivery), kind) in links {
                @if let (Some(a), Some(b)) = (places.get(&a), places.get(&b)) {
                    line class={ (link_quality(delivery)) (kind) } x1=(a.0) y1=(a.1) x2=(b.0) y2=(b.1) {}
                }
            }
            @for (tag, (x, y)) in &places {
                @let name = names.get(tag).map_or("?", String::as_str);
                circle.other[*tag == own] cx=(x) cy=(y) r=(if *tag == own { 9 } else { 6 }) { title { (name) } }
                @if places.len() <= CROWD || *tag == own {
                    text x=(x) y=(if *y < MAP_HEIGHT / 2.0 { y - 11.0 } else { y + 21.0 }) { (label(name)) }
                }
            }
        }
    }
}

fn lay_out(own: Tag, near: &[Tag], outward: &[(Tag, Tag, f32)]) -> BTreeMap<Tag, (f32, f32)> {
    let at = |turn: f32, reach: f32| {
        let (sin, cos) = (turn * TAU - FRAC_PI_2 + 0.6).sin_cos();
        let (x, y) = (0.5 + 0.38 * reach * cos, 0.5 + 0.39 * reach * sin);
        ((WIDTH * x).round(), (MAP_HEIGHT * y).round())
    };
    // Each two-hop member goes behind the neighbour that hears it best.
    let mut best = outward.to_vec();
    best.sort_by(|a, b| a.2.total_cmp(&b.2));
    let relays = BTreeMap::from_iter(best.into_iter().map(|(relay, far, _)| (far, relay)));
    let (slice, inner) =
        (1.0 / near.len().max(1) as f32, if relays.is_empty() { 1.0 } else { 0.55 });
    let mut places = BTreeMap::from([(own, at(0.0, 0.0))]);
    for (position, neighbour) in near.iter().enumerate() {
        places.insert(*neighbour, at(position as f32 * slice, inner));
        let behind = relays.iter().filter(|(_, relay)| *relay == neighbour);
        let behind = Vec::from_iter(behind.map(|(far, _)| *far));
        for (rank, far) in behind.iter().enumerate() {
            let aside = ((rank as f32 + 0.5) / behind.len() as f32 - 0.5) * slice.min(0.4);
            places.insert(*far, at(position as f32 * slice + aside, 1.0));
        }
    }
    places
}

fn label(name: &str) -> String {
    match name.char_indices().nth(LONGEST_LABEL) {
        Some((end, _)) => format!("{}…", &name[..end]),
        None => name.into(),
    }
}
