//! Keeps the daemon's own nftables table in step with the core's rules, and tells the core of the hits.

mod nft;
pub(crate) mod redirect;
mod report;
mod script;

use std::net::IpAddr;
use std::sync::{Arc, Weak};
use std::time::Duration;

use coopcache_proto::Event;
use coopcache_proto::firewall::Denial;
use nft::NftError;
use parking_lot::Mutex;
pub(crate) use redirect::Redirect;
use tokio::task::block_in_place;
use tracing::{info, warn};

use crate::config::{Config, LiveConfig};
use crate::mesh::MeshHandle;
use crate::sys::clock;

const READ_EVERY: Duration = Duration::from_secs(2);
/// Rules come page by page, and each run of nft is a process.
const GATHERING: Duration = Duration::from_millis(100);

pub(crate) struct Enforcer {
    config: LiveConfig,
    mesh: Arc<MeshHandle>,
    state: Mutex<EnforcerState>,
}

#[derive(Default)]
struct EnforcerState {
    /// `None` while it is not known what the kernel has.
    installed: Option<Installed>,
    trouble: Option<String>,
    has_stopped: bool,
    dropped_for_itself: u64,
    dropped_for_others: u64,
}

#[derive(Default)]
struct Installed {
    config: Weak<Config>,
    own: Counted,
    bound: Vec<IpAddr>,
    imported: Counted,
    /// When each imported rule ends.
    ends: Vec<coopcache_proto::Time>,
}

/// Rules, and the packets of each that the core has been told of.
#[derive(Default)]
struct Counted {
    denials: Vec<Denial>,
    packets: Vec<u64>,
}

impl Counted {
    fn new(denials: Vec<Denial>) -> Self {
        Self { packets: vec![0; denials.len()], denials }
    }

    fn news(&mut self, counters: Vec<(usize, u64)>) -> Vec<(usize, u64)> {
        let new = |(place, packets): (usize, u64)| {
            let before = std::mem::replace(self.packets.get_mut(place)?, packets);
            (packets > before).then(|| (place, packets - before))
        };
        counters.into_iter().filter_map(new).collect()
    }
}

impl Enforcer {
    pub(crate) fn new(config: LiveConfig, mesh: Arc<MeshHandle>) -> Arc<Self> {
        Arc::new(Self { config, mesh, state: Mutex::default() })
    }

    pub(crate) async fn enforce(self: Arc<Self>) {
        let mut config = self.config.watch();
        while self.config.get().firewall.enable {
            block_in_place(|| self.tend());
            tokio::select! {
                () = tokio::time::sleep(READ_EVERY) => {}
                () = self.mesh.rules_changed.notified() => tokio::time::sleep(GATHERING).await,
                _ = config.changed() => {}
            }
        }
    }

    fn count(
        &self,
        state: &mut EnforcerState,
        mut installed: Installed,
    ) -> Result<Installed, NftError> {
        let reading = nft::read()?;
        let (own, imported) =
            (installed.own.news(reading.own), installed.imported.news(reading.imported));
        state.dropped_for_itself += own.iter().map(|it| it.1).sum::<u64>();
        state.dropped_for_others += imported.iter().map(|it| it.1).sum::<u64>();
        let by_denial = |(place, packets): (usize, _)| (installed.imported.denials[place], packets);
        self.mesh.tell(Event::Dropped(own, imported.into_iter().map(by_denial).collect()));
        reading.forwarded.iter().for_each(|&address| self.mesh.tell(Event::Forwarding(address)));
        Ok(installed)
    }

    /// Writes what differs from `installed`.
    fn install(&self, mut installed: Option<Installed>) -> Result<Installed, NftError> {
        let (config, mut script) = (self.config.get(), String::new());
        let current = installed.take_if(|it| it.config.as_ptr() == Arc::as_ptr(&config));
        let mut installed =
            current.unwrap_or_else(|| self.configure(&config, installed, &mut script));
        let (now, imported) = (clock::now(), self.mesh.firewall_rules().imported);
        let (denials, ends): (Vec<_>, Vec<_>) =
            imported.iter().map(|(denial, rule)| (*denial, rule.until)).unzip();
        if (&denials, &ends) != (&installed.imported.denials, &installed.ends) {
            let lifetimes = Vec::from_iter(ends.iter().map(|&end| end - now));
            script += &script::imports(&installed.imported.denials, &denials, &lifetimes);
            (installed.imported, installed.ends) = (Counted::new(denials), ends);
        }
        if !script.is_empty() {
            nft::apply(&script)?;
        }
        Ok(installed)
    }

    /// Takes in a configuration. If that changes the table, `script` makes it anew.
    fn configure(
        &self,
        config: &Arc<Config>,
        before: Option<Installed>,
        script: &mut String,
    ) -> Installed {
        let (own, bindings) =
            (config.firewall.denials(&self.mesh.identity.id()), config.firewall.bindings());
        let bound = Vec::from_iter(bindings.keys().copied());
        let installed =
            before.filter(|it| it.own.denials == own && it.bound == bound).unwrap_or_else(|| {
                *script = script::table(config.mesh.port.get(), &own, &bound);
                Installed { own: Counted::new(own.clone()), bound, ..Installed::default() }
            });
        self.mesh.tell(Event::Denials(own));
        self.mesh.tell(Event::Bindings(bindings));
        Installed { config: Arc::downgrade(config), ..installed }
    }

    fn tend(&self) {
        let state = &mut *self.state.lock();
        if state.has_stopped {
            return;
        }
        // The table is gone if somebody has flushed the rule set. It is then made anew.
        let installed = state.installed.take().and_then(|it| self.count(state, it).ok());
        let outcome = self.install(installed).map(|installed| state.installed = Some(installed));
        let trouble = outcome.err().map(|error| error.to_string());
        match (&state.trouble, &trouble) {
            (None, Some(trouble)) => warn!("the firewall drops nothing: {trouble}"),
            (Some(_), None) => info!("the firewall is in force"),
            _ => {}
        }
        state.trouble = trouble;
    }

    /// Revokes what this node has exported, and takes its table away.
    pub(crate) fn stop(&self) {
        let mut state = self.state.lock();
        state.has_stopped = true;
        self.mesh.tell(Event::Denials(Vec::new()));
        if self.config.get().firewall.enable
            && let Err(error) = nft::apply(&nft::removal(script::TABLE))
        {
            warn!("the table {} stays: {error}", script::TABLE);
        }
    }
}
