//! What every command has: the way to the daemon, and the form of its output.

use std::io::{self, Write};
use std::path::PathBuf;

use coopcache_control::messages::{Reply, Request, Status};
use coopcache_control::paths;
use serde::Serialize;

use crate::Error;
use crate::daemon::Connection;

pub(crate) struct Context {
    pub state_dir: Option<PathBuf>,
    pub json: bool,
}

impl Context {
    pub(crate) fn ask(&self, request: &Request) -> Result<Connection, Error> {
        Connection::ask(self.state_dir.as_deref(), request)
    }

    pub(crate) fn status(&self) -> Result<Status, Error> {
        match self.ask(&Request::Status)?.reply()? {
            Reply::Status(status) => Ok(*status),
            _ => Err(Error::Unexpected),
        }
    }

    pub(crate) fn state_dir(&self) -> PathBuf {
        self.state_dir.clone().unwrap_or_else(|| paths::state_dirs().remove(0))
    }

    pub(crate) fn print<T: Serialize + ?Sized>(
        &self,
        value: &T,
        for_people: impl FnOnce(&T) -> String,
    ) -> Result<(), Error> {
        let text = if self.json {
            serde_json::to_string(value).map_err(io::Error::from)?
        } else {
            for_people(value)
        };
        Ok(writeln!(io::stdout(), "{text}")?)
    }
}
