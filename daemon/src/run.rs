//! The process: its start, its signals, its service manager and its end.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use coopcache_control::{files, paths};
use coopcache_proto::{Event, MeshKey, ObjectKey};
use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::block_in_place;
use tracing::{info, warn};

use crate::args::Args;
use crate::config::Config;
use crate::daemon::{Daemon, StartError};
use crate::doubts::Absence;
use crate::front::{self, Advert};
use crate::ledger::Ledger;
use crate::membership::Membership;
use crate::mesh::MeshOutputs;
use crate::queue::Queue;
use crate::reload::{self, Log};
use crate::state_dir::StateDir;
use crate::{actions, control, descriptors, firewall, memory, multicast, peer, replicas};

/// How often counters and demand are written, if they have changed.
const SAVE_EVERY: Duration = Duration::from_secs(60);
/// The history is the largest of them, and matters least.
const SAVES_PER_HISTORY: u32 = 15;

pub(crate) fn run(args: &Args) -> Result<(), StartError> {
    let config = args.load_config()?;
    let key = config.mesh.key_file.as_deref().map(files::read_mesh_key).transpose()?;
    if args.check {
        println!("The configuration is valid.");
        return Ok(());
    }
    let log = Log::start(config.node.log);
    descriptors::raise_limit();
    memory::be_frugal();
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .max_blocking_threads(64)
        .enable_all()
        .build()?;
    let result = runtime.block_on(serve(args, &log, config, key));
    // A name look-up may hang for a minute, and everything that matters is written.
    runtime.shutdown_background();
    result
}

async fn serve(
    args: &Args,
    log: &Log,
    config: Config,
    key: Option<MeshKey>,
) -> Result<(), StartError> {
    let [terminate, interrupt, hangup] =
        [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()].map(signal);
    let (mut terminate, mut interrupt, mut hangup) = (terminate?, interrupt?, hangup?);
    // Without a handler, a limit on the size of files would end the process, not the write.
    let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    let daemon = start(config, key)?;
    let mut advert = Advert::start(&daemon);
    tell_manager(&[NotifyState::Ready]);
    tokio::spawn(feed_watchdog(daemon.clone()));

    for round in 1.. {
        tokio::select! {
            () = tokio::time::sleep(SAVE_EVERY) => block_in_place(|| daemon.save(round % SAVES_PER_HISTORY == 0)),
            _ = hangup.recv() => {
                tell_manager(&[NotifyState::Reloading]);
                block_in_place(|| reload::reload(&daemon, args, log, &mut advert));
                tell_manager(&[NotifyState::Ready]);
            }
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
        }
    }
    tell_manager(&[NotifyState::Stopping]);
    block_in_place(|| daemon.firewall.stop(&daemon));
    daemon.mesh.tell(Event::Stopping);
    Ledger::sign(&daemon);
    Absence::save(&daemon);
    daemon.save(true);
    let _ = std::fs::remove_file(daemon.state_dir.path().join(paths::CONTROL_SOCKET));
    info!("stopped");
    Ok(())
}

fn start(config: Config, key: Option<MeshKey>) -> Result<Arc<Daemon>, StartError> {
    let state_dir = config.node.state_dir.clone().unwrap_or_else(|| paths::state_dirs().remove(0));
    let state_dir = StateDir::open(&state_dir)?;
    let address = config.http.listen;
    let clients = front::listen(address).map_err(|error| StartError::Listen(address, error))?;
    let key = if key.is_some() { key } else { state_dir.mesh_key()? };

    let (daemon, MeshOutputs { actions, neighbours: notices, ports }) =
        Daemon::assemble(config, state_dir, clients.local_addr()?)?;
    let daemon = Arc::new(daemon);
    // The key comes first, or each object would have to be named twice.
    if let Some(key) = key {
        Membership::enter(&daemon, key)?;
        Absence::resume(&daemon);
        Absence::save(&daemon);
    } else {
        info!("in no mesh yet: `coopctl invite` starts one, and `coopctl join KEY` enters one");
    }
    daemon.store.mend();
    daemon.save(false);
    daemon.mesh.start();
    let sharer = daemon.clone();
    tokio::spawn(async move {
        if let Ok(ports) = ports.await {
            tokio::spawn(multicast::listen(sharer.clone(), ports.multicast));
            peer::serve(sharer, ports.transfers).await;
        }
    });
    tokio::spawn(daemon.store.clone().keep());
    tokio::spawn(daemon.uplink.clone().serve_line());
    tokio::spawn(Membership::keep(daemon.clone(), notices));
    tokio::spawn(actions::run(daemon.clone(), actions));

    tokio::spawn(replicas::fetch_all(daemon.clone()));
    tokio::spawn(firewall::enforce(daemon.clone()));
    Queue::resume(&daemon)?;
    tokio::spawn(Ledger::keep(daemon.clone()));
    tokio::spawn(front::serve(daemon.clone(), clients));
    tokio::spawn(control::serve(daemon.clone(), control::listen(daemon.state_dir.path())));
    info!(
        "proxy on {}, with a cache of {} in {}",
        daemon.listen,
        bytesize::ByteSize(daemon.store.capacity()),
        daemon.state_dir.path().display()
    );
    if !daemon.listen.ip().is_loopback() && daemon.config.get().http.allow.is_empty() {
        warn!("http.allow is empty, so clients on other machines will be refused");
    }
    Ok(daemon)
}

/// Does nothing unless systemd started the daemon.
fn tell_manager(state: &[NotifyState]) {
    let _: io::Result<()> = sd_notify::notify(state);
}

/// It falls silent if the runtime, the core or the store hangs.
async fn feed_watchdog(daemon: Arc<Daemon>) {
    let Some(time_limit) = sd_notify::watchdog_enabled() else { return };
    loop {
        daemon.mesh.used_bytes();
        daemon.store.has_some(ObjectKey([0; 32]));
        tell_manager(&[NotifyState::Watchdog]);
        tokio::time::sleep(time_limit / 3).await;
    }
}
