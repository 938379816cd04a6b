//! pip, uv and Poetry.

use std::fs;
use std::io::Write;
use std::path::PathBuf;

use coopcache_proto::registry::pypi::{self, Proxied};
use coopcache_proto::registry::{Carried, MirrorKind, proof};

use super::change::{Change, Edit, valid_toml};
use super::containers::host_of;
use super::marked::{self, Marks, Setting};
use super::plan::{Mirrored, Plan};
use super::programs::{built_into, command, config_file, find, has, output, output_of, url_in};
use crate::Error;

const MIRROR: (&str, MirrorKind) = ("pypi", MirrorKind::Pypi);
pub(super) const POETRY_PLUGIN: &str = "coopcache_poetry.py";

/// Debian has pip only as a wheel, from which each virtual environment gets its own.
fn pip_wheel() -> Option<PathBuf> {
    let mut files = fs::read_dir("/usr/share/python-wheels").ok()?.flatten();
    files
        .find(|file| file.file_name().to_string_lossy().starts_with("pip-"))
        .map(|it| it.path().join("pip"))
}

pub(super) fn has_pip() -> bool {
    has("pip")
        || has("pip3")
        || pip_wheel().is_some()
        || output("python3", &["-c", "import pip"]).is_some()
}

pub(super) fn pip_config() -> Option<PathBuf> {
    Some(config_file("PIP_CONFIG_FILE", "pip/pip.conf"))
}

/// The index that pip uses now, or with `is_built_in` the one that it would with no configuration.
fn pips_index(is_built_in: bool) -> Option<String> {
    let wheel = pip_wheel().unwrap_or_default();
    let ways: [(_, &[_]); 4] =
        [("pip", &[]), ("pip3", &[]), ("python3", &["-m", "pip"]), ("python3", &[wheel.to_str()?])];
    ways.into_iter().find_map(|(program, args)| {
        let mut ask = command(program, &[args, &["install", "--help"]].concat());
        if is_built_in {
            ask.env("PIP_CONFIG_FILE", "/dev/null").env_remove("PIP_INDEX_URL");
        }
        url_in(output_of(&mut ask)?.split_once("--index-url <url>")?.1.split_once("(default")?.1)
    })
}

pub(super) fn pip(plan: &mut Plan) -> Result<(), Error> {
    let edit = Edit::of_rewritten("pip", plan.config.clone())?;
    let own = |section| marked::value(&edit.original, section, "index-url");
    let mirror = plan.mirror(MIRROR, &edit, |is_another| {
        let asked = || pips_index(false).filter(is_another).or_else(|| pips_index(true));
        own("install").or(own("global")).filter(is_another).or_else(asked)
    })?;
    let mut settings = Vec::new();
    if let Some(Mirrored { url, .. }) = &mirror {
        let setting =
            |section, key, value| Setting { section, key, line: format!("{key} = {value}") };
        settings.push(setting("global", "index-url", url.as_str()));
        settings.extend(own("install").map(|_| setting("install", "index-url", url)));
        // pip takes plain HTTP only from loopback, or from a host that it is told to trust.
        let host = Some(host_of(url)).filter(|host| !host.starts_with("127."));
        settings.extend(host.map(|host| setting("global", "trusted-host", host)));
    }
    plan.changes.push(edit.with(settings));
    Ok(())
}

pub(super) fn uv_config() -> Option<PathBuf> {
    Some(config_file("UV_CONFIG_FILE", "uv/uv.toml"))
}

fn uvs_built_in_index() -> Option<String> {
    url_in(output("uv", &["help", "pip", "install"])?.split_once("--index-url <")?.1)
}

/// Runs uv as if its configuration were `config`.
fn uv_with(config: &str, args: &[&str]) -> Option<String> {
    let mut file = tempfile::Builder::new().suffix(".toml").tempfile().ok()?;
    file.write_all(config.as_bytes()).ok()?;
    let mut uv = command("uv", args);
    output_of(if config.is_empty() { &mut uv } else { uv.env("UV_CONFIG_FILE", file.path()) })
}

/// The server that has an index's files. It is told by a page, or for uv's own index by uv.
fn file_server(plan: &Plan, Mirrored { url, upstream, sample }: &Mirrored) -> String {
    let root =
        |url: &str| format!("{}://{}/", url.split(':').next().unwrap_or_default(), host_of(url));
    let linked = |page: &str| {
        page.split(['"', '#']).find_map(|link| Some(root(&Carried::in_path(link)?.1.link.url)))
    };
    let of_a_project = |page: &str| {
        let project = proof::first_project(page)?;
        linked(&plan.prover.get(&format!("{url}{project}/"), Some(pypi::ACCEPTS[0])).ok()?.1)
    };
    let built_in = || {
        uvs_built_in_index().filter(|index| root(index) == root(upstream))?;
        built_into("uv", "https://files.", |text| text.contains("/packages/").then(|| root(text)))
    };
    let told = sample.as_deref().and_then(|page| linked(page).or_else(|| of_a_project(page)));
    told.or_else(built_in).unwrap_or_else(|| root(upstream))
}

/// uv fetches through a proxy index, and keeps the upstream's URLs in `uv.lock`. The index that it
/// stands for is declared too, or uv would fail in each project that has another default.
fn with_proxy_index(
    marks: &Marks,
    original: &str,
    Mirrored { url, upstream, .. }: &Mirrored,
    files: &str,
    is_new_default: bool,
) -> String {
    let ([pages, links], index) = (Proxied::paths(files), upstream.trim_end_matches('/'));
    let mut tables = format!(
        "[[proxy-index]]\nproxy-for = \"coopcache-upstream\"\nurl = \"{url}{pages}\"\nartifact-base-url = \"{url}{links}\"\n\
         [[index]]\nname = \"coopcache-upstream\"\nurl = \"{index}\"\nartifact-base-url = \"{files}\"\nexplicit = true"
    );
    if is_new_default {
        tables += &format!("\n[[index]]\nurl = \"{index}\"\ndefault = true");
    }
    let quiet =
        Setting { section: "", key: "", line: "preview-features = [\"proxy-index\"]".into() };
    let text =
        if original.contains("preview") { original.into() } else { marks.set(original, &quiet) };
    marks.appended(&text, tables.lines().map(Into::into))
}

pub(super) fn uv(plan: &mut Plan) -> Result<(), Error> {
    let edit = Edit::of("uv", plan.config.clone())?;
    let in_use = || {
        let is_set_up = !edit.own_lines().is_empty();
        let config = if is_set_up { format!("{}\n", edit.original) } else { edit.original.clone() };
        let told = uv_with(
            &config,
            &["pip", "compile", "/dev/null", "--emit-index-url", "--no-header", "--no-cache"],
        );
        told.and_then(|told| url_in(&told)).or_else(uvs_built_in_index)
    };
    let Some(mirror) = plan.mirror(MIRROR, &edit, |is_another| in_use().filter(is_another))? else {
        plan.changes.push(edit.with([]));
        return Ok(());
    };
    let is_new_default =
        in_use().is_none_or(|it| it.trim_end_matches('/') != mirror.upstream.trim_end_matches('/'));
    let proxied = with_proxy_index(
        &Marks("uv"),
        &edit.original,
        &mirror,
        &file_server(plan, &mirror),
        is_new_default,
    );
    let change = if uv_with(&proxied, &["cache", "dir"]).is_some() {
        plan.note("uv.lock keeps the upstream's addresses. A uv too old for proxy indexes would refuse this file.");
        edit.becoming(|_, _| proxied)
    } else {
        // As the default index, the mirror would go into every uv.lock, and `uv sync --locked` would fail.
        plan.note("This uv has no proxy indexes, so only `uv pip` uses the cache. For uv.lock and `uv sync`, upgrade uv and set it up again.");
        edit.with([Setting {
            section: "pip",
            key: "index-url",
            line: format!("index-url = \"{}\"", mirror.url),
        }])
    };
    plan.changes.push(valid_toml(change, false)?);
    Ok(())
}

/// Runs a script in the Python that runs Poetry.
fn in_poetrys_python(script: &str) -> Option<String> {
    let launcher = fs::read_to_string(find("poetry")?).ok()?;
    // An installer writes the interpreter into the first line, or into the second if its path is long.
    let mut words = launcher.lines().take(2).flat_map(|line| line.split(['!', ' ', '"', '\'']));
    let python =
        words.find(|word| word.rsplit('/').next().is_some_and(|name| name.starts_with("python")));
    output(python.unwrap_or("python3"), &["-c", script])
}

/// A folder from which Poetry loads plugins, and that is this user's.
pub(super) fn poetry_packages() -> Option<PathBuf> {
    let script = "import os, poetry, site
own = os.path.dirname(list(poetry.__path__)[0])
print(site.getusersitepackages() if site.ENABLE_USER_SITE else own if os.access(own, os.W_OK) else exit(1))";
    in_poetrys_python(script).map(PathBuf::from)
}

pub(super) fn poetry(plan: &mut Plan) -> Result<(), Error> {
    let (plugin, about) =
        (plan.config.join(POETRY_PLUGIN), plan.config.join("coopcache_poetry-1.dist-info"));
    let script = "from poetry.repositories.pypi_repository import PyPiRepository as it; print(it(disable_cache=True).url)";
    let texts = plan
        .mirror(MIRROR, &Edit::all_ours(plugin.clone())?, |_| in_poetrys_python(script))?
        .map(|mirror| {
            [
                include_str!("coopcache_poetry.py").replace("@MIRROR@", &mirror.url),
                "Metadata-Version: 2.1\nName: coopcache-poetry\nVersion: 1\n".into(),
                "[poetry.plugin]\ncoopcache = coopcache_poetry:Coopcache\n".into(),
            ]
        });
    let mut files = Vec::from_iter(
        [plugin, about.join("METADATA"), about.join("entry_points.txt")]
            .into_iter()
            .zip(texts.unwrap_or_default()),
    );
    // Poetry must never find the entry point without the plugin.
    if plan.options.undo {
        files.reverse();
    }
    for (file, text) in files {
        plan.changes.push(Change::to(file)?.becoming(text));
    }
    plan.note("A project's own sources go round the cache.");
    Ok(())
}
