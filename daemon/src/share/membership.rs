//! The mesh's key and roster: kept on disk, compared with neighbours, and handed to members who
//! have missed a change of key.

use std::collections::BTreeSet;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_proto::transfer::{Refusal, Request};
use coopcache_proto::{
    Address, Event, Handover, KeyHistory, MeshKey, NeighbourEvent, NodeId, RekeyError, Roster,
    TrustError,
};
use lru::LruCache;
use parking_lot::Mutex;
use tokio::sync::{Semaphore, mpsc};
use tokio::task::block_in_place;
use tracing::{debug, info, warn};

use super::trust::TrustKeeper;
use crate::config::LiveConfig;
use crate::mesh::MeshHandle;
use crate::peer::{Channel, PeerError};
use crate::store::{StateDb, StoreError};

/// Neighbours that all hear each other come to the same roster by themselves within this time.
const ROSTER_PAUSE: Duration = Duration::from_secs(1);
const HANDOVER_GAP: Duration = Duration::from_secs(1);
const TRIES_REMEMBERED: NonZeroUsize = NonZeroUsize::new(512).unwrap();
const MAX_HANDOVERS: usize = 16;
const KEYS_TRIED: usize = 4;

#[derive(Debug, thiserror::Error)]
pub(crate) enum MembershipError {
    #[error(
        "cannot open the mesh's port {0}: {1}; one daemon on a machine can use it (see mesh.port)"
    )]
    Port(u16, std::io::Error),
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Rekey(#[from] RekeyError),
    #[error(transparent)]
    Trust(#[from] TrustError),
}

pub(crate) struct Membership {
    pub trust: Arc<TrustKeeper>,
    config: LiveConfig,
    mesh: Arc<MeshHandle>,
    state_db: Arc<StateDb>,
    /// The lock is held while a change is written and put into effect.
    keys: Mutex<Option<KeyHistory>>,
}

impl Membership {
    pub(crate) fn new(
        config: LiveConfig,
        mesh: Arc<MeshHandle>,
        state_db: Arc<StateDb>,
    ) -> Arc<Self> {
        let trust = TrustKeeper::new(mesh.clone(), state_db.clone());
        Arc::new(Self { trust, config, mesh, state_db, keys: Mutex::default() })
    }

    pub(crate) fn open_ports(&self) -> Result<(), MembershipError> {
        let port = self.config.get().mesh.port.get();
        self.mesh.open_ports().map_err(|error| MembershipError::Port(port, error))
    }

    pub(crate) fn roster(&self) -> Roster {
        self.keys.lock().as_ref().map(|history| history.roster().clone()).unwrap_or_default()
    }

    pub(crate) fn check_admin(&self) -> Option<Result<(), RekeyError>> {
        let history = self.keys.lock();
        Some(history.as_ref()?.check_admin(self.mesh.identity.id(), &self.config.get().mesh.admins))
    }

    /// Returns the key now in use, which is a later one if `key` has been replaced.
    pub(crate) fn enter(&self, key: MeshKey) -> Result<MeshKey, MembershipError> {
        self.open_ports()?;
        let mut current = self.keys.lock();
        let mut history = KeyHistory::of(key, self.state_db.key_history());
        history.enrol([(self.mesh.identity.id(), self.config.get().node_name())], true);
        let key = history.key().clone();
        // The history follows from the key and from what is stored, so it can be written later.
        self.state_db.note_key_history(&history);
        put_into_effect(self, &mut current, history);
        Ok(key)
    }

    fn change(
        &self,
        change: impl FnOnce(&mut KeyHistory) -> Result<(), RekeyError>,
    ) -> Result<(), MembershipError> {
        let mut current = self.keys.lock();
        let Some(mut history) = current.clone() else { return Ok(()) };
        change(&mut history)?;
        if current.as_ref() != Some(&history) {
            self.state_db.set_key_history(&history)?;
            put_into_effect(self, &mut current, history);
        }
        Ok(())
    }

    pub(crate) fn rekey(&self, members: BTreeSet<NodeId>) -> Result<(), MembershipError> {
        self.change(|history| {
            let admins = &self.config.get().mesh.admins;
            history.rekey(&self.mesh.identity, admins, coopcache_control::random(), members)
        })
    }

    /// `is_stranger` says that the member who brings it does not have our present key.
    pub(crate) fn take_handover(
        &self,
        handover: Handover,
        is_stranger: bool,
    ) -> Result<(), Refusal> {
        let taken = self.change(|history| {
            let own = (&self.mesh.identity, &self.config.get().mesh.admins[..]);
            history.take_or_settle(handover, is_stranger, own, coopcache_control::random())
        });
        taken.map_err(|error| {
            match error {
                // Several members may bring one key, and of two rival keys one must lose.
                MembershipError::Rekey(RekeyError::BadCertificate) => {
                    debug!("not taking a mesh key: {error}")
                }
                _ => warn!("not taking a new mesh key: {error}"),
            }
            Refusal::Invalid
        })
    }
    fn handover_for(&self, member: &NodeId) -> Option<Handover> {
        block_in_place(|| self.keys.lock().as_ref()?.handover_for(member))
    }

    /// Adds what a neighbour has told, and the neighbours themselves.
    pub(crate) fn enrol(&self, hearsay: Roster) {
        let enrol = |history: &mut KeyHistory| {
            // Read under the lock, or a neighbour from before a change of key might get back in.
            let neighbours = self.mesh.neighbours();
            // Until its first beacon, a neighbour's name is not known.
            let introduced = neighbours
                .into_iter()
                .filter(|neighbour| neighbour.roster.is_some() || !neighbour.name.is_empty());
            history.enrol(introduced.map(|neighbour| (neighbour.id, neighbour.name)), true);
            history.enrol(hearsay, false);
            Ok(())
        };
        if let Err(error) = self.change(enrol) {
            warn!("cannot write the roster: {error}");
        }
    }

    /// Acts on the core's neighbour events, for as long as the daemon runs.
    pub(crate) async fn keep(
        self: Arc<Self>,
        mut notices: mpsc::Receiver<NeighbourEvent>,
        on_arrival: impl Fn(NodeId),
    ) {
        let slots = Arc::new(Semaphore::new(MAX_HANDOVERS));
        let mut handovers = LruCache::sparse(TRIES_REMEMBERED);
        let (wake, woken) = mpsc::channel(1);
        tokio::spawn(keep_roster(self.clone(), woken));
        tokio::spawn(self.trust.clone().spread());
        while let Some(notice) = notices.recv().await {
            let (address, epochs) = match notice {
                NeighbourEvent::Behind { node, .. } if self.handover_for(&node).is_none() => {
                    continue;
                }
                NeighbourEvent::Behind { address, epoch, .. } => (address, epoch..=epoch),
                NeighbourEvent::Apart { address, epoch } => (address, 0..=epoch.saturating_sub(1)),
                other => {
                    if let NeighbourEvent::Came(neighbour) = other {
                        self.trust.neighbour_came(neighbour);
                        on_arrival(neighbour);
                    }
                    let _ = wake.try_send(());
                    continue;
                }
            };
            let last: Option<&Instant> = handovers.peek(&address.socket);
            if last.is_none_or(|last| last.elapsed() > HANDOVER_GAP)
                && let Ok(slot) = slots.clone().try_acquire_owned()
            {
                handovers.put(address.socket, Instant::now());
                let (membership, former) =
                    (self.clone(), self.mesh.present_and_former_keys().into_iter().skip(1));
                let shared =
                    former.filter(|key| epochs.contains(&key.epoch())).take(KEYS_TRIED).collect();
                tokio::spawn(async move {
                    let _slot = slot;
                    if let Err(error) = hand_over(&membership, address, shared).await {
                        debug!("{} did not take the new key: {error}", address.socket);
                    }
                });
            }
        }
    }
}

fn put_into_effect(membership: &Membership, current: &mut Option<KeyHistory>, history: KeyHistory) {
    let (mesh, key) = (&membership.mesh, history.key());
    if current.as_ref().map(KeyHistory::key) != Some(key) {
        info!("in the mesh with key {}, as node {:.8}", key.fingerprint(), mesh.identity.id());
        mesh.set_mesh_key(key.clone(), history.former_keys());
        membership.trust.renew(key, history.roster());
        if let Some(table) = membership.state_db.regions() {
            mesh.tell(Event::StoredRegions(table));
        }
    }
    mesh.tell(Event::RosterDigest(history.roster_digest()));
    *current = Some(history);
}

/// Brings the present key to the machine at `address`, under each of the former keys that it may
/// share with us. A datagram proves nothing of its sender, since a removed member has such a key
/// too. The greeting on the connection does.
async fn hand_over(
    membership: &Membership,
    address: Address,
    shared: Vec<MeshKey>,
) -> Result<(), PeerError> {
    for key in shared {
        let Ok(mut channel) = Channel::reach_under(&membership.mesh, address, &key).await else {
            continue;
        };
        let Some(handover) = membership.handover_for(&channel.peer) else { break };
        return channel.tell(&Request::Rekey(handover)).await;
    }
    Ok(())
}
async fn keep_roster(membership: Arc<Membership>, mut woken: mpsc::Receiver<()>) {
    // Full rosters may never come to agree, so each difference is worth one message.
    let mut told = LruCache::sparse(TRIES_REMEMBERED);
    let digest =
        || block_in_place(|| membership.keys.lock().as_ref().map(KeyHistory::roster_digest));
    while woken.recv().await.is_some() {
        let mut ours = None;
        while std::mem::replace(&mut ours, digest()) != ours {
            tokio::time::sleep(ROSTER_PAUSE).await;
            block_in_place(|| membership.enrol(Roster::new()));
        }
        for neighbour in membership.mesh.neighbours() {
            let difference = (ours, neighbour.roster);
            if neighbour.roster.is_none()
                || neighbour.roster == ours
                || told.get(&neighbour.id) == Some(&difference)
            {
                continue;
            }
            let tell = async {
                let route = [neighbour.id.tag()];
                let mut channel = Channel::reach(&membership.mesh, neighbour.id, &route).await?;
                channel.tell(&Request::Roster(membership.roster())).await
            };
            if tell.await.is_ok() {
                told.put(neighbour.id, difference);
            }
        }
    }
}
