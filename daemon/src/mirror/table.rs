//! Which mirror a request is for.

use std::sync::Arc;

use coopcache_proto::http::fields;
use coopcache_proto::registry::{MirrorAddress, MirrorKind, npm, oci, path};
use http::{HeaderMap, Uri, header};
use parking_lot::RwLock;

use super::{MirrorRequest, Registry, kind};
use crate::config::{MirrorSection, Upstream};
use crate::share::OwnMirrors;
use crate::types::{Failure, Mirror, Target, target};

/// Older Docker takes no mirror with a path, so the one of this name has `/v2/` itself.
pub(crate) const DOCKER: &str = "docker";
/// How users of apt-cacher-ng ask for an HTTPS repository: `http://HTTPS///host/path`.
const HTTPS_MARK: &str = "https///";

#[derive(Default)]
pub(crate) struct Mirrors {
    table: RwLock<MirrorTable>,
    kinds: RwLock<Vec<(MirrorKind, Arc<dyn Registry>)>>,
    cookies: Arc<super::cookies::CommonCookies>,
}

#[derive(Default)]
struct MirrorTable {
    configured: Vec<Arc<Mirror>>,
    /// The mirrors that `coopctl setup` added. The configuration wins over them.
    added: Vec<Arc<Mirror>>,
    /// The mirrors in use, the longest path first.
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

impl OwnMirrors for Mirrors {
    fn all(&self) -> Vec<Arc<Mirror>> {
        self.table.read().in_use()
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

    pub(crate) fn is_configured(&self, mirror: &Mirror) -> bool {
        self.table.read().configured.iter().any(|it| it.name == mirror.name)
    }

    /// `host` is this daemon as the client named it, and `rest` a path with its query.
    pub(crate) fn at(&self, host: &str, rest: &str) -> Result<Option<MirrorRequest>, Failure> {
        let root = ["http://", host].concat();
        if let Some(request) = self.over_https(&root, rest.trim_start_matches('/'))? {
            return Ok(Some(request));
        }
        if let Some((address, rest)) = MirrorAddress::in_path(rest) {
            return self.spelt_out(&root, address, rest).map(Some);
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
        if let rooted @ [any, ..] = &Vec::from_iter(rooted)[..] {
            let in_api = rest.get(1 + first.len()..).unwrap_or_default();
            let named = rooted.iter().find_map(|mirror| Some((*mirror, under(mirror, in_api)?)));
            let default = rooted
                .iter()
                .find(|it| it.name == DOCKER)
                .or((rooted.len() == 1 || in_api.len() <= 1).then_some(any));
            let unnamed = default.map(|default| (*default, in_api.trim_start_matches('/').into()));
            let mut readings = named.into_iter().chain(unnamed).map(|(mirror, rest)| {
                self.request(&root, mirror.clone(), &format!("{first}/{rest}"))
            });
            if let Some(request) = readings.next().transpose()? {
                // An image's own name may begin as its mirror's does. No other registry stands in for this one.
                let otherwise = readings
                    .next()
                    .transpose()?
                    .filter(|it| Arc::ptr_eq(&it.mirror, &request.mirror));
                return Ok(Some(MirrorRequest { otherwise: otherwise.map(Box::new), ..request }));
            }
        }
        let found = mirrors.iter().find_map(|mirror| Some((mirror, under(mirror, rest)?)));
        found.map(|(mirror, rest)| self.request(&root, mirror.clone(), &rest)).transpose()
    }

    fn registry(&self, mirror: &Mirror) -> Arc<dyn Registry> {
        let find = |kinds: &[(MirrorKind, Arc<dyn Registry>)]| {
            kinds.iter().find(|(kind, _)| *kind == mirror.kind).map(|(_, it)| it.clone())
        };
        let started = find(&self.kinds.read());
        started.unwrap_or_else(|| {
            let kinds = &mut *self.kinds.write();
            find(kinds).unwrap_or_else(|| {
                kinds.push_mut((mirror.kind, kind::start(mirror.kind))).1.clone()
            })
        })
    }

    /// `root` is the URL, without a final slash, that the mirror's path is appended to.
    fn request(
        &self,
        root: &str,
        mirror: Arc<Mirror>,
        rest: &str,
    ) -> Result<MirrorRequest, Failure> {
        let (path, query) = rest.split_at(rest.find('?').unwrap_or(rest.len()));
        if path::climbs(path) {
            return Err(Failure::bad_request("a path in a mirror may not have `..`"));
        }
        let (registry, base) = (self.registry(&mirror), [root, &mirror.path].concat());
        Ok(MirrorRequest {
            mirror,
            registry,
            base,
            path: path.into(),
            query: query.into(),
            cookies: self.cookies.clone(),
            address: None,
            otherwise: None,
        })
    }

    fn spelt_out(
        &self,
        root: &str,
        address: MirrorAddress,
        rest: &str,
    ) -> Result<MirrorRequest, Failure> {
        let upstream = Upstream::parse(&address.upstream).map_err(Failure::bad_request)?;
        let section = MirrorSection { upstream: Some(upstream), kind: address.kind, path: None };
        let mirror = Mirror::new("spelt-out", &section).map_err(Failure::bad_request)?;
        let is_same = |it: &Arc<Mirror>| (it.kind, &it.upstream) == (mirror.kind, &mirror.upstream);
        let is_ad_hoc = !self.table.read().by_path.iter().any(is_same);
        let path =
            address.path().ok_or_else(|| Failure::bad_request("the mirror's path is malformed"))?;
        let request = self.request(root, Arc::new(Mirror { path, is_ad_hoc, ..mirror }), rest)?;
        Ok(MirrorRequest { address: Some(address), ..request })
    }

    /// A model's name has no room for a mirror's path, so Ollama is told by its `User-Agent`.
    pub(crate) fn of_ollama(
        &self,
        host: &str,
        url: &Uri,
        headers: &HeaderMap,
    ) -> Option<MirrorRequest> {
        let path = url.path().strip_prefix('/').filter(|path| path.starts_with("v2/"))?;
        fields::text(headers, header::USER_AGENT).filter(|it| it.starts_with(oci::OLLAMA))?;
        let mirror = self.all().into_iter().find(|it| it.kind == MirrorKind::Ollama)?;
        self.request(&format!("http://{host}"), mirror, path).ok()
    }

    /// Outside an install, npm sends a tarball's path to its registry's host, and leaves the
    /// registry's own path out. It does tell the whole URL.
    pub(crate) fn of_stray_tarball(
        &self,
        host: &str,
        url: &Uri,
        headers: &HeaderMap,
    ) -> Option<MirrorRequest> {
        let (_, meant) = npm::package_id(fields::text(headers, "pacote-pkg-id")?)?;
        let meant = Target::parse(meant).ok()?.url;
        if meant.path() != url.path() || meant.authority()? == host {
            return None;
        }
        let mut mirrors = self.all().into_iter().filter(|it| it.kind == MirrorKind::Npm);
        let upstream =
            mirrors.find(|it| it.path_of(&meant).is_some()).map(|it| it.upstream.to_string());
        let address =
            MirrorAddress::new(MirrorKind::Npm, &upstream.unwrap_or(target::root_of(&meant)));
        self.spelt_out(&format!("http://{host}"), address, url.path().strip_prefix('/')?).ok()
    }

    fn over_https(&self, root: &str, text: &str) -> Result<Option<MirrorRequest>, Failure> {
        let split = text.split_at_checked(HTTPS_MARK.len());
        let marked = split.filter(|(mark, _)| mark.eq_ignore_ascii_case(HTTPS_MARK));
        let Some((_, rest)) = marked else { return Ok(None) };
        let (host, rest) = rest.split_once('/').unwrap_or((rest, ""));
        let upstream = Upstream::parse(&format!("https://{host}")).map_err(Failure::bad_request)?;
        let section = MirrorSection { upstream: Some(upstream), kind: MirrorKind::Apt, path: None };
        let path = format!("/HTTPS///{host}/");
        let mirror = Mirror {
            path,
            is_ad_hoc: true,
            ..Mirror::new("HTTPS", &section).map_err(Failure::bad_request)?
        };
        self.request(root, Arc::new(mirror), rest).map(Some)
    }

    /// Finds the mirror for a proxy request whose URL starts with `http://HTTPS///`.
    pub(crate) fn marked_https(&self, url: &Uri) -> Result<Option<MirrorRequest>, Failure> {
        match url.authority().zip(url.path_and_query()) {
            Some((authority, rest)) if authority == "https" => {
                // The mirror's path supplies the second slash.
                self.over_https("http:/", &format!("{authority}{rest}"))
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
        let above = mirrors.iter().filter_map(|mirror| Some((mirror, mirror.path_of(url)?)));
        let Some((mirror, rest)) = above.min_by_key(|(_, rest)| rest.len()) else {
            return Ok(None);
        };
        self.request(&format!("http://{host}"), mirror.clone(), rest).map(Some)
    }
}
