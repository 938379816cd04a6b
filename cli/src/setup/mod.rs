//! `coopctl setup`: pointing a tool at the daemon, and taking that back.

mod apt;
mod change;
mod containers;
mod marked;
mod users;

use std::path::PathBuf;

use change::Change;
use coopcache_control::messages::{MirrorStatus, Reply, Request, Status};
use coopcache_proto::registry::MirrorKind;
use serde_json::json;

use crate::Error;
use crate::context::Context;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Tool {
    Apt,
    Pip,
    Npm,
    Cargo,
    Docker,
    Containerd,
    Huggingface,
    Shell,
}

#[derive(clap::Args)]
pub(crate) struct Options {
    tool: Tool,
    /// The registry to mirror [default: the one that the tool uses now]
    #[arg(long, value_name = "URL")]
    upstream: Option<String>,
    /// Make the change, instead of only showing it
    #[arg(long)]
    apply: bool,
    /// Take the change back, and remove the mirror
    #[arg(long, conflicts_with = "apply")]
    undo: bool,
    /// The tool's configuration, if it is not in the usual place; a folder for apt and containerd
    #[arg(long, value_name = "PATH")]
    config: Option<PathBuf>,
}

/// What a tool's part is given, and what it adds to.
struct Setup<'a> {
    context: &'a Context,
    options: &'a Options,
    /// The status is `None` in an undo with the daemon down, which must work all the same.
    status: Option<Status>,
    changes: Vec<Change>,
    mirror: Option<MirrorStatus>,
    /// The mirrors that an undo removes.
    outdated: Vec<String>,
    /// What the user has still to do.
    hint: &'static str,
}

pub(crate) fn run(context: &Context, options: &Options) -> Result<(), Error> {
    let status = if options.undo { context.status().ok() } else { Some(context.status()?) };
    let mut setup = Setup {
        context,
        options,
        status,
        changes: Vec::new(),
        mirror: None,
        outdated: Vec::new(),
        hint: "",
    };
    match options.tool {
        Tool::Apt => apt::apt(&mut setup),
        Tool::Pip => users::pip(&mut setup),
        Tool::Npm => users::npm(&mut setup),
        Tool::Cargo => users::cargo(&mut setup),
        Tool::Huggingface => users::huggingface(&mut setup),
        Tool::Shell => users::shell(&mut setup),
        Tool::Docker => containers::docker(&mut setup),
        Tool::Containerd => containers::containerd(&mut setup),
    }?;
    setup.changes.retain(|change| change.before != change.after);
    if options.apply || options.undo {
        setup.changes.iter().try_for_each(Change::make)?;
    }
    for name in setup.outdated.iter().filter(|_| setup.status.is_some()) {
        context.ask(&Request::RemoveMirror { name: name.clone() })?.reply()?;
    }
    let describe = |it: &Change| json!({ "file": it.path.to_string_lossy(), "diff": it.diff() });
    let changes = Vec::from_iter(setup.changes.iter().map(describe));
    let report = json!({ "mirror": setup.mirror, "changes": changes, "applied": options.apply || options.undo });
    context.print(&report, |_| setup.summary())
}

impl Setup<'_> {
    fn proxy(&self) -> &str {
        self.status.as_ref().map_or("", |status| &status.node.proxy)
    }

    fn config_or(&self, usual: impl Into<PathBuf>) -> PathBuf {
        self.options.config.clone().unwrap_or_else(|| usual.into())
    }

    /// Adds the mirror and returns its URL; in an undo, notes it for removal and returns `None`.
    /// `current` finds the registry that the tool uses now.
    fn mirror(
        &mut self,
        name: &str,
        kind: MirrorKind,
        current: impl FnOnce() -> Option<String>,
    ) -> Result<Option<String>, Error> {
        if self.options.undo {
            self.outdated.push(name.into());
            return Ok(None);
        }
        let known = || {
            self.status.iter().flat_map(|status| &status.mirrors).find(|mirror| mirror.name == name)
        };
        let is_another = |url: &String| !format!("{url}/").contains(&format!("{}/", self.proxy()));
        let given = self.options.upstream.clone().or_else(|| current().filter(is_another));
        let Some(upstream) = given.or_else(|| Some(known()?.upstream.clone())) else {
            let problem =
                "the tool's configuration names no registry; give one with --upstream URL";
            return Err(Error::Refused(problem.into()));
        };
        let upstream =
            if kind == MirrorKind::Oci { containers::api_of(&upstream) } else { upstream };
        let request = Request::AddMirror { name: name.into(), kind, upstream };
        let Reply::Mirrors(mut added) = self.context.ask(&request)?.reply()? else {
            return Err(Error::Unexpected);
        };
        self.mirror = added.pop();
        self.mirror.as_ref().map(|mirror| Some(mirror.url.clone())).ok_or(Error::Unexpected)
    }

    fn summary(&self) -> String {
        let mirror = self.mirror.iter().map(|it| format!("{} mirrors {}\n", it.url, it.upstream));
        let changes = self.changes.iter().map(|it| format!("{}\n{}", it.path.display(), it.diff()));
        let mut lines = Vec::from_iter(mirror.chain(changes));
        lines.push(match self.options {
            _ if self.changes.is_empty() => "There is nothing to change.".into(),
            Options { apply: false, undo: false, .. } => {
                "Run it again with --apply to make this change; --undo takes it back.".into()
            }
            _ => format!("Done. {}", self.hint).trim_end().into(),
        });
        lines.join("\n")
    }
}

/// Feeds any text to the parsers of other tools' files and of URL lists.
#[cfg(feature = "fuzz")]
pub fn fuzz(text: &str) {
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
        crate::get::url_on(text),
    );
}
