//! apt, set up so that it goes direct while the daemon is down.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

use coopcache_proto::registry::MirrorKind;

use super::Setup;
use super::change::Change;
use super::containers::name_for;
use super::users::Edit;
use crate::Error;

fn usual_folder() -> PathBuf {
    let asked = Command::new("apt-config").args(["shell", "D", "Dir::Etc/d"]).output().ok();
    let folder = asked.and_then(|output| {
        Some(String::from_utf8(output.stdout).ok()?.split('\'').nth(1)?.to_owned())
    });
    folder.unwrap_or_else(|| "/etc/apt".into()).into()
}

fn files_in(folder: &Path) -> Vec<PathBuf> {
    let mut files: Vec<_> =
        fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path()).collect();
    files.sort();
    files
}

pub(super) fn apt(setup: &mut Setup) -> Result<(), Error> {
    let folder = std::path::absolute(setup.options.config.clone().unwrap_or_else(usual_folder))?;
    use_proxy(setup, &folder)?;
    let mut sources = files_in(&folder.join("sources.list.d"));
    sources.retain(|file| file.extension().is_some_and(|end| end == "list" || end == "sources"));
    sources.push(folder.join("sources.list"));
    if setup.options.undo {
        return undo_mirrors(setup, &folder, sources);
    }
    setup.options.upstream.clone().map_or(Ok(()), |upstream| {
        use_mirror(setup, &folder, sources, upstream.trim_end_matches('/'))
    })
}

/// Sets the proxy for `http://` sources. apt runs the script each time, to see if the proxy is up.
fn use_proxy(setup: &mut Setup, folder: &Path) -> Result<(), Error> {
    let script = Change { mode: 0o755, ..Change::to(folder.join("coopcache-proxy"))? };
    let config = Change::to(folder.join("apt.conf.d/30coopcache"))?;
    let proxy = setup.proxy();
    let (host, port) = proxy.trim_start_matches("http://").rsplit_once(':').unwrap_or_default();
    let host = host.trim_matches(['[', ']']);
    let texts = [
        format!(
            "#!/bin/bash\nif (exec 3<>/dev/tcp/{host}/{port}) 2>/dev/null; then echo '{proxy}'; else echo DIRECT; fi\n"
        ),
        format!("Acquire::http::Proxy-Auto-Detect \"{}\";\n", script.path.display()),
    ];
    let [script_text, config_text] = if setup.options.undo { Default::default() } else { texts };
    setup.changes.extend([script.becoming(script_text), config.becoming(config_text)]);
    Ok(())
}

/// Turns an `https://` source into a list of two mirrors, ours first.
fn use_mirror(
    setup: &mut Setup,
    folder: &Path,
    sources: Vec<PathBuf>,
    upstream: &str,
) -> Result<(), Error> {
    let name = name_for("apt", upstream.split_once("://").map_or(upstream, |(_, place)| place));
    let list = Change::to(folder.join(format!("coopcache-{name}.mirrors")))?;
    let reference = format!("mirror+file:{}", list.path.display());
    let is_upstream = |word: &str| word.trim_end_matches('/') == upstream;
    let mut is_used = false;
    let mut changes = Vec::new();
    for file in sources {
        let change = Change::to(file)?;
        let (marks, mut text, mut is_ours) = (super::marked::Marks("apt"), String::new(), false);
        for line in change.text().split_inclusive('\n') {
            let is_comment = line.trim_start().starts_with('#');
            match line.split_whitespace().find(|word| !is_comment && is_upstream(word)) {
                Some(word) => {
                    let new = without_patches(&line.trim_end().replacen(word, &reference, 1));
                    // A line that is ours already is changed in place, under the mark that it has.
                    text += &if is_ours {
                        new + "\n"
                    } else {
                        marks.put_aside(line) + &marks.line(&new, "\n")
                    };
                    if !is_ours
                        && line.to_ascii_lowercase().starts_with("uris:")
                        && !change.text().contains("PDiffs:")
                    {
                        text.insert_str(
                            text.rfind(&marks.put_aside(line)).unwrap_or_default(),
                            &marks.line("PDiffs: no", "\n"),
                        );
                    }
                }
                None => text += line,
            }
            is_ours = marks.line("", "\n").starts_with(line) && line.len() > 1;
        }
        is_used |= text.contains(&reference);
        changes.push(change.becoming(text));
    }
    if !is_used {
        let problem = format!("no source in {} has the URL {upstream}", folder.display());
        return Err(Error::Refused(problem));
    }
    let url = setup.mirror(&name, MirrorKind::Apt, || None)?.unwrap_or_default();
    setup.changes.push(list.becoming(format!("{url}\tpriority:1\n{upstream}/\tpriority:2\n")));
    setup.changes.extend(changes);
    setup.hint = "Run apt-get update.";
    Ok(())
}

/// A patch would come from the second mirror, and leave the daemon without the list.
fn without_patches(line: &str) -> String {
    match line
        .trim_start()
        .strip_prefix("deb")
        .filter(|rest| rest.starts_with([' ', '\t']) && !rest.contains("pdiffs="))
    {
        Some(rest) => match rest.trim_start().strip_prefix('[') {
            Some(options) => format!("deb [pdiffs=no {}", options.trim_start()),
            None => format!("deb [pdiffs=no]{rest}"),
        },
        None => line.into(),
    }
}

fn undo_mirrors(setup: &mut Setup, folder: &Path, sources: Vec<PathBuf>) -> Result<(), Error> {
    for file in sources {
        setup.changes.push(Edit::of("apt", file)?.becoming(|_, original| original.into()));
    }
    for file in files_in(folder) {
        let name = file
            .file_name()
            .and_then(|name| name.to_str()?.strip_prefix("coopcache-")?.strip_suffix(".mirrors"));
        if let Some(name) = name {
            setup.outdated.push(name.into());
            setup.changes.push(Change::to(file)?.becoming(String::new()));
        }
    }
    Ok(())
}
