//! The command line.

use std::path::PathBuf;

use coopcache_control::paths;
use toml::Value;

use crate::config::{self, Config, ConfigError, Override};

/// A cooperative HTTP cache for mesh and ad hoc networks.
///
/// With no flag it is a proxy on 127.0.0.1:3142. `coopctl invite` or `coopctl join` makes it a
/// member of a mesh.
#[derive(Debug, clap::Parser)]
#[command(version)]
pub(crate) struct Args {
    /// The configuration [default: coopcached.toml in ~/.config/coopcache or /etc/coopcache]
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Where the cache, the keys and the control socket are kept
    #[arg(long, value_name = "DIR")]
    state_dir: Option<String>,
    /// The proxy's address [default: 127.0.0.1:3142]
    #[arg(long, value_name = "ADDR:PORT")]
    listen: Option<String>,
    /// An interface to find members on; repeat for more [default: all that can carry a mesh]
    #[arg(long, value_name = "NAME")]
    interface: Vec<String>,
    /// The disk space to use, such as 512MiB or 2GB [default: suits the disk]
    #[arg(long, value_name = "SIZE")]
    cache_size: Option<String>,
    /// A file with the mesh key, as `coopctl keygen` writes it
    #[arg(long, value_name = "FILE")]
    mesh_key_file: Option<String>,
    /// Sets any key of the configuration; repeat for more
    #[arg(long, value_name = "SECTION.KEY=VALUE", value_parser = Override::parse)]
    set: Vec<Override>,
    /// Checks the configuration and the key file, and exits
    #[arg(long)]
    pub check: bool,
}

impl Args {
    pub(crate) fn load_config(&self) -> Result<Config, ConfigError> {
        let file = self.config.clone().or_else(paths::default_config);
        config::load(file.as_deref(), &self.overrides())
    }

    pub(crate) fn config_of_flags(&self) -> Result<Config, ConfigError> {
        config::load(None, &self.overrides())
    }

    pub(crate) fn overrides(&self) -> Vec<Override> {
        let text = |flag: &Option<String>| flag.clone().map(Value::from);
        let interfaces = (!self.interface.is_empty()).then(|| self.interface.clone().into());
        let flags = [
            ("--state-dir", "node.state_dir", text(&self.state_dir)),
            ("--listen", "http.listen", text(&self.listen)),
            ("--interface", "mesh.interfaces", interfaces),
            ("--cache-size", "cache.size", text(&self.cache_size)),
            ("--mesh-key-file", "mesh.key_file", text(&self.mesh_key_file)),
        ];
        let given = flags.into_iter().filter_map(|(flag, key, value)| {
            Some(Override { flag: flag.into(), key: key.into(), readings: vec![value?] })
        });
        given.chain(self.set.iter().cloned()).collect()
    }
}
