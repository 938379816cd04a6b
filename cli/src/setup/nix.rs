//! Nix's substituters.

use std::path::PathBuf;

use coopcache_proto::registry::{MirrorAddress, MirrorKind};

use super::change::Edit;
use super::marked::{self, Setting};
use super::plan::Plan;
use super::programs::{command, output_of, variable};
use crate::Error;

pub(super) fn config() -> Option<PathBuf> {
    Some(PathBuf::from(variable("NIX_CONF_DIR").unwrap_or("/etc/nix".into())).join("nix.conf"))
}

pub(super) fn nix(plan: &mut Plan) -> Result<(), Error> {
    let edit = Edit::of("nix", plan.config.clone())?;
    plan.unlist_on_undo(&edit);
    if plan.options.undo {
        plan.changes.push(edit.with([]));
        return Ok(());
    }
    // One user's own substituters must not become the machine's.
    let mut ask = command("nix", &["--extra-experimental-features", "nix-command", "show-config"]);
    ask.env("NIX_USER_CONF_FILES", "/dev/null").env_remove("NIX_CONFIG");
    let told = output_of(&mut ask).ok_or_else(|| Error::Refused("nix is not installed".into()))?;
    let value = |key| marked::value(&told, "", key).unwrap_or_default();
    let mut substituters = Vec::new();
    for store in plan.options.upstream.clone().unwrap_or_else(|| value("substituters")).split(' ') {
        let (url, options) = store.split_at(store.find('?').unwrap_or(store.len()));
        let address = MirrorAddress {
            checks_signatures: value("require-sigs") == "true" && !options.contains("trusted"),
            ..MirrorAddress::new(MirrorKind::Nix, &plan.upstream_in(url))
        };
        substituters.push(match url.starts_with("http") {
            true => plan.proved_mirror(&address, None)? + options,
            false => store.into(),
        });
    }
    plan.note("Restart nix-daemon, if it runs.");
    let line = format!("substituters = {}", substituters.join(" "));
    plan.changes.push(edit.with([Setting { section: "", key: "substituters", line }]));
    Ok(())
}
