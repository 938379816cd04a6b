//! Putting the parts together, running them, and stopping them.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_control::files::{self, FileError};
use coopcache_control::paths;
use coopcache_proto::{MeshKey, RekeyError, Trust};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tracing::{Level, info, warn};

use crate::args::Args;
use crate::config::{self, Config, ConfigError, LogLevel};
use crate::flight::Flights;
use crate::ledger::Ledger;
use crate::member::{Inboxes, Member};
use crate::membership::Membership;
use crate::mirror::{Mirrors, PackageLists};
use crate::peer::Uploads;
use crate::proof::Suspects;
use crate::state_dir::{StateDir, StateError};
use crate::stats::Stats;
use crate::store::{Disk, Store, StoreError, Vault};
use crate::uplink::{Gateway, Uplink};
use crate::upstream::Tokens;
use crate::{control, front, net, peer};

/// How often counters and demand are written, if they have changed.
const SAVE_EVERY: Duration = Duration::from_secs(60);
const NOTICE_BACKLOG: usize = 256;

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
    pub config: Arc<Config>,
    pub listen: SocketAddr,
    pub started: Instant,
    pub stats: Arc<Stats>,
    pub member: Arc<Member>,
    pub store: Arc<Store>,
    pub vault: Vault,
    pub membership: Membership,
    pub ledger: Arc<Ledger>,
    pub flights: Flights,
    pub suspects: Suspects,
    pub mirrors: Mirrors,
    pub package_lists: PackageLists,
    pub tokens: Tokens,
    pub uplink: Uplink,
    pub uploads: Uploads,
    pub gateway: Gateway,
    pub interfaces: net::InUse,
    pub state_dir: StateDir,
    /// Held by a command that changes keys, pins or bans, so that disk and memory agree.
    pub steering: parking_lot::Mutex<()>,
}

pub(crate) fn run(args: &Args) -> Result<(), StartError> {
    let file = args.config.clone().or_else(paths::default_config);
    let config = config::load(file.as_deref(), &args.overrides())?;
    let key = config.mesh.key_file.as_deref().map(files::read_mesh_key).transpose()?;
    if args.check {
        println!("The configuration is valid.");
        return Ok(());
    }
    start_logging(config.node.log);
    // Each client, peer and open object takes a descriptor, and the usual soft limit is 1,024.
    let _ = getrlimit(Resource::RLIMIT_NOFILE)
        .and_then(|(_, hard)| setrlimit(Resource::RLIMIT_NOFILE, hard, hard));

    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(64)
        .enable_all()
        .build()?;
    let result = runtime.block_on(serve(Arc::new(config), key));
    // A name look-up may hang for a minute, and everything that matters is written.
    runtime.shutdown_background();
    result
}

fn start_logging(level: LogLevel) {
    let level = match level {
        LogLevel::Error => Level::ERROR,
        LogLevel::Warn => Level::WARN,
        LogLevel::Info => Level::INFO,
        LogLevel::Debug => Level::DEBUG,
    };
    tracing_subscriber::fmt()
        .with_max_level(level)
        .with_target(false)
        .with_writer(io::stderr)
        .init();
}

async fn serve(config: Arc<Config>, key: Option<MeshKey>) -> Result<(), StartError> {
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let state_dir = config.node.state_dir.clone().unwrap_or_else(|| paths::state_dirs().remove(0));
    let state_dir = StateDir::open(&state_dir)?;
    let address = config.http.listen;
    let clients =
        TcpListener::bind(address).await.map_err(|error| StartError::Listen(address, error))?;
    let key = if key.is_some() { key } else { state_dir.mesh_key()? };

    let (notify, notices) = mpsc::channel(NOTICE_BACKLOG);
    let (assign, chores) = mpsc::unbounded_channel();
    let listen = clients.local_addr()?;
    let daemon = Arc::new(Daemon::assemble(config, state_dir, listen, (notify, assign))?);
    if let Some(key) = key {
        Membership::enter(&daemon, key)?;
    } else {
        info!("in no mesh yet: `coopctl invite` starts one, and `coopctl join KEY` enters one");
    }
    tokio::spawn(daemon.member.clone().keep_time());
    tokio::spawn(daemon.store.clone().keep_index());
    tokio::spawn(Membership::keep(daemon.clone(), notices));
    tokio::spawn(peer::do_chores(daemon.clone(), chores));
    tokio::spawn(Ledger::keep(daemon.clone()));
    tokio::spawn(front::serve(daemon.clone(), clients));
    tokio::spawn(control::serve(daemon.clone(), control::listen(daemon.state_dir.path())?));
    info!(
        "proxy on {}, with a cache of {} in {}",
        daemon.listen,
        bytesize::ByteSize(daemon.store.capacity()),
        daemon.state_dir.path().display()
    );
    if !daemon.listen.ip().is_loopback() && daemon.config.http.allow.is_empty() {
        warn!("http.allow is empty, so clients on other machines will be refused");
    }
    let _advert = front::Advert::start(&daemon);

    loop {
        tokio::select! {
            () = tokio::time::sleep(SAVE_EVERY) => tokio::task::block_in_place(|| daemon.save()),
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    daemon.member.with(|node, _| node.say_goodbye());
    Ledger::sign(&daemon);
    daemon.save();
    let _ = std::fs::remove_file(daemon.state_dir.path().join(paths::CONTROL_SOCKET));
    info!("stopped");
    Ok(())
}

impl Daemon {
    fn assemble(
        config: Arc<Config>,
        state_dir: StateDir,
        listen: SocketAddr,
        inboxes: Inboxes,
    ) -> Result<Self, StartError> {
        let vault = Vault::open(state_dir.path())?;
        let disk = Disk::open(state_dir.path())?;
        let capacity = config.cache.size.unwrap_or_else(|| disk.suitable_size());
        let stats = Arc::new(Stats::resume(&vault.counters()?));
        let trusted = config.mesh.trusted.iter().copied().collect();
        let trust = Trust { mode: config.mesh.trust, trusted, banned: vault.bans()? };
        let member = Arc::new(Member::new(
            &config.core(capacity),
            state_dir.identity()?,
            trust,
            stats.clone(),
            inboxes,
        ));
        member.with(|node, _| node.set_shares_uplink(config.uplink.share));
        Ok(Self {
            listen,
            started: Instant::now(),
            stats,
            store: Store::new(disk, capacity, config.clone(), member.clone(), vault.pins()?),
            membership: Membership::default(),
            ledger: Arc::new(Ledger::open(&config, &vault)?),
            flights: Flights::new(),
            suspects: Suspects::new(),
            mirrors: Mirrors::new(&config.mirrors, vault.mirrors()?),
            package_lists: PackageLists::new(),
            tokens: Tokens::new(),
            uplink: Uplink::new(config.clone(), member.clone()),
            uploads: Uploads::new(&config.mesh),
            gateway: Gateway::resume(vault.quota()?),
            interfaces: net::InUse::default(),
            steering: Default::default(),
            member,
            vault,
            config,
            state_dir,
        })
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
        net::start(self).map_err(|error| StartError::MeshPort(self.config.mesh.port.get(), error))
    }

    fn save(&self) {
        let index = self.store.save_everything();
        let counters = self.vault.set_counters(&self.stats.to_save());
        if let Err(error) = index.and(counters).and(self.vault.set_quota(&self.gateway.quota())) {
            warn!("{error}");
        }
    }
}
