//! Requests through the daemon, which show that a set-up will work before it is made.

use std::cell::{Cell, RefCell};
use std::collections::HashMap;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use coopcache_control::messages::Status;
use coopcache_proto::registry::MirrorKind;
use coopcache_proto::registry::proof::{self, Verdict};

use super::programs::variable;
use crate::Error;

/// The daemon takes 10 s to fall back on a stale copy.
const TIME_TO_ANSWER: Duration = Duration::from_secs(15);
/// Once the line is known to be down, only a member can answer, and does so at once.
const TIME_WITH_NO_LINE: Duration = Duration::from_secs(3);
const ENOUGH: u64 = 32 * 1024;

/// Why an upstream has given no reply.
#[derive(Clone)]
pub(super) enum Unanswered {
    /// The line may come back, and the mesh may have what is needed.
    ForNow(String),
    /// The tool would stop working.
    ForGood(String),
}

type Reply = Result<(u16, String), Unanswered>;

pub(super) struct Prover {
    proxy: String,
    is_line_down: Cell<bool>,
    /// Several tools may have one upstream.
    replies: RefCell<HashMap<String, Reply>>,
}

impl Prover {
    pub(super) fn new(status: Option<&Status>) -> Self {
        let (proxy, is_down) =
            status.map(|it| (it.node.proxy.clone(), it.uplink.down)).unwrap_or_default();
        Self { proxy, is_line_down: is_down.into(), replies: RefCell::default() }
    }

    /// `mirror` is the URL of a mirror of that kind.
    pub(super) fn judge(
        &self,
        kind: MirrorKind,
        mirror: &str,
        is_new: bool,
    ) -> Result<Verdict, Unanswered> {
        proof::judge(kind, is_new, |probe| {
            self.get(&format!("{mirror}{}", probe.path), Some(probe.accept))
        })
    }

    /// The status and the start of the body.
    pub(super) fn get(&self, url: &str, accept: Option<&str>) -> Reply {
        let mut replies = self.replies.borrow_mut();
        replies.entry(url.into()).or_insert_with(|| self.read(self.exchange(url, accept))).clone()
    }

    fn exchange(&self, url: &str, accept: Option<&str>) -> io::Result<String> {
        let mut socket = TcpStream::connect(self.proxy.trim_start_matches("http://"))?;
        socket.set_read_timeout(Some(if self.is_line_down.get() {
            TIME_WITH_NO_LINE
        } else {
            TIME_TO_ANSWER
        }))?;
        let accept = accept.map(|accept| format!("Accept: {accept}\r\n")).unwrap_or_default();
        let agent = concat!("coopctl/", env!("CARGO_PKG_VERSION"));
        // In HTTP/1.0 a body is not chunked, and ends with the connection.
        socket.write_all(
            format!("GET {url} HTTP/1.0\r\nUser-Agent: {agent}\r\n{accept}\r\n").as_bytes(),
        )?;
        let mut reply = Vec::new();
        let read = socket.take(ENOUGH).read_to_end(&mut reply);
        read.map(drop).or_else(|error| if reply.is_empty() { Err(error) } else { Ok(()) })?;
        Ok(String::from_utf8_lossy(&reply).into_owned())
    }

    fn read(&self, reply: io::Result<String>) -> Reply {
        let reply = reply.map_err(|error| {
            self.is_line_down.set(true);
            let is_silence =
                matches!(error.kind(), io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut);
            self.no_way_out(if is_silence {
                "it does not answer now".into()
            } else {
                error.to_string()
            })
        })?;
        let (head, body) = reply.split_once("\r\n\r\n").unwrap_or((&reply, ""));
        let status = head.split(' ').nth(1).and_then(|status| status.parse().ok()).unwrap_or(502);
        match body.trim().strip_prefix("coopcached: ").filter(|_| status >= 400) {
            Some(problem) if status < 500 || problem.starts_with("no secure connection") => {
                Err(Unanswered::ForGood(format!("the daemon cannot use it: {problem}")))
            }
            Some(problem) => Err(self.no_way_out(problem.into())),
            None if status >= 500 || status == 429 => {
                Err(Unanswered::ForNow(format!("it answers {status} now")))
            }
            None => Ok((status, body.into())),
        }
    }

    fn no_way_out(&self, problem: String) -> Unanswered {
        match ["https_proxy", "HTTPS_PROXY"].into_iter().find_map(variable) {
            Some(proxy) if !proxy.starts_with(&self.proxy) => Unanswered::ForGood(format!(
                "{problem}; your tools get out by https_proxy, so give that to the daemon as uplink.proxy"
            )),
            _ => Unanswered::ForNow(problem),
        }
    }
}

/// Why a verdict proves nothing, or `None` if it is a proof. With an error, the set-up must not be made.
pub(super) fn doubt_of(
    kind: MirrorKind,
    upstream: &str,
    verdict: &Result<Verdict, Unanswered>,
    has_login: bool,
) -> Result<Option<String>, Error> {
    let problem = match verdict {
        Ok(Verdict::Proved(_)) => return Ok(None),
        Ok(Verdict::Unknown) => {
            return Ok(Some("it has no package that is known here, so check the URL".into()));
        }
        Ok(Verdict::NeedsLogin) if has_login => return Ok(Some("it asks for a login".into())),
        Err(Unanswered::ForNow(problem)) => return Ok(Some(problem.clone())),
        Ok(Verdict::NeedsLogin) => {
            "it asks for a login, which the tool would not send to the cache".into()
        }
        Ok(Verdict::Wrong(None)) => format!("it is not {}", noun(kind)),
        Ok(Verdict::Wrong(Some(other))) => {
            format!("it is not {}, but {}", noun(kind), noun(*other))
        }
        Err(Unanswered::ForGood(problem)) => problem.clone(),
    };
    Err(Error::Refused(format!("{upstream} is not mirrored, since {problem}")))
}

fn noun(kind: MirrorKind) -> &'static str {
    match kind {
        MirrorKind::Plain => "a web server",
        MirrorKind::Apt => "an apt repository with an InRelease",
        MirrorKind::Pypi => "a Python package index",
        MirrorKind::Npm => "an npm registry",
        MirrorKind::Cargo => "a sparse Cargo index",
        MirrorKind::Oci => "a container registry",
        MirrorKind::Huggingface => "a Hugging Face hub",
        MirrorKind::Conda => "a server of conda channels",
        MirrorKind::Go => "a proxy for Go's modules",
        MirrorKind::Flatpak => "a Flatpak repository",
        MirrorKind::Nix => "a binary cache for Nix",
        MirrorKind::Ollama => "a registry of Ollama's models",
        MirrorKind::Dnf => "an RPM repository",
        MirrorKind::Pacman => "a pacman repository",
    }
}
