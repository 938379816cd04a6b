//! The daemon's part in `coopctl setup`.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;

use coopcache_control::messages::MirrorStatus;
use coopcache_control::text::word;
use coopcache_proto::registry::MirrorKind;
use parking_lot::Mutex;

use super::{Caller, ControlError};
use crate::config::{MirrorSection, Upstream};
use crate::mirror::{DOCKER, Mirrors};
use crate::share::OwnMirrors;
use crate::store::StateDb;
use crate::types::{Mirror, reach};

const MAX_OF_ONE_USER: usize = 16;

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

fn refused<T>(problem: String) -> Result<T, ControlError> {
    Err(ControlError::Refused(problem))
}

impl MirrorEdits {
    fn set(
        &self,
        name: &str,
        mirror: Option<&Mirror>,
        users: &BTreeSet<u32>,
    ) -> Result<(), ControlError> {
        self.state_db.set_mirror(name, mirror, users)?;
        self.mirrors.set_added(self.state_db.mirrors());
        Ok(())
    }

    /// An ordinary user gets a kind's own name only if nobody else has it, and never another name that
    /// somebody's tool may use.
    fn name_for(&self, user: u32, wanted: &str, kind: MirrorKind) -> Result<String, ControlError> {
        let (all, own_name) = (self.mirrors.all(), format!("{wanted}-{user}"));
        let is_own = |name: &str| self.state_db.users_of_mirror(name) == [user].into();
        let is_free = |name: &&str| {
            is_own(name) || all.iter().all(|it| it.name != *name && it.path != format!("/{name}/"))
        };
        if matches!(kind, MirrorKind::Oci | MirrorKind::Ollama) {
            return refused(
                "a mirror of containers or of models is for the whole machine; run it with sudo"
                    .into(),
            );
        }
        let usual = Some(wanted).filter(|name| *name == word(kind));
        let has_room = all.iter().filter(|it| is_own(&it.name)).count() < MAX_OF_ONE_USER;
        match usual.into_iter().chain([&*own_name]).find(is_free) {
            Some(name) if has_room || is_own(name) => Ok(name.into()),
            Some(_) => {
                refused(format!("a user may have {MAX_OF_ONE_USER} mirrors; undo some set-ups"))
            }
            None => refused(format!(
                "the mirror {own_name} is another user's too; undo this set-up first"
            )),
        }
    }
}

/// Adds a mirror, unless there is one of the same kind and upstream already.
pub(super) fn add(
    edits: &MirrorEdits,
    caller: Caller,
    name: &str,
    kind: MirrorKind,
    upstream: &str,
) -> Result<MirrorStatus, ControlError> {
    let _writing = edits.write_lock.lock();
    let upstream = Some(Upstream::parse(upstream).map_err(ControlError::Refused)?);
    let section = MirrorSection { upstream, kind, path: None };
    let named = |name: &str| Mirror::new(name, &section).map_err(ControlError::Refused);
    let mirror = named(name)?;
    let is_same = |it: &Arc<Mirror>| {
        it.kind == kind && it.upstream == mirror.upstream && (name != DOCKER || it.name == name)
    };
    if let Some(same) = edits.mirrors.all().into_iter().find(is_same) {
        let mut users = edits.state_db.users_of_mirror(&same.name);
        match caller {
            _ if users.is_empty() || edits.mirrors.is_configured(&same) => {}
            Caller::User(user) if !users.insert(user) => {}
            Caller::User(_) => edits.set(&same.name, Some(&same), &users)?,
            // Once the owner relies on it, no user may change it.
            Caller::Owner => edits.set(&same.name, Some(&same), &BTreeSet::new())?,
        }
        return Ok(describe(edits.listen, &same));
    }
    let (mirror, users) = match caller {
        Caller::User(user) => (named(&edits.name_for(user, name, kind)?)?, [user].into()),
        Caller::Owner => (mirror, BTreeSet::new()),
    };
    if let Some(other) = edits.mirrors.in_the_way_of(&mirror) {
        return refused(format!(
            "[mirrors.{}] in the configuration has that name or path, for {}",
            other.name, other.upstream
        ));
    }
    edits.set(&mirror.name, Some(&mirror), &users)?;
    Ok(describe(edits.listen, &mirror))
}

/// Returns the remaining mirrors. One from the configuration file is not removed, and an ordinary
/// user only gives up a share in one.
pub(super) fn remove(
    edits: &MirrorEdits,
    caller: Caller,
    name: &str,
) -> Result<Vec<MirrorStatus>, ControlError> {
    let _writing = edits.write_lock.lock();
    match caller {
        Caller::Owner => edits.set(name, None, &BTreeSet::new())?,
        Caller::User(user) => {
            for mirror in edits.state_db.mirrors() {
                let mut users = edits.state_db.users_of_mirror(&mirror.name);
                if [name, &format!("{name}-{user}")].contains(&&*mirror.name) && users.remove(&user)
                {
                    edits.set(&mirror.name, (!users.is_empty()).then_some(&mirror), &users)?;
                }
            }
        }
    }
    Ok(list(&edits.mirrors, &edits.state_db, edits.listen, caller))
}

/// An upstream's URL may hold a secret, so a user is shown only the configured mirrors and their own.
pub(super) fn list(
    mirrors: &Mirrors,
    state_db: &StateDb,
    listen: SocketAddr,
    caller: Caller,
) -> Vec<MirrorStatus> {
    let is_shown = |mirror: &&Arc<Mirror>| match caller {
        Caller::User(user) => {
            mirrors.is_configured(mirror) || state_db.users_of_mirror(&mirror.name).contains(&user)
        }
        Caller::Owner => true,
    };
    mirrors.all().iter().filter(is_shown).map(|mirror| describe(listen, mirror)).collect()
}
