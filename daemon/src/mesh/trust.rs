//! Whom this node trusts at present, from its configuration, its key and the two lists.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_proto::{
    Declined, Event, Name, NodeId, Provenance, Signed, Source, Trust, TrustList,
};

use super::{Found, MeshHandle};

/// The way to a delegate, or that there is none, is relied on for this long.
const DELEGATE_KNOWN_FOR: Duration = Duration::from_secs(20);

/// What `coopctl trust` has said. A list is kept even while it is not in force.
#[derive(Clone, Default, serde::Serialize, serde::Deserialize)]
pub(crate) struct TrustLists {
    pub own: TrustList,
    pub of_admins: Option<Signed<TrustList>>,
}

impl TrustLists {
    pub(crate) fn for_all(&self) -> TrustList {
        self.of_admins.as_ref().and_then(|it| it.unverified().ok()).unwrap_or_default()
    }
}

/// The last search for a delegate. Its lock lets one search serve a burst of requests.
pub(super) type KnownDelegate = tokio::sync::Mutex<Option<(Instant, Option<Source>)>>;

impl MeshHandle {
    /// With no `mesh.admins`, the node that made the key is the admin.
    pub(crate) fn admins(&self) -> Vec<NodeId> {
        match &self.config.get().mesh.admins[..] {
            [] => Vec::from_iter(self.mesh_key().and_then(|key| key.founder())),
            admins => admins.into(),
        }
    }

    /// The two lists, without one that is another mesh's or no admin's.
    pub(crate) fn trust_lists(&self) -> TrustLists {
        let (lists, keys) = (self.trust_lists.lock().clone(), self.present_and_former_keys());
        TrustLists {
            own: Some(lists.own).filter(|own| own.is_of(&keys)).unwrap_or_default(),
            of_admins: lists.of_admins.filter(|it| it.in_force(&keys, &self.admins()).is_some()),
        }
    }

    pub(crate) fn set_trust_lists(&self, lists: TrustLists) {
        *self.trust_lists.lock() = lists;
        self.apply_config();
    }

    pub(super) fn review_trust(&self) {
        let (config, lists, own) = (self.config.get(), self.trust_lists(), self.identity.id());
        let trusted = config.mesh.trusted.iter().copied().chain([own]).collect();
        let mut trust = Trust { mode: config.mesh.trust, trusted, ..Trust::default() };
        trust.add(&lists.own);
        if config.mesh.trust_admins {
            let trusts_admins = self.mesh_key().is_some_and(|key| key.trusts_admins());
            trust.add_for_the_mesh(
                &lists.for_all(),
                &if trusts_admins { self.admins() } else { Vec::new() },
            );
        }
        {
            let known = &mut *self.trust.write();
            *known = Trust { banned: std::mem::take(&mut known.banned), ..trust };
        }
        self.tell(Event::FetchesIndexes(self.fetches_indexes()));
        self.trust_changed.send_replace(());
        self.forget_delegate();
    }

    pub(crate) fn trust(&self) -> Trust {
        self.trust.read().clone()
    }

    pub(crate) fn judge(&self, signer: &NodeId, provenance: Provenance) -> Result<(), Declined> {
        self.trust.read().judge(signer, provenance)
    }

    pub(crate) fn trusts(&self, node: &NodeId) -> bool {
        self.judge(node, Provenance::Https).is_ok()
    }

    pub(crate) fn is_banned(&self, node: &NodeId) -> bool {
        self.trust.read().banned.contains(node)
    }

    pub(crate) fn set_banned(&self, banned: BTreeSet<NodeId>) {
        self.tell(Event::Banned(banned.clone()));
        self.trust.write().banned = banned;
    }

    fn is_delegate(&self, node: &NodeId) -> bool {
        self.trust.read().delegates.contains(node) && !self.is_banned(node)
    }

    /// Whether this node fetches indexes for members that are not trusted.
    pub(crate) fn fetches_indexes(&self) -> bool {
        self.config.get().uplink.fetch_indexes && self.is_delegate(&self.identity.id())
    }

    /// The nearest member that fetches indexes for this node, if others would decline its own.
    pub(crate) async fn delegate(self: &Arc<Self>) -> Option<Source> {
        if self.trust.read().delegates.is_empty() || self.is_delegate(&self.identity.id()) {
            return None;
        }
        let mut known = self.delegate.lock().await;
        if known.as_ref().is_none_or(|(since, _)| since.elapsed() > DELEGATE_KNOWN_FOR) {
            let found = match self.search_for_name(Name::INDEXES, Vec::new()).outcome().await {
                Found::Sources(sources) => {
                    sources.into_iter().find(|it| self.is_delegate(&it.node))
                }
                Found::Nobody { .. } => None,
            };
            *known = Some((Instant::now(), found));
        }
        known.as_ref()?.1.clone()
    }

    /// Has the next request search again. A search that is under way is new enough.
    pub(crate) fn forget_delegate(&self) {
        drop(self.delegate.try_lock().map(|mut known| known.take()));
    }

    /// What to type for a member in a command: its name if that is plain, or else the start of its id.
    pub(crate) fn word_for(&self, node: &NodeId) -> String {
        let neighbours = self.neighbours();
        let is_plain = |name: &&String| {
            name.starts_with(|first: char| first.is_ascii_alphanumeric())
                && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-._".contains(&byte))
                && neighbours.iter().filter(|it| it.name == **name).count() == 1
        };
        let name = neighbours.iter().find(|it| it.id == *node).map(|it| &it.name).filter(is_plain);
        name.cloned().unwrap_or_else(|| format!("{node:.8}"))
    }
}
