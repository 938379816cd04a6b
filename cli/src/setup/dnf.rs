//! dnf's repositories.

use std::path::PathBuf;
use std::{env, fs};

use coopcache_proto::registry::{MirrorAddress, MirrorKind, dnf};

use super::change::Edit;
use super::marked::{self, Setting};
use super::plan::Plan;
use crate::Error;

const SOURCES: [&str; 3] = ["baseurl", "metalink", "mirrorlist"];
/// The daemon would not reach a repository that has one of these as dnf does.
const OWN_WAYS: [&str; 4] = ["username", "sslclientcert", "sslcacert", "proxy"];

pub(super) fn files(folder: &std::path::Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files = Vec::from_iter(entries.filter(|it| it.extension() == Some("repo".as_ref())));
    files.sort();
    files
}

/// A URL with the usual variables filled in, which is good enough for a trial.
fn filled_in(url: &str) -> String {
    let system = fs::read_to_string("/etc/os-release").unwrap_or_default();
    let version = marked::value(&system, "", "VERSION_ID").unwrap_or_default();
    let release = version.split('.').next().unwrap_or_default();
    url.replace("$releasever", release).replace("$basearch", env::consts::ARCH)
}

pub(super) fn dnf(plan: &mut Plan) -> Result<(), Error> {
    let edits = files(&plan.config).into_iter().map(|file| Edit::of_rewritten("dnf", file));
    let edits: Vec<_> = edits.collect::<Result<_, _>>()?;
    let all = String::from_iter(edits.iter().map(|edit| format!("{}\n", edit.original)));
    let main = Edit::of("dnf", plan.config.with_file_name("dnf").join("dnf.conf"))?;
    if !plan.options.undo && marked::value(&main.original, "main", "proxy").is_some() {
        let problem = "dnf.conf names a proxy; give that to the daemon as uplink.proxy instead";
        return Err(Error::Refused(problem.into()));
    }
    plan.mirror_sources(edits, |plan, section, line| {
        let value = |key| marked::value(&all, section, key);
        let is_in_use = value("enabled")
            .is_none_or(|it| !["0", "false", "no"].contains(&&*it.to_lowercase()))
            && OWN_WAYS.into_iter().all(|key| value(key).is_none());
        let source = SOURCES.into_iter().find_map(|key| {
            let urls = marked::value_in(line, key).filter(|_| is_in_use)?;
            let first = urls.split([',', ' ']).next()?;
            Some((key, urls, MirrorAddress::of_host(MirrorKind::Dnf, first)?))
        });
        let Some((key, urls, (address, rest))) = source else { return Ok(Vec::new()) };
        let (sample, fallback) = match key {
            "baseurl" => {
                (format!("{}/{}", rest.trim_end_matches('/'), dnf::ROOT), format!(" {urls}"))
            }
            _ => (rest.into(), String::new()),
        };
        let sample = filled_in(sample.trim_start_matches('/'));
        Ok(vec![format!("{key}={}{rest}{fallback}", plan.proved_mirror(&address, Some(&sample))?)])
    })?;
    // With zchunk each machine asks for other ranges of an index, which members cannot share.
    let setting = Setting { section: "main", key: "zchunk", line: "zchunk=False".into() };
    let is_wanted = plan.has_tried_an_upstream() && !main.original.is_empty();
    plan.changes.push(main.with(is_wanted.then_some(setting)));
    Ok(())
}
