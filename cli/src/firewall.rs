//! `coopctl firewall`, for people.

use coopcache_control::messages::{FirewallStatus, ImportedRule, OwnRule};
use coopcache_control::text::{printable, time};

use crate::show::{count, headed_table};

pub(crate) fn show(status: &FirewallStatus) -> String {
    let address =
        format!("The address that this node's key proves to be its own is {}.", status.address);
    if !status.enabled {
        return format!("The firewall is off: see firewall.enable.\n{address}");
    }
    let mut parts = vec![format!(
        "Dropped {} for this node and {} for others. Refused {}.\n{address}",
        count(status.dropped_for_itself, "packet"),
        status.dropped_for_others,
        count(status.refused, "false or outdated message")
    )];
    parts.extend(status.trouble.iter().map(|it| format!("NOT IN FORCE: {}", printable(it))));
    let own = |it: &OwnRule| {
        [
            it.rule.clone(),
            it.to.clone(),
            if it.exported { "yes" } else { "no" }.into(),
            format!("{:.1}", it.packets_per_second),
            it.dropped_here.to_string(),
            it.dropped_on_the_way.to_string(),
        ]
    };
    let heading = ["OWN: DENY", "TO", "EXPORTED", "PACKETS/S", "DROPPED HERE", "ON THE WAY"];
    parts.push(listing(heading, status.own.iter().map(own), "This node denies nothing."));
    let imported = |it: &ImportedRule| {
        [
            it.rule.clone(),
            it.to.clone(),
            format!("{:.8}", it.owner),
            it.hops.to_string(),
            time(it.expires_in_seconds),
            it.dropped.to_string(),
        ]
    };
    let heading = ["IMPORTED: DENY", "TO", "OWNER", "HOPS", "EXPIRES IN", "DROPPED"];
    parts.push(listing(heading, status.imported.iter().map(imported), "No rule is imported."));
    parts.join("\n\n")
}

fn listing(
    heading: [&str; 6],
    rows: impl ExactSizeIterator<Item = [String; 6]>,
    if_none: &str,
) -> String {
    if rows.len() == 0 { if_none.into() } else { headed_table(heading, rows) }
}
