//! `coopctl setup`: pointing tools at the daemon, and taking that back.
//!
//! `tools.rs` is the table of tools. Each one's part makes a [`Plan`], which is shown or carried out.

mod apt;
mod apt_sources;
mod bypass;
mod cargo;
mod change;
mod conda;
mod containers;
mod dnf;
mod flatpak;
mod go;
mod javascript;
mod marked;
mod nix;
mod ollama;
mod pacman;
mod plan;
mod profile;
mod programs;
mod proof;
mod python;
mod record;
mod report;
mod sources;
mod tools;

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use ::nix::unistd::{Uid, User};
pub(crate) use bypass::bypasses;
pub(crate) use change::Change;
use clap::ValueEnum;
use coopcache_control::messages::Status;
use plan::Plan;
use proof::Prover;
use record::Record;
use report::Report;
pub(crate) use tools::Scope;
use tools::Tool;

use crate::context::Context;
use crate::{Error, accounts};

/// No user's files may hold the package's removal up for longer.
const TIME_FOR_EACH_USER: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(required_unless_present = "all")]
    tool: Option<Tool>,
    /// Every tool that is installed. Under sudo, the caller's and the system's
    #[arg(long, conflicts_with_all = ["tool", "upstream", "config"])]
    all: bool,
    /// The registry to mirror [default: the one that the tool uses now]
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// Make the change, instead of only showing it
    #[arg(long)]
    apply: bool,
    /// Take the change back, and remove the mirror
    #[arg(long, conflicts_with = "apply")]
    undo: bool,
    /// With --all --undo, as root: for all users, as when the package is removed
    #[arg(long, requires_all = ["all", "undo"])]
    every_user: bool,
    /// Go on though the upstream has failed its check
    #[arg(long)]
    force: bool,
    /// The tool's configuration, if it is not in the usual place; a folder for apt, containerd, dnf and poetry
    #[arg(long, value_name = "PATH")]
    config: Option<PathBuf>,
    /// Do only a user's part, and report as for --all. Root asks that of coopctl, run as that user
    #[arg(long, hide = true)]
    for_root: bool,
}

impl Options {
    fn changes_files(&self) -> bool {
        self.apply || self.undo
    }

    fn for_user(&self) -> Result<Vec<OsString>, Error> {
        let flags = [
            ("--all", self.all),
            ("--apply", self.apply),
            ("--undo", self.undo),
            ("--force", self.force),
            ("--every-user", self.every_user),
        ];
        let flags = flags.into_iter().filter_map(|(flag, is_set)| is_set.then_some(flag));
        let words =
            ["setup", "--for-root"].into_iter().chain(self.tool.map(Tool::name)).chain(flags);
        let mut args = Vec::from_iter(words.map(OsString::from));
        args.extend(self.upstream.iter().map(|url| format!("--upstream={url}").into()));
        if let Some(config) = &self.config {
            args.extend(["--config".into(), std::path::absolute(config)?.into()]);
        }
        Ok(args)
    }

    /// The users for whom root has the users' tools seen to.
    fn users(&self) -> Result<Vec<User>, Error> {
        if self.every_user && !self.for_root {
            let problem = || Error::Refused("only root can undo all users' set-ups".into());
            return Uid::effective().is_root().then(accounts::with_homes).ok_or_else(problem);
        }
        // A configuration that the caller has no hand in is the system's.
        let is_theirs = |user: &User| {
            self.tool.is_none_or(|tool| tool.facts().scope == Scope::User)
                && self.config.as_ref().is_none_or(|path| accounts::is_in_hands_of(user, path))
        };
        Ok(Vec::from_iter(accounts::caller().filter(is_theirs)))
    }
}

/// What the plans of one run share.
struct Session<'a> {
    context: &'a Context,
    options: &'a Options,
    /// It is `None` in an undo with the daemon down, which must work all the same.
    status: Option<Status>,
    prover: Prover,
}

pub(crate) fn run(context: &Context, options: &Options) -> Result<(), Error> {
    let status = if options.undo { context.status().ok() } else { Some(context.status()?) };
    let session = Session { context, options, prover: Prover::new(status.as_ref()), status };
    let (users, mut reports) = (options.users()?, Vec::new());
    let time_limit = if options.every_user { TIME_FOR_EACH_USER } else { Duration::MAX };
    for user in &users {
        let theirs = accounts::run_as(user, context, &options.for_user()?, time_limit);
        reports.extend(theirs.unwrap_or_else(|error| vec![Report::failed(&user.name, &error)]));
    }
    for &tool in options.tool.as_ref().map_or(Tool::value_variants(), std::slice::from_ref) {
        let is_callers = tool.facts().scope == Scope::User && !users.is_empty();
        let is_meant = match tool.facts().scope {
            Scope::System if options.for_root => false,
            // Root's own files may have been set up too.
            _ if options.undo => !is_callers || options.config.is_none(),
            _ => !is_callers && (!options.all || (tool.facts().is_installed)()),
        };
        if is_meant {
            reports.extend(session.see_to(tool, is_callers));
        }
    }
    report::print(context, options, reports)
}

impl Session<'_> {
    /// An undo is for the usual configuration, and for each other that a set-up has noted. If the
    /// tool `is_callers`, that has been seen to, and only what root's own files have is left to tell.
    fn see_to(&self, tool: Tool, is_callers: bool) -> Vec<Report> {
        let (options, record) = (self.options, Record::read());
        if options.every_user && record.is_by_another_program(tool) {
            return Vec::new();
        }
        let mut configs = Vec::from_iter(options.config.clone());
        if configs.is_empty() {
            configs.extend(record.configs_of(tool).filter(|_| options.undo));
            // Poetry's place is found by running it, and no user's program is run on root's terminal.
            let may_look = !options.every_user || tool != Tool::Poetry;
            let usual = may_look.then(tool.facts().config).flatten();
            configs.extend(usual.filter(|usual| !configs.contains(usual)));
        }
        let is_aside = is_callers || (options.all && options.undo);
        if configs.is_empty() && !is_aside {
            let problem = format!(
                "{} was not found where you can add to it; name the place with --config",
                tool.name()
            );
            return vec![Report::failed(tool.name(), &Error::Refused(problem))];
        }
        let report = |config| {
            let made = Plan::make(self, tool, config);
            let is_idle = is_aside && made.as_ref().is_ok_and(|plan| plan.changes.is_empty());
            // Root has no share in the caller's mirror, which others may have too.
            if is_idle && is_callers {
                return None;
            }
            let done = made.and_then(Plan::carry_out);
            Some(done.unwrap_or_else(|error| Report::failed(tool.name(), &error)))
                .filter(|_| !is_idle)
        };
        configs.into_iter().filter_map(report).collect()
    }
}

/// Feeds any text to the parsers of other tools' files and of their registries' pages.
#[cfg(feature = "fuzz")]
pub(crate) fn fuzz(text: &str) {
    let (marks, setting) = (
        marked::Marks("pip"),
        marked::Setting { section: "global", key: "index-url", line: "index-url = new".into() },
    );
    let edited = marks.set(text, &setting);
    assert!(edited.contains(&setting.line));
    let _ = (marks.undo(&edited), marks.undo(text), marked::value(text, "global", "index-url"));
    let _ = (
        containers::with_mirrors(text, Vec::clear),
        containers::name_for("m", containers::host_of(text)),
        [false, true].map(|is_deb822| {
            apt_sources::Sources::new(text, is_deb822).rewritten(|it| Some(it.into()))
        }),
        apt_sources::with_users_edits(text, |it| Some(it.into())),
        coopcache_proto::registry::proof::first_project(text),
    );
}
