//! apt, set up so that it goes direct while the daemon is down.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use coopcache_proto::registry::proof::Verdict;
use coopcache_proto::registry::{MirrorAddress, MirrorKind};

use super::apt_sources::{LIST_SCHEME, OWN_LIST_ENDING, Source, Sources, with_users_edits};
use super::change::{Change, Edit};
use super::containers::{host_of, name_for};
use super::plan::Plan;
use super::programs::output;
use super::proof::Unanswered;
use crate::Error;

const PROXY_CONFIG: &str = "apt.conf.d/30coopcache";

fn apts_folder(key: &str) -> Option<PathBuf> {
    Some(output("apt-config", &["shell", "D", &format!("{key}/d")])?.split('\'').nth(1)?.into())
}

pub(super) fn folder() -> Option<PathBuf> {
    apts_folder("Dir::Etc").or_else(|| Some("/etc/apt".into()))
}

pub(super) fn downloads() -> Vec<PathBuf> {
    ["Dir::State::Lists", "Dir::Cache::Archives"].into_iter().filter_map(apts_folder).collect()
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    files.sort();
    files
}

/// Each file of sources, and whether it is in deb822.
fn source_files(folder: &Path) -> Vec<(PathBuf, bool)> {
    let form = |file: PathBuf| {
        let is_deb822 = ["list", "sources"]
            .iter()
            .position(|end| file.extension().is_some_and(|it| it == *end))?
            == 1;
        Some((file, is_deb822))
    };
    files_in(&folder.join("sources.list.d"))
        .into_iter()
        .chain([folder.join("sources.list")])
        .filter_map(form)
        .collect()
}

fn list_path(uri: &str) -> Option<PathBuf> {
    uri.strip_prefix(LIST_SCHEME).map(|path| Path::new("/").join(path.trim_start_matches('/')))
}

fn name_of_own_list(file: &Path) -> Option<&str> {
    file.file_name()?.to_str()?.strip_prefix("coopcache-")?.strip_suffix(OWN_LIST_ENDING)
}

/// A list of ours has the mirror first, and then the upstream.
fn upstream_of_own_list(file: &Path) -> Option<String> {
    let list = name_of_own_list(file).and_then(|_| fs::read_to_string(file).ok())?;
    Some(list.lines().nth(1)?.split('\t').next()?.trim_end_matches('/').into())
}

/// The entry of a list of mirrors that apt tries first, of those that are for everything.
fn first_of_list(list: &str) -> Option<&str> {
    let entry = |line| {
        let mut words = str::split_whitespace(line);
        let url = words.next().filter(|url| !url.starts_with('#'))?;
        let priority =
            words.try_fold(u32::MAX, |_, tag| tag.strip_prefix("priority:")?.parse().ok())?;
        Some((priority, url.trim_end_matches('/')))
    };
    list.lines().filter_map(entry).min_by_key(|(priority, _)| *priority).map(|(_, url)| url)
}

/// The sources that go round the cache as things stand, or `None` if all do.
pub(super) fn unmirrored(folder: &Path) -> Option<Vec<String>> {
    folder.join(PROXY_CONFIG).exists().then_some(())?;
    let mut uris = Vec::new();
    for (file, is_deb822) in source_files(folder) {
        let text = fs::read_to_string(file).unwrap_or_default();
        for Source { uri, .. } in Sources::new(&text, is_deb822).all() {
            let list =
                list_path(uri).and_then(|path| fs::read_to_string(path).ok()).unwrap_or_default();
            if first_of_list(&list).unwrap_or(uri).starts_with("https:")
                && !uris.contains(&uri.to_owned())
            {
                uris.push(uri.into());
            }
        }
    }
    Some(uris)
}

pub(super) fn apt(plan: &mut Plan) -> Result<(), Error> {
    use_proxy(plan)?;
    let read = |(file, is_deb822)| {
        let upstream_of = |uri: &str| upstream_of_own_list(&list_path(uri)?);
        Ok((Edit::of_prepared("apt", file, |text| with_users_edits(text, upstream_of))?, is_deb822))
    };
    let files: Vec<_> =
        source_files(&plan.config).into_iter().map(read).collect::<Result<_, Error>>()?;
    let mut sources = BTreeMap::<_, Source>::new();
    for source in files.iter().flat_map(|(edit, is_deb822)| {
        Sources::new(&edit.original, *is_deb822).all().collect::<Vec<_>>()
    }) {
        let checks_signatures = source.checks_signatures;
        sources.entry(source.uri).or_insert(source).checks_signatures &= checks_signatures;
    }
    let mut places = BTreeMap::new();
    for source in sources.values() {
        places.extend(see_to(plan, source)?.map(|place| (source.uri.to_owned(), place)));
    }
    if let Some(upstream) = plan
        .options
        .upstream
        .as_deref()
        .filter(|_| !plan.options.undo && !plan.has_tried_an_upstream())
    {
        return Err(Error::Refused(format!(
            "no source in {} has the URL {upstream}",
            plan.config.display()
        )));
    }
    for (edit, is_deb822) in files {
        let mirrored = |uri: &str| places.get(uri).cloned();
        plan.changes.push(
            edit.becoming(|_, original| Sources::new(original, is_deb822).rewritten(mirrored)),
        );
    }
    // A list of ours goes only when no source names it any more.
    for file in files_in(&plan.config) {
        let is_named = places.values().any(|place| list_path(place).as_ref() == Some(&file));
        if let Some(name) = name_of_own_list(&file).filter(|_| !is_named) {
            plan.outdated.extend(plan.options.changes_files().then(|| name.into()));
            let upstream = upstream_of_own_list(&file).unwrap_or_default();
            carry_lists_over(plan, format!("{LIST_SCHEME}{}", file.display()), upstream);
            plan.changes.push(Change::to(file)?.becoming(String::new()));
        }
    }
    Ok(())
}

/// Sets the proxy for `http://` sources. apt runs the script each time, to see if the proxy is up.
fn use_proxy(plan: &mut Plan) -> Result<(), Error> {
    let script = Change { mode: 0o755, ..Change::to(plan.config.join("coopcache-proxy"))? };
    let config = Change::to(plan.config.join(PROXY_CONFIG))?;
    let proxy = plan.proxy();
    let (host, port) = proxy.trim_start_matches("http://").rsplit_once(':').unwrap_or_default();
    let host = host.trim_matches(['[', ']']);
    let texts = [
        format!(
            "#!/bin/bash\nif (exec 3<>/dev/tcp/{host}/{port}) 2>/dev/null; then echo '{proxy}'; else echo DIRECT; fi\n"
        ),
        format!("Acquire::http::Proxy-Auto-Detect \"{}\";\n", script.path.display()),
    ];
    let [script_text, config_text] = if plan.options.undo { Default::default() } else { texts };
    plan.changes.extend([script.becoming(script_text), config.becoming(config_text)]);
    Ok(())
}

/// Puts our mirror first in a source's list of mirrors, and makes that list if there is none.
/// Returns the URI that the source is then to have.
fn see_to(plan: &mut Plan, source: &Source) -> Result<Option<String>, Error> {
    let their_list = list_path(source.uri).map(|path| Edit::of("apt", path)).transpose()?;
    let upstream = their_list
        .as_ref()
        .and_then(|list| first_of_list(&list.original))
        .unwrap_or(source.uri)
        .to_owned();
    let name = name_for("apt", upstream.split_once("://").map_or(&*upstream, |(_, place)| place));
    let own_list = Change::to(plan.config.join(format!("coopcache-{name}{OWN_LIST_ENDING}")))?;
    let is_set_up =
        their_list.as_ref().map_or(own_list.before.is_some(), |list| !list.own_lines().is_empty());
    let is_named = plan.options.upstream.as_deref().map(|it| it.trim_end_matches('/') == upstream);
    let url = match is_named {
        _ if plan.options.undo => None,
        Some(false) if !is_set_up => return Ok(None),
        None if !is_set_up && upstream.starts_with("http:") => {
            let verdict = ask(plan, &format!("{upstream}/{}", source.release()));
            // The proxy passes on whatever is there, so any answer will do.
            plan.weigh(
                MirrorKind::Apt,
                &upstream,
                &verdict.and(Ok(Verdict::Proved(String::new()))),
                true,
            )?;
            return Ok(None);
        }
        None if !upstream.starts_with("http") => return Ok(None),
        _ => match mirror(plan, source, &name, &upstream, is_named != Some(false)) {
            Err(error) if is_named.is_none() => {
                plan.note(format!("{error}. That source goes round the cache."));
                None
            }
            url => Some(url?),
        },
    };
    if let Some(list) = their_list {
        plan.outdated.extend((plan.options.undo && is_set_up).then_some(name));
        let entry = url.as_ref().map(|url| format!("{url}\tpriority:0"));
        plan.changes.push(list.becoming(|marks, original| marks.appended(original, entry)));
        return Ok(url.map(|_| source.uri.into()));
    }
    let Some(url) = url else { return Ok(None) };
    let place = format!("{LIST_SCHEME}{}", own_list.path.display());
    if !is_set_up {
        carry_lists_over(plan, upstream.clone(), place.clone());
    }
    plan.changes.push(own_list.becoming(format!("{url}\tpriority:1\n{upstream}/\tpriority:2\n")));
    Ok(Some(place))
}

fn ask(plan: &Plan, release: &str) -> Result<Verdict, Unanswered> {
    Ok(match plan.prover.get(release, None)? {
        (200, body) if body.contains("BEGIN PGP SIGNED MESSAGE") => Verdict::Proved(body),
        (401 | 403, _) => Verdict::NeedsLogin,
        _ => Verdict::Wrong(None),
    })
}

fn mirror(
    plan: &mut Plan,
    source: &Source,
    name: &str,
    upstream: &str,
    needs_proof: bool,
) -> Result<String, Error> {
    let address = MirrorAddress {
        checks_signatures: source.checks_signatures,
        ..MirrorAddress::new(MirrorKind::Apt, upstream)
    };
    let url = plan.url_of(&address)?;
    if needs_proof {
        if list_path(source.uri).is_none()
            && is_pinned(&plan.config, host_of(upstream))
            && !plan.options.force
        {
            return Err(Error::Refused(format!(
                "{upstream} is not mirrored, since a pin names its host, and would then match nothing"
            )));
        }
        plan.weigh(
            MirrorKind::Apt,
            upstream,
            &ask(plan, &format!("{url}{}", source.release())),
            false,
        )?;
        plan.list(name, &address);
    }
    Ok(url)
}

fn is_pinned(folder: &Path, host: &str) -> bool {
    let names_it = |line: &str| {
        let pin =
            line.trim().strip_prefix("Pin:").and_then(|pin| pin.trim().strip_prefix("origin"));
        pin.map(|origin| origin.trim().trim_matches('"')).is_some_and(|origin| {
            host.split(':').next() == Some(origin)
                || origin.strip_prefix('*').is_some_and(|end| host.ends_with(end))
        })
    };
    let files =
        files_in(&folder.join("preferences.d")).into_iter().chain([folder.join("preferences")]);
    files.filter_map(|file| fs::read_to_string(file).ok()).any(|text| text.lines().any(names_it))
}

/// What the names of a source's package lists start with.
pub(super) fn list_prefix(uri: &str) -> String {
    let place =
        uri.strip_prefix(LIST_SCHEME).or(uri.split_once("://").map(|it| it.1)).unwrap_or(uri);
    let escaped = |byte: u8| match byte {
        b'/' => "_".into(),
        _ if !byte.is_ascii_graphic() || br#"\|{}[]<>"^~_=!@#$%&*"#.contains(&byte) => {
            format!("%{byte:02x}")
        }
        _ => char::from(byte).to_string(),
    };
    format!("{}/", place.trim_end_matches('/')).bytes().map(escaped).collect()
}

/// apt names its lists after the source's URI. Without them it would find no package until its next
/// update, which would fetch them all again.
fn carry_lists_over(plan: &mut Plan, from: String, to: String) {
    if folder().as_ref() != Some(&plan.config) {
        return;
    }
    plan.afterwards.push(Box::new(move || {
        let (from, to) = (list_prefix(&from), list_prefix(&to));
        for file in files_in(&apts_folder("Dir::State::Lists").unwrap_or_default()) {
            if let Some(rest) = file.file_name().and_then(|name| name.to_str()?.strip_prefix(&from))
            {
                let new = file.with_file_name(format!("{to}{rest}"));
                // If this fails, `apt-get update` mends it.
                let _ = (fs::remove_file(&new), fs::hard_link(&file, &new));
            }
        }
    }));
}
