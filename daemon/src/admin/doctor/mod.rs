//! `coopctl doctor`: the usual troubles of the machine. Those of the mesh are in [`mesh`].

mod mesh;
mod schemes;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use coopcache_control::messages::{Budgets, Check, Level};
use coopcache_control::text::{size, time};
use tokio::task::block_in_place;

use super::{Caller, report};
use crate::config::LiveConfig;
use crate::firewall::{Enforcer, Redirect};
use crate::ledger::Ledger;
use crate::mesh::{MeshHandle, Surroundings};
use crate::metrics::Stats;
use crate::origin::Uplink;
use crate::store::{StateDb, Store};
use crate::sys::clock;
use crate::types::Failure;

/// Certificates are seldom made valid from more than an hour before they are first used.
const HARMLESS_SKEW: f64 = 3600.0;
const SET_THE_CLOCK: &str =
    "TLS to mirrors' upstreams fails with a wrong clock. Set it with NTP, or with `date -s`.";

pub(crate) struct Doctor {
    pub listen: SocketAddr,
    pub config: LiveConfig,
    pub stats: Arc<Stats>,
    pub mesh: Arc<MeshHandle>,
    pub store: Arc<Store>,
    pub state_db: Arc<StateDb>,
    pub ledger: Arc<Ledger>,
    pub uplink: Arc<Uplink>,
    pub firewall: Arc<Enforcer>,
    pub redirect: Arc<Redirect>,
}

pub(super) async fn examine(doctor: &Doctor, caller: Caller) -> Vec<Check> {
    let surroundings = block_in_place(Surroundings::look).unwrap_or_default();
    let running = Check::ok("daemon", format!("the proxy is on {}", doctor.listen));
    let mut checks =
        vec![running, disk(doctor), clock(doctor, caller), uplink(doctor, caller, &surroundings)];
    checks.extend(block_in_place(|| state(doctor, caller)));
    checks.extend(budgets());
    checks.extend(bypasses(doctor, caller));
    checks.extend(trust(doctor));
    checks.extend(mesh::examine(doctor, &surroundings).await);
    checks.extend(schemes::examine(doctor));
    checks.extend(block_in_place(|| doctor.firewall.check()));
    checks.extend(block_in_place(|| doctor.redirect.check(&doctor.config.get().lan)));
    checks
}

fn disk(doctor: &Doctor) -> Check {
    let (store, used) = (&doctor.store, doctor.store.used());
    match (block_in_place(|| store.test_disk()), store.free_on_disk()) {
        (Some(trouble), _) => Check::new(
            "disk",
            Level::Problem,
            format!(
                "the disk is full or cannot be written to, so nothing new is cached: {trouble}"
            ),
            "Free some space, or mount it for writing. Caching then goes on by itself.",
        ),
        (None, Some(free)) if free < store.capacity().saturating_sub(used) => Check::new(
            "disk",
            Level::Warning,
            format!("only {} is free, so the disk will be full before the cache is", size(free)),
            "Free some space, or lower cache.size.",
        ),
        _ => Check::ok(
            "disk",
            format!("the cache uses {} of {}", size(used), size(store.capacity())),
        ),
    }
}

fn state(doctor: &Doctor, caller: Caller) -> Vec<Check> {
    let mut checks = doctor.state_db.checks();
    if checks.is_empty() {
        checks.push(Check::ok("state", "the state database and its copy are sound"));
    }
    let pins = doctor.store.pins();
    let held = BTreeSet::from_iter(
        pins.iter().filter(|(key, _)| doctor.store.has_whole(**key)).map(|(_, url)| url),
    );
    if let Some(url) = pins.values().find(|url| !held.contains(url)) {
        let finding = format!("{} is pinned, but is not here whole", caller.shown(url));
        checks.push(Check::new("pins", Level::Warning, finding, "Run `coopctl pin` on it again."));
    }
    if doctor.ledger.is_nearly_full() {
        let advice = "Run `coopctl ledger prune` with the record of the last settlement.";
        checks.push(Check::new(
            "ledger",
            Level::Warning,
            "the ledger is nearly full, and will drop receipts that are a year old",
            advice,
        ));
    }
    checks
}

fn budgets() -> impl Iterator<Item = Check> {
    let Budgets { memory, descriptors } = report::budgets();
    let both = [
        (memory, "memory", "Raise node.memory."),
        (descriptors, "file descriptors", "Raise the limit on open files."),
    ];
    both.into_iter().filter(|(budget, ..)| budget.refused > 0).map(|(budget, what, advice)| {
        let finding = format!("for want of {what}, requests have been refused: {}", budget.refused);
        Check::new("load", Level::Warning, finding, advice)
    })
}

fn trust(doctor: &Doctor) -> Option<Check> {
    let nodes = Some(report::untrusted(&doctor.stats, &doctor.mesh).join(" "))
        .filter(|it| !it.is_empty())?;
    let finding =
        format!("some copies were not taken from members that this node does not trust: {nodes}");
    let advice = format!(
        "If you trust them, run `coopctl trust {nodes}`. On an admin that holds for the whole mesh."
    );
    Some(Check::new("trust", Level::Warning, finding, advice))
}

fn bypasses(doctor: &Doctor, caller: Caller) -> impl Iterator<Item = Check> {
    doctor.stats.bypassed().into_iter().map(move |(how, (times, host))| {
        let (what, cure) = how.explanation();
        let finding = format!("{what}: {times}, the last at {}", caller.shown(host));
        match cure {
            Some(cure) => Check::new("bypass", Level::Warning, finding, cure),
            None => Check::ok("bypass", finding),
        }
    })
}

fn clock(doctor: &Doctor, caller: Caller) -> Check {
    let experience = doctor.uplink.experience();
    let is_about_time =
        |cause: &str| ["not valid yet", "expired"].iter().any(|words| cause.contains(words));
    let problem = |finding: String| Check::new("clock", Level::Problem, finding, SET_THE_CLOCK);
    match (clock::wall(), experience.clock_ahead, experience.last) {
        (None, ..) => problem("the clock is not set".into()),
        (_, Some(ahead), _) if ahead.abs() > HARMLESS_SKEW => {
            let side = if ahead > 0.0 { "ahead of" } else { "behind" };
            problem(format!("the clock is {} {side} the last origin's", time(ahead.abs() as u64)))
        }
        (_, _, Some(Err(Failure::Tls { host, cause }))) if is_about_time(&cause) => {
            let host = caller.shown(host);
            problem(format!("by this machine's clock, the certificate of {host} is not valid now"))
        }
        (Some(now), ..) => Check::ok("clock", humantime::format_rfc3339_seconds(now).to_string()),
    }
}

fn uplink(doctor: &Doctor, caller: Caller, surroundings: &Surroundings) -> Check {
    let advice = "Until there is one, only what the mesh holds can be had. A member with an uplink can lend it: see uplink.share.";
    let has_way_out = !surroundings.ways_out.is_empty()
        || doctor.uplink.has_route()
        || doctor.config.get().uplink.proxy.is_some();
    let report = |level, finding: String| Check::new("uplink", level, finding, advice);
    let line = &doctor.mesh.line;
    let (is_down, down_for) =
        line.with(|line, now| (line.is_down(now), line.down_since().map(|it| now - it)));
    if let Some(host) = doctor.uplink.portal_host().map(|host| caller.shown(host)) {
        let finding = format!("no uplink: a captive portal answers in the place of {host}");
        let advice = "Log in with a browser. Until then, only what the mesh holds can be had.";
        return Check::new("uplink", Level::Problem, finding, advice);
    }
    match doctor.uplink.experience().last {
        _ if is_down => {
            let finding = match down_for {
                Some(span) => {
                    format!("no uplink: nothing has crossed it for {}", time(span.as_secs()))
                }
                None => "no uplink, says a member that may be behind the same one".to_owned(),
            };
            report(Level::Problem, finding)
        }
        Some(Err(failure)) if failure.is_no_way_out() => report(
            Level::Problem,
            format!("no uplink at the last try: {}", caller.shown(failure.to_string())),
        ),
        Some(Err(failure @ Failure::Tls { .. })) => {
            let advice = "If this network has a captive portal, log in with a browser.";
            let finding = match caller {
                Caller::Owner => failure.to_string(),
                Caller::User(_) => "the last secure connection to an origin failed".into(),
            };
            Check::new("uplink", Level::Warning, finding, advice)
        }
        _ if doctor.uplink.is_borrowed() => Check::ok("uplink", "a member lends its uplink"),
        _ if !has_way_out => {
            report(Level::Warning, "no uplink: this machine has no default route".into())
        }
        None => Check::ok("uplink", "there is a route out; nothing has been fetched over it yet"),
        Some(_) => Check::ok("uplink", "the last origin was reached"),
    }
}
