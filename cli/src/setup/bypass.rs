//! `doctor`'s look at the installed tools that go round the cache.
//!
//! The daemon never sees what such a tool downloads, so that is told by what the tool has kept.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::UNIX_EPOCH;

use clap::ValueEnum;
use coopcache_control::messages::{Check, Level, Status};
use coopcache_control::text::size;

use super::programs::variable;
use super::python::POETRY_PLUGIN;
use super::{Record, Scope, Tool, apt, dnf, pacman};

const CHECK: &str = "tools";

pub(crate) fn bypasses(status: &Status, scope: Scope) -> Vec<Check> {
    let installed = Tool::value_variants()
        .iter()
        .filter(|it| it.facts().scope == scope && (it.facts().is_installed)());
    let (mut checks, mut well) = (Vec::new(), Vec::new());
    for &tool in installed {
        match check(tool, status) {
            Some(check) => checks.push(check),
            None => well.push(tool.name()),
        }
    }
    checks.extend(
        (!well.is_empty())
            .then(|| Check::ok(CHECK, format!("using the cache: {}", well.join(", ")))),
    );
    checks
}

fn check(tool: Tool, status: &Status) -> Option<Check> {
    let (facts, name) = (tool.facts(), tool.name());
    let is_ours = |text: &str| text.contains(status.node.proxy.trim_start_matches("http://"));
    let configs = Vec::from_iter(Record::read().configs_of(tool).chain((facts.config)()));
    let sudo = if facts.scope == Scope::System { "sudo " } else { "" };
    let mut advice = format!("Run `{sudo}coopctl setup {name} --apply`.");
    let (mut what, mut prefixes) = (String::new(), vec![String::new()]);
    match facts.overrides.iter().find_map(|name| Some((name, variable(name)?))) {
        Some((_, value)) if is_ours(&value) => return None,
        Some((variable, _)) => advice = format!("Unset {variable}. {advice}"),
        None if tool == Tool::Apt => {
            if let Some(sources) = configs.iter().find_map(|folder| apt::unmirrored(folder)) {
                let hosts =
                    sources.iter().map(|uri| uri.rsplit_once('@').map_or(&**uri, |it| it.1));
                what = format!(
                    " for {}",
                    Some(Vec::from_iter(hosts).join(", ")).filter(|it| !it.is_empty())?
                );
                prefixes = sources.iter().map(|uri| apt::list_prefix(uri)).collect();
            }
        }
        None if configs
            .iter()
            .flat_map(|config| settings(tool, config))
            .any(|line| is_ours(&line)) =>
        {
            return None;
        }
        None => {}
    }
    let since = status.node.first_used.unwrap_or_default();
    let kept: Option<u64> =
        (facts.downloads)().iter().map(|folder| bytes_under(folder, since, &prefixes)).sum();
    let bytes = kept.map_or("only root can see how much it has downloaded".into(), |bytes| {
        format!("it has stored {} of downloads since this node first ran", size(bytes))
    });
    Some(Check::new(
        CHECK,
        Level::Warning,
        format!("{name} bypasses the cache{what}: {bytes}"),
        advice,
    ))
}

/// The lines that are in effect in a tool's configuration.
fn settings(tool: Tool, config: &Path) -> Vec<String> {
    let files: Vec<PathBuf> = match tool {
        Tool::Poetry => vec![config.join(POETRY_PLUGIN)],
        Tool::Pip => vec![config.into(), "/etc/pip.conf".into()],
        Tool::Dnf => dnf::files(config),
        Tool::Pacman => pacman::files(config).into_keys().collect(),
        Tool::Containerd => fs::read_dir(config)
            .into_iter()
            .flatten()
            .flatten()
            .map(|it| it.path().join("hosts.toml"))
            .collect(),
        _ => vec![config.into()],
    };
    let text = String::from_iter(
        files.iter().filter_map(|file| Some(fs::read_to_string(file).ok()? + "\n")),
    );
    text.lines().filter(|line| !line.trim_start().starts_with(['#', ';'])).map(Into::into).collect()
}

/// The bytes in the files that were made `since` then, or `None` if the folder may not be read.
fn bytes_under(folder: &Path, since: u64, prefixes: &[String]) -> Option<u64> {
    let entries = match fs::read_dir(folder) {
        Err(error) => return (error.kind() != std::io::ErrorKind::PermissionDenied).then_some(0),
        Ok(entries) => entries.flatten(),
    };
    let bytes = |entry: fs::DirEntry| {
        let facts = entry.metadata().ok()?;
        if facts.is_dir() {
            return bytes_under(&entry.path(), since, prefixes);
        }
        // A tool may give a file the server's date, so that of its last change tells nothing.
        let born = facts.created().ok().and_then(|it| it.duration_since(UNIX_EPOCH).ok());
        let is_new = born.map_or(facts.ctime().unsigned_abs(), |it| it.as_secs()) >= since;
        let is_meant =
            prefixes.iter().any(|start| entry.file_name().to_string_lossy().starts_with(start));
        (facts.is_file() && is_new && is_meant).then_some(facts.len())
    };
    Some(entries.filter_map(bytes).sum())
}
