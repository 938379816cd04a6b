//! Follows interfaces as they come, go and change address.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use coopcache_control::messages::Event as Report;
use coopcache_proto::Event;
use tokio::task::block_in_place;
use tracing::{debug, info, warn};

use super::overhear::Overhearing;
use super::{Changes, Interface, MeshHandle, interfaces};

/// One change, such as a link coming up, reaches us as a burst of notices.
const DEBOUNCE: Duration = Duration::from_millis(50);
const RETRY_AFTER: Duration = Duration::from_millis(500);

/// Takes the present interfaces into use before it returns, so that the first status shows them.
pub(super) fn start(mesh: &Arc<MeshHandle>) {
    // The subscription comes first, so that no change falls between the list and the notices.
    let changes =
        Changes::subscribe(libc::RTMGRP_LINK | libc::RTMGRP_IPV4_IFADDR | libc::RTMGRP_IPV6_IFADDR);
    let mut watcher = InterfaceWatcher { overhearing: Overhearing::new(mesh), mesh: mesh.clone() };
    let listed = watcher.look();
    if listed && mesh.interfaces.current.borrow().is_empty() {
        match &mesh.config.get().mesh.interfaces[..] {
            [] => info!("waiting for an interface that can carry the mesh"),
            chosen => info!("waiting for {} to come up", chosen.join(" or ")),
        }
    }
    tokio::spawn(async move {
        if let Err(error) = watcher.follow(changes, listed).await {
            warn!("cannot follow the interfaces, so a change to them needs a restart: {error}");
        }
    });
}

struct InterfaceWatcher {
    mesh: Arc<MeshHandle>,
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
        let chosen = &self.mesh.config.get().mesh.interfaces;
        let in_use: Vec<_> = all.iter().filter(|one| one.carries_mesh(chosen)).cloned().collect();
        if *self.mesh.interfaces.current.borrow() != in_use {
            self.take_into_use(&in_use);
        }
        self.overhearing.update(&in_use, &all);
        *self.mesh.interfaces.overhearing.lock() = self.overhearing.names();
        *self.mesh.interfaces.lacking.lock() = self.overhearing.lacking;
        true
    }

    fn take_into_use(&self, in_use: &[Interface]) {
        let mesh @ MeshHandle { interfaces, stats, .. } = &*self.mesh;
        mesh.socket.get().inspect(|socket| socket.set_interfaces(in_use));
        let ids: Vec<_> = in_use.iter().map(|interface| interface.id).collect();
        mesh.tell(Event::Interfaces(ids));

        let before = interfaces.names();
        interfaces.current.send_replace(in_use.to_vec());
        let names = interfaces.names();
        if names.is_empty() {
            info!("no interface carries the mesh now");
        } else if names != before {
            info!("the mesh is on {}", names.join(", "));
        }
        stats.report(|| Report::Interfaces { names });
    }
}
