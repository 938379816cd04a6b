//! Go's modules, and its checksum database.

use std::collections::HashMap;
use std::path::PathBuf;

use coopcache_proto::registry::{MirrorAddress, MirrorKind};

use super::change::Edit;
use super::marked::Setting;
use super::plan::Plan;
use super::programs::{command, config_file, output_of};
use crate::Error;

pub(super) fn env_file() -> Option<PathBuf> {
    Some(config_file("GOENV", "go/env"))
}

fn settings() -> Option<HashMap<String, String>> {
    let mut ask = command("go", &["env", "-json", "GOPROXY", "GOSUMDB", "GONOPROXY", "GONOSUMDB"]);
    serde_json::from_str(&output_of(ask.env("GOTOOLCHAIN", "local"))?).ok()
}

/// `go env -w` and `-u` change a line of ours and leave its mark, which must not claim what follows.
fn without_orphaned_marks(text: &str) -> String {
    let lines = Vec::from_iter(text.split_inclusive('\n'));
    let is_ours = |line: &&str| line.trim() == "#" || line.contains("/~/");
    let is_orphan = |at: usize| {
        lines[at].starts_with("# coopctl setup go added") && !lines.get(at + 1).is_some_and(is_ours)
    };
    (0..lines.len()).filter(|&at| !is_orphan(at)).map(|at| lines[at]).collect()
}

pub(super) fn go(plan: &mut Plan) -> Result<(), Error> {
    let edit = Edit::of_prepared("go", plan.config.clone(), without_orphaned_marks)?;
    plan.unlist_on_undo(&edit);
    if plan.options.undo {
        plan.changes.push(edit.with([]));
        return Ok(());
    }
    let told = settings().ok_or_else(|| Error::Refused("go is not installed".into()))?;
    let value = |name: &str| told.get(name).map_or("", String::as_str);
    let (proxies, database) = (value("GOPROXY"), value("GOSUMDB"));
    let (first, others) = proxies.split_at(proxies.find([',', '|']).unwrap_or(proxies.len()));
    let upstream = plan.options.upstream.clone().unwrap_or_else(|| plan.upstream_in(first));
    let address = MirrorAddress {
        // A module that is exempt from the database is taken as it comes, the first time.
        checks_signatures: database != "off" && value("GONOSUMDB") == value("GONOPROXY"),
        ..MirrorAddress::new(MirrorKind::Go, &upstream)
    };
    let mut lines =
        vec![("GOPROXY", format!("GOPROXY={}{others}", plan.proved_mirror(&address, None)?))];
    if address.checks_signatures {
        plan.note(
            "Modules now come from any member. Run this again before you turn Go's checks off.",
        );
    }
    if database != "off" {
        // NAME[+KEY] [URL]
        let (key, url) = database.split_once(' ').unwrap_or((database, ""));
        let usual = format!("https://{}", key.split('+').next().unwrap_or_default());
        let upstream = if url.is_empty() { usual } else { plan.upstream_in(url) };
        let url = plan.unproved_mirror(&MirrorAddress::new(MirrorKind::Go, &upstream))?;
        lines.push(("GOSUMDB", format!("GOSUMDB={key} {}", url.trim_end_matches('/'))));
    }
    // `go env -w` sorts each run of settings, so a comment keeps the user's next ones apart from ours.
    lines.push(("", "#".into()));
    plan.changes.push(edit.with(lines.into_iter().map(|(key, line)| Setting {
        section: "",
        key,
        line,
    })));
    Ok(())
}
