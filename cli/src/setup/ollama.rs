//! Ollama, which has no setting for a mirror. It gets a command that pulls through the cache.

use std::path::PathBuf;

use coopcache_proto::registry::MirrorKind;

use super::change::{Change, Edit};
use super::plan::Plan;
use super::programs::built_into;
use crate::Error;

const SCRIPT: &str = include_str!("ollama-pull");

pub(super) fn script() -> Option<PathBuf> {
    Some("/usr/local/bin/ollama-pull".into())
}

pub(super) fn ollama(plan: &mut Plan) -> Result<(), Error> {
    let edit = Edit::all_ours(plan.config.clone())?;
    if !edit.own_lines().is_empty() && !edit.own_lines().contains("`coopctl setup ollama`") {
        let problem =
            format!("{} is another program; name a place with --config", plan.config.display());
        return if plan.options.undo { Ok(()) } else { Err(Error::Refused(problem)) };
    }
    let mut script = String::new();
    if plan.options.undo {
        plan.outdated.push("ollama".into());
    } else {
        let host = |text: &str| Some(format!("https://{}", text.split_once("/library")?.0));
        let upstream = plan.upstream("ollama", "", |_| {
            built_into("ollama", "registry.ollama.", |text| host(text.get(..32)?))
        })?;
        plan.named_mirror(("ollama", MirrorKind::Ollama), &upstream)?;
        script = SCRIPT.replace("127.0.0.1:3142", plan.proxy().trim_start_matches("http://"));
    }
    plan.note("Fetch models with `ollama-pull MODEL`. `ollama pull` still goes round the cache.");
    plan.changes.push(Change { mode: 0o755, ..edit.becoming(|_, _| script) });
    Ok(())
}
