//! This node as a member of the mesh: the core behind a lock, with its keys, timer and socket.

use std::collections::{BTreeSet, HashMap};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use coopcache_control::messages::Event as Report;
use coopcache_proto::content::Version;
use coopcache_proto::{
    Address, Declined, Event, Finding, Identity, MeshKey, Name, Node, NodeId, ObjectKey,
    Provenance, SearchId, Source, Take, Time, Trust, TrustMode, Want,
};
use parking_lot::{Mutex, RwLock};
use tokio::sync::{Notify, mpsc};

use crate::clock::{self, Stamp};
use crate::line::SharedLine;
use crate::net::MeshSocket;
use crate::stats::Stats;
use crate::wait::Waiting;

/// Hits that the core has not yet counted. Beyond this they go uncounted, rather than wait.
const HIT_BACKLOG: usize = 4096;
/// Hits are gathered this long, so that a busy cache does not wake the core for each.
const HITS_GATHERED: Duration = Duration::from_millis(10);

/// What the core notices of other members. It notices each again, so one may be lost.
pub(crate) enum Notice {
    Came(NodeId),
    RosterDiffers,
    Behind { node: NodeId, address: Address, epoch: u32 },
}

/// What the core asks for once, and so must not be lost. It bounds their number itself.
pub(crate) enum CoreAction {
    Take(Take),
    Delete(ObjectKey),
    Doubt { resource: ObjectKey, version: Option<Version>, age: Duration },
    NoteReturn,
    SaveRegions,
}

pub(crate) type Inboxes = (mpsc::Sender<Notice>, mpsc::UnboundedSender<CoreAction>);

struct Core {
    node: Node,
    searches: HashMap<SearchId, Searching>,
    /// When the timer will next look at the node.
    alarm: Option<Time>,
}

struct Searching {
    object: Option<(Name, ObjectKey)>,
    findings: mpsc::UnboundedSender<Finding>,
}

pub(crate) struct MeshHandle {
    pub identity: Identity,
    pub stats: Arc<Stats>,
    /// Opened when there first is a mesh key.
    pub socket: OnceLock<MeshSocket>,
    pub waiting: Waiting,
    pub line: SharedLine,
    pub replicas_wanted: Notify,
    pub rules_changed: Notify,
    /// When this node last came back from an absence.
    returned: RwLock<Option<Stamp>>,
    key: RwLock<Option<MeshKey>>,
    trust: RwLock<Trust>,
    core: Mutex<Core>,
    hits: Mutex<Vec<(ObjectKey, bool)>>,
    hit: Notify,
    wake: Notify,
    notices: mpsc::Sender<Notice>,
    actions: mpsc::UnboundedSender<CoreAction>,
}

impl MeshHandle {
    pub(crate) fn new(
        config: &coopcache_proto::Config,
        identity: Identity,
        banned: BTreeSet<NodeId>,
        stats: Arc<Stats>,
        (notices, actions): Inboxes,
    ) -> Self {
        let mut node = Node::new(config, identity.clone(), &coopcache_control::random());
        node.set_banned(clock::now(), &banned);
        let trust = Trust { mode: TrustMode::default(), trusted: BTreeSet::new(), banned };
        Self {
            line: SharedLine::new(identity.id()),
            identity,
            stats,
            socket: OnceLock::new(),
            waiting: Waiting::new(),
            replicas_wanted: Notify::new(),
            rules_changed: Notify::new(),
            returned: RwLock::default(),
            key: RwLock::default(),
            trust: RwLock::new(trust),
            core: Mutex::new(Core { node, searches: HashMap::new(), alarm: None }),
            hits: Mutex::default(),
            hit: Notify::new(),
            wake: Notify::new(),
            notices,
            actions,
        }
    }

    /// Calls the core, and then does what it asks for.
    pub(crate) fn with<T>(&self, call: impl FnOnce(&mut Node, Time) -> T) -> T {
        self.with_core(|core, now| call(&mut core.node, now))
    }

    fn with_core<T>(&self, call: impl FnOnce(&mut Core, Time) -> T) -> T {
        let (core, now) = (&mut *self.core.lock(), clock::now());
        let hits = std::mem::take(&mut *self.hits.lock());
        for (key, shareable) in hits {
            core.node.requested(now, &key, shareable);
        }
        let result = call(core, now);
        while let Some(transmit) = core.node.poll_transmit() {
            self.socket.get().inspect(|socket| socket.send(&transmit));
        }
        while let Some(event) = core.node.poll_event() {
            match event {
                Event::Found(id, finding) => {
                    drop(core.searches.get(&id).map(|search| search.findings.send(finding)))
                }
                Event::Take(take) => drop(self.actions.send(CoreAction::Take(take))),
                Event::Evicted(key) => drop(self.actions.send(CoreAction::Delete(key))),
                Event::Changed { resource, version, age } => {
                    drop(self.actions.send(CoreAction::Doubt { resource, version, age }))
                }
                Event::Line(from, news) => self.line.with(|line, now| line.hear(now, from, news)),
                Event::RegionsChanged => drop(self.actions.send(CoreAction::SaveRegions)),
                Event::ReplicasWanted => self.replicas_wanted.notify_one(),
                Event::RulesChanged => self.rules_changed.notify_one(),
                Event::Returned => {
                    self.set_returned(Some(Stamp::now()));
                    drop(self.actions.send(CoreAction::NoteReturn));
                }
                Event::NeighbourCame(node) => {
                    self.waiting.note_meeting();
                    self.stats.report(|| Report::NeighbourCame { node: node.to_string() });
                    drop(self.notices.try_send(Notice::Came(node)));
                }
                Event::RosterDiffers => drop(self.notices.try_send(Notice::RosterDiffers)),
                Event::Behind { node, address, epoch } => {
                    drop(self.notices.try_send(Notice::Behind { node, address, epoch }))
                }
                Event::NeighbourWent(node) => {
                    self.stats.report(|| Report::NeighbourWent { node: node.to_string() })
                }
            }
        }
        if let Some(due) =
            core.node.poll_timeout().filter(|&due| core.alarm.is_none_or(|alarm| due < alarm))
        {
            core.alarm = Some(due);
            self.wake.notify_one();
        }
        result
    }

    /// Gives the core its time-outs, for ever.
    pub(crate) async fn keep_time(self: Arc<Self>) {
        loop {
            // On a busy machine an answer may have come in time and not been read yet.
            self.socket.get().inspect(|socket| socket.read_waiting(&self));
            let wait = self.with_core(|core, now| {
                core.node.handle_timeout(now);
                core.alarm = core.node.poll_timeout();
                core.alarm.map_or(Duration::MAX, |alarm| alarm - now)
            });
            let _ = tokio::time::timeout(wait, self.wake.notified()).await;
        }
    }

    /// Sees to it that the core hears of hits even when nothing else calls it, for ever.
    pub(crate) async fn keep_counting(self: Arc<Self>) {
        loop {
            self.hit.notified().await;
            tokio::time::sleep(HITS_GATHERED).await;
            self.with_core(|_, _| {});
        }
    }

    /// Counts a request without waiting for the core.
    pub(crate) fn count_request(&self, key: ObjectKey, shareable: bool) {
        let mut hits = self.hits.lock();
        if hits.is_empty() {
            self.hit.notify_one();
        }
        if hits.len() < HIT_BACKLOG {
            hits.push((key, shareable));
        }
    }

    pub(crate) fn search(self: &Arc<Self>, want: Want) -> Search {
        self.begin(Some(want.key), |node, now| node.search(now, want))
    }

    /// Tells the mesh of a download that is under way.
    pub(crate) fn claim(self: &Arc<Self>, want: Want) -> Search {
        self.begin(Some(want.key), |node, now| node.claim(now, want))
    }

    pub(crate) fn search_for_uplink(self: &Arc<Self>, avoid: Vec<NodeId>) -> Search {
        self.begin(None, |node, now| node.search_for_uplink(now, avoid))
    }

    pub(crate) fn search_for_name(self: &Arc<Self>, name: Name) -> Search {
        self.begin(None, |node, now| node.search_for_name(now, name, Vec::new()))
    }

    /// `None` if the object's home region need not be asked for changes now.
    pub(crate) fn poll_for_changes(self: &Arc<Self>, key: &ObjectKey) -> Option<Search> {
        self.with_core(|core, now| {
            core.node.poll_for_changes(now, key).map(|id| self.follow(core, id, None))
        })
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
        let object = key.map(|key| (core.node.name_of(&key), key));
        core.searches.insert(id, Searching { object, findings: sender });
        Search { member: self.clone(), id, findings, is_claim: false }
    }

    /// The object that a peer means: one that is held, or that this node is getting.
    pub(crate) fn key_of(&self, name: &Name) -> Option<ObjectKey> {
        let core = self.core.lock();
        let mut sought = core.searches.values().filter_map(|search| search.object);
        core.node.key_of(name).or_else(|| Some(sought.find(|(sought, _)| sought == name)?.1))
    }

    pub(crate) fn returned(&self) -> Option<Stamp> {
        *self.returned.read()
    }

    pub(crate) fn set_returned(&self, returned: Option<Stamp>) {
        *self.returned.write() = returned;
    }

    pub(crate) fn mesh_key(&self) -> Option<MeshKey> {
        self.key.read().clone()
    }

    pub(crate) fn set_mesh_key(&self, key: MeshKey, former: &[MeshKey]) {
        *self.key.write() = Some(key.clone());
        self.with(|node, now| {
            node.set_mesh_key(now, &key);
            node.set_former_keys(former);
        });
    }

    pub(crate) fn trust(&self) -> Trust {
        self.trust.read().clone()
    }

    pub(crate) fn set_trust(&self, mode: TrustMode, trusted: &[NodeId]) {
        let trust = &mut *self.trust.write();
        (trust.mode, trust.trusted) =
            (mode, trusted.iter().copied().chain([self.identity.id()]).collect());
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
        self.with(|node, now| node.set_banned(now, &banned));
        self.trust.write().banned = banned;
    }
}

/// A search in the core. Dropping it ends the search, and any claim to be fetching.
pub(crate) struct Search {
    member: Arc<MeshHandle>,
    id: SearchId,
    findings: mpsc::UnboundedReceiver<Finding>,
    is_claim: bool,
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
            Some(Finding::Nobody { stale }) => {
                self.is_claim = true;
                Found::Nobody { stale }
            }
            None => Found::Nobody { stale: Vec::new() },
        }
    }

    /// Whether it has found nobody, so that members take this node to be fetching.
    pub(crate) fn is_claim(&self) -> bool {
        self.is_claim
    }

    /// A source that turns up after the outcome. Most often none ever does.
    pub(crate) async fn late(search: &mut Option<Self>) -> Source {
        if let Some(search) = search
            && let Some(Finding::Late(source)) = search.findings.recv().await
        {
            return source;
        }
        std::future::pending().await
    }
}

impl Drop for Search {
    fn drop(&mut self) {
        self.member.with_core(|core, now| {
            core.searches.remove(&self.id);
            core.node.end_search(now, self.id);
        });
    }
}
