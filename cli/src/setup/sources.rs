//! The steps of a plan for a tool that has a list of sources, each with a mirror of its own.

use coopcache_control::text::word;
use coopcache_proto::registry::MirrorAddress;
use coopcache_proto::registry::proof::Verdict;

use super::change::Edit;
use super::containers::name_for;
use super::marked;
use super::plan::Plan;
use crate::Error;

fn name_of(MirrorAddress { kind, upstream, .. }: &MirrorAddress) -> String {
    name_for(&word(*kind), upstream.split_once("://").map_or(upstream, |(_, place)| place))
}

impl Plan<'_> {
    /// The upstream that a URL stands for, since a tool tells its mirror once it is set up.
    pub(super) fn upstream_in(&self, url: &str) -> String {
        let address = url.strip_prefix(self.proxy()).and_then(MirrorAddress::in_path);
        address.map_or(url.into(), |(address, _)| address.upstream)
    }

    /// Lists a mirror, and returns its URL.
    pub(super) fn unproved_mirror(&mut self, address: &MirrorAddress) -> Result<String, Error> {
        let url = self.url_of(address)?;
        self.list(&name_of(address), address);
        Ok(url)
    }

    /// `sample` is a path that the upstream should have, for a kind with no path that all have.
    pub(super) fn proved_mirror(
        &mut self,
        address: &MirrorAddress,
        sample: Option<&str>,
    ) -> Result<String, Error> {
        let url = self.url_of(address)?;
        let verdict = match sample {
            None => self.prover.judge(address.kind, &url, self.options.upstream.is_some()),
            Some(path) => self.prover.get(&format!("{url}{path}"), None).map(|reply| match reply {
                (200, body) => Verdict::Proved(body),
                (401, _) => Verdict::NeedsLogin,
                _ => Verdict::Unknown,
            }),
        };
        self.weigh(address.kind, &address.upstream, &verdict, false)?;
        self.unproved_mirror(address)
    }

    pub(super) fn unlist_on_undo(&mut self, edit: &Edit) {
        let lines = Some(edit.own_lines()).filter(|_| self.options.undo).unwrap_or_default();
        let urls = lines.split_whitespace().filter_map(|word| word.split_once("http://"));
        let paths = urls.filter_map(|(_, url)| url.get(url.find('/')?..));
        self.outdated.extend(paths.filter_map(MirrorAddress::in_path).map(|it| name_of(&it.0)));
    }

    /// `instead` is given each line with its section, and returns any lines that take its place.
    pub(super) fn mirror_sources(
        &mut self,
        edits: impl IntoIterator<Item = Edit>,
        mut instead: impl FnMut(&mut Self, &str, &str) -> Result<Vec<String>, Error>,
    ) -> Result<(), Error> {
        if self.options.upstream.is_some() {
            let problem = "this tool's own sources are mirrored, so it takes no --upstream";
            return Err(Error::Refused(problem.into()));
        }
        for edit in edits {
            self.unlist_on_undo(&edit);
            let mut lines = Vec::new();
            for (section, line) in marked::in_sections(&edit.original) {
                let new =
                    if self.options.undo { Vec::new() } else { instead(self, section, line)? };
                lines.push((line.to_owned(), new));
            }
            self.changes.push(edit.becoming(|marks, original| {
                let start =
                    &original[..original.len() - original.trim_start_matches('\u{feff}').len()];
                let edited = lines.into_iter().map(|(line, new)| match new.is_empty() {
                    true => line,
                    false => new
                        .iter()
                        .fold(marks.put_aside(&line), |all, it| all + &marks.line(it, "\n")),
                });
                edited.fold(start.to_owned(), |all, line| all + &line)
            }));
        }
        Ok(())
    }
}
