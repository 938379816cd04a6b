//! What is to be done for one tool: its mirrors, and the changes to its files.

use std::path::PathBuf;

use coopcache_control::messages::{MirrorStatus, Reply, Request};
use coopcache_proto::registry::proof::Verdict;
use coopcache_proto::registry::{MirrorAddress, MirrorKind};

use super::change::Edit;
use super::programs::{may_write, url_in, variable};
use super::proof::{self, Prover, Unanswered};
use super::report::{Proof, Report, Shown};
use super::{Change, Options, Record, Session, Tool};
use crate::Error;

pub(super) struct Plan<'a> {
    session: &'a Session<'a>,
    tool: Tool,
    pub options: &'a Options,
    pub prover: &'a Prover,
    pub config: PathBuf,
    pub changes: Vec<Change>,
    /// The mirrors that an undo removes.
    pub outdated: Vec<String>,
    /// What is to be done once the files have changed.
    pub afterwards: Vec<Box<dyn FnOnce()>>,
    report: Report,
}

/// Tells a registry from this daemon's own mirrors.
pub(super) type IsAnother<'a> = &'a dyn Fn(&String) -> bool;

/// A mirror as a tool is to use it.
pub(super) struct Mirrored {
    pub url: String,
    pub upstream: String,
    /// The start of the reply that has proved it.
    pub sample: Option<String>,
}

impl<'a> Plan<'a> {
    pub(super) fn make(session: &'a Session, tool: Tool, config: PathBuf) -> Result<Self, Error> {
        let (changes, outdated, afterwards) = Default::default();
        let report = Report { tool: tool.name().into(), ..Report::default() };
        let (options, prover, config) =
            (session.options, &session.prover, std::path::absolute(config)?);
        let mut plan =
            Self { session, tool, options, prover, config, changes, outdated, afterwards, report };
        if options.all && !options.undo && plan.needs_root() {
            return Ok(plan);
        }
        (tool.facts().plan)(&mut plan)?;
        plan.changes.retain(|change| !change.is_empty());
        for name in tool.facts().overrides.iter().filter(|name| variable(name).is_some()) {
            plan.note(format!("Unset {name}, which overrides the file."));
        }
        Ok(plan)
    }

    fn needs_root(&self) -> bool {
        self.tool.facts().scope == super::Scope::System && !may_write(&self.config.join("any"))
    }

    pub(super) fn carry_out(mut self) -> Result<Report, Error> {
        let Options { all, undo, .. } = *self.options;
        if self.needs_root() && (all || (self.options.changes_files() && !self.changes.is_empty()))
        {
            let (name, flag) = (self.tool.name(), if undo { "--undo" } else { "--apply" });
            let advice =
                format!("{name} is the whole machine's: run `sudo coopctl setup {name} {flag}`");
            self.report.notes = vec![format!("{advice}.")];
            self.report.needs_root = true;
            return if all { Ok(self.report) } else { Err(Error::Refused(advice)) };
        }
        let show = |it: &Change| Shown { file: it.path.to_string_lossy().into(), diff: it.diff() };
        self.report.changes = self.changes.iter().map(show).collect();
        if self.options.changes_files() {
            // The note comes first, so that whatever is changed can be found.
            if !undo {
                Record::note(self.tool, &self.config, true)?;
            }
            self.changes.iter().try_for_each(Change::make)?;
            self.afterwards.drain(..).for_each(|step| step());
            if undo {
                Record::note(self.tool, &self.config, false)?;
            }
            self.report.applied = true;
        }
        // A mirror that stays does no harm, and the daemon may be down.
        for name in self.outdated {
            let _ = self
                .session
                .context
                .ask(&Request::RemoveMirror { name })
                .and_then(|mut it| it.reply());
        }
        Ok(self.report)
    }

    pub(super) fn proxy(&self) -> &str {
        self.session.status.as_ref().map_or("", |status| &status.node.proxy)
    }

    /// Tells the user something about a set-up. An undo has nothing to tell.
    pub(super) fn note(&mut self, note: impl Into<String>) {
        self.report.notes.extend((!self.options.undo).then(|| note.into()));
    }

    /// The upstream that was given, or that an earlier set-up chose, or else that `asked` finds.
    pub(super) fn upstream(
        &self,
        name: &str,
        config: &str,
        asked: impl Fn(IsAnother) -> Option<String>,
    ) -> Result<String, Error> {
        let proxy = format!("{}/", self.proxy());
        let mirrors = self.session.status.iter().flat_map(|status| &status.mirrors);
        let named = || mirrors.clone().find(|it| it.name == name).map(|it| it.upstream.clone());
        let own = config.find(&proxy).and_then(|at| url_in(&config[at..]));
        let earlier = own.and_then(|url| {
            MirrorAddress::in_path(&url[proxy.len() - 1..]).map(|it| it.0.upstream).or_else(named)
        });
        let is_another = |url: &String| !format!("{url}/").contains(&proxy);
        let found = self.options.upstream.clone().or(earlier).or_else(|| asked(&is_another));
        found.or_else(named).ok_or_else(|| {
            let tool = self.tool.name();
            Error::Refused(format!("{tool} is not installed, or does not tell its registry; give that with --upstream URL"))
        })
    }

    /// Finds, proves and adds a tool's mirror. In an undo, notes it for removal and returns `None`.
    pub(super) fn mirror(
        &mut self,
        (name, kind): (&str, MirrorKind),
        edit: &Edit,
        asked: impl Fn(IsAnother) -> Option<String>,
    ) -> Result<Option<Mirrored>, Error> {
        if self.options.undo {
            self.outdated.push(name.into());
            return Ok(None);
        }
        let upstream = self.upstream(name, &edit.own_lines(), asked)?;
        let address = MirrorAddress::new(kind, upstream.trim().trim_start_matches("sparse+"));
        let url = self.url_of(&address)?;
        let verdict = self.prover.judge(kind, &url, self.options.upstream.is_some());
        // npm's login is copied for the mirror, and a hub's client sends its token to any.
        let has_login = matches!(kind, MirrorKind::Npm | MirrorKind::Huggingface)
            || self.options.upstream.is_some();
        self.weigh(kind, &address.upstream, &verdict, has_login)?;
        self.list(name, &address);
        let sample = if let Ok(Verdict::Proved(sample)) = verdict { Some(sample) } else { None };
        Ok(Some(Mirrored { url, upstream: address.upstream, sample }))
    }

    pub(super) fn url_of(&self, address: &MirrorAddress) -> Result<String, Error> {
        let upstream = &address.upstream;
        let problem = match address.path() {
            // The URL is not shown, since it has a password.
            _ if super::containers::host_of(upstream).contains('@') => {
                "the registry's URL has a login in it; what needs one is never shared, so the tool is left as it is".into()
            }
            Some(path) if path.bytes().all(|it| it.is_ascii_alphanumeric() || b"/-._~:%@+=[]".contains(&it)) => {
                return Ok(format!("{}{path}", self.proxy()));
            }
            _ => format!("{upstream:?} is no upstream: it must start with http:// or https://, and have a plain path"),
        };
        Err(Error::Refused(problem))
    }

    /// Notes what a request has proved, and fails if the set-up would break the tool.
    pub(super) fn weigh(
        &mut self,
        kind: MirrorKind,
        upstream: &str,
        verdict: &Result<Verdict, Unanswered>,
        has_login: bool,
    ) -> Result<(), Error> {
        let doubt = match proof::doubt_of(kind, upstream, verdict, has_login) {
            Err(_) if self.options.force => Some("it has failed its check".into()),
            doubt => doubt?,
        };
        self.report.proofs.push(Proof { upstream: upstream.into(), doubt });
        Ok(())
    }

    pub(super) fn has_tried_an_upstream(&self) -> bool {
        !self.report.proofs.is_empty()
    }

    /// Gives a mirror a name too, by which `status` lists it and members' indexes are fetched.
    pub(super) fn list(
        &mut self,
        name: &str,
        MirrorAddress { kind, upstream, .. }: &MirrorAddress,
    ) {
        match self.add_mirror(name, *kind, upstream) {
            Ok(mirror) => self.report.mirror = Some(mirror),
            Err(error) => self
                .note(format!("It works, but `coopctl status` will not list the mirror: {error}.")),
        }
    }

    /// Proves and adds a mirror that goes by its name alone. Returns its URL.
    pub(super) fn named_mirror(
        &mut self,
        (name, kind): (&str, MirrorKind),
        upstream: &str,
    ) -> Result<String, Error> {
        // On trial it has a name of its own, so that a wrong upstream does not replace a right one.
        let trial = format!("{name}.trial");
        let mirror = self.add_mirror(&trial, kind, upstream)?;
        let verdict = self.prover.judge(kind, &mirror.url, false);
        self.session.context.ask(&Request::RemoveMirror { name: trial })?.reply()?;
        self.weigh(kind, &mirror.upstream, &verdict, true)?;
        let mirror = self.add_mirror(name, kind, upstream)?;
        Ok(self.report.mirror.insert(mirror).url.clone())
    }

    fn add_mirror(
        &self,
        name: &str,
        kind: MirrorKind,
        upstream: &str,
    ) -> Result<MirrorStatus, Error> {
        let request = Request::AddMirror { name: name.into(), kind, upstream: upstream.into() };
        match self.session.context.ask(&request)?.reply()? {
            Reply::Mirrors(mut added) => added.pop().ok_or(Error::Unexpected),
            _ => Err(Error::Unexpected),
        }
    }
}
