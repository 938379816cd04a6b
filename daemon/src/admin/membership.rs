//! `coopctl invite`, `join`, `trust`, `ban` and `rekey`.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_control::messages::{self, Banned, Named, Rekeyed};
use coopcache_proto::{MeshKey, NodeId, Roster, TrustEdit, TrustMode};
use parking_lot::Mutex;
use tokio::task::block_in_place;

use super::ControlError;
use crate::config::LiveConfig;
use crate::mesh::MeshHandle;
use crate::share::{Membership, MembershipError};
use crate::store::StateDb;

/// Fewer digits of an id would too easily be another node's.
const SHORTEST_PREFIX: usize = 4;
/// How long a rekey waits to learn who the farther members are.
const ROSTER_WAIT: Duration = Duration::from_secs(30);

pub(crate) struct Members {
    pub config: LiveConfig,
    pub mesh: Arc<MeshHandle>,
    pub state_db: Arc<StateDb>,

    pub membership: Arc<Membership>,
    /// Held while a command writes, so that disk and memory agree.
    pub write_lock: Arc<Mutex<()>>,
}

pub(super) fn invite(handles: &Members) -> Result<messages::Membership, ControlError> {
    let _writing = handles.write_lock.lock();
    if let Some(key) = handles.mesh.mesh_key() {
        return Ok(membership(handles, &key, None));
    }
    enter(handles, MeshKey::found(coopcache_control::random(), Some(handles.mesh.identity.id())))
}

pub(super) fn join(handles: &Members, key: &str) -> Result<messages::Membership, ControlError> {
    let _writing = handles.write_lock.lock();
    enter(handles, key.parse()?)
}

fn enter(handles: &Members, key: MeshKey) -> Result<messages::Membership, ControlError> {
    let before = handles.mesh.mesh_key();
    // A key is saved only once the ports are open, or the next start would fail on them too.
    handles.membership.open_ports()?;
    handles.state_db.save_mesh_key(&key)?;
    let key = handles.membership.enter(key)?;
    let file = handles.config.get().mesh.key_file.clone().filter(|_| before.as_ref() != Some(&key));
    let warning = file.map(|file| {
        let file = file.display();
        format!("at its next start the daemon takes the key in {file} again; put the new one there")
    });
    Ok(membership(handles, &key, warning))
}

fn membership(handles: &Members, key: &MeshKey, warning: Option<String>) -> messages::Membership {
    let mut admins = handles.mesh.admins();
    admins.retain(|admin| key.trusts_admins() && handles.mesh.trust().trusted.contains(admin));
    let trusted_admins = admins.iter().map(ToString::to_string).collect();
    messages::Membership {
        key: key.to_string(),
        fingerprint: key.fingerprint(),
        warning,
        trusted_admins,
    }
}

fn in_no_mesh() -> ControlError {
    ControlError::Refused("this node is in no mesh; `coopctl invite` starts one".into())
}

pub(super) fn trust(
    handles: &Members,
    nodes: &[String],
    all: bool,
    lift: bool,
) -> Result<(), ControlError> {
    let (key, known) = (handles.mesh.mesh_key().ok_or_else(in_no_mesh)?, known(handles));
    let nodes: BTreeSet<_> =
        nodes.iter().map(|text| find(&known, text)).collect::<Result<_, _>>()?;
    let edit = match (all, lift) {
        (true, false) => TrustEdit::Everyone,
        (true, true) => TrustEdit::LiftAll,
        (false, false) => TrustEdit::Add(nodes.clone()),
        (false, true) => TrustEdit::Lift(nodes.clone()),
    };
    handles.membership.trust.edit(&key, edit)?;
    let Some(node) = nodes.iter().find(|node| lift && handles.mesh.trusts(node)) else {
        return Ok(());
    };
    let config = &handles.config.get().mesh;
    let reason = match () {
        () if config.trusted.contains(node) => "it is in mesh.trusted",
        () if config.trust == TrustMode::Members => "mesh.trust is \"members\"",
        () => {
            "it is an admin, or an admin trusts it; a node opts out of that with mesh.trust_admins = false"
        }
    };
    Err(ControlError::Refused(format!(
        "{} is still trusted, since {reason}",
        handles.mesh.word_for(node)
    )))
}

pub(super) fn ban(handles: &Members, node: &str, lift: bool) -> Result<Banned, ControlError> {
    let _writing = handles.write_lock.lock();
    let node = identify(handles, &known(handles), node)?;
    handles.state_db.set_ban(node, !lift)?;
    handles.mesh.set_banned(handles.state_db.bans());
    Ok(Banned { node: node.to_string(), banned: !lift })
}

/// Banned members, those in `without`, and those outside a non-empty `only` get no new key.
pub(super) async fn rekey(
    handles: &Members,
    without: &[String],
    only: &[String],
    dry_run: bool,
) -> Result<Rekeyed, ControlError> {
    block_in_place(|| handles.membership.check_admin())
        .ok_or_else(in_no_mesh)?
        .map_err(MembershipError::from)?;
    let began = Instant::now();
    let (roster, unknown) = loop {
        let roster = block_in_place(|| known(handles));
        let mut unknown = handles.mesh.snapshot().member_tags;
        unknown.retain(|tag| roster.keys().all(|member| member.tag() != *tag));
        if unknown.is_empty() || began.elapsed() > ROSTER_WAIT {
            break (roster, unknown.len() as u64);
        }
        tokio::time::sleep(Duration::from_millis(200)).await;
    };
    let identify_all = |texts: &[String]| {
        let ids = texts.iter().map(|text| identify(handles, &roster, text));
        ids.collect::<Result<BTreeSet<_>, _>>()
    };
    let (without, only, own) =
        (identify_all(without)?, identify_all(only)?, handles.mesh.identity.id());
    let stays = |member: &NodeId| {
        *member == own
            || (!without.contains(member)
                && !handles.mesh.is_banned(member)
                && (only.is_empty() || only.contains(member)))
    };
    let (kept, removed): (BTreeSet<_>, BTreeSet<_>) =
        roster.keys().chain(&only).chain(&without).copied().partition(stays);
    let named = |id: &NodeId| {
        let name = roster.get(id).cloned().unwrap_or_default();
        Named { id: id.to_string(), name }
    };
    let members = kept.iter().map(named).collect();
    let removed = removed.iter().map(named).collect();
    if !dry_run {
        block_in_place(|| handles.membership.rekey(kept))?;
    }
    let fingerprint = handles.mesh.mesh_key().filter(|_| !dry_run).map(|key| key.fingerprint());
    Ok(Rekeyed { fingerprint, members, removed, unknown })
}

fn known(handles: &Members) -> Roster {
    handles.membership.enrol(Roster::new());
    let mut known =
        Roster::from_iter(handles.mesh.trust().banned.into_iter().map(|id| (id, String::new())));
    known.extend(handles.membership.roster());
    known
}

fn identify(handles: &Members, known: &Roster, text: &str) -> Result<NodeId, ControlError> {
    let another = Some(find(known, text)?).filter(|id| *id != handles.mesh.identity.id());
    another.ok_or_else(|| ControlError::Refused(format!("{:?} is this node itself", text.trim())))
}

/// Finds a node by its whole id, or a `known` one by its name or the start of its id.
fn find(known: &Roster, text: &str) -> Result<NodeId, ControlError> {
    let text = text.trim();
    let has_prefix = |id: &NodeId| {
        text.len() >= SHORTEST_PREFIX && id.to_string().starts_with(&text.to_ascii_lowercase())
    };
    let matching = known
        .iter()
        .filter(|(id, name)| has_prefix(id) || (*name == text && !text.is_empty()))
        .map(|(id, _)| *id);
    let problem = match text.parse().map_or_else(|_| matching.collect(), |id| vec![id])[..] {
        [id] => return Ok(id),
        [] => {
            format!("no known node is called {text:?}; give a name or an id from `coopctl peers`")
        }
        _ => format!("several nodes match {text:?}; give more of the id"),
    };
    Err(ControlError::Refused(problem))
}
