//! The tools that `setup` knows.

use std::path::PathBuf;

use super::plan::Plan;
use super::programs::{cache_folder, has, in_home, variable};
use super::{
    apt, cargo, conda, containers, dnf, flatpak, go, javascript, nix, ollama, pacman, profile,
    python,
};
use crate::Error;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Tool {
    Pip,
    Uv,
    Poetry,
    Npm,
    Pnpm,
    Yarn,
    Cargo,
    Huggingface,
    Conda,
    Pixi,
    Go,
    FlatpakUser,
    Shell,
    Apt,
    Docker,
    Containerd,
    Flatpak,
    Nix,
    Ollama,
    Dnf,
    Pacman,
}

/// Whose configuration a tool has.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Scope {
    User,
    System,
}

pub(super) struct Facts {
    pub name: &'static str,
    pub scope: Scope,
    pub is_installed: fn() -> bool,
    /// The usual place of its configuration.
    pub config: fn() -> Option<PathBuf>,
    /// Adds the changes to a plan. In an undo it must run no program, since the tool may be gone.
    pub plan: fn(&mut Plan) -> Result<(), Error>,
    /// The variables that win over its configuration.
    pub overrides: &'static [&'static str],
    /// The folders in which it keeps what it has downloaded.
    pub downloads: fn() -> Vec<PathBuf>,
}

const DNF_FOLDER: &str = "/etc/yum.repos.d";
const PACMAN_CONFIG: &str = "/etc/pacman.conf";

/// Whether a file has a line that starts so. A tool with no source has nothing to set up.
fn says(file: Option<PathBuf>, start: &str) -> bool {
    let text = file.and_then(|file| std::fs::read_to_string(file).ok()).unwrap_or_default();
    text.lines().any(|line| line.trim_start().starts_with(start))
}

impl Tool {
    pub(super) fn name(self) -> &'static str {
        self.facts().name
    }

    pub(super) fn facts(self) -> Facts {
        const NPM_REGISTRY: &[&str] = &["NPM_CONFIG_REGISTRY", "npm_config_registry"];
        let user = |name, is_installed, config, plan| Facts {
            name,
            scope: Scope::User,
            is_installed,
            config,
            plan,
            overrides: &[],
            downloads: Vec::new,
        };
        let system = |name, is_installed, config, plan| Facts {
            scope: Scope::System,
            ..user(name, is_installed, config, plan)
        };
        match self {
            Self::Pip => Facts {
                overrides: &["PIP_INDEX_URL"],
                downloads: || vec![cache_folder("PIP_CACHE_DIR", "pip")],
                ..user("pip", python::has_pip, python::pip_config, python::pip)
            },
            Self::Uv => Facts {
                downloads: || vec![cache_folder("UV_CACHE_DIR", "uv")],
                ..user("uv", || has("uv"), python::uv_config, python::uv)
            },
            Self::Poetry => Facts {
                downloads: || {
                    ["artifacts", "cache"]
                        .map(|it| cache_folder("POETRY_CACHE_DIR", "pypoetry").join(it))
                        .into()
                },
                ..user("poetry", || has("poetry"), python::poetry_packages, python::poetry)
            },
            Self::Npm => Facts {
                overrides: NPM_REGISTRY,
                downloads: || {
                    vec![
                        variable("npm_config_cache")
                            .map_or(in_home(".npm"), PathBuf::from)
                            .join("_cacache"),
                    ]
                },
                ..user("npm", || has("npm"), javascript::npmrc, javascript::npm)
            },
            Self::Pnpm => Facts {
                overrides: NPM_REGISTRY,
                downloads: || vec![in_home(".local/share/pnpm/store")],
                ..user("pnpm", || has("pnpm"), javascript::npmrc, javascript::pnpm)
            },
            Self::Yarn => Facts {
                overrides: &["YARN_REGISTRY", "YARN_NPM_REGISTRY_SERVER"],
                downloads: || {
                    vec![cache_folder("YARN_CACHE_FOLDER", "yarn"), in_home(".yarn/berry/cache")]
                },
                ..user(
                    "yarn",
                    || has("yarn") || has("yarnpkg"),
                    javascript::npmrc,
                    javascript::yarn,
                )
            },
            Self::Cargo => Facts {
                downloads: || {
                    ["registry/cache", "registry/index"].map(|it| cargo::home().join(it)).into()
                },
                ..user("cargo", || has("cargo"), cargo::config, cargo::cargo)
            },
            Self::Huggingface => Facts {
                downloads: || vec![cache_folder("HF_HOME", "huggingface")],
                ..user(
                    "huggingface",
                    profile::has_huggingface,
                    profile::profile,
                    profile::huggingface,
                )
            },
            Self::Conda => Facts {
                overrides: &["CONDA_CHANNEL_ALIAS"],
                downloads: || {
                    let roots =
                        [".conda", "miniconda3", "miniforge3", "anaconda3", ".local/share/mamba"];
                    roots.map(|root| in_home(root).join("pkgs")).into()
                },
                ..user(
                    "conda",
                    || conda::PROGRAMS.into_iter().any(has),
                    conda::condarc,
                    conda::conda,
                )
            },
            Self::Pixi => Facts {
                downloads: || vec![cache_folder("PIXI_CACHE_DIR", "rattler")],
                ..user("pixi", || has("pixi"), conda::pixi_config, conda::pixi)
            },
            Self::Go => Facts {
                overrides: &["GOPROXY"],
                downloads: || {
                    let modules =
                        variable("GOMODCACHE").map_or(in_home("go/pkg/mod"), PathBuf::from);
                    vec![modules.join("cache/download")]
                },
                ..user("go", || has("go"), go::env_file, go::go)
            },
            Self::FlatpakUser => Facts {
                downloads: || {
                    Vec::from_iter(flatpak::user_config().map(|it| it.with_file_name("objects")))
                },
                ..user(
                    "flatpak-user",
                    || has("flatpak") && says(flatpak::user_config(), "url=http"),
                    flatpak::user_config,
                    flatpak::flatpak,
                )
            },
            // It is no program that downloads, so `--all` sets it up only if asked by name.
            Self::Shell => user("shell", || false, profile::profile, profile::shell),
            Self::Apt => Facts {
                downloads: apt::downloads,
                ..system("apt", || has("apt-get"), apt::folder, apt::apt)
            },
            Self::Docker => Facts {
                downloads: || vec!["/var/lib/docker".into()],
                ..system(
                    "docker",
                    || has("dockerd"),
                    || Some("/etc/docker/daemon.json".into()),
                    containers::docker,
                )
            },
            Self::Containerd => Facts {
                downloads: || vec!["/var/lib/containerd/io.containerd.content.v1.content".into()],
                ..system(
                    "containerd",
                    || has("containerd"),
                    || Some("/etc/containerd/certs.d".into()),
                    containers::containerd,
                )
            },
            Self::Flatpak => Facts {
                downloads: || {
                    Vec::from_iter(flatpak::system_config().map(|it| it.with_file_name("objects")))
                },
                ..system(
                    "flatpak",
                    || has("flatpak") && says(flatpak::system_config(), "url=http"),
                    flatpak::system_config,
                    flatpak::flatpak,
                )
            },
            Self::Nix => Facts {
                downloads: || vec!["/nix/store".into()],
                ..system("nix", || has("nix"), nix::config, nix::nix)
            },
            Self::Ollama => Facts {
                downloads: || {
                    vec![in_home(".ollama/models"), "/usr/share/ollama/.ollama/models".into()]
                },
                ..system("ollama", || has("ollama"), ollama::script, ollama::ollama)
            },
            Self::Dnf => Facts {
                downloads: || vec!["/var/cache/dnf".into(), "/var/cache/libdnf5".into()],
                ..system(
                    "dnf",
                    || has("dnf") && !dnf::files(DNF_FOLDER.as_ref()).is_empty(),
                    || Some(DNF_FOLDER.into()),
                    dnf::dnf,
                )
            },
            Self::Pacman => Facts {
                downloads: || vec!["/var/cache/pacman/pkg".into()],
                ..system(
                    "pacman",
                    || {
                        let mut files = pacman::files(PACMAN_CONFIG.as_ref()).into_keys();
                        has("pacman") && files.any(|file| says(Some(file), "Server"))
                    },
                    || Some(PACMAN_CONFIG.into()),
                    pacman::pacman,
                )
            },
        }
    }
}
