//! The process: its start, its signals, its service manager and its end. Only this layer knows
//! all the parts.

mod actions;
mod activation;
mod args;
mod daemon;
mod reload;
mod threads;

use std::io;
use std::net::TcpListener;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

pub(crate) use args::Args;
use coopcache_control::{files, paths};
use coopcache_proto::{Event, MeshKey};
use daemon::{Daemon, StartError};
use nix::sys::stat::{Mode, umask};
use reload::Log;
use sd_notify::NotifyState;
use threads::Threads;
use tokio::signal::unix::{SignalKind, signal};
use tokio::task::block_in_place;
use tracing::{info, warn};

use crate::config::Config;
use crate::server::Listeners;
use crate::store::StateDir;
use crate::sys::{Lanes, descriptors};

/// How often counters and demand are written, if they have changed.
const SAVE_EVERY: Duration = Duration::from_secs(60);
/// The history is saved less often, because it is the largest record and matters least.
const SAVES_PER_HISTORY: u32 = 15;

/// What the daemon starts with.
struct Settings {
    config: Config,
    key: Option<MeshKey>,
    /// What is wrong with the configuration, in whose place there are only the flags.
    fault: Option<String>,
}

impl Settings {
    fn read(args: &Args) -> Result<Self, StartError> {
        let config = args.load_config()?;
        let key = config.mesh.key_file.as_deref().map(files::read_mesh_key).transpose()?;
        Ok(Self { config, key, fault: None })
    }
}

pub(crate) fn run(args: &Args) -> Result<(), StartError> {
    let inherited = activation::inherited()?;
    let settings = match Settings::read(args) {
        // A request is waiting on systemd's socket, and a typing error must not break an install.
        Err(error) if !inherited.is_empty() && !args.check => Settings {
            config: args.config_of_flags().unwrap_or_default(),
            key: None,
            fault: Some(error.to_string()),
        },
        read => read?,
    };
    if args.check {
        for name in settings.config.lan.missing() {
            eprintln!(
                "coopcached: lan.intercept names {name}, which this machine does not have now"
            );
        }
        println!("The configuration is valid.");
        return Ok(());
    }
    let log = Log::start(settings.config.node.log);
    // The databases make their own files, and none is for other users.
    umask(Mode::S_IRWXG | Mode::S_IRWXO);
    descriptors::raise_limit();
    let threads = Threads::start()?;
    let result = threads.run(|lanes| serve(args, &log, settings, &inherited, lanes));
    match result? {
        End::Stop => Ok(()),
        End::Restart => {
            activation::pass_on(&inherited)?;
            let mut program = Command::new(std::env::current_exe()?);
            Err(program.args(std::env::args_os().skip(1)).exec().into())
        }
    }
}

#[derive(PartialEq)]
enum End {
    Stop,
    /// The process becomes a new daemon, so that its service manager has nothing to do.
    Restart,
}

async fn serve(
    args: &Args,
    log: &Log,
    settings: Settings,
    inherited: &[TcpListener],
    lanes: Lanes,
) -> Result<End, StartError> {
    let [terminate, interrupt, hangup] =
        [SignalKind::terminate(), SignalKind::interrupt(), SignalKind::hangup()].map(signal);
    let (mut terminate, mut interrupt, mut hangup) = (terminate?, interrupt?, hangup?);
    // Without a handler, a limit on the size of files would end the process, not the write.
    let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    let is_makeshift = settings.fault.is_some();
    let daemon = start(settings, inherited, lanes)?;
    let mut advert = daemon.advertise();
    notify_systemd(&[NotifyState::Ready]);
    tokio::spawn(feed_watchdog(daemon.clone()));

    let mut round = 0;
    let end = loop {
        round += 1;
        tokio::select! {
            () = tokio::time::sleep(SAVE_EVERY) => block_in_place(|| daemon.save(round % SAVES_PER_HISTORY == 0)),
            _ = hangup.recv() => {
                if is_makeshift {
                    break End::Restart;
                }
                notify_systemd(&[NotifyState::Reloading]);
                block_in_place(|| reload::reload(&daemon, args, log, &mut advert));
                notify_systemd(&[NotifyState::Ready]);
            }
            _ = terminate.recv() => break End::Stop,
            _ = interrupt.recv() => break End::Stop,
            () = daemon.restart.notified() => break End::Restart,
        }
    };
    notify_systemd(&[if end == End::Stop {
        NotifyState::Stopping
    } else {
        NotifyState::Reloading
    }]);
    block_in_place(|| daemon.redirect.stop());
    block_in_place(|| daemon.firewall.stop());
    daemon.mesh.tell(Event::Stopping);
    daemon.ledger.sign();
    daemon.save_absence();
    daemon.save(true);
    let _ = std::fs::remove_file(daemon.state_dir.path().join(paths::CONTROL_SOCKET));
    info!("stopped");
    Ok(end)
}

fn start(
    Settings { config, key, fault }: Settings,
    inherited: &[TcpListener],
    lanes: Lanes,
) -> Result<Arc<Daemon>, StartError> {
    let state_dir = config.node.state_dir.clone().unwrap_or_else(|| paths::state_dirs().remove(0));
    let state_dir = match fault {
        Some(fault) => {
            let reason = format!("the configuration is wrong: {fault}");
            StateDir::unused(&state_dir, reason, "Mend it, and run `systemctl reload coopcached`.")
        }
        None => StateDir::open(&state_dir)?,
    };
    let address = config.http.listen;
    let clients =
        Listeners::open(address, inherited).map_err(|error| StartError::Listen(address, error))?;

    let daemon = Daemon::start(config, state_dir, clients, lanes.into(), key)?;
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
fn notify_systemd(state: &[NotifyState]) {
    let _: io::Result<()> = sd_notify::notify(state);
}

/// Pings systemd's watchdog. The pings stop if a runtime, the core or the store hangs.
async fn feed_watchdog(daemon: Arc<Daemon>) {
    let Some(time_limit) = sd_notify::watchdog_enabled() else { return };
    loop {
        daemon.store.prove_alive();
        daemon.lanes.prove_alive().await;
        notify_systemd(&[NotifyState::Watchdog]);
        tokio::time::sleep(time_limit / 3).await;
    }
}
