//! The nftables table that leads the LAN's port 80 to the daemon, for as long as the daemon answers.
//!
//! The redirect holds only while a set has an element that expires. The daemon calls its own port
//! through the table, and the packet with its answer renews that element. So a daemon that is
//! killed, hangs or is too busy to accept stops intercepting, with nobody left to clean up.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::time::Duration;

use coopcache_control::messages::{Check, Level};
use parking_lot::Mutex;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use super::nft;
use crate::config::{Config, Lan};
use crate::types::reach;

const TABLE: &str = "inet coopcache_lan";
/// Nothing listens here, so a call is answered only if the table is there to redirect it.
pub(crate) const HEARTBEAT: SocketAddr =
    SocketAddr::new(IpAddr::V4(Ipv4Addr::new(127, 0, 0, 80)), 4);
const BEAT_EVERY: Duration = Duration::from_secs(1);
const LIFETIME: Duration = Duration::from_secs(4);
/// Each run of nft is a process, which a router feels.
pub(crate) const RETRY_AFTER: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(crate) struct Redirect(Mutex<RedirectState>);

#[derive(Default)]
struct RedirectState {
    /// `None` while interception is off.
    outcome: Option<Result<(), String>>,
    has_table: bool,
    has_stopped: bool,
}

impl Redirect {
    /// Keeps the redirect alive. This function never returns.
    pub(crate) async fn keep(&self, config: &Config) {
        let script = table(config);
        loop {
            let mut outcome = block_in_place(|| self.install(&script));
            while outcome.is_ok() {
                outcome = heartbeat().await.map_err(|it| format!("its port does not answer: {it}"));
                if outcome.is_ok() {
                    self.note(Ok(()));
                    sleep(BEAT_EVERY).await;
                }
            }
            // A table that was working has most likely been flushed, and is made anew at once.
            let was_working = self.is_working();
            self.note(outcome);
            sleep(if was_working { Duration::ZERO } else { RETRY_AFTER }).await;
        }
    }

    fn install(&self, script: &str) -> Result<(), String> {
        let mut state = self.0.lock();
        if !state.has_stopped {
            nft::apply(script).map_err(|error| error.to_string())?;
            state.has_table = true;
        }
        Ok(())
    }

    pub(crate) fn note(&self, outcome: Result<(), String>) {
        let mut state = self.0.lock();
        match &outcome {
            _ if state.has_stopped || state.outcome.as_ref() == Some(&outcome) => {}
            Ok(()) => info!("the LAN's port 80 is answered by the cache"),
            Err(trouble) => warn!("the LAN's web traffic goes past the cache: {trouble}"),
        }
        state.outcome = Some(outcome);
    }

    pub(crate) fn is_working(&self) -> bool {
        self.0.lock().outcome == Some(Ok(()))
    }

    pub(crate) fn remove(&self) {
        let mut state = self.0.lock();
        state.outcome = None;
        if std::mem::take(&mut state.has_table)
            && let Err(error) = nft::apply(&nft::removal(TABLE))
        {
            warn!("the table {TABLE} stays, and does nothing: {error}");
        }
    }

    pub(crate) fn stop(&self) {
        self.0.lock().has_stopped = true;
        self.remove();
    }

    pub(crate) fn check(&self, lan: &Lan) -> Option<Check> {
        let warning = |finding: String, advice| Check::new("lan", Level::Warning, finding, advice);
        let forwards = std::fs::read_to_string("/proc/sys/net/ipv4/ip_forward");
        Some(match (self.0.lock().outcome.clone()?, lan.missing().next()) {
            (Err(trouble), _) => Check::new(
                "lan",
                Level::Problem,
                format!("the LAN's web traffic goes past the cache: {trouble}"),
                "It needs nftables 1.0, Linux 5.7, CAP_NET_ADMIN and a free lan.port. Under systemd, see the drop-in firewall.conf.",
            ),
            (_, Some(name)) => warning(
                format!("lan.intercept names {name}, and this machine has no such interface"),
                "`ip link` lists them. For ports that are bridged, name the bridge.",
            ),
            _ if forwards.is_ok_and(|it| it.trim() == "0") => warning(
                "this machine forwards nothing, so it is hardly the LAN's router".into(),
                "Intercept on the machine that is the LAN's gateway.",
            ),
            _ => {
                let names = lan.names().join(", ");
                Check::ok("lan", format!("port 80 from {names} is answered by the cache"))
            }
        })
    }
}

async fn heartbeat() -> io::Result<()> {
    let call = async { TcpStream::connect(HEARTBEAT).await?.read_u8().await.map(drop) };
    timeout(LIFETIME, call).await?
}

/// Only numbers, parsed networks and checked names go into the script.
fn table(config: &Config) -> String {
    let (port, user) = (config.lan.port, nix::unistd::geteuid());
    let lan = Vec::from_iter(config.lan.intercept.iter().map(|it| format!("\"{it}\""))).join(", ");
    let rule = |network: ipnet::IpNet, verdict: &str| {
        let family = if network.addr().is_ipv4() { "ip" } else { "ip6" };
        format!("{family} daddr {} {verdict}\n", network.trunc())
    };
    let redirect = format!("meta l4proto tcp redirect to :{port}");
    let allowed = config.uplink.allow.iter().map(|&network| rule(network.into(), &redirect));
    let by_address =
        String::from_iter(allowed.chain(reach::PRIVATE.map(|network| rule(network, "return"))));
    let (removal, lifetime) = (nft::removal(TABLE), LIFETIME.as_secs());
    let (own_address, own_port) = (HEARTBEAT.ip(), HEARTBEAT.port());
    // The owner's own redirects, such as a captive portal's, come first. A LAN's IPv6 addresses may
    // be global, and are known by their route.
    format!(
        "{removal}table {TABLE} {{
            set serving {{ type inet_proto; flags dynamic, timeout; timeout {lifetime}s; size 16; }}
            chain web {{
                fib daddr type {{ local, broadcast, anycast, multicast }} return
                meta nfproto ipv6 fib daddr oifname {{ {lan} }} return
                {by_address}{redirect}
            }}
            chain intercept {{
                type nat hook prerouting priority -95;
                iifname {{ {lan} }} tcp dport 80 meta l4proto @serving jump web
            }}
            chain call {{
                type nat hook output priority -105;
                ip daddr {own_address} tcp dport {own_port} redirect to :{port}
            }}
            chain answer {{
                type filter hook output priority 0;
                oif lo tcp sport {port} tcp flags psh meta skuid {user} update @serving {{ meta l4proto }}
            }}
        }}\n"
    )
}
