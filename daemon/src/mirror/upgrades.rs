//! Fetching new versions of wheels ahead of demand, in the hours that the owner has named.
//!
//! Each wheel has one keeper in the mesh, so only that node looks for its next version.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::Duration;

use coopcache_control::settings::Hours;
use coopcache_proto::delta::Kin;
use coopcache_proto::fetch::Audience;
use coopcache_proto::registry::{FileLink, MirrorKind, ResourceClass, path, pypi};
use coopcache_proto::{ObjectKey, Time};
use http::{HeaderMap, StatusCode};
use http_body_util::BodyExt;
use tracing::info;

use super::pypi::LISTING;
use super::{Mirrors, index};
use crate::cache::{Cache, Recency, RequestContext};
use crate::config::LiveConfig;
use crate::mesh::{Found, MeshHandle};
use crate::metrics::{Counter, Stats};
use crate::share::OwnMirrors;
use crate::store::Store;
use crate::sys::clock;
use crate::types::{Client, Target};

const LOOK_EVERY: Duration = Duration::from_mins(1);
/// The budget lasts this long, and a project's page is read once in that time. It is short of a day
/// so that each night is a new one.
const PERIOD: Duration = Duration::from_hours(23);

pub(crate) struct Upgrades {
    pub config: LiveConfig,
    pub stats: Arc<Stats>,
    pub mesh: Arc<MeshHandle>,
    pub store: Arc<Store>,
    pub cache: Arc<Cache>,
    pub mirrors: Arc<Mirrors>,
}

#[derive(Default)]
struct Period {
    ends: Time,
    spent: u64,
    /// The wheels whose next version has been looked for.
    seen_to: Vec<ObjectKey>,
}

/// A wheel that was fetched ahead, and that nobody has asked for yet.
struct Unused {
    bytes: u64,
    repeats: f32,
}

impl Upgrades {
    /// Runs for as long as the daemon does.
    pub(crate) async fn fetch_ahead(self) {
        let (mut reloads, mut period, mut unused) =
            (self.config.watch(), Period::default(), HashMap::new());
        loop {
            self.count_uses(&mut unused);
            if self.is_time() {
                if period.ends <= clock::now() {
                    period = Period { ends: clock::now() + PERIOD, ..Period::default() };
                }
                self.see_to_wheels(&mut period, &mut unused).await;
            }
            let is_off = self.config.get().upgrades.hours == Hours::NEVER && unused.is_empty();
            let pause = if is_off { Duration::MAX } else { LOOK_EVERY };
            let _ = tokio::time::timeout(pause, reloads.changed()).await;
        }
    }

    fn is_time(&self) -> bool {
        self.config.get().upgrades.hours.contains(clock::minute_of_day())
    }

    fn count_uses(&self, unused: &mut HashMap<ObjectKey, Unused>) {
        unused.retain(|key, wheel| {
            let is_used = self.mesh.repeats(key).map(|repeats| repeats > wheel.repeats);
            self.stats.add(
                Counter::UpgradesUsed,
                if is_used == Some(true) { wheel.bytes as usize } else { 0 },
            );
            is_used == Some(false)
        });
    }

    /// The wheels that were asked for more than once, the most wanted first.
    async fn see_to_wheels(&self, period: &mut Period, unused: &mut HashMap<ObjectKey, Unused>) {
        let mut wanted = self.mesh.newest_kept();
        wanted.retain(|(key, repeats)| {
            *repeats > 0.0 && !period.seen_to.contains(key) && !unused.contains_key(key)
        });
        wanted.sort_by(|a, b| b.1.total_cmp(&a.1));
        let pages = if wanted.is_empty() { Vec::new() } else { self.pages().await };
        for (key, _) in wanted.into_iter().take_while(|_| self.is_time()) {
            period.seen_to.push(key);
            let left =
                self.config.get().upgrades.budget.unwrap_or(u64::MAX).saturating_sub(period.spent);
            let Some(old) = self.store.settled(key).await.map(|it| it.meta()) else { continue };
            if old.head.length <= Some(left)
                && let Some(new) = self.successor(&old.head.url, &pages).await
                && let Some(bytes) = self.fetch(&new, left, &mut period.spent).await
            {
                info!("fetched {:?} ahead of demand", new.name);
                self.stats.add(Counter::UpgradesFetched, bytes as usize);
                unused.extend(
                    self.mesh.repeats(&new.key).map(|repeats| (new.key, Unused { bytes, repeats })),
                );
            }
        }
    }

    /// The stored pages that may be projects'. A mirror that a path spells out leaves no other trace.
    async fn pages(&self) -> Vec<String> {
        let store = self.store.clone();
        let is_a_page = |url: &String| url.starts_with("https://") && url.ends_with('/');
        let find = move || {
            store.records().filter(|it| !it.personal).map(|it| it.url).filter(is_a_page).collect()
        };
        tokio::task::spawn_blocking(find).await.unwrap_or_default()
    }

    /// Only a mirror that the owner has named may lead to a private address.
    fn context_for(&self, target: &Target) -> RequestContext {
        let client = if target.mirror.is_some() { Client::ThisMachine } else { Client::Referred };
        let mut context = RequestContext::get(&self.cache, client, HeaderMap::new());
        (context.audience, context.is_dispensable) = (Audience::Background, true);
        context
    }

    /// Where to look for a project: on its stored pages, or else at each named mirror's upstream.
    fn pages_of(&self, project: &str, stored: &[String]) -> Vec<Target> {
        let mut mirrors = self.mirrors.all();
        mirrors.retain(|mirror| mirror.kind == MirrorKind::Pypi);
        let mut urls = Vec::from_iter(
            stored.iter().filter(|it| it.ends_with(&format!("/{project}/"))).cloned(),
        );
        urls.sort();
        urls.dedup();
        if urls.is_empty() {
            urls.extend(mirrors.iter().map(|mirror| format!("{}{project}/", mirror.upstream)));
        }
        let with_mirror = |page: Target| {
            let mirror = mirrors.iter().find(|it| it.path_of(&page.url).is_some()).cloned();
            Target { mirror, ..page }.known_as(ResourceClass::Listing)
        };
        urls.iter().filter_map(|url| Target::parse(url).ok()).map(with_mirror).collect()
    }

    /// The newest final release of the same build, from an index that lists the old one.
    async fn successor(&self, old_url: &str, stored_pages: &[String]) -> Option<Target> {
        let (old, name) = (Kin::of(old_url)?, path::decoded(path::file_name(old_url)));
        let project = pypi::projects_of(&name).next().filter(|_| name.ends_with(".whl"))?;
        for page in self.pages_of(&project, stored_pages) {
            let (mut lists_old, mut rank, mut newest) = (false, old.rank, None);
            let take = |link: FileLink| {
                lists_old |= link.name() == name;
                let is_newer =
                    |kin: &Kin| kin.families == old.families && kin.is_final && kin.rank > rank;
                if let Some(kin) = Kin::of(&link.url).filter(is_newer) {
                    (rank, newest) = (kin.rank, Some(link));
                }
            };
            if read_links(&self.context_for(&page), &page, take).await.is_some() && lists_old {
                let FileLink { url, digest, .. } = newest?;
                let wheel = Target { mirror: page.mirror, ..Target::parse(&url).ok()? };
                return Some(wheel.known_as(ResourceClass::Content(digest?)));
            }
        }
        None
    }

    /// Returns its length, if it has come whole from the origin and is kept.
    async fn fetch(&self, wheel: &Target, most: u64, spent: &mut u64) -> Option<u64> {
        let mut search = self.mesh.search_for_name(self.mesh.name_of(&wheel.key), Vec::new());
        if self.store.has_whole(wheel.key) || matches!(search.outcome().await, Found::Sources(_)) {
            return None;
        }
        let context = self.context_for(wheel);
        let reply = context.consult(wheel.clone(), HeaderMap::new(), Recency::Any).await.ok()?;
        let meta = self.store.settled(wheel.key).await?.meta();
        let length = meta.head.length.filter(|&length| length <= most)?;
        let mut body = Some(reply).filter(|reply| reply.status() == StatusCode::OK)?.into_body();
        *spent += length;
        while let Some(frame) = body.frame().await {
            frame.ok().filter(|_| self.is_time() && self.store.has_some(wheel.key))?;
        }
        Some(length)
    }
}

/// Gives `take` each file on a project's page that has not been withdrawn.
async fn read_links(
    context: &RequestContext,
    page: &Target,
    mut take: impl FnMut(FileLink),
) -> Option<()> {
    let fields = index::request_fields(context, Some(LISTING.forms[0]));
    let reply = context
        .consult(page.clone(), fields, Recency::Fresh)
        .await
        .ok()
        .filter(|it| it.status() == StatusCode::OK)?;
    let (mut base, syntax) =
        (index::location(page, reply.headers()), (LISTING.syntax)(reply.headers()));
    let take_entry = |entry: &[u8]| {
        let link = (LISTING.link)(entry, &mut base).filter(|_| !pypi::is_yanked(entry));
        link.and_then(|link| LISTING.resolved(&base, link)).map(&mut take);
    };
    index::scan(reply, syntax, take_entry).await.ok()
}
