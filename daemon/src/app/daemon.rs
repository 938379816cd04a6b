//! Making the parts of the daemon, and handing each what it uses.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use coopcache_control::files::FileError;
use coopcache_proto::{Event, MeshKey};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc};
use tracing::info;

use super::actions;
use crate::admin::{self, Control, Doctor, Downloads, Members, MirrorEdits, Reports};
use crate::background::{self, Copier, Queue, ReceiptOutbox};
use crate::cache::{self, Cache};
use crate::config::{Config, ConfigError, LiveConfig};
use crate::firewall::{Enforcer, Redirect};
use crate::ledger::Ledger;
use crate::mesh::MeshHandle;
use crate::metrics::Stats;
use crate::mirror::{Mirrors, Upgrades};
use crate::origin::Uplink;
use crate::server::{self, Advert, Listeners, Microcache, Router, Server};
use crate::share::{self, Gateway, Membership, MembershipError, PeerServer, Uploads};
use crate::store::{Absence, InUse, StateDb, StateDir, Store};
use crate::sys::{Lanes, Stamp, memory};

#[derive(Debug, thiserror::Error)]
pub(crate) enum StartError {
    #[error(transparent)]
    Config(#[from] ConfigError),
    #[error(transparent)]
    File(#[from] FileError),
    #[error(transparent)]
    InUse(#[from] InUse),
    #[error(transparent)]
    Membership(#[from] MembershipError),
    #[error("cannot listen on {0}: {1}; choose another address with --listen")]
    Listen(SocketAddr, io::Error),
    #[error("cannot start: {0}")]
    System(#[from] io::Error),
}

/// Makes a part from clones of the handles that are named, and from any fields after a `;`.
macro_rules! part {
    ($part:ident { $($handle:ident),+ $(; $($rest:tt)+)? }) => {
        $part { $($handle: $handle.clone(),)+ $($($rest)+)? }
    };
}

/// The parts that a reload, a save or the stop has to reach.
pub(super) struct Daemon {
    pub listen: SocketAddr,
    pub config: LiveConfig,
    pub stats: Arc<Stats>,
    pub mesh: Arc<MeshHandle>,
    pub store: Arc<Store>,
    pub state_db: Arc<StateDb>,
    pub state_dir: Arc<StateDir>,
    pub ledger: Arc<Ledger>,
    pub firewall: Arc<Enforcer>,
    pub redirect: Arc<Redirect>,
    pub cache: Arc<Cache>,
    pub uploads: Arc<Uploads>,
    pub gateway: Arc<Gateway>,
    pub copier: Arc<Copier>,
    pub mirrors: Arc<Mirrors>,
    pub microcache: Arc<Microcache>,
    pub lanes: Arc<Lanes>,
    /// Told when the daemon is to start anew.
    pub restart: Arc<Notify>,
}

impl Daemon {
    /// Builds the layers from the bottom up, takes in what is stored, and starts their tasks.
    pub(super) fn start(
        config: Config,
        state_dir: StateDir,
        clients: Listeners,
        lanes: Arc<Lanes>,
        key: Option<MeshKey>,
    ) -> Result<Arc<Self>, StartError> {
        let (listen, started, config) = (clients.address, Instant::now(), LiveConfig::new(config));
        let state_dir = Arc::new(state_dir);
        let state_db = Arc::new(StateDb::open(state_dir.clone()));
        let stats = Arc::new(Stats::resume(&state_db.counters(), state_db.history()));
        let (mesh, from_mesh) = MeshHandle::new(config.clone(), stats.clone(), state_db.identity());
        let store = Store::new(state_dir.clone(), config.clone(), stats.clone(), mesh.clone());

        let (to_deliver, signed) = mpsc::unbounded_channel();
        let ledger =
            Ledger::open(&config.get(), mesh.identity.clone(), state_db.clone(), to_deliver);
        let ledger = Arc::new(ledger);
        let firewall = Enforcer::new(config.clone(), mesh.clone());
        let redirect = Arc::new(Redirect::default());
        let uplink = Arc::new(Uplink::new(config.clone(), stats.clone(), mesh.clone()));
        let cache = Cache::new(
            config.clone(),
            stats.clone(),
            mesh.clone(),
            store.clone(),
            uplink.clone(),
            ledger.clone(),
        );

        let membership = Membership::new(config.clone(), mesh.clone(), state_db.clone());
        let uploads = Arc::new(Uploads::new(&config.get().mesh));
        let gateway = Arc::new(Gateway::resume(state_db.quota()));
        let (mirrors, microcache) = (Arc::new(Mirrors::default()), Arc::new(Microcache::new()));
        let peer_server = part!(PeerServer {
            config, stats, mesh, store, cache, uplink, ledger, membership, uploads, gateway;
            mirrors: mirrors.clone(), multicasts: Default::default()
        });
        let copier = Arc::new(part!(Copier { config, stats, mesh, cache, ledger }));
        let upgrades = part!(Upgrades { config, stats, mesh, store, cache, mirrors });
        let outbox = ReceiptOutbox::new(mesh.clone(), ledger.clone());
        let router = Arc::new(part!(Router { listen, config, stats, cache, mirrors }));
        let queue = Queue::new(mesh.clone(), store.clone(), state_db.clone(), router.clone());

        let reports = Arc::new(
            part!(Reports { config, stats, mesh, store, state_db, uplink, ledger, membership, mirrors, queue, redirect; listen, started
            }),
        );
        let server = part!(Server {
            config, stats, mesh, store, uplink, router, redirect, microcache, lanes; pages: reports.clone()
        });
        let (write_lock, restart) = (Arc::<Mutex<()>>::default(), Arc::<Notify>::default());
        let control = part!(Control {
            reports, stats, mesh, store, cache, queue, firewall, ledger, state_db, state_dir, restart; doctor: part!(Doctor { listen, config, stats, mesh, store, state_db, ledger, uplink, firewall, redirect }),
            downloads: part!(Downloads { mesh, store, state_db, router, queue, write_lock }).into(),
            members: part!(Members { config, mesh, state_db, membership, write_lock }),
            mirror_edits: part!(MirrorEdits { listen, mirrors, state_db, write_lock }),
        });
        let daemon = Arc::new(part!(Daemon {
            listen, config, stats, mesh, store, state_db, state_dir, ledger, firewall, redirect, cache;
            uploads, gateway, copier: copier.clone(), mirrors, microcache, lanes, restart }));
        daemon.restore(&membership, key)?;

        mesh.start();
        tokio::spawn(store.keep());
        tokio::spawn(state_db.clone().keep());
        tokio::spawn(uplink.serve_line());
        tokio::spawn(ledger.keep());
        tokio::spawn(cache::drop_distrusted(cache));
        tokio::spawn(outbox.clone().run(signed));
        tokio::spawn(membership.keep(from_mesh.neighbours, move |it| outbox.neighbour_came(it)));
        tokio::spawn(actions::run(daemon.clone(), from_mesh.actions));
        tokio::spawn(share::serve(peer_server.into(), from_mesh.ports));
        if cfg!(feature = "replication") {
            tokio::spawn(background::fetch_replicas(copier));
        }
        if cfg!(feature = "firewall") {
            tokio::spawn(firewall.enforce());
        }
        if cfg!(feature = "upgrades") {
            tokio::spawn(upgrades.fetch_ahead());
        }
        queue.resume();
        server::serve(server.into(), clients);
        admin::start(&control.into());
        Ok(daemon)
    }

    fn restore(&self, membership: &Membership, key: Option<MeshKey>) -> Result<(), StartError> {
        let Self { mesh, state_db, .. } = self;
        mesh.set_banned(state_db.bans());
        mesh.tell(Event::StoredContacts(state_db.contacts()));
        self.store.set_pins(state_db.pins());
        self.mirrors.set_added(state_db.mirrors());
        self.apply_config();
        // The key comes before the objects, or each would have to be named twice.
        if let Some(key) = state_db.key_to_enter_with(key) {
            membership.enter(key)?;
            // After a crash the last note is older than the truth, so the absence seems longer.
            if let Some(Absence { noted, out_of_touch_for, returned }) = state_db.absence() {
                mesh.set_returned(returned);
                mesh.tell(Event::WasOutOfTouch(out_of_touch_for.saturating_add(noted.elapsed())));
            }
            self.save_absence();
        } else {
            info!("in no mesh yet: `coopctl invite` starts one, and `coopctl join KEY` enters one");
        }
        self.state_db.keep_reserve();
        self.store.mend();
        self.save(false);
        Ok(())
    }

    /// Passes the reloadable settings to the parts that keep their own copy of them.
    pub(super) fn apply_config(&self) {
        let config = self.config.get();
        memory::set_budget(config.node.memory);
        self.mirrors.set_configured(&config.mirrors);
        self.microcache.clear();
        self.uploads.set_limit(config.mesh.upload_limit);
        self.mesh.apply_config();
    }

    pub(super) fn advertise(&self) -> Option<Advert> {
        Advert::start(self.config.get(), self.listen, self.mesh.identity.id())
    }

    pub(super) fn save_absence(&self) {
        if self.mesh.mesh_key().is_some() {
            let (out_of_touch_for, returned) = (self.mesh.out_of_touch_for(), self.mesh.returned());
            let absence = Absence { noted: Stamp::now(), out_of_touch_for, returned };
            self.state_db.note_absence(&absence);
        }
    }

    /// Writes what changes too often to be written at once. The database logs a failure itself.
    pub(super) fn save(&self, with_history: bool) {
        self.store.save_everything();
        self.stats.history.lock().note(&self.stats.served());
        self.state_db.note_usage(&self.stats.to_save(), &self.gateway.quota());
        if with_history {
            let history = self.stats.history.lock().clone();
            self.state_db.note_history(&history);
            if let Some(contacts) = self.mesh.contact_log() {
                self.state_db.note_contacts(&contacts);
            }
        }
        if self.store.trouble().is_none() {
            self.state_db.keep_reserve();
        }
        self.microcache.clear();
        memory::give_back();
    }
}
