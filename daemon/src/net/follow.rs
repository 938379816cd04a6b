//! Follows interfaces as they come, go and change address.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::Event;
use tokio::task::block_in_place;
use tracing::{debug, info, warn};

use super::interfaces::{self, Interface};
use super::netlink::Changes;
use super::overhear::Overhearing;
use crate::daemon::Daemon;

/// One change, such as a link coming up, reaches us as a burst of notices.
const DEBOUNCE: Duration = Duration::from_millis(50);
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// Takes the present interfaces into use before it returns, so that the first status shows them.
pub(super) fn start(daemon: &Arc<Daemon>) {
    // Subscribed first, so that no change falls between the list and the notices.
    let changes =
        Changes::subscribe(libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR);
    let mut follower =
        InterfaceWatcher { overhearing: Overhearing::new(daemon), daemon: daemon.clone() };
    let listed = follower.look();
    if listed && daemon.interfaces.current.borrow().is_empty() {
        info!(
            "waiting for {}",
            match &daemon.config.get().mesh.interfaces[..] {
                [] => "an interface that can carry the mesh".to_owned(),
                chosen => format!("{} to come up", chosen.join(" or ")),
            }
        );
    }
    tokio::spawn(async move {
        if let Err(error) = follower.follow(changes, listed).await {
            warn!("cannot follow the interfaces, so a change to them needs a restart: {error}");
        }
    });
}

struct InterfaceWatcher {
    daemon: Arc<Daemon>,
    overhearing: Overhearing,
}

impl InterfaceWatcher {
    async fn follow(&mut self, changes: io::Result<Changes>, mut listed: bool) -> io::Result<()> {
        let changes = changes?;
        loop {
            if listed {
                changes.next(|_| true).await?;
            }
            tokio::time::sleep(if listed { DEBOUNCE } else { RETRY_AFTER }).await;
            changes.skip_waiting();
            listed = block_in_place(|| self.look());
        }
    }

    /// Returns whether the kernel gave its list.
    fn look(&mut self) -> bool {
        let all = interfaces::list().inspect_err(|error| debug!("cannot list interfaces: {error}"));
        let Ok(all) = all else { return false };
        let chosen = &self.daemon.config.get().mesh.interfaces;
        let in_use: Vec<_> = all.iter().filter(|one| one.carries_mesh(chosen)).cloned().collect();
        if *self.daemon.interfaces.current.borrow() != in_use {
            self.take_into_use(&in_use);
        }
        self.overhearing.update(&in_use, &all);
        *self.daemon.interfaces.overhearing.lock() = self.overhearing.names();
        *self.daemon.interfaces.lacking.lock() = self.overhearing.lacking;
        true
    }

    fn take_into_use(&self, in_use: &[Interface]) {
        let Daemon { member, interfaces, stats, .. } = &*self.daemon;
        member.socket.get().inspect(|socket| socket.set_interfaces(in_use));
        let ids: Vec<_> = in_use.iter().map(|interface| interface.id).collect();
        member.with(|node, now| node.set_interfaces(now, &ids));

        let before = interfaces.names();
        interfaces.current.send_replace(in_use.to_vec());
        let names = interfaces.names();
        if names.is_empty() {
            info!("no interface carries the mesh now");
        } else if names != before {
            info!("the mesh is on {}", names.join(", "));
        }
        stats.report(|| Event::Interfaces { names });
    }
}
