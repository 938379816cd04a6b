//! Docker and containerd. Both go to the registry itself when a mirror fails.

use std::fs;

use coopcache_proto::registry::MirrorKind;
use serde_json::{Map, Value};

use super::change::Change;
use super::users::{Edit, valid_toml};
use super::{Setup, marked};
use crate::Error;

const API_HOST: &str = "registry-1.";
const MIRRORS: &str = "registry-mirrors";

/// JSON has no comments to mark an edit with, so a file beside it holds the mirror's URL and
/// the text as it was.
pub(super) fn docker(setup: &mut Setup) -> Result<(), Error> {
    let config = Change::to(setup.config_or("/etc/docker/daemon.json"))?;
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
    let (text, note) = match setup.mirror("docker", MirrorKind::Oci, current)? {
        Some(url) => {
            // Before version 25, Docker refuses to start if a mirror has a path.
            let url = format!("http://{}", host_of(&url));
            (with_first(&original, &url).ok_or_else(unreadable)?, format!("{url}\n{original}"))
        }
        None => (original, String::new()),
    };
    setup.hint = "Restart Docker.";
    setup.changes.extend([memo.becoming(note), config.becoming(text)]);
    Ok(())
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
pub(super) fn api_of(server: &str) -> String {
    let domain = host_of(server).trim_start_matches("index.");
    match domain.strip_prefix("docker.") {
        Some(country) if country.len() == 2 => format!("https://{API_HOST}{domain}"),
        _ if server.contains("://") => server.into(),
        _ => format!("https://{server}"),
    }
}

/// containerd has a folder for each registry, named as images name the registry.
pub(super) fn containerd(setup: &mut Setup) -> Result<(), Error> {
    let root = setup.config_or("/etc/containerd/certs.d");
    let mut edits = Vec::new();
    let entries = fs::read_dir(&root).into_iter().flatten().flatten();
    for folder in entries.filter(|entry| entry.path().is_dir()) {
        let edit = Edit::of("containerd", folder.path().join("hosts.toml"))?;
        edits.push((folder.file_name().to_string_lossy().into_owned(), edit));
    }
    let server_in = |edit: &Edit| marked::value(&edit.original, "", "server");
    if let Some(host) = setup.options.upstream.as_deref().map(host_of) {
        let namespace = host.trim_start_matches(API_HOST);
        edits.retain(|(folder, edit)| {
            folder == namespace || server_in(edit).is_some_and(|server| host_of(&server) == host)
        });
        if edits.is_empty() && !namespace.is_empty() && !namespace.starts_with('.') {
            let edit = Edit::of("containerd", root.join(namespace).join("hosts.toml"))?;
            edits.push((namespace.into(), edit));
        }
    }
    if edits.len() != 1 && !setup.options.undo {
        return Err(Error::Refused("name the registry to mirror with --upstream URL".into()));
    }
    for (namespace, edit) in edits {
        // With no `server`, containerd goes to the registry that the folder is named after.
        let server = || {
            server_in(&edit).or_else(|| (!namespace.starts_with('_')).then(|| namespace.clone()))
        };
        let url = setup.mirror(&name_for("oci", &namespace), MirrorKind::Oci, server)?;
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
        setup.changes.push(valid_toml(change, setup.options.undo)?);
    }
    setup.hint = "containerd reads it if its registry config_path is this folder.";
    Ok(())
}
