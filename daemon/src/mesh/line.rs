//! What this node knows of its uplink: the core's [`Line`] behind a lock of its own.

use coopcache_proto::fetch::{Host, Line, REVIEW_EVERY};
use coopcache_proto::{NodeId, Time};
use http::Uri;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::sys::clock;
use crate::types::Client;

pub(crate) struct SharedLine {
    line: Mutex<Line>,
    wake: Notify,
}

pub(crate) fn port_of(url: &Uri) -> u16 {
    url.port_u16().unwrap_or(if url.scheme_str() == Some("https") { 443 } else { 80 })
}

pub(crate) fn host_of(url: &Uri) -> Option<Host> {
    host(url.host()?, port_of(url))
}

/// `None` for this machine and its links, which the line does not lead to.
pub(crate) fn host(name: &str, port: u16) -> Option<Host> {
    Client::Lan.may_name(name).then(|| Host { name: name.into(), port })
}

impl SharedLine {
    pub(crate) fn new(id: NodeId) -> Self {
        Self { line: Line::new(id).into(), wake: Notify::new() }
    }

    /// This takes no other lock, so it may be called under any.
    pub(crate) fn with<T>(&self, call: impl FnOnce(&mut Line, Time) -> T) -> T {
        let line = &mut *self.line.lock();
        let result = call(line, clock::now());
        // A new deadline always comes with a task.
        if line.has_tasks() {
            self.wake.notify_one();
        }
        result
    }

    /// Returns when the line may have a new task.
    pub(crate) async fn woken(&self) {
        self.wake.notified().await;
    }

    /// Notes users' traffic that crosses the uplink without passing through the cache.
    pub(crate) fn used_by_people(&self) {
        self.with(|line, now| line.used_by_people(now));
    }

    pub(crate) fn is_silent(&self, host: &Host) -> bool {
        self.with(|line, now| {
            line.want(now, host);
            line.is_silent(now, host)
        })
    }

    /// For a request that has been sent: returns if the host turns out to be cut off.
    pub(crate) async fn falls_silent(&self, host: &Host) {
        let began = clock::now();
        while !self.is_silent(host) {
            tokio::time::sleep(REVIEW_EVERY).await;
            self.with(|line, now| {
                if now - began >= line.stall_timeout() {
                    line.check(now, host);
                }
            });
        }
    }
}
