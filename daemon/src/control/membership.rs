//! `coopctl invite`, `join` and `ban`.

use std::collections::BTreeSet;
use std::sync::Arc;

use coopcache_control::messages::{Banned, Membership};
use coopcache_proto::{MeshKey, NodeId};

use super::ControlError;
use crate::daemon::Daemon;

/// Fewer digits of an id would too easily be another node's.
const SHORTEST_PREFIX: usize = 4;

pub(super) fn invite(daemon: &Arc<Daemon>) -> Result<Membership, ControlError> {
    let _alone = daemon.steering.lock();
    match daemon.member.mesh_key() {
        Some(key) => Ok(membership(&key, None)),
        None => enter(
            daemon,
            MeshKey::new(coopcache_control::random(), Some(daemon.member.identity.id())),
        ),
    }
}

pub(super) fn join(daemon: &Arc<Daemon>, key: &str) -> Result<Membership, ControlError> {
    let _alone = daemon.steering.lock();
    enter(daemon, key.parse()?)
}

fn enter(daemon: &Arc<Daemon>, key: MeshKey) -> Result<Membership, ControlError> {
    let is_new = daemon.member.mesh_key().as_ref() != Some(&key);
    // A key is saved only once the ports are open, or the next start would fail on them too.
    daemon.open_mesh_ports()?;
    daemon.state_dir.save_mesh_key(&key)?;
    if is_new {
        daemon.join_mesh(key.clone())?;
    }
    let file = daemon.config.mesh.key_file.as_ref().filter(|_| is_new);
    let warning = file.map(|file| {
        format!(
            "at its next start the daemon takes the key in {} again; put the new one there",
            file.display()
        )
    });
    Ok(membership(&key, warning))
}

fn membership(key: &MeshKey, warning: Option<String>) -> Membership {
    Membership { key: key.to_string(), fingerprint: key.fingerprint(), warning }
}

pub(super) fn ban(daemon: &Daemon, node: &str, lift: bool) -> Result<Banned, ControlError> {
    let _alone = daemon.steering.lock();
    let node = identify(daemon, node.trim())?;
    if node == daemon.member.identity.id() {
        return Err(ControlError::Refused("that is this node's own id".into()));
    }
    daemon.vault.set_ban(node, !lift)?;
    daemon.member.set_banned(daemon.vault.bans()?);
    Ok(Banned { node: node.to_string(), banned: !lift })
}

/// A whole id, or the name or the start of the id of a neighbour or a banned node.
fn identify(daemon: &Daemon, text: &str) -> Result<NodeId, ControlError> {
    if let Ok(id) = text.parse() {
        return Ok(id);
    }
    let neighbours = daemon.member.with(|node, now| node.neighbours(now));
    let known = neighbours.iter().map(|neighbour| neighbour.id).chain(daemon.member.trust().banned);
    let by_id = known.filter(|id| {
        text.len() >= SHORTEST_PREFIX && id.to_string().starts_with(&text.to_ascii_lowercase())
    });
    let by_name =
        neighbours.iter().filter(|neighbour| neighbour.name == text).map(|neighbour| neighbour.id);
    match Vec::from_iter(by_id.chain(by_name).collect::<BTreeSet<_>>())[..] {
        [id] => Ok(id),
        [] => Err(ControlError::Refused(format!(
            "no known node is called {text:?}; give a name or an id from `coopctl peers`"
        ))),
        _ => {
            Err(ControlError::Refused(format!("several nodes match {text:?}; give more of the id")))
        }
    }
}
