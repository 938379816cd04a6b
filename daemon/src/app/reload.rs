//! Taking a changed configuration without dropping a connection.

use std::io;

use tracing::level_filters::LevelFilter;
use tracing::{info, warn};
use tracing_subscriber::filter::Targets;
use tracing_subscriber::layer::SubscriberExt;
use tracing_subscriber::reload;
use tracing_subscriber::util::SubscriberInitExt;

use super::{Args, Daemon};
use crate::config::LogLevel;
use crate::server::Advert;

/// Sets how much is logged.
pub(crate) struct Log(Box<dyn Fn(Targets)>);

fn filter(level: LogLevel) -> Targets {
    let level = match level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    // HTTP/2 would write a line for each frame.
    Targets::new().with_default(level).with_target("h2", level.min(LevelFilter::INFO))
}

impl Log {
    pub(crate) fn start(level: LogLevel) -> Self {
        let (layer, handle) = reload::Layer::new(filter(level));
        let lines = tracing_subscriber::fmt().with_max_level(LevelFilter::DEBUG).with_target(false);
        // A log on a full disk must not end the daemon, as a failed complaint about it would.
        lines.with_writer(io::stderr).log_internal_errors(false).finish().with(layer).init();
        Self(Box::new(move |level| drop(handle.reload(level))))
    }
}

pub(crate) fn reload(daemon: &Daemon, args: &Args, log: &Log, advert: &mut Option<Advert>) {
    let (old, new) = match args.load_config() {
        Ok(new) => (daemon.config.get(), new),
        Err(error) => return warn!("keeping the configuration as it was: {error}"),
    };
    let held_back = daemon.config.replace(new);
    let new = daemon.config.get();
    daemon.apply_config();
    if new.cache.size != old.cache.size {
        daemon.store.resize();
    }
    if new.mesh.never_share != old.mesh.never_share {
        daemon.store.offer_anew();
    }
    // The old advert must be withdrawn before its name is taken again.
    *advert = None;
    *advert = daemon.advertise();
    log.0(filter(new.node.log));
    if !held_back.is_empty() {
        warn!("a restart is needed to change {}", held_back.join(", "));
    }
    info!("the configuration is reloaded");
}
