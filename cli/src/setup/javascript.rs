//! npm, pnpm and Yarn. All but the later Yarns read `.npmrc`, and so share one set-up.

use std::path::PathBuf;

use coopcache_proto::registry::{MirrorAddress, MirrorKind, npm};

use super::change::Edit;
use super::containers::host_of;
use super::marked::{self, Setting};
use super::plan::{Mirrored, Plan};
use super::programs::{command, in_home, output, output_of, url_in, variable};
use crate::Error;

const NPM_LOGIN: [&str; 4] = ["_authToken", "_auth", "username", "_password"];
const RELINK: &str = "Before you share a lock file, run `coopctl relink` beside it.";

pub(super) fn npmrc() -> Option<PathBuf> {
    let named = ["NPM_CONFIG_USERCONFIG", "npm_config_userconfig"].into_iter().find_map(variable);
    Some(named.map_or_else(|| in_home(".npmrc"), PathBuf::from))
}

/// The registry that the first of the tools would use with no configuration of this user's.
fn default_registry() -> Option<String> {
    let asks = [
        ("npm", "registry"),
        ("pnpm", "registry"),
        ("yarn", "registry"),
        ("yarnpkg", "registry"),
        ("yarn", "npmRegistryServer"),
    ];
    asks.into_iter().find_map(|(program, key)| {
        let mut ask = command(program, &["config", "get", key]);
        url_in(&output_of(
            ask.env_remove("npm_config_userconfig").env("NPM_CONFIG_USERCONFIG", "/dev/null"),
        )?)
    })
}

fn set_up_npmrc(plan: &mut Plan) -> Result<Option<Mirrored>, Error> {
    let edit = Edit::of_rewritten("npm", plan.config.clone())?;
    let mirror = plan.mirror(("npm", MirrorKind::Npm), &edit, |is_another| {
        let own = marked::value(&edit.original, "", "registry").filter(is_another);
        own.or_else(|| default_registry().filter(is_another))
    })?;
    let mut settings = Vec::new();
    if let Some(Mirrored { url, upstream, .. }) = &mirror {
        let setting = |key, value| Setting { section: "", key, line: format!("{key}={value}") };
        settings.push(setting("registry", url.as_str()));
        // npm then sends the upstream's links to the mirror, and they can stay in its lock files.
        if marked::value(&edit.original, "", "replace-registry-host")
            .is_none_or(|it| it != "always")
        {
            settings.push(setting("replace-registry-host", hostname(upstream)));
        }
        let logins = npm_logins(&edit.original, upstream, url);
        settings.extend(logins.into_iter().map(|line| Setting { section: "", key: "", line }));
    }
    plan.changes.push(edit.with(settings));
    Ok(mirror)
}

fn hostname(url: &str) -> &str {
    let host = host_of(url);
    host.rsplit_once(':').filter(|(_, port)| !port.contains(']')).map_or(host, |(name, _)| name)
}

pub(super) fn npm(plan: &mut Plan) -> Result<(), Error> {
    let is_old = || {
        output("npm", &["--version"]).is_some_and(|it| !npm::redirects_links(&format!("npm/{it}")))
    };
    if set_up_npmrc(plan)?.is_some() && is_old() {
        plan.note(format!(
            "Before version 9, npm writes the cache's addresses into package-lock.json. {RELINK}"
        ));
    }
    Ok(())
}

pub(super) fn pnpm(plan: &mut Plan) -> Result<(), Error> {
    set_up_npmrc(plan).map(drop)
}

/// Each project chooses its own Yarn, so all versions are set up whichever is found here.
pub(super) fn yarn(plan: &mut Plan) -> Result<(), Error> {
    let mirror = set_up_npmrc(plan)?;
    let edit = Edit::of_rewritten("yarn", plan.config.with_file_name(".yarnrc.yml"))?;
    plan.note("Yarn 1 cannot do both: a yarn.lock that exists goes round the cache, and new entries get the cache's addresses.");
    plan.note(RELINK);
    let mut settings = Vec::new();
    if let Some(Mirrored { mut url, .. }) = mirror {
        let top_level = String::from_iter(
            edit.original.split_inclusive('\n').filter(|it| !it.starts_with(' ')),
        );
        if let Some(own) = marked::value(&top_level, "", "npmRegistryServer") {
            url = plan.url_of(&MirrorAddress::new(MirrorKind::Npm, &own))?;
        }
        let (host, setting) = (hostname(&url), |key, value| Setting {
            section: "",
            key,
            line: format!("{key}: {value}"),
        });
        let has_list = edit.original.contains("unsafeHttpWhitelist");
        if has_list && !edit.original.contains(host) {
            plan.note(format!("Yarn 2 and later go round the cache until {host} is in unsafeHttpWhitelist; then set it up again."));
        } else {
            settings.push(setting("npmRegistryServer", format!("\"{url}\"")));
            settings.extend(
                (!has_list).then(|| setting("unsafeHttpWhitelist", format!("[\"{host}\"]"))),
            );
        }
    }
    plan.changes.push(edit.with(settings));
    Ok(())
}

/// npm keeps a login under its registry's URL, and publishes only with one for the very URL in use.
fn npm_logins(config: &str, upstream: &str, mirror: &str) -> Vec<String> {
    let [upstream, mirror] =
        [upstream, mirror].map(|url| url.split_once(':').map_or(url, |(_, rest)| rest));
    let logins = config.lines().filter_map(|line| {
        let (key, value) = line.trim().split_once('=')?;
        let (place, name) = key.trim().rsplit_once(':')?;
        let is_for_it = place.starts_with("//")
            && upstream.starts_with(&format!("{}/", place.trim_end_matches('/')));
        (is_for_it && NPM_LOGIN.contains(&name))
            .then(|| (place.len(), format!("{mirror}:{name}={}", value.trim())))
    });
    // The login for the longest path comes last, and so wins.
    let mut logins = Vec::from_iter(logins);
    logins.sort_by_key(|(length, _)| *length);
    logins
        .into_iter()
        .map(|(_, line)| line)
        .filter(|line| !config.contains(line.split('=').next().unwrap_or_default()))
        .collect()
}
