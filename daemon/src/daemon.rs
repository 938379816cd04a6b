//! The parts of the daemon, put together.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::Instant;

use coopcache_control::files::FileError;
use coopcache_proto::{Event, RekeyError};
use parking_lot::Mutex;

use crate::config::{Config, ConfigError, LiveConfig};
use crate::firewall::Enforcer;
use crate::flight::Flights;
use crate::front::Microcache;
use crate::history::History;
use crate::ledger::Ledger;
use crate::membership::Membership;
use crate::memory;
use crate::mesh::{MeshHandle, MeshOutputs};
use crate::mirror::{Mirrors, PackageLists};
use crate::multicast::Multicasts;
use crate::peer::Uploads;
use crate::proof::Suspects;
use crate::queue::Queue;
use crate::replicas::RecentRequests;
use crate::state_dir::{StateDir, StateError};
use crate::stats::Stats;
use crate::store::{StateDb, Store, StoreError};
use crate::uplink::{Gateway, Uplink};
use crate::upstream::Tokens;

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    State(#[from] StateError),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Rekey(#[from] RekeyError),
    #[error("cannot listen on {0}: {1}; choose another address with --listen")]
    Listen(SocketAddr, io::Error),
    #[error(
        "cannot open the mesh's port {0}: {1}; one daemon on a machine can use it (see mesh.port)"
    )]
    MeshPort(u16, io::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

pub(crate) struct Daemon {
    pub config: LiveConfig,
    pub listen: SocketAddr,
    pub started: Instant,
    pub stats: Arc<Stats>,
    pub history: Mutex<History>,
    pub mesh: Arc<MeshHandle>,
    pub store: Arc<Store>,
    pub state_db: StateDb,
    pub membership: Membership,
    pub ledger: Arc<Ledger>,
    pub microcache: Microcache,
    pub flights: Flights,
    pub suspects: Suspects,
    pub mirrors: Mirrors,
    pub package_lists: PackageLists,
    pub tokens: Tokens,
    pub uplink: Arc<Uplink>,
    pub uploads: Uploads,
    pub multicasts: Multicasts,
    pub queue: Queue,
    pub recent_requests: RecentRequests,
    pub gateway: Gateway,
    pub firewall: Enforcer,

    pub state_dir: StateDir,
    /// Held by a command that changes keys, pins or bans, so that disk and memory agree.
    pub steering: Mutex<()>,
}

impl Daemon {
    pub(crate) fn assemble(
        config: Config,
        state_dir: StateDir,
        listen: SocketAddr,
    ) -> Result<(Self, MeshOutputs), StartError> {
        let state_db = StateDb::open(state_dir.path())?;
        let stats = Arc::new(Stats::resume(&state_db.counters()?));
        let config = LiveConfig::new(config);
        let (mesh, outputs) = MeshHandle::new(config.clone(), stats.clone(), state_dir.identity()?);
        mesh.set_banned(state_db.bans()?);
        let daemon = Self {
            listen,
            started: Instant::now(),
            stats: stats.clone(),
            history: state_db.history()?.into(),
            store: Store::new(state_dir.path(), config.clone(), stats.clone(), mesh.clone()),
            membership: Membership::default(),
            ledger: Arc::new(Ledger::open(&config.get(), &state_db)?),
            microcache: Microcache::new(),
            flights: Flights::new(),
            suspects: Suspects::new(),
            mirrors: Mirrors::default(),
            package_lists: PackageLists::new(),
            tokens: Tokens::new(),
            uplink: Uplink::new(config.clone(), stats, mesh.clone()).into(),
            uploads: Uploads::new(&config.get().mesh),
            multicasts: Multicasts::default(),
            queue: Queue::default(),
            recent_requests: RecentRequests::new(),
            gateway: Gateway::resume(state_db.quota()?),
            firewall: Enforcer::default(),

            steering: Default::default(),
            mesh,
            state_db,
            config,
            state_dir,
        };
        daemon.store.set_pins(daemon.state_db.pins()?);
        daemon.mirrors.set_added(daemon.state_db.mirrors()?);
        daemon.history.lock().note(&daemon.stats.served());
        let contacts = daemon.state_db.contacts()?;
        daemon.mesh.tell(Event::StoredContacts(contacts));
        daemon.hand_out_config();
        Ok((daemon, outputs))
    }

    /// Tells the parts that keep their own form of a key which a reload can change.
    pub(crate) fn hand_out_config(&self) {
        let config = self.config.get();
        self.mirrors.set_configured(&config.mirrors);
        self.microcache.clear();
        self.uploads.set_limit(config.mesh.upload_limit);
        self.mesh.apply_config();
    }

    pub(crate) fn save_regions(&self) -> Result<(), StoreError> {
        let table = self.mesh.signed_regions();
        table.map_or(Ok(()), |table| self.state_db.set_regions(&table))
    }

    /// Where clients on this machine reach the HTTP port.
    pub(crate) fn local_address(&self) -> SocketAddr {
        if self.listen.ip().is_unspecified() {
            (Ipv4Addr::LOCALHOST, self.listen.port()).into()
        } else {
            self.listen
        }
    }

    pub(crate) fn open_mesh_ports(self: &Arc<Self>) -> Result<(), StartError> {
        self.mesh
            .open_ports()
            .map_err(|error| StartError::MeshPort(self.config.get().mesh.port.get(), error))
    }

    /// Writes what changes too often to be written at once. The vault tells of a failure itself.
    pub(crate) fn save(&self, with_history: bool) {
        self.store.save_everything();
        self.history.lock().note(&self.stats.served());
        let saved = self
            .state_db
            .set_counters(&self.stats.to_save())
            .and_then(|()| self.state_db.set_quota(&self.gateway.quota()));
        if with_history && saved.is_ok() {
            let _ = self.state_db.set_history(&self.history.lock().clone());
            if let Some(contacts) = self.mesh.contact_log() {
                let _ = self.state_db.set_contacts(&contacts);
            }
        }
        if self.store.trouble().is_none() {
            self.state_db.keep_reserve();
        }
        self.microcache.clear();
        memory::give_back();
    }
}
