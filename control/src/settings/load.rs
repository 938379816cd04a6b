//! Reads the file, lays the command line over it, and says where a mistake is.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use toml::{Table, Value};

use crate::files::{self, FileError};

#[derive(Debug, thiserror::Error)]
pub enum ConfigError {
    #[error(transparent)]
    File(#[from] FileError),
    #[error("{}:{line}: {problem}", path.display())]
    InFile { path: PathBuf, line: usize, problem: String },
    #[error("{flag}: {problem}")]
    InFlag { flag: String, problem: String },
    #[error("{0}")]
    Conflict(String),
}

/// One key that the command line sets.
#[derive(Clone, Debug)]
pub struct Override {
    /// The flag as typed.
    pub flag: String,
    pub key: String,
    /// What the text may mean; the first reading that suits the key is taken.
    pub readings: Vec<Value>,
}

impl Override {
    /// Reads `SECTION.KEY=VALUE`, where the value is TOML, bare text, or a bare list with commas.
    pub fn parse(setting: &str) -> Result<Self, &'static str> {
        let (key, text) = setting.split_once('=').ok_or("write it as SECTION.KEY=VALUE")?;
        let text = text.trim();
        let items = text.trim_start_matches('[').trim_end_matches(']').split(',').map(str::trim);
        let list = Value::from(items.filter(|item| !item.is_empty()).collect::<Vec<_>>());
        let readings = text.parse().into_iter().chain([text.into(), list]).collect();
        Ok(Self { flag: format!("--set {setting}"), key: key.trim().to_owned(), readings })
    }

    fn apply<T: DeserializeOwned>(&self, table: &Table) -> Result<(Table, T), ConfigError> {
        let mut problems = Vec::new();
        for reading in &self.readings {
            let mut table = table.clone();
            set(&mut table, &self.key, reading.clone());
            // Going by way of text spares the program a second reader for each of its settings.
            match toml::to_string(&table).map(|text| toml::from_str(&text)) {
                Ok(Ok(config)) => return Ok((table, config)),
                Ok(Err(error)) => problems.push(explain(error.message())),
                Err(error) => problems.push(error.to_string()),
            }
        }
        // A complaint about the value helps more than one about a reading that was not meant.
        let best = problems
            .iter()
            .find(|problem| !problem.starts_with("invalid type"))
            .or(problems.first());
        Err(ConfigError::InFlag {
            flag: self.flag.clone(),
            problem: best.cloned().unwrap_or_default(),
        })
    }
}

fn set(table: &mut Table, key: &str, value: Value) {
    match key.split_once('.') {
        None => drop(table.insert(key.to_owned(), value)),
        Some((section, rest)) => {
            let mut inner =
                table.get(section).and_then(Value::as_table).cloned().unwrap_or_default();
            set(&mut inner, rest, value);
            table.insert(section.to_owned(), inner.into());
        }
    }
}

pub fn load<T: DeserializeOwned + Default>(
    file: Option<&Path>,
    overrides: &[Override],
) -> Result<T, ConfigError> {
    let (mut table, mut config) = match file {
        Some(path) => read(path)?,
        None => Default::default(),
    };
    for setting in overrides {
        (table, config) = setting.apply(&table)?;
    }
    Ok(config)
}

fn read<T: DeserializeOwned>(path: &Path) -> Result<(Table, T), ConfigError> {
    let text = files::read_text(path)?;
    let located = |error: toml::de::Error| {
        let before = text.bytes().take(error.span().map_or(0, |span| span.start));
        let line = 1 + before.filter(|&byte| byte == b'\n').count();
        ConfigError::InFile { path: path.into(), line, problem: explain(error.message()) }
    };
    Ok((toml::from_str(&text).map_err(located)?, toml::from_str(&text).map_err(located)?))
}

/// Rewords serde's "unknown field `a`, expected `b` or `c`", and picks the nearest choice.
fn explain(message: &str) -> String {
    let what = match message.split(' ').take(2).collect::<Vec<_>>()[..] {
        ["unknown", "field"] => "key",
        ["unknown", "variant"] => "value",
        ["duplicate", "key"] => {
            return "duplicate key: this key or [section] stands above too; merge the two".into();
        }
        _ => return message.trim().to_owned(),
    };
    let mut quoted = message.split('`').skip(1).step_by(2);
    let typed = quoted.next().unwrap_or_default();
    let choices: Vec<_> = quoted.collect();
    let likeness = |choice: &str| strsim::jaro_winkler(&typed.to_lowercase(), choice);
    match choices.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))) {
        Some(nearest) => format!(
            "unknown {what} `{typed}`; did you mean `{nearest}`? (choices: {})",
            choices.join(", ")
        ),
        None => message.trim().to_owned(),
    }
}
