//! Flatpak's remotes, of the machine or of one user.

use std::path::PathBuf;

use coopcache_proto::registry::{MirrorAddress, MirrorKind};

use super::change::Edit;
use super::marked;
use super::plan::Plan;
use super::programs::{data_folder, variable};
use crate::Error;

pub(super) fn system_config() -> Option<PathBuf> {
    let folder = variable("FLATPAK_SYSTEM_DIR").unwrap_or("/var/lib/flatpak".into());
    Some(PathBuf::from(folder).join("repo/config"))
}

pub(super) fn user_config() -> Option<PathBuf> {
    Some(data_folder("FLATPAK_USER_DIR", "flatpak").join("repo/config"))
}

pub(super) fn flatpak(plan: &mut Plan) -> Result<(), Error> {
    let edit = Edit::of_rewritten("flatpak", plan.config.clone())?;
    let original = edit.original.clone();
    plan.mirror_sources([edit], |plan, section, line| {
        let value = |key| marked::value(&original, section, key);
        let is_web = |url: &&str| url.starts_with("http") && section.starts_with("remote ");
        let url = marked::value_in(line, "url").filter(is_web);
        let Some(url) = url.filter(|_| value("xa.disable").is_none_or(|it| it != "true")) else {
            return Ok(Vec::new());
        };
        let address = MirrorAddress {
            checks_signatures: value("gpg-verify").is_none_or(|it| it == "true")
                && value("gpg-verify-summary").is_some_and(|it| it == "true"),
            ..MirrorAddress::new(MirrorKind::Flatpak, url)
        };
        let mut lines = vec![format!("url={}", plan.proved_mirror(&address, None)?)];
        // Otherwise a repository that publishes its own URL has Flatpak go back to that.
        lines.extend(value("url-is-set").is_none().then(|| "url-is-set=true".into()));
        Ok(lines)
    })
}
