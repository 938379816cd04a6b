//! Docker and containerd. Both go to the registry itself when a mirror fails.

use std::fs;

use coopcache_proto::registry::MirrorKind::Oci;
use serde_json::{Map, Value};

use super::change::{Change, Edit, valid_toml};
use super::marked;
use super::plan::Plan;
use super::programs::built_into;
use crate::Error;

const API_HOST: &str = "registry-1.";
const MIRRORS: &str = "registry-mirrors";

/// JSON has no comments to mark an edit with, so a file beside it holds the mirror's URL and
/// the text as it was.
pub(super) fn docker(plan: &mut Plan) -> Result<(), Error> {
    let config = Change::to(plan.config.clone())?;
    let memo = Change { mode: 0o600, ..Change::to(config.path.with_added_extension("coopctl"))? };
    let unreadable = || {
        let path = config.path.display();
        Error::Refused(format!("{path} is not a JSON object with a list of {MIRRORS}"))
    };
    let with_first = |text: &str, url: &str| with_mirrors(text, |all| all.insert(0, url.into()));
    let original = match memo.text().split_once('\n') {
        Some((url, before)) if with_first(before, url).as_deref() == Some(config.text()) => {
            before.to_owned()
        }
        Some((url, _)) => with_mirrors(config.text(), |all| all.retain(|mirror| mirror != url))
            .ok_or_else(unreadable)?,
        None => config.text().to_owned(),
    };
    let current =
        || Some(serde_json::from_str::<Value>(&original).ok()?[MIRRORS][0].as_str()?.to_owned());
    let (text, note) = if plan.options.undo {
        plan.outdated.push("docker".into());
        (original, String::new())
    } else {
        let upstream = plan.upstream("docker", memo.text(), |is_another| {
            current().filter(is_another).or_else(hub)
        })?;
        // Before version 25, Docker refuses to start if a mirror has a path.
        let url =
            format!("http://{}", host_of(&plan.named_mirror(("docker", Oci), &api_of(&upstream))?));
        (with_first(&original, &url).ok_or_else(unreadable)?, format!("{url}\n{original}"))
    };
    plan.note("Restart Docker.");
    plan.changes.extend([memo.becoming(note), config.becoming(text)]);
    Ok(())
}

/// The domain by which images name Docker's own hub, as the runtimes have it built in.
fn hub() -> Option<String> {
    let start = format!("{API_HOST}docker.");
    let domain = |text: &str| Some(text.get(API_HOST.len()..start.len() + 2)?.to_owned());
    ["dockerd", "docker", "containerd"]
        .into_iter()
        .find_map(|program| built_into(program, &start, domain))
}

pub(super) fn with_mirrors(text: &str, edit: impl FnOnce(&mut Vec<Value>)) -> Option<String> {
    let text = text.trim_start_matches('\u{feff}').trim();
    let mut config: Map<_, _> =
        if text.is_empty() { Map::new() } else { serde_json::from_str(text).ok()? };
    edit(config.entry(MIRRORS).or_insert(Value::Array(Vec::new())).as_array_mut()?);
    config.retain(|key, value| key != MIRRORS || value[0] != Value::Null);
    Some(serde_json::to_string_pretty(&config).ok()? + "\n")
}

pub(super) fn host_of(url: &str) -> &str {
    url.split_once("://").map_or(url, |(_, rest)| rest).split('/').next().unwrap_or_default()
}

pub(super) fn name_for(prefix: &str, place: &str) -> String {
    let is_unsafe = |c: char| !c.is_ascii_alphanumeric() && c != '.';
    format!("{prefix}-{}", place.trim_matches('/').replace(is_unsafe, "-"))
}

/// Images name Docker's own hub by its short domain, and its API is on a host under that.
fn api_of(server: &str) -> String {
    let domain = host_of(server).trim_start_matches("index.");
    match domain.strip_prefix("docker.") {
        Some(country) if country.len() == 2 => format!("https://{API_HOST}{domain}"),
        _ if server.contains("://") => server.into(),
        _ => format!("https://{server}"),
    }
}

/// containerd has a folder for each registry, named as images name the registry.
pub(super) fn containerd(plan: &mut Plan) -> Result<(), Error> {
    let root = plan.config.clone();
    let mut edits = Vec::new();
    let entries = fs::read_dir(&root).into_iter().flatten().flatten();
    for folder in entries.filter(|entry| entry.path().is_dir()) {
        let edit = Edit::of("containerd", folder.path().join("hosts.toml"))?;
        edits.push((folder.file_name().to_string_lossy().into_owned(), edit));
    }
    let server_in = |edit: &Edit| marked::value(&edit.original, "", "server");
    let is_empty = edits.iter().all(|(folder, _)| folder.starts_with('_'));
    let wanted =
        plan.options.upstream.clone().or_else(|| (is_empty && !plan.options.undo).then(hub)?);
    if let Some(host) = wanted.as_deref().map(host_of) {
        let namespace = host.trim_start_matches(API_HOST);
        edits.retain(|(folder, edit)| {
            folder == namespace || server_in(edit).is_some_and(|server| host_of(&server) == host)
        });
        if edits.is_empty() && !namespace.is_empty() && !namespace.starts_with('.') {
            let edit = Edit::of("containerd", root.join(namespace).join("hosts.toml"))?;
            edits.push((namespace.into(), edit));
        }
    }
    edits.retain(|(folder, edit)| {
        plan.options.undo || !folder.starts_with('_') || server_in(edit).is_some()
    });
    if edits.is_empty() && !plan.options.undo {
        return Err(Error::Refused("name the registry to mirror with --upstream URL".into()));
    }
    for (namespace, edit) in edits {
        let name = name_for("oci", &namespace);
        let url = if plan.options.undo {
            plan.outdated.push(name);
            None
        } else {
            // With no `server`, containerd goes to the registry that the folder is named after.
            let server = || server_in(&edit).unwrap_or(namespace.clone());
            let upstream = plan.upstream(&name, &edit.own_lines(), |_| Some(server()))?;
            Some(plan.named_mirror((&name, Oci), &api_of(&upstream))?)
        };
        let change = edit.becoming(|marks, original| {
            let Some(url) = url else { return original.into() };
            // Hosts are tried in their order, so ours goes before the first.
            let lines = original.split_inclusive('\n');
            let keys: String = lines.take_while(|it| !it.trim_start().starts_with('[')).collect();
            let line_break = if keys.is_empty() || keys.ends_with('\n') { "" } else { "\n" };
            let host = marks.line(&format!("[host.\"{}\"]", url.trim_end_matches('/')), "\n")
                + &marks.line("capabilities = [\"pull\", \"resolve\"]", "\n");
            format!("{keys}{line_break}{host}{}", &original[keys.len()..])
        });
        plan.changes.push(valid_toml(change, plan.options.undo)?);
    }
    plan.note("containerd reads it if its registry config_path is this folder.");
    Ok(())
}
