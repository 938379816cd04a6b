//! Download services that hand one file out under many URLs, and the one name that it is kept by.

mod pattern;

#[cfg(test)]
mod tests;

use std::net::IpAddr;

use http::Uri;
pub use pattern::{BadPattern, PathPattern};

use super::{Digest, path};
use crate::http::host::is_under;

/// Stands for every parameter of a query.
const ANY_PARAMETER: &str = "*";

#[derive(Clone, Debug, Default)]
pub struct Service {
    /// These hosts, and all under them, have the same files. The first one names those.
    pub hosts: Vec<String>,
    /// The paths of the files that never change, and the exceptions among those.
    pub files: Vec<PathPattern>,
    pub except: Vec<PathPattern>,
    /// The parameters that let a client in, and do not say which file it wants.
    pub tokens: Vec<String>,
    /// The parameter that names one of the hosts, in a URL that has a bare address.
    pub host_parameter: Option<String>,
    pub client_verifies: bool,
}

/// A file that never changes.
#[derive(Debug, PartialEq, Eq)]
pub struct ServiceFile {
    /// Its URL at the service's first host, without tokens.
    pub name: String,
    /// Where to fetch it, if the client's URL has a bare address. Anyone can write a host's name
    /// beside an address, so only that host's own bytes may be kept under it.
    pub at_host: Option<String>,
    pub digest: Option<Digest>,
}

impl Service {
    pub fn drops_tokens(&self) -> bool {
        !self.tokens.is_empty() || self.files.iter().any(PathPattern::has_token)
    }

    fn has_host(&self, host: &str) -> bool {
        let is_name = host.bytes().all(|it| it.is_ascii_alphanumeric() || b"-._".contains(&it));
        is_name && self.hosts.iter().any(|domain| is_under(host, domain))
    }

    pub fn file_at(&self, url: &Uri) -> Option<ServiceFile> {
        let host = url.host().filter(|_| url.scheme_str() == Some("http"))?;
        let parameters = || url.query().unwrap_or_default().split('&').filter(|it| !it.is_empty());
        let name_of = |parameter: &str| parameter.split('=').next().unwrap_or_default().to_owned();
        let names_host = |parameter: &&str| self.host_parameter == Some(name_of(parameter));
        let named_host = match self.has_host(host) {
            true => None,
            false => {
                self.host_parameter.as_ref()?;
                host.trim_matches(['[', ']']).parse::<IpAddr>().ok()?;
                let (_, named) = parameters().find(names_host)?.split_once('=')?;
                Some(self.has_host(named).then_some(named)?)
            }
        };
        if path::climbs(url.path()) || self.except.iter().any(|it| it.read(url.path()).is_some()) {
            return None;
        }
        let (path, digest) = self.files.iter().find_map(|it| it.read(url.path()))?;
        let is_token = |parameter: &&str| {
            self.tokens.iter().any(|token| token == ANY_PARAMETER || *token == name_of(parameter))
        };
        let for_the_host = || parameters().filter(|it| !names_host(it));
        let port = url.port_u16().filter(|&port| port != 80);
        let port = port.map(|port| format!(":{port}")).unwrap_or_default();
        let lasting = query_of(for_the_host().filter(|it| !is_token(it)));
        Some(ServiceFile {
            name: format!("http://{}{port}{path}{lasting}", self.hosts.first()?),
            at_host: named_host.map(|host| {
                format!("http://{host}{port}{}{}", url.path(), query_of(for_the_host()))
            }),
            digest,
        })
    }
}

fn query_of<'a>(parameters: impl Iterator<Item = &'a str>) -> String {
    let signs = std::iter::once("?").chain(std::iter::repeat("&"));
    signs.zip(parameters).flat_map(|(sign, parameter)| [sign, parameter]).collect()
}
