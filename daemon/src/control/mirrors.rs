//! The daemon's part in `coopctl setup`.

use coopcache_control::messages::MirrorStatus;
use coopcache_proto::registry::MirrorKind;

use super::ControlError;
use crate::config::{Mirror, MirrorSection, Upstream};
use crate::daemon::Daemon;

pub(super) fn describe(daemon: &Daemon, mirror: &Mirror) -> MirrorStatus {
    MirrorStatus {
        name: mirror.name.clone(),
        kind: mirror.kind,
        upstream: mirror.upstream.to_string(),
        url: format!("http://{}{}", daemon.local_address(), mirror.path),
    }
}

/// A mirror that does the job already is used as it is.
pub(super) fn add(
    daemon: &Daemon,
    name: &str,
    kind: MirrorKind,
    upstream: &str,
) -> Result<MirrorStatus, ControlError> {
    let _alone = daemon.steering.lock();
    let section = MirrorSection {
        upstream: Some(Upstream::parse(upstream).map_err(ControlError::Refused)?),
        kind,
        path: None,
    };
    let mirror = Mirror::new(name, &section).map_err(ControlError::Refused)?;
    if let Some(same) = daemon
        .mirrors
        .all()
        .iter()
        .find(|other| (other.kind, &other.upstream) == (kind, &mirror.upstream))
    {
        return Ok(describe(daemon, same));
    }
    if let Some(other) = daemon.mirrors.in_the_way_of(&mirror) {
        return Err(ControlError::Refused(format!(
            "[mirrors.{}] in the configuration has that name or path, for {}",
            other.name, other.upstream
        )));
    }
    daemon.state_db.set_mirror(name, Some(&mirror))?;
    daemon.mirrors.set_added(daemon.state_db.mirrors()?);
    Ok(describe(daemon, &mirror))
}

/// Returns those that are left. One in the configuration stays.
pub(super) fn remove(daemon: &Daemon, name: &str) -> Result<Vec<MirrorStatus>, ControlError> {
    let _alone = daemon.steering.lock();
    daemon.state_db.set_mirror(name, None)?;
    daemon.mirrors.set_added(daemon.state_db.mirrors()?);
    Ok(list(daemon))
}

pub(crate) fn list(daemon: &Daemon) -> Vec<MirrorStatus> {
    daemon.mirrors.all().iter().map(|mirror| describe(daemon, mirror)).collect()
}
