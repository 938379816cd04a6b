//! What a client asks for, in the one spelling by which it is stored.

use std::sync::Arc;

use coopcache_proto::registry::{MirrorKind, ResourceClass, path};
use coopcache_proto::{ObjectKey, Provenance};
use http::uri::Scheme;
use http::{StatusCode, Uri};
use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};

use super::Failure;

const MAX_URL: usize = 16 * 1024;
const CHECKED: &str = "checked-by-its-client";

#[derive(Clone, Debug)]
pub(crate) struct Target {
    /// The URL at the origin.
    pub url: Uri,
    /// The URL as the store lists it. For a service's file, that is the same at all its hosts.
    pub name: String,
    /// The key is derived from the digest if there is one, and else from the name.
    pub key: ObjectKey,
    pub class: ResourceClass,
    /// The mirror through which the request came.
    pub mirror: Option<Arc<Mirror>>,
    /// Only a part of it is wanted, for which a digest cannot vouch.
    pub is_in_part: bool,
    /// A rule says that the client checks what it gets, so a part is as good as any plain reply.
    pub is_verified_by_client: bool,
    /// The registry has clients send their credentials to this URL, though it is on another server.
    pub takes_credentials: bool,
}

impl Target {
    pub(crate) fn parse(url: &str) -> Result<Self, Failure> {
        let malformed = |error| Failure::bad_request(format!("{url:?} is not a URL: {error}"));
        Self::of(&url.trim().parse().map_err(malformed)?)
    }

    pub(crate) fn of(url: &Uri) -> Result<Self, Failure> {
        let (scheme, usual_port) = match url.scheme_str() {
            Some(scheme) if scheme.eq_ignore_ascii_case("http") => ("http", 80),
            Some(scheme) if scheme.eq_ignore_ascii_case("https") => ("https", 443),
            _ => return Err(Failure::bad_request("the URL must start with http:// or https://")),
        };
        let (host, port) = host_and_port(url)?;
        let port = port.filter(|&port| port != usual_port).map(|port| port.to_string());
        let (colon, port) = port.as_deref().map_or(("", ""), |port| (":", port));
        let (mark, query) = url.query().map_or(("", ""), |query| ("?", query));
        let name = [scheme, "://", &host, colon, port, url.path(), mark, query].concat();
        if name.len() > MAX_URL {
            let problem = format!("the URL is longer than {MAX_URL} bytes");
            return Err(Failure::BadRequest(StatusCode::URI_TOO_LONG, problem));
        }
        // Parsed anew, it also ceases to keep the client's whole request in memory.
        let url = name.parse().map_err(|_| Failure::bad_request("the URL is malformed"))?;
        Ok(Self::named(name, url))
    }

    /// What `path` leads to under a target's URL. Unless the path needs mending, that is parsed once.
    pub(crate) fn under(folder: &Uri, path: &str) -> Result<Self, Failure> {
        let authority = folder.authority().map_or("", |authority| authority.as_str());
        let name = [folder.scheme_str().unwrap_or_default(), "://", authority, folder.path(), path]
            .concat();
        let is_plain = |byte: u8| byte.is_ascii_graphic() && byte != b'#';
        match name.parse() {
            Ok(url) if name.len() <= MAX_URL && path.bytes().all(is_plain) => {
                Ok(Self::named(name, url))
            }
            _ => Self::parse(&name),
        }
    }

    fn named(name: String, url: Uri) -> Self {
        Self {
            url,
            key: ObjectKey::of(&name),
            name,
            class: ResourceClass::Ordinary,
            mirror: None,
            is_in_part: false,
            is_verified_by_client: false,
            takes_credentials: false,
        }
    }

    /// What a link or a `Location` in a reply from `base` leads to.
    pub(crate) fn referred(base: &Uri, reference: &str) -> Option<Self> {
        Self::of(&resolve(base, reference)?).ok()
    }

    pub(crate) fn known_as(self, class: ResourceClass) -> Self {
        let key = class.digest().map_or_else(|| ObjectKey::of(&self.name), |digest| digest.key());
        Self { key, class, ..self }
    }

    /// Names data that is stored about a URL, beside its content. No client can ask for a fragment.
    pub(crate) fn with_fragment(self, fragment: &str) -> Self {
        let name = format!("{}#{fragment}", self.name);
        Self { key: ObjectKey::of(&name), name, ..self }
    }

    /// Whether its client asks for all of it, though in many ranges at once.
    pub(crate) fn is_wanted_whole(&self) -> bool {
        self.mirror.as_ref().is_some_and(|mirror| mirror.kind == MirrorKind::Ollama)
    }

    /// Any member may bring it. It has a name of its own, so that no client gets it unchecked.
    pub(crate) fn for_checking_clients(self) -> Self {
        self.with_fragment(CHECKED)
    }

    /// What a stored or an offered object's URL stands for.
    pub(crate) fn stored_as(url: &str) -> Result<Self, Failure> {
        let target = Self::parse(url)?;
        Ok(if is_for_checking_clients(url) { target.for_checking_clients() } else { target })
    }

    /// A plain link in an index that came over TLS is believed no more readily than the index.
    pub(crate) fn provenance(&self) -> Provenance {
        let is_https = |url: &Uri| url.scheme() == Some(&Scheme::HTTPS);
        match &self.mirror {
            _ if self.is_in_part && self.is_verified_by_client => Provenance::Http,
            _ if self.is_in_part => Provenance::Https,
            _ if self.class.digest().is_some() => Provenance::Digest,
            _ if is_for_checking_clients(&self.name) => Provenance::Signed,
            Some(mirror) if is_https(&mirror.upstream) => Provenance::Https,
            _ if is_https(&self.url) => Provenance::Https,
            _ => Provenance::Http,
        }
    }
}

fn is_for_checking_clients(name: &str) -> bool {
    name.split_once('#').is_some_and(|(_, fragment)| fragment == CHECKED)
}

pub(crate) fn same_origin(a: &Uri, b: &Uri) -> bool {
    (a.scheme(), a.authority()) == (b.scheme(), b.authority())
}

/// What the names of all URLs on the same server start with.
pub(crate) fn root_of(url: &Uri) -> String {
    let authority = url.authority().map_or("", |authority| authority.as_str());
    format!("{}://{authority}/", url.scheme_str().unwrap_or_default())
}

/// The host in lower case, and the port if one is given.
pub(crate) fn host_and_port(url: &Uri) -> Result<(String, Option<u16>), Failure> {
    let authority = url.authority().filter(|authority| !authority.host().is_empty());
    let authority = authority.ok_or_else(|| Failure::bad_request("the URL names no host"))?;
    if authority.as_str().contains('@') {
        let problem = "credentials go in an Authorization header, not in the URL";
        return Err(Failure::bad_request(problem));
    }
    let (host, port) = (authority.host(), authority.port_u16());
    let has_port = authority.as_str().trim_end_matches(':').len() > host.len();
    if has_port && port.is_none_or(|port| port == 0) {
        return Err(Failure::bad_request("the port must be a number from 1 to 65535"));
    }
    Ok((host.to_ascii_lowercase(), port))
}

/// The URL that `reference` means in a reply from `base` (RFC 3986 §5.2).
pub(crate) fn resolve(base: &Uri, reference: &str) -> Option<Uri> {
    // Browsers mend a reference in which these are not escaped.
    const UNSAFE: &AsciiSet = &CONTROLS.add(b' ').add(b'"').add(b'<').add(b'>').add(b'`');
    let reference = &*utf8_percent_encode(reference.trim().split('#').next()?, UNSAFE).to_string();
    let (scheme, authority) = (base.scheme_str()?, base.authority()?);
    let has_scheme = reference.split(['/', '?']).next()?.contains(':');
    let absolute = match reference.as_bytes() {
        _ if has_scheme => reference.to_owned(),
        [] => base.to_string(),
        [b'/', b'/', ..] => format!("{scheme}:{reference}"),
        [b'/', ..] => format!("{scheme}://{authority}{reference}"),
        [b'?', ..] => format!("{scheme}://{authority}{}{reference}", base.path()),
        _ => format!("{scheme}://{authority}{}/{reference}", base.path().rsplit_once('/')?.0),
    };
    let url: Uri = absolute.parse().ok()?;
    let mut kept = Vec::new();
    for segment in url.path().split('/').skip(1) {
        match segment {
            "." => {}
            ".." => drop(kept.pop()),
            _ => kept.push(segment),
        }
    }
    if url.path().ends_with("/.") || url.path().ends_with("/..") {
        kept.push("");
    }
    let query = url.query().map(|query| format!("?{query}")).unwrap_or_default();
    format!("{}://{}/{}{query}", url.scheme_str()?, url.authority()?, kept.join("/")).parse().ok()
}

#[derive(Clone, Debug)]
pub(crate) struct Mirror {
    pub name: String,
    pub kind: MirrorKind,
    /// The upstream and the path both end in a slash.
    pub upstream: Uri,
    pub path: String,
    /// A client has named the upstream, and not the owner.
    pub is_ad_hoc: bool,
}

impl Mirror {
    /// Whether it is an index that a trusted member may fetch for another.
    pub(crate) fn has_index(&self, url: &Uri, accept: Option<&str>) -> bool {
        self.path_of(url).is_some_and(|path| self.kind.is_index(path, accept))
    }

    /// What follows the upstream in `url`, if it is under it.
    pub(crate) fn path_of<'a>(&self, url: &'a Uri) -> Option<&'a str> {
        let rest = url.path_and_query()?.as_str().strip_prefix(self.upstream.path())?;
        (same_origin(url, &self.upstream) && !path::climbs(url.path())).then_some(rest)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_resource_has_one_name() {
        assert_eq!(Target::parse("HTTP://Example.TEST:80").unwrap().name, "http://example.test/");
        assert_eq!(Target::parse("https://[::1]:80/A?b#c").unwrap().name, "https://[::1]:80/A?b");
        for bad in ["ftp://h/", "http://u:p@h/", "http://h:99999/", "http://:80/", "/path", "a b"] {
            assert_eq!(Target::parse(bad).unwrap_err().status(), 400, "{bad}");
        }
    }

    #[test]
    fn a_path_under_a_folder_is_named_as_its_whole_url_is() {
        let parts = [
            "a",
            "B",
            "/",
            "?",
            "#",
            "%2e",
            ".",
            " ",
            "\u{a0}",
            "<",
            "@",
            ":",
            &"x".repeat(MAX_URL),
        ];
        let mut random = fastrand::Rng::with_seed(1);
        let told = |target: Result<Target, Failure>| {
            target.map(|it| (it.url.to_string(), it.name, it.key)).map_err(|it| it.status())
        };
        for folder in ["HTTP://Example.TEST:80/", "https://[::1]:8443/a/b/"] {
            let url = Target::parse(folder).unwrap().url;
            for _ in 0..2000 {
                let path = String::from_iter(
                    (0..random.usize(..5)).map(|_| parts[random.usize(..parts.len())]),
                );
                let whole = Target::parse(&format!("{folder}{path}"));
                assert_eq!(told(Target::under(&url, &path)), told(whole));
            }
        }
    }

    #[test]
    fn references_resolve_as_in_the_rfc() {
        let base = "http://a/b/c/d;p?q".parse().unwrap();
        for (reference, expected) in [
            ("g", "http://a/b/c/g"),
            ("//g", "http://g/"),
            ("?y", "http://a/b/c/d;p?y"),
            ("../../../g#s", "http://a/g"),
            ("..", "http://a/b/"),
            ("https://x/./y?a:b", "https://x/y?a:b"),
        ] {
            assert_eq!(resolve(&base, reference).unwrap().to_string(), expected);
        }
    }
}
