//! What is set up by variables in the user's login profile.

use std::path::PathBuf;

use coopcache_proto::registry::MirrorKind;

use super::change::Edit;
use super::plan::Plan;
use super::programs::{command, has, in_home, output, output_of, url_in, variable};
use crate::Error;

/// The one file that the user's login shell reads.
pub(super) fn profile() -> Option<PathBuf> {
    let of_bash =
        [".bash_profile", ".bash_login"].map(in_home).into_iter().find(|file| file.exists());
    Some(match variable("SHELL").unwrap_or_default().rsplit('/').next() {
        Some("zsh") => in_home(".zprofile"),
        Some("bash") => of_bash.unwrap_or_else(|| in_home(".profile")),
        _ => in_home(".profile"),
    })
}

fn export(plan: &mut Plan, edit: Edit, variables: Vec<(&str, String)>) {
    plan.note("It takes effect at your next login.");
    let lines = variables.into_iter().map(|(name, value)| format!("export {name}=\"{value}\""));
    plan.changes.push(edit.becoming(|marks, original| marks.appended(original, lines)));
}

pub(super) fn has_huggingface() -> bool {
    let script = "import importlib.util as it; exit(not it.find_spec('huggingface_hub'))";
    has("hf") || has("huggingface-cli") || output("python3", &["-c", script]).is_some()
}

fn default_hub() -> Option<String> {
    let script = "from huggingface_hub import constants; print('ENDPOINT:', constants.ENDPOINT)";
    let asks: [(_, &[_]); 3] =
        [("python3", &["-c", script]), ("hf", &["env"]), ("huggingface-cli", &["env"])];
    asks.into_iter().find_map(|(program, args)| {
        let told = output_of(command(program, args).env_remove("HF_ENDPOINT"))?;
        url_in(told.split_once("ENDPOINT:")?.1)
    })
}

pub(super) fn huggingface(plan: &mut Plan) -> Result<(), Error> {
    let edit = Edit::of("huggingface", plan.config.clone())?;
    let mirror = plan.mirror(("huggingface", MirrorKind::Huggingface), &edit, |is_another| {
        variable("HF_ENDPOINT").filter(is_another).or_else(default_hub)
    })?;
    let variables = mirror.map(|it| {
        vec![
            ("HF_ENDPOINT", it.url.trim_end_matches('/').into()),
            ("HF_HUB_DISABLE_XET", "1".into()),
        ]
    });
    export(plan, edit, variables.unwrap_or_default());
    Ok(())
}

pub(super) fn shell(plan: &mut Plan) -> Result<(), Error> {
    if plan.options.upstream.is_some() {
        return Err(Error::Refused("the shell uses the proxy, and has no upstream".into()));
    }
    let edit = Edit::of("shell", plan.config.clone())?;
    let variables = vec![
        ("http_proxy", plan.proxy().into()),
        ("no_proxy", "localhost,127.0.0.1,::1${no_proxy:+,$no_proxy}".into()),
    ];
    export(plan, edit, if plan.options.undo { Vec::new() } else { variables });
    Ok(())
}
