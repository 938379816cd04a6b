//! Which mirror a request is for.

use std::collections::HashMap;
use std::sync::Arc;

use coopcache_proto::registry::{MirrorKind, path};
use http::Uri;
use parking_lot::{Mutex, RwLock};

use super::{MirrorRequest, Registry, kind};
use crate::config::{MirrorSection, Upstream};
use crate::types::{Failure, Mirror};

/// How users of apt-cacher-ng ask for an HTTPS repository: `http://HTTPS///host/path`.
const HTTPS_MARK: &str = "https///";

#[derive(Default)]
pub(crate) struct Mirrors {
    table: RwLock<MirrorTable>,
    kinds: Mutex<HashMap<MirrorKind, Arc<dyn Registry>>>,
}

#[derive(Default)]
struct MirrorTable {
    configured: Vec<Arc<Mirror>>,
    /// Those that `coopctl setup` added. The configuration wins over them.
    added: Vec<Arc<Mirror>>,
    /// Those in use, the longest path first.
    by_path: Vec<Arc<Mirror>>,
}

impl MirrorTable {
    fn in_the_way_of(&self, mirror: &Mirror) -> Option<&Arc<Mirror>> {
        self.configured.iter().find(|other| other.name == mirror.name || other.path == mirror.path)
    }

    fn in_use(&self) -> Vec<Arc<Mirror>> {
        let added = self.added.iter().filter(|mirror| self.in_the_way_of(mirror).is_none());
        self.configured.iter().chain(added).cloned().collect()
    }

    fn sort(&mut self) {
        self.by_path = self.in_use();
        self.by_path.sort_by_key(|mirror| std::cmp::Reverse(mirror.path.len()));
    }
}

impl Mirrors {
    pub(crate) fn set_configured(&self, configured: &[Mirror]) {
        let table = &mut *self.table.write();
        table.configured = configured.iter().cloned().map(Arc::new).collect();
        table.sort();
    }

    pub(crate) fn set_added(&self, added: Vec<Mirror>) {
        let table = &mut *self.table.write();
        table.added = added.into_iter().map(Arc::new).collect();
        table.sort();
    }

    /// The configured mirror that has this one's name or path.
    pub(crate) fn in_the_way_of(&self, mirror: &Mirror) -> Option<Arc<Mirror>> {
        self.table.read().in_the_way_of(mirror).cloned()
    }

    pub(crate) fn all(&self) -> Vec<Arc<Mirror>> {
        self.table.read().in_use()
    }

    /// `host` is this daemon as the client named it, and `rest` a path with its query.
    pub(crate) fn at(&self, host: &str, rest: &str) -> Result<Option<MirrorRequest>, Failure> {
        let asked = |mirror: &Arc<Mirror>, rest: &str| {
            self.request(mirror.clone(), ["http://", host, &mirror.path].concat(), rest).map(Some)
        };
        if let Some(asked) =
            self.over_https(&["http://", host, "/"].concat(), rest.trim_start_matches('/'))?
        {
            return Ok(Some(asked));
        }
        let mirrors = &self.table.read().by_path;
        let under = |mirror: &Mirror, rest: &'_ str| {
            let after = rest.strip_prefix(mirror.path.trim_end_matches('/'))?;
            after.strip_prefix('/').or(after.is_empty().then_some("")).map(str::to_owned)
        };
        // Most container clients take a host and no path, so the mirror's name may follow `/v2/`.
        let first = rest.split('/').nth(1).unwrap_or_default();
        let rooted =
            mirrors.iter().filter(|mirror| self.registry(mirror).api_root() == Some(first));
        if let rooted @ [default, ..] = &Vec::from_iter(rooted)[..] {
            let in_api = rest.get(1 + first.len()..).unwrap_or_default();
            let named = rooted.iter().find_map(|mirror| Some((*mirror, under(mirror, in_api)?)));
            let only = (rooted.len() == 1 || in_api.len() <= 1)
                .then(|| (*default, in_api.trim_start_matches('/').into()));
            if let Some((mirror, rest)) = named.or(only) {
                return asked(mirror, &format!("{first}/{rest}"));
            }
        }
        match mirrors.iter().find_map(|mirror| Some((mirror, under(mirror, rest)?))) {
            Some((mirror, rest)) => asked(mirror, &rest),
            None => Ok(None),
        }
    }

    fn registry(&self, mirror: &Mirror) -> Arc<dyn Registry> {
        self.kinds.lock().entry(mirror.kind).or_insert_with(|| kind::start(mirror.kind)).clone()
    }

    fn request(
        &self,
        mirror: Arc<Mirror>,
        base: String,
        rest: &str,
    ) -> Result<MirrorRequest, Failure> {
        let (path, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        if path::climbs(path) {
            return Err(Failure::bad_request("a path in a mirror may not have `..`"));
        }
        let registry = self.registry(&mirror);
        Ok(MirrorRequest { mirror, registry, base, path: path.into(), query: query.into() })
    }

    fn over_https(&self, before: &str, text: &str) -> Result<Option<MirrorRequest>, Failure> {
        let marked = text
            .split_at_checked(HTTPS_MARK.len())
            .filter(|(mark, _)| mark.eq_ignore_ascii_case(HTTPS_MARK));
        let Some((_, rest)) = marked else { return Ok(None) };
        let (host, rest) = rest.split_once('/').unwrap_or((rest, ""));
        let upstream = Upstream::parse(&format!("https://{host}")).map_err(Failure::bad_request)?;
        let section = MirrorSection { upstream: Some(upstream), kind: MirrorKind::Apt, path: None };
        let path = format!("/HTTPS///{host}/");
        let mirror =
            Mirror { path, ..Mirror::new("HTTPS", &section).map_err(Failure::bad_request)? };
        self.request(Arc::new(mirror), format!("{before}HTTPS///{host}/"), rest).map(Some)
    }

    /// The same for a URL of `http://HTTPS///`.
    pub(crate) fn marked_https(&self, url: &Uri) -> Result<Option<MirrorRequest>, Failure> {
        match url.authority().zip(url.path_and_query()) {
            Some((authority, rest)) if authority == "https" => {
                self.over_https("http://", &format!("{authority}{rest}"))
            }
            _ => Ok(None),
        }
    }

    /// The mirror that would fetch `url`, so that `coopctl get` stores what its clients will ask for.
    pub(crate) fn of_upstream(
        &self,
        host: &str,
        url: &Uri,
    ) -> Result<Option<MirrorRequest>, Failure> {
        let mirrors = self.all();
        let nearest = mirrors
            .iter()
            .filter_map(|mirror| Some((mirror, mirror.path_of(url)?)))
            .min_by_key(|(_, rest)| rest.len());
        nearest
            .map(|(mirror, rest)| {
                self.request(mirror.clone(), format!("http://{host}{}", mirror.path), rest)
            })
            .transpose()
    }
}
