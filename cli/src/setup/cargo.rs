//! Cargo.

use std::fs;
use std::path::PathBuf;

use coopcache_proto::registry::MirrorKind;
use coopcache_proto::registry::cargo::CONFIG;

use super::change::{Edit, valid_toml};
use super::marked::Setting;
use super::plan::Plan;
use super::programs::{command, in_home, outcome, url_in, variable};
use crate::Error;

pub(super) fn home() -> PathBuf {
    variable("CARGO_HOME").map_or_else(|| in_home(".cargo"), PathBuf::from)
}

pub(super) fn config() -> Option<PathBuf> {
    // Cargo reads only the older name if both exist.
    Some(home().join("config"))
        .filter(|older| older.exists())
        .or_else(|| Some(home().join("config.toml")))
}

/// Cargo names its index only when it cannot reach it, so it is given a proxy that is none.
fn default_index() -> Option<String> {
    let folder = tempfile::tempdir().ok()?;
    let manifest = "[package]\nname = 'p'\nversion = '0.0.0'\n[lib]\npath = 'l.rs'\n[workspace]\n[dependencies]\nq = '1'\n";
    fs::write(folder.path().join("Cargo.toml"), manifest).ok()?;
    let mut fetch = command("cargo", &["fetch"]);
    fetch.current_dir(&folder).env("CARGO_HOME", folder.path()).envs([
        ("CARGO_HTTP_PROXY", "none://"),
        ("CARGO_NET_OFFLINE", "false"),
        ("CARGO_NET_RETRY", "0"),
        ("no_proxy", ""),
        ("NO_PROXY", ""),
    ]);
    let (_, [_, errors]) = outcome(&mut fetch)?;
    errors.lines().find_map(|line| Some(url_in(line)?.strip_suffix(CONFIG)?.to_owned()))
}

pub(super) fn cargo(plan: &mut Plan) -> Result<(), Error> {
    let edit = Edit::of("cargo", plan.config.clone())?;
    let config: toml::Table = edit.original.parse().unwrap_or_default();
    let text =
        |table: &str, name: &str, key: &str| config.get(table)?.get(name)?.get(key)?.as_str();
    let mirror = plan.mirror(("cargo", MirrorKind::Cargo), &edit, |is_another| {
        // A replacement that is a folder or a git repository has no mirror.
        let Some(replacement) = text("source", "crates-io", "replace-with") else {
            return default_index();
        };
        let url = text("source", replacement, "registry")
            .or_else(|| text("registries", replacement, "index"))?;
        url.strip_prefix("sparse+").map(Into::into).filter(is_another)
    })?;
    let setting =
        |section, key, value: &str| Setting { section, key, line: format!("{key} = \"{value}\"") };
    let mut settings = Vec::new();
    if let Some(mirror) = mirror {
        settings.push(setting("source.crates-io", "replace-with", "coopcache"));
        settings.push(setting("source.coopcache", "registry", &format!("sparse+{}", mirror.url)));
        // With a source replaced, Cargo publishes only to a registry that is named.
        if config.get("registry").is_none_or(|it| it.get("default").is_none()) {
            settings.push(setting("registry", "default", "crates-io"));
        }
    }
    plan.changes.push(valid_toml(edit.with(settings), plan.options.undo)?);
    Ok(())
}
