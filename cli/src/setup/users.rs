//! The tools whose configuration is in the user's home.

use std::env;
use std::path::PathBuf;
use std::process::Command;

use coopcache_proto::registry::MirrorKind;

use super::Setup;
use super::change::Change;
use super::marked::{self, Marks, Setting};
use crate::Error;

const NPM_LOGIN: [&str; 4] = ["_authToken", "_auth", "username", "_password"];

fn in_home(path: &str) -> PathBuf {
    env::home_dir().unwrap_or_default().join(path)
}

fn variable(name: &str) -> Option<String> {
    env::var(name).ok().filter(|value| !value.is_empty())
}

/// Runs a tool and returns its output, from which its built-in registry is learnt.
fn output(program: &str, args: &[&str]) -> Option<String> {
    // A wide terminal keeps a URL in a help text on one line.
    let output = Command::new(program).args(args).env("COLUMNS", "500").output().ok()?;
    output.status.success().then(|| String::from_utf8_lossy(&output.stdout).trim().to_owned())
}

/// A file as it would be without our edits, and the edits that it is to get.
pub(super) struct Edit {
    marks: Marks,
    change: Change,
    pub original: String,
}

impl Edit {
    pub(super) fn of(tool: &'static str, path: PathBuf) -> Result<Self, Error> {
        let (marks, change) = (Marks(tool), Change::to(path)?);
        Ok(Self { original: marks.undo(change.text()), marks, change })
    }

    fn with(self, settings: impl IntoIterator<Item = Setting<'static>>) -> Change {
        let set = |text: String, setting| self.marks.set(&text, &setting);
        self.change.becoming(settings.into_iter().fold(self.original, set))
    }

    pub(super) fn becoming(self, edit: impl FnOnce(&Marks, &str) -> String) -> Change {
        self.change.becoming(edit(&self.marks, &self.original))
    }
}

fn overridden_by(name: &str, hint: &'static str) -> &'static str {
    if variable(name).is_some() { hint } else { "" }
}

pub(super) fn pip(setup: &mut Setup) -> Result<(), Error> {
    let folder = variable("XDG_CONFIG_HOME").map_or_else(|| in_home(".config"), PathBuf::from);
    let usual =
        variable("PIP_CONFIG_FILE").map_or_else(|| folder.join("pip/pip.conf"), PathBuf::from);
    let edit = Edit::of("pip", setup.config_or(usual))?;
    let by_default = || {
        let help = output("python3", &["-m", "pip", "install", "--help"])
            .or_else(|| output("pip", &["install", "--help"]))?;
        let (_, option) = help.split_once("--index-url <url>")?;
        let (url, _) = option.split_once("(default ")?.1.split_once(')')?;
        Some(url.trim().to_owned())
    };
    let url = setup.mirror("pypi", MirrorKind::Pypi, || {
        marked::value(&edit.original, "global", "index-url").or_else(by_default)
    })?;
    setup.hint = overridden_by("PIP_INDEX_URL", "Unset PIP_INDEX_URL, which overrides the file.");
    // pip takes plain HTTP only from loopback, or from a host that it is told to trust.
    let host = url.as_deref().and_then(|url| url.split('/').nth(2));
    let setting = |key, value| Setting { section: "global", key, line: format!("{key} = {value}") };
    let trusted = host.filter(|it| !it.starts_with("127.")).map(|it| setting("trusted-host", it));
    let index = url.as_deref().map(|url| setting("index-url", url));
    setup.changes.push(edit.with(index.into_iter().chain(trusted)));
    Ok(())
}

pub(super) fn npm(setup: &mut Setup) -> Result<(), Error> {
    let usual = variable("NPM_CONFIG_USERCONFIG").map_or_else(|| in_home(".npmrc"), PathBuf::from);
    let edit = Edit::of("npm", setup.config_or(usual))?;
    let current = || {
        marked::value(&edit.original, "", "registry")
            .or_else(|| output("npm", &["config", "get", "registry"]))
    };
    let settings = setup.mirror("npm", MirrorKind::Npm, current)?.map(|url| {
        // Lock files go to other machines, where the mirror's URL means nothing.
        [("registry", url), ("omit-lockfile-registry-resolved", "true".into())]
            .map(|(key, value)| Setting { section: "", key, line: format!("{key}={value}") })
    });
    let logins = setup
        .mirror
        .iter()
        .flat_map(|mirror| npm_logins(&edit.original, &mirror.upstream, &mirror.url));
    let logins = Vec::from_iter(logins.map(|line| Setting { section: "", key: "", line }));
    let hint = "Unset NPM_CONFIG_REGISTRY, which overrides the file.";
    setup.hint = overridden_by("NPM_CONFIG_REGISTRY", hint);
    setup.changes.push(edit.with(settings.into_iter().flatten().chain(logins)));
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

pub(super) fn cargo(setup: &mut Setup) -> Result<(), Error> {
    let folder = variable("CARGO_HOME").map_or_else(|| in_home(".cargo"), PathBuf::from);
    // Cargo reads only the older name if both exist.
    let older = folder.join("config");
    let usual = if older.exists() { older } else { folder.join("config.toml") };
    let edit = Edit::of("cargo", setup.config_or(usual))?;
    let current = || {
        let config: toml::Table = edit.original.parse().ok()?;
        let text =
            |table: &str, name: &str, key: &str| config.get(table)?.get(name)?.get(key)?.as_str();
        let replacement = text("source", "crates-io", "replace-with")?;
        let url = text("source", replacement, "registry")
            .or_else(|| text("registries", replacement, "index"))?;
        url.strip_prefix("sparse+").map(Into::into)
    };
    let setting =
        |section, key, value: &str| Setting { section, key, line: format!("{key} = \"{value}\"") };
    let settings = setup.mirror("cargo", MirrorKind::Cargo, current)?.map(|url| {
        [
            setting("source.crates-io", "replace-with", "coopcache"),
            setting("source.coopcache", "registry", &format!("sparse+{url}")),
        ]
    });
    // With a source replaced, Cargo publishes only to a registry that is named.
    let has_default = edit
        .original
        .parse::<toml::Table>()
        .is_ok_and(|config| config.get("registry").is_some_and(|it| it.get("default").is_some()));
    let default =
        (settings.is_some() && !has_default).then(|| setting("registry", "default", "crates-io"));
    let change = edit.with(settings.into_iter().flatten().chain(default));
    setup.changes.push(valid_toml(change, setup.options.undo)?);
    Ok(())
}

/// A table written inline or with dotted keys cannot be added to by lines.
pub(super) fn valid_toml(change: Change, is_undo: bool) -> Result<Change, Error> {
    if is_undo || change.after.as_deref().unwrap_or_default().parse::<toml::Table>().is_ok() {
        return Ok(change);
    }
    let (path, diff) = (change.path.display(), change.diff().replace('\n', " "));
    Err(Error::Refused(format!("{path} cannot be edited safely; make this change by hand: {diff}")))
}

fn exports(setup: &mut Setup, edit: Edit, variables: Vec<(&str, String)>) {
    setup.hint = "It takes effect at your next login.";
    setup.changes.push(edit.becoming(|marks, original| {
        let export = |(name, value)| marks.line(&format!("export {name}=\"{value}\""), "\n");
        let lines: String = variables.into_iter().map(export).collect();
        let is_unterminated = !original.is_empty() && !original.ends_with('\n');
        let line_break = if is_unterminated && !lines.is_empty() { "\n" } else { "" };
        format!("{original}{line_break}{lines}")
    }));
}

/// The one file that the user's login shell reads.
fn profile() -> PathBuf {
    let of_bash =
        [".bash_profile", ".bash_login"].map(in_home).into_iter().find(|file| file.exists());
    match variable("SHELL").unwrap_or_default().rsplit('/').next() {
        Some("zsh") => in_home(".zprofile"),
        Some("bash") => of_bash.unwrap_or_else(|| in_home(".profile")),
        _ => in_home(".profile"),
    }
}

pub(super) fn huggingface(setup: &mut Setup) -> Result<(), Error> {
    let edit = Edit::of("huggingface", setup.config_or(profile()))?;
    let script = "from huggingface_hub import constants; print(constants.ENDPOINT)";
    let current = || variable("HF_ENDPOINT").or_else(|| output("python3", &["-c", script]));
    let url = setup.mirror("huggingface", MirrorKind::Huggingface, current)?;
    let variables = url.map(|url| {
        vec![("HF_ENDPOINT", url.trim_end_matches('/').into()), ("HF_HUB_DISABLE_XET", "1".into())]
    });
    exports(setup, edit, variables.unwrap_or_default());
    Ok(())
}

pub(super) fn shell(setup: &mut Setup) -> Result<(), Error> {
    if setup.options.upstream.is_some() {
        return Err(Error::Refused("the shell uses the proxy, and has no upstream".into()));
    }
    let edit = Edit::of("shell", setup.config_or(profile()))?;
    let variables = vec![
        ("http_proxy", setup.proxy().into()),
        ("no_proxy", "localhost,127.0.0.1,::1${no_proxy:+,$no_proxy}".into()),
    ];
    exports(setup, edit, if setup.options.undo { Vec::new() } else { variables });
    Ok(())
}
