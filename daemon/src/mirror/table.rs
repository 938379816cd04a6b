//! Which mirror a request is for.

use std::sync::Arc;

use coopcache_proto::registry::MirrorKind;
use http::Uri;
use parking_lot::RwLock;

use super::MirrorRequest;
use crate::config::{Mirror, MirrorSection, Upstream};
use crate::failure::Failure;

/// How users of apt-cacher-ng ask for an HTTPS repository: `http://HTTPS///host/path`.
const HTTPS_MARK: &str = "https///";

#[derive(Default)]
pub(crate) struct Mirrors(RwLock<Table>);

#[derive(Default)]
struct Table {
    configured: Vec<Arc<Mirror>>,
    /// Those that `coopctl setup` added. The configuration wins over them.
    added: Vec<Arc<Mirror>>,
    /// Those in use, the longest path first.
    by_path: Vec<Arc<Mirror>>,
}

impl Table {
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
        let table = &mut *self.0.write();
        table.configured = configured.iter().cloned().map(Arc::new).collect();
        table.sort();
    }

    pub(crate) fn set_added(&self, added: Vec<Mirror>) {
        let table = &mut *self.0.write();
        table.added = added.into_iter().map(Arc::new).collect();
        table.sort();
    }

    /// The configured mirror that has this one's name or path.
    pub(crate) fn in_the_way_of(&self, mirror: &Mirror) -> Option<Arc<Mirror>> {
        self.0.read().in_the_way_of(mirror).cloned()
    }

    pub(crate) fn all(&self) -> Vec<Arc<Mirror>> {
        self.0.read().in_use()
    }

    /// `host` is this daemon as the client named it, and `rest` a path with its query.
    pub(crate) fn at(&self, host: &str, rest: &str) -> Result<Option<MirrorRequest>, Failure> {
        let asked = |mirror: &Arc<Mirror>, rest: &str| {
            MirrorRequest::new(mirror.clone(), ["http://", host, &mirror.path].concat(), rest)
                .map(Some)
        };
        if let Some(asked) =
            over_https(&["http://", host, "/"].concat(), rest.trim_start_matches('/'))?
        {
            return Ok(Some(asked));
        }
        let mirrors = &self.0.read().by_path;
        let under = |mirror: &Mirror, rest: &'_ str| {
            let after = rest.strip_prefix(mirror.path.trim_end_matches('/'))?;
            after.strip_prefix('/').or(after.is_empty().then_some("")).map(str::to_owned)
        };
        // Most container clients take a host and no path, so the mirror's name may follow `/v2/`.
        if let Some(in_api) =
            rest.strip_prefix("/v2").filter(|rest| rest.is_empty() || rest.starts_with('/'))
        {
            let registries: Vec<_> =
                mirrors.iter().filter(|mirror| mirror.kind == MirrorKind::Oci).collect();
            let named =
                registries.iter().find_map(|mirror| Some((*mirror, under(mirror, in_api)?)));
            let only = registries.first().filter(|_| registries.len() == 1 || in_api.len() <= 1);
            if let Some((mirror, rest)) =
                named.or_else(|| Some((*only?, in_api.trim_start_matches('/').into())))
            {
                return asked(mirror, &format!("v2/{rest}"));
            }
        }
        match mirrors.iter().find_map(|mirror| Some((mirror, under(mirror, rest)?))) {
            Some((mirror, rest)) => asked(mirror, &rest),
            None => Ok(None),
        }
    }

    /// The same for a URL of `http://HTTPS///`.
    pub(crate) fn marked_https(url: &Uri) -> Result<Option<MirrorRequest>, Failure> {
        match url.authority().zip(url.path_and_query()) {
            Some((authority, rest)) if authority == "https" => {
                over_https("http://", &format!("{authority}{rest}"))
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
                MirrorRequest::new(mirror.clone(), format!("http://{host}{}", mirror.path), rest)
            })
            .transpose()
    }
}

fn over_https(before: &str, text: &str) -> Result<Option<MirrorRequest>, Failure> {
    let marked = text
        .split_at_checked(HTTPS_MARK.len())
        .filter(|(mark, _)| mark.eq_ignore_ascii_case(HTTPS_MARK));
    let Some((_, rest)) = marked else { return Ok(None) };
    let (host, rest) = rest.split_once('/').unwrap_or((rest, ""));
    let upstream = Upstream::parse(&format!("https://{host}")).map_err(Failure::bad_request)?;
    let section = MirrorSection { upstream: Some(upstream), kind: MirrorKind::Apt, path: None };
    let path = format!("/HTTPS///{host}/");
    let mirror = Mirror { path, ..Mirror::new("HTTPS", &section).map_err(Failure::bad_request)? };
    MirrorRequest::new(Arc::new(mirror), format!("{before}HTTPS///{host}/"), rest).map(Some)
}
