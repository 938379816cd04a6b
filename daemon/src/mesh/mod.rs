//! The mesh's sockets, and the one owner of the core. No other layer can lock the core: they tell
//! it [`Event`]s and ask it the questions in [`calls`].

mod babel;
mod bulk;
mod calls;
mod changes;
mod driver;
mod follow;
mod groups;
mod interfaces;
pub(crate) mod line;
mod overhear;
mod peers;
mod ports;
mod position;
mod power;
mod search;
mod socket;
mod surroundings;
mod trust;
mod udp;
mod wait;

use std::collections::HashMap;
use std::num::NonZeroUsize;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

pub(crate) use bulk::BulkSender;
pub(crate) use calls::Snapshot;
pub(crate) use changes::Changes;
use coopcache_proto::{
    Action, Event, Identity, MeshKey, NeighbourEvent, Node, ObjectKey, Time, Trust,
};
use driver::Core;
use interfaces::Interface;
use line::SharedLine;
use lru::LruCache;
use parking_lot::{Mutex, RwLock};
use ports::{BATCH, InUse};
pub(crate) use ports::{Ports, socket_address};
pub(crate) use search::{Found, Search};
use socket::MeshSocket;
pub(crate) use surroundings::Surroundings;
use tokio::sync::{Notify, mpsc, oneshot, watch};
pub(crate) use trust::TrustLists;
use wait::Waiting;
pub(crate) use wait::{Wait, Waiter};

use crate::config::LiveConfig;
use crate::metrics::Stats;
use crate::sys::Stamp;

#[cfg(feature = "fuzz")]
pub(crate) use ports::fuzz;

const NEIGHBOUR_BACKLOG: usize = 256;
const POLLS_REMEMBERED: NonZeroUsize = NonZeroUsize::new(4096).unwrap();

/// What the mesh tells the layers above it.
pub(crate) struct MeshOutputs {
    /// The core asks for each action once, so none may be lost. It bounds their number itself.
    pub actions: mpsc::UnboundedReceiver<Action>,
    /// The core repeats these events, so one may be lost.
    pub neighbours: mpsc::Receiver<NeighbourEvent>,
    /// The ports open when the node first has a mesh key.
    pub ports: oneshot::Receiver<Ports>,
}

pub(crate) struct MeshHandle {
    pub identity: Identity,
    pub line: SharedLine,
    pub interfaces: InUse,
    pub replicas_wanted: Notify,
    pub rules_changed: Notify,
    pub trust_changed: watch::Sender<()>,
    config: LiveConfig,
    stats: Arc<Stats>,
    core: Mutex<Core>,
    wake: Notify,
    socket: OnceLock<MeshSocket>,
    waiting: Waiting,
    actions: mpsc::UnboundedSender<Action>,
    neighbour_events: mpsc::Sender<NeighbourEvent>,
    ports: Mutex<Option<oneshot::Sender<Ports>>>,
    trust_lists: Mutex<TrustLists>,
    delegate: trust::KnownDelegate,

    // A hit needs the rest, which is therefore kept outside the core's lock.
    /// When this node last came back from an absence.
    returned: RwLock<Option<Stamp>>,
    /// The present key, and then the former ones, the latest first.
    keys: RwLock<Vec<MeshKey>>,
    trust: RwLock<Trust>,
    hits: Mutex<Vec<(ObjectKey, bool)>>,
    hit: Notify,
    polls_for_changes: AtomicBool,
    next_polls: Mutex<LruCache<ObjectKey, Time>>,
}

impl MeshHandle {
    pub(crate) fn new(
        config: LiveConfig,
        stats: Arc<Stats>,
        identity: Identity,
    ) -> (Arc<Self>, MeshOutputs) {
        // The store tells the core its size, once it has seen the disk.
        let node = Node::new(&config.get().core(0), identity.clone(), &coopcache_control::random());
        let (actions, neighbours, ports) =
            (mpsc::unbounded_channel(), mpsc::channel(NEIGHBOUR_BACKLOG), oneshot::channel());
        let mesh = Arc::new(Self {
            line: SharedLine::new(identity.id()),
            identity,
            interfaces: InUse::default(),
            replicas_wanted: Notify::new(),
            rules_changed: Notify::new(),
            trust_changed: watch::Sender::new(()),
            trust_lists: Mutex::default(),
            delegate: Default::default(),
            config,
            stats,
            core: Mutex::new(Core { node, searches: HashMap::new(), alarm: None }),
            wake: Notify::new(),
            socket: OnceLock::new(),
            waiting: Waiting::new(),
            actions: actions.0,
            neighbour_events: neighbours.0,
            ports: Some(ports.0).into(),
            returned: RwLock::default(),
            keys: RwLock::default(),
            trust: RwLock::default(),
            hits: Mutex::default(),
            hit: Notify::new(),
            polls_for_changes: false.into(),
            next_polls: LruCache::sparse(POLLS_REMEMBERED).into(),
        });
        mesh.apply_config();
        (mesh, MeshOutputs { actions: actions.1, neighbours: neighbours.1, ports: ports.1 })
    }

    /// Starts the tasks that keep the core informed.
    pub(crate) fn start(self: &Arc<Self>) {
        tokio::spawn(self.clone().keep_time());
        tokio::spawn(self.clone().keep_counting());
        tokio::spawn(self.clone().keep_telling_served());
        tokio::spawn(power::watch(self.clone()));
        tokio::spawn(position::follow(self.clone()));
    }

    pub(crate) fn apply_config(&self) {
        self.tell(Event::Admins(self.admins()));
        self.tell(Event::SharesUplink(self.config.get().uplink.share));
        self.review_trust();
    }

    pub(crate) fn returned(&self) -> Option<Stamp> {
        *self.returned.read()
    }

    pub(crate) fn set_returned(&self, returned: Option<Stamp>) {
        *self.returned.write() = returned;
    }

    pub(crate) fn mesh_key(&self) -> Option<MeshKey> {
        self.keys.read().first().cloned()
    }

    pub(crate) fn present_and_former_keys(&self) -> Vec<MeshKey> {
        self.keys.read().clone()
    }

    pub(crate) fn set_mesh_key(&self, key: MeshKey, former: &[MeshKey]) {
        *self.keys.write() = [&key].into_iter().chain(former.iter().rev()).cloned().collect();
        self.with(|node, now| {
            node.handle(now, Event::MeshKey(key));
            node.handle(now, Event::FormerKeys(former.into()));
        });
        self.next_polls.lock().clear();
        self.apply_config();
    }
}
