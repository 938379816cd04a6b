//! Knowing a captive portal, which answers every plain HTTP request with its own login page.

use std::time::Duration;

use http::{HeaderMap, Uri, header};

use super::{fields, host};
use crate::Time;

/// A portal is taken to be there for this long after it was last seen.
const REMEMBERED_FOR: Duration = Duration::from_mins(5);
const TAGS: [&str; 9] =
    ["<!doctype html", "<html", "<head", "<meta", "<script", "<body", "<title", "<h1", "<form"];
const LOGIN_WORDS: [&str; 5] = ["login", "portal", "hotspot", "splash", "captive"];
/// The files by which operating systems and browsers look for a portal.
const CONNECTIVITY_CHECKS: [&str; 11] = [
    "canonical.html",
    "check_network_status.txt",
    "connecttest.txt",
    "gen_204",
    "generate_204",
    "hotspot-detect.html",
    "hotspot.txt",
    "ncsi.txt",
    "nm-check.txt",
    "success.html",
    "success.txt",
];

/// The hosts that are there for nothing else.
const CONNECTIVITY_HOSTS: [&str; 14] = [
    "captive.apple.com",
    "conncheck.opensuse.org",
    "connectivity-check.ubuntu.com",
    "connectivitycheck.android.com",
    "connectivitycheck.gstatic.com",
    "conntest.nintendowifi.net",
    "ctest.cdn.nintendo.net",
    "detectportal.firefox.com",
    "msftconnecttest.com",
    "msftncsi.com",
    "network-test.debian.org",
    "networkcheck.kde.org",
    "nmcheck.gnome.org",
    "ping.archlinux.org",
];

fn file_name(url: &Uri) -> &str {
    url.path().rsplit('/').next().unwrap_or_default()
}

/// A cached answer to such a request would hide the portal from the person who has to log in.
pub fn is_connectivity_check(url: &Uri) -> bool {
    let name = url.host().unwrap_or_default();
    let is_at = |domain: &&str| host::is_under(name, domain);
    url.scheme_str() == Some("http")
        && (CONNECTIVITY_CHECKS.contains(&file_name(url)) || CONNECTIVITY_HOSTS.iter().any(is_at))
}

pub fn is_page(reply: &HeaderMap) -> bool {
    let kind = fields::text(reply, header::CONTENT_TYPE).and_then(|kind| kind.split(';').next());
    kind.is_some_and(|kind| {
        ["text/html", "application/xhtml+xml"]
            .iter()
            .any(|page| kind.trim().eq_ignore_ascii_case(page))
    })
}

fn lower_case(start: &[u8]) -> String {
    String::from_utf8_lossy(&start[..start.len().min(4096)]).to_ascii_lowercase()
}

/// Whether a body begins as HTML does.
pub fn is_markup(start: &[u8]) -> bool {
    let text = lower_case(start);
    text.trim_start_matches('\u{feff}').trim_start().starts_with('<')
        && TAGS.iter().any(|tag| text.contains(tag))
}

/// Whether a page asks for input, or sends the browser on. No package index does.
pub fn is_interactive(start: &[u8]) -> bool {
    let text = lower_case(start).replace(['"', '\''], "");
    is_markup(start) && ["<form", "http-equiv=refresh"].iter().any(|sign| text.contains(sign))
}

/// Whether a redirect leads to a login, and not to the same file elsewhere.
pub fn is_login(from: &Uri, to: &Uri, is_private: bool) -> bool {
    let (name, text) = (file_name(from), to.to_string().to_ascii_lowercase());
    let names_the_way_back =
        from.host().zip(to.query()).is_some_and(|(host, query)| query.contains(host));
    (name.is_empty() || file_name(to) != name)
        && (LOGIN_WORDS.iter().any(|word| text.contains(word))
            || (from.host() != to.host() && (is_private || names_the_way_back)))
}

/// What one portal's replies have in common, whatever they answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Likeness(String);

impl Likeness {
    pub fn of_page(start: &[u8]) -> Self {
        let text = lower_case(start);
        let title = text.split_once("<title").and_then(|(_, rest)| rest.split('<').next());
        Self(title.unwrap_or(&text).chars().take(256).collect())
    }

    pub fn of_redirect(to: &Uri) -> Self {
        Self(format!("{}{}", to.host().unwrap_or_default(), to.path()))
    }
}

/// The last portal that was seen: in whose place it answered, how, and when.
#[derive(Default)]
pub struct Portal(Option<(String, Likeness, Time)>);

impl Portal {
    pub fn seen(&mut self, now: Time, host: &str, likeness: Likeness) {
        self.0 = Some((host.into(), likeness, now));
    }

    /// Other hosts may be let through by a portal, so only the one that it stood in for counts.
    pub fn answered_itself(&mut self, host: &str) {
        self.0.take_if(|(stood_in_for, ..)| stood_in_for == host);
    }

    fn recent(&self, now: Time) -> Option<&(String, Likeness, Time)> {
        self.0.as_ref().filter(|(.., seen)| now - *seen < REMEMBERED_FOR)
    }

    pub fn host(&self, now: Time) -> Option<String> {
        self.recent(now).map(|(host, ..)| host.clone())
    }

    pub fn has_sent(&self, now: Time, likeness: &Likeness) -> bool {
        self.recent(now).is_some_and(|(_, known, _)| known == likeness)
    }
}
