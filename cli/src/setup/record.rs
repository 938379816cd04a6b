//! A user's note of what has been set up where. An undo needs it when it runs without that user's
//! variables, as at the package's removal.

use std::path::{Path, PathBuf};
use std::{env, fs};

use coopcache_control::files::FileError;
use serde::{Deserialize, Serialize};

use super::programs::in_home;
use super::{Change, Tool};

const FILE: &str = ".config/coopcache/setup.json";

#[derive(Serialize, Deserialize)]
struct Entry {
    tool: String,
    config: PathBuf,
    /// The `coopctl` that made it.
    program: PathBuf,
}

pub(super) struct Record(Vec<Entry>);

impl Record {
    /// The marks in the files are what counts, so a note that cannot be read is only an empty one.
    pub(super) fn read() -> Self {
        let entries =
            fs::read(in_home(FILE)).ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        Self(entries.unwrap_or_default())
    }

    pub(super) fn configs_of(&self, tool: Tool) -> impl Iterator<Item = PathBuf> {
        self.0.iter().filter(move |it| it.tool == tool.name()).map(|it| it.config.clone())
    }

    /// Whether the set-up belongs to another installation, such as the user's own.
    pub(super) fn is_by_another_program(&self, tool: Tool) -> bool {
        let own = env::current_exe().unwrap_or_default();
        self.0.iter().any(|it| it.tool == tool.name() && it.program != own && it.program.exists())
    }

    pub(super) fn note(tool: Tool, config: &Path, is_set_up: bool) -> Result<(), FileError> {
        let (Self(mut entries), program) = (Self::read(), env::current_exe().unwrap_or_default());
        entries.retain(|it| it.config != config || it.tool != tool.name());
        entries.extend(is_set_up.then(|| Entry {
            tool: tool.name().into(),
            config: config.into(),
            program,
        }));
        let text = serde_json::to_string_pretty(&entries).ok().filter(|_| !entries.is_empty());
        let change = Change::to(in_home(FILE))?.becoming(text.unwrap_or_default());
        if change.is_empty() { Ok(()) } else { change.make() }
    }
}
