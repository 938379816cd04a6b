//! Searches in the core, as futures.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use coopcache_proto::object::Version;
use coopcache_proto::{
    Event, Finding, HeldLater, Name, Node, NodeId, ObjectKey, SearchId, Source, Time, Want,
};
use tokio::sync::mpsc;

use super::{Core, MeshHandle};
use crate::sys::clock;

pub(super) struct Searching {
    pub object: Option<(Name, ObjectKey)>,
    pub findings: mpsc::UnboundedSender<Finding>,
}

impl MeshHandle {
    pub(crate) fn search(self: &Arc<Self>, want: Want) -> Search {
        self.begin(Some(want.key), |node, now| node.search(now, want))
    }

    /// Tells the mesh of a download that is under way.
    pub(crate) fn claim(self: &Arc<Self>, want: Want) -> Search {
        self.begin(Some(want.key), |node, now| node.claim(now, want))
    }

    pub(crate) fn search_for_name(self: &Arc<Self>, name: Name, avoid: Vec<NodeId>) -> Search {
        self.begin(None, |node, now| node.search_for_name(now, name, avoid))
    }

    pub(crate) fn polls_for_changes(&self) -> bool {
        self.polls_for_changes.load(Relaxed)
    }

    /// Asks a changeable copy's home region for changes, if that is due, and returns whether it was.
    /// If not, the core is not touched, so that a hit never waits for it.
    pub(crate) async fn poll_for_changes(self: &Arc<Self>, key: &ObjectKey) -> bool {
        let is_current = |due: &Time| clock::now() < *due;
        if self.next_polls.lock().get(&key.resource()).is_some_and(is_current) {
            return false;
        }
        let begin = |core: &mut Core, now| {
            core.node.poll_for_changes(now, key).map(|id| self.follow(core, id, None))
        };
        if let Some(mut poll) = self.with_core(begin) {
            poll.outcome().await;
        }
        if let Some(due) = self.view(|view, _| view.next_poll(key)) {
            self.next_polls.lock().put(key.resource(), due);
        }
        true
    }

    fn begin(
        self: &Arc<Self>,
        key: Option<ObjectKey>,
        start: impl FnOnce(&mut Node, Time) -> SearchId,
    ) -> Search {
        self.with_core(|core, now| {
            let id = start(&mut core.node, now);
            self.follow(core, id, key)
        })
    }

    fn follow(self: &Arc<Self>, core: &mut Core, id: SearchId, key: Option<ObjectKey>) -> Search {
        let (sender, findings) = mpsc::unbounded_channel();
        let object = key.map(|key| (core.node.view().name_of(&key), key));
        core.searches.insert(id, Searching { object, findings: sender });
        Search { mesh: self.clone(), id, findings, is_claim: false, later: None }
    }

    /// The object that a peer means: one that is held, or that this node is getting.
    pub(crate) fn key_of(&self, name: &Name) -> Option<ObjectKey> {
        let core = self.core.lock();
        let mut sought = core.searches.values().filter_map(|search| search.object);
        core.node.view().key_of(name).or_else(|| Some(sought.find(|(sought, _)| sought == name)?.1))
    }
}

/// A search in the core. Dropping it ends the search, and any claim to be fetching.
pub(crate) struct Search {
    mesh: Arc<MeshHandle>,
    id: SearchId,
    findings: mpsc::UnboundedReceiver<Finding>,
    is_claim: bool,
    later: Option<HeldLater>,
}

pub(crate) enum Found {
    Sources(Vec<Source>),
    Nobody { stale: Vec<Source> },
}

impl Search {
    pub(crate) async fn outcome(&mut self) -> Found {
        match self.findings.recv().await {
            Some(Finding::Sources(sources)) => Found::Sources(sources),
            Some(Finding::Late(source)) => Found::Sources(vec![source]),
            Some(Finding::Nobody { stale, later }) => {
                (self.is_claim, self.later) = (true, later);
                Found::Nobody { stale }
            }
            Some(Finding::LaterPart(_)) | None => Found::Nobody { stale: Vec::new() },
        }
    }

    /// Whether the search has found nobody, so that members take this node to be fetching.
    pub(crate) fn is_claim(&self) -> bool {
        self.is_claim
    }

    /// The next chunk of this version that a member holds, where none had the first that is wanted.
    pub(crate) fn held_later(&self, version: Version) -> Option<u32> {
        self.later.filter(|later| later.version == version).map(|later| later.chunk)
    }

    /// A source that turns up after the outcome. Most often none ever does.
    pub(crate) async fn late(search: &mut Option<Self>) -> Source {
        while let Some(search) = search {
            match search.findings.recv().await {
                Some(Finding::Late(source)) => return source,
                Some(Finding::LaterPart(later)) => search.later = Some(later),
                _ => break,
            }
        }
        std::future::pending().await
    }
}

impl Drop for Search {
    fn drop(&mut self) {
        self.mesh.with_core(|core, now| {
            core.searches.remove(&self.id);
            core.node.handle(now, Event::SearchEnded(self.id));
        });
    }
}
