//! The daemon's part in `coopctl setup`.

use std::net::SocketAddr;
use std::sync::Arc;

use coopcache_control::messages::MirrorStatus;
use coopcache_proto::registry::MirrorKind;
use parking_lot::Mutex;

use super::ControlError;
use crate::config::{MirrorSection, Upstream};
use crate::mirror::{DOCKER, Mirrors};
use crate::store::StateDb;
use crate::types::{Mirror, reach};

pub(crate) struct MirrorEdits {
    pub listen: SocketAddr,
    pub mirrors: Arc<Mirrors>,
    pub state_db: Arc<StateDb>,
    /// Held while a command writes, so that disk and memory agree.
    pub write_lock: Arc<Mutex<()>>,
}

fn describe(listen: SocketAddr, mirror: &Mirror) -> MirrorStatus {
    MirrorStatus {
        name: mirror.name.clone(),
        kind: mirror.kind,
        upstream: mirror.upstream.to_string(),
        url: format!("http://{}{}", reach::on_this_machine(listen), mirror.path),
    }
}

/// Adds a mirror, unless there is one of the same kind and upstream already.
pub(super) fn add(
    edits: &MirrorEdits,
    name: &str,
    kind: MirrorKind,
    upstream: &str,
) -> Result<MirrorStatus, ControlError> {
    let _writing = edits.write_lock.lock();
    let upstream = Some(Upstream::parse(upstream).map_err(ControlError::Refused)?);
    let section = MirrorSection { upstream, kind, path: None };
    let mirror = Mirror::new(name, &section).map_err(ControlError::Refused)?;
    let all = edits.mirrors.all();
    let is_same = |it: &&Arc<Mirror>| {
        it.kind == kind && it.upstream == mirror.upstream && (name != DOCKER || it.name == name)
    };
    if let Some(same) = all.iter().find(is_same) {
        return Ok(describe(edits.listen, same));
    }
    if let Some(other) = edits.mirrors.in_the_way_of(&mirror) {
        return Err(ControlError::Refused(format!(
            "[mirrors.{}] in the configuration has that name or path, for {}",
            other.name, other.upstream
        )));
    }
    edits.state_db.set_mirror(name, Some(&mirror))?;
    edits.mirrors.set_added(edits.state_db.mirrors());
    Ok(describe(edits.listen, &mirror))
}

/// Returns the remaining mirrors. A mirror from the configuration file is not removed.
pub(super) fn remove(edits: &MirrorEdits, name: &str) -> Result<Vec<MirrorStatus>, ControlError> {
    let _writing = edits.write_lock.lock();
    edits.state_db.set_mirror(name, None)?;
    edits.mirrors.set_added(edits.state_db.mirrors());
    Ok(list(&edits.mirrors, edits.listen))
}

pub(super) fn list(mirrors: &Mirrors, listen: SocketAddr) -> Vec<MirrorStatus> {
    mirrors.all().iter().map(|mirror| describe(listen, mirror)).collect()
}
