//! conda, whose file mamba reads too, and pixi.

use std::path::PathBuf;

use coopcache_proto::registry::{MirrorAddress, MirrorKind};
use serde_json::Value;

use super::change::{Edit, valid_toml};
use super::marked::{self, Setting};
use super::plan::Plan;
use super::programs::{built_into, has, in_home, output, url_in, variable};
use crate::Error;

pub(super) const PROGRAMS: [&str; 3] = ["conda", "mamba", "micromamba"];

pub(super) fn condarc() -> Option<PathBuf> {
    Some(variable("CONDARC").map_or_else(|| in_home(".condarc"), PathBuf::from))
}

pub(super) fn pixi_config() -> Option<PathBuf> {
    Some(variable("PIXI_HOME").map_or_else(|| in_home(".pixi"), PathBuf::from).join("config.toml"))
}

/// conda tells a channel in parts. One with a login has no mirror.
fn url_of(channel: &Value) -> Option<String> {
    let [scheme, place, name] = ["scheme", "location", "name"].map(|key| channel[key].as_str());
    let url = format!("{}://{}/{}", scheme?, place?, name.unwrap_or_default());
    (channel["auth"].is_null() && channel["token"].is_null()).then_some(url)
}

/// The server of the channels that have only a name.
fn alias_in_pixi() -> Option<String> {
    built_into("pixi", "https://conda.", |text| Some(text[..text.find(".org")? + 4].into()))
}

pub(super) fn conda(plan: &mut Plan) -> Result<(), Error> {
    let mut edit = Edit::of_rewritten("conda", plan.config.clone())?;
    // conda leaves this of a file with no key, and no key can follow it.
    if edit.original.trim() == "{}" && !plan.options.undo {
        edit.original.clear();
    }
    let ask = ["config", "--json", "--show", "channel_alias", "channels", "default_channels"];
    let told = (!plan.options.undo).then(|| output("conda", &ask)).flatten();
    let told: Value = told.and_then(|it| serde_json::from_str(&it).ok()).unwrap_or_default();
    let mirror = plan.mirror(("conda", MirrorKind::Conda), &edit, |is_another| {
        let of_mamba = || {
            let mamba = PROGRAMS[1..].iter().find(|it| has(it))?;
            url_in(&output(mamba, &["config", "list", "--all", "channel_alias"])?)
        };
        let written = marked::value(&edit.original, "", "channel_alias");
        written.or_else(|| url_of(&told["channel_alias"])).or_else(of_mamba).filter(is_another)
    })?;
    let setting =
        |key, value: String| Setting { section: "", key, line: format!("{key}: {value}") };
    let mut settings = Vec::new();
    if let Some(mirror) = mirror {
        settings.push(setting("channel_alias", mirror.url.trim_end_matches('/').into()));
        let list = |key: &str| told[key].as_array().into_iter().flatten();
        if edit.original.contains("default_channels") {
            plan.note("Your own default_channels go round the cache.");
        } else if list("channels").any(|it| it == "defaults") {
            let line = |line: String| Setting { section: "", key: "", line };
            settings.push(line("default_channels:".into()));
            for url in list("default_channels").filter_map(url_of) {
                let address = MirrorAddress::new(MirrorKind::Conda, &plan.upstream_in(&url));
                settings.push(line(format!("  - {}", plan.unproved_mirror(&address)?)));
            }
        }
        plan.note("conda notes the cache's addresses; `coopctl relink FILE` mends an export.");
    }
    plan.unlist_on_undo(&edit);
    plan.changes.push(edit.with(settings));
    Ok(())
}

/// pixi keeps the upstream's addresses in its lock files, and maps them to a mirror itself.
pub(super) fn pixi(plan: &mut Plan) -> Result<(), Error> {
    let edit = Edit::of("pixi", plan.config.clone())?;
    let mirror = plan.mirror(("conda", MirrorKind::Conda), &edit, |_| alias_in_pixi())?;
    let setting = mirror.map(|it| Setting {
        section: "mirrors",
        key: "",
        line: format!("\"{}\" = [\"{}\"]", it.upstream, it.url),
    });
    plan.changes.push(valid_toml(edit.with(setting), plan.options.undo)?);
    Ok(())
}
