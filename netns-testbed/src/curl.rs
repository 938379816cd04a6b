//! Real curl as the client.

use std::io::Read;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;
use std::{fmt, fs};

use tempfile::TempDir;

use crate::error::{Context, Result, must};
use crate::host::tool;

/// Where each node's daemon listens by default.
pub const PROXY: &str = "http://127.0.0.1:3142";

/// Turns a hang into a failure. A later `--max-time` overrides it.
const MAX_SECONDS: &str = "180";

/// A curl that is still running. Dropping it kills curl, as a user's Ctrl-C would.
pub struct Download {
    curl: Child,
    dir: TempDir,
}

/// What curl got.
pub struct Reply {
    /// curl's own verdict, which is success for any complete reply, even a 404.
    pub exit: ExitStatus,
    /// The HTTP status, or 0 if there was no reply.
    pub status: u16,
    /// The headers of the final reply, with names in lower case.
    pub headers: Vec<(String, String)>,
    /// As much of the body as arrived.
    pub body: Vec<u8>,
    /// The whole transfer, as timed by curl.
    pub time: Duration,
    /// curl's complaint, if any.
    pub error: String,
}

impl Download {
    pub(crate) fn start(mut curl: Command, dir: &Path, url: &str, args: &[&str]) -> Result<Self> {
        let dir = TempDir::with_prefix_in("curl-", dir).while_trying_to("make a folder")?;

        curl.args(["--disable", "--silent", "--show-error", "--globoff", "--no-buffer"]);
        curl.args(["--max-time", MAX_SECONDS, "--write-out", "%{http_code} %{time_total}"]);
        curl.arg("--dump-header").arg(dir.path().join("headers"));
        curl.arg("--output").arg(dir.path().join("body"));
        curl.args(args).args(["--url", url]).stdout(Stdio::piped()).stderr(Stdio::piped());
        Ok(Self { curl: tool::spawn(&mut curl)?, dir })
    }

    /// The bytes of the body that have arrived so far.
    pub fn received_bytes(&self) -> u64 {
        fs::metadata(self.dir.path().join("body")).map_or(0, |body| body.len())
    }

    /// Waits for curl to end.
    #[track_caller]
    pub fn wait(mut self) -> Reply {
        let error = read_all(self.curl.stderr.take());
        let summary = read_all(self.curl.stdout.take());
        let exit = must(self.curl.wait().while_trying_to("wait for curl"));
        let (status, seconds) = summary.split_once(' ').unwrap_or_default();
        let file = |name| fs::read(self.dir.path().join(name)).unwrap_or_default();
        Reply {
            exit,
            status: status.parse().unwrap_or(0),
            headers: final_headers(&String::from_utf8_lossy(&file("headers"))),
            body: file("body"),
            time: Duration::from_secs_f64(seconds.parse().unwrap_or(0.0)),
            error: error.trim().to_owned(),
        }
    }
}

impl Drop for Download {
    fn drop(&mut self) {
        let _ = self.curl.kill();
        let _ = self.curl.wait();
    }
}

impl Reply {
    /// The first header of this name.
    pub fn header(&self, name: &str) -> Option<&str> {
        let found = self.headers.iter().find(|(other, _)| other.eq_ignore_ascii_case(name));
        found.map(|(_, value)| value.as_str())
    }

    /// The `Cache-Status` header, or nothing.
    pub fn cache_status(&self) -> &str {
        self.header("cache-status").unwrap_or_default()
    }
}

// Bodies run to megabytes, which would bury a failed assertion.
impl fmt::Debug for Reply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let start = &self.body[..self.body.len().min(200)];
        f.debug_struct("Reply")
            .field("exit", &self.exit.code())
            .field("error", &self.error)
            .field("status", &self.status)
            .field("headers", &self.headers)
            .field("body", &format_args!("{} bytes: {}", self.body.len(), start.escape_ascii()))
            .field("time", &self.time)
            .finish()
    }
}

fn read_all(pipe: Option<impl Read>) -> String {
    let mut bytes = Vec::new();
    let _ = pipe.expect("the output is piped").read_to_end(&mut bytes);
    String::from_utf8_lossy(&bytes).into_owned()
}

/// curl also dumps the headers of tunnels, redirects and `100 Continue`.
fn final_headers(dump: &str) -> Vec<(String, String)> {
    let last = dump.rsplit("\r\n\r\n").find(|block| block.starts_with("HTTP/"));
    let fields = last.unwrap_or_default().lines().skip(1).filter_map(|line| line.split_once(':'));
    fields.map(|(name, value)| (name.to_lowercase(), value.trim().to_owned())).collect()
}
