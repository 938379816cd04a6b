//! The lists of `coopctl trust`: changing them, keeping them on disk, and passing the admins' on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use coopcache_proto::transfer::{Features, Refusal, Request};
use coopcache_proto::{MeshKey, NodeId, Roster, Signed, TrustEdit, TrustList};
use futures_util::future::join_all;
use parking_lot::Mutex;
use tracing::warn;

use super::MembershipError;
use crate::mesh::{MeshHandle, TrustLists};
use crate::peer::{Channel, PeerError};
use crate::store::{StateDb, StoreError};

const FIRST_RETRY: Duration = Duration::from_secs(1);
const LONGEST_RETRY: Duration = Duration::from_secs(64);

pub(crate) struct TrustKeeper {
    mesh: Arc<MeshHandle>,
    state_db: Arc<StateDb>,
    /// Held while a change is written and put into effect.
    changing: Mutex<()>,
    /// The list that each neighbour is known to have.
    told: Mutex<BTreeMap<NodeId, Signed<TrustList>>>,
    arrived: tokio::sync::Notify,
}

impl TrustKeeper {
    pub(crate) fn new(mesh: Arc<MeshHandle>, state_db: Arc<StateDb>) -> Arc<Self> {
        mesh.set_trust_lists(state_db.trust_lists());
        let (changing, told, arrived) = Default::default();
        Arc::new(Self { mesh, state_db, changing, told, arrived })
    }

    pub(crate) fn is_admin(&self) -> bool {
        self.mesh.admins().contains(&self.mesh.identity.id())
    }

    fn store(&self, lists: TrustLists) -> Result<(), StoreError> {
        self.state_db.set_trust_lists(&lists)?;
        self.mesh.set_trust_lists(lists);
        Ok(())
    }

    /// Edits the whole mesh's list on an admin, and this node's own elsewhere.
    pub(crate) fn edit(&self, key: &MeshKey, edit: TrustEdit) -> Result<(), MembershipError> {
        let (_changing, mut lists) = (self.changing.lock(), self.mesh.trust_lists());
        if self.is_admin() {
            let list = lists.for_all().edited(key, edit.clone())?;
            lists.of_admins = Some(self.mesh.identity.sign(&list));
        }
        // An admin may have had a list of its own before it became one.
        if !self.is_admin() || matches!(edit, TrustEdit::Lift(_) | TrustEdit::LiftAll) {
            lists.own = lists.own.edited(key, edit)?;
        }
        Ok(self.store(lists)?)
    }

    /// Carries the lists over to a new key.
    pub(super) fn renew(&self, key: &MeshKey, roster: &Roster) {
        let (_changing, mut lists) = (self.changing.lock(), self.mesh.trust_lists());
        let remains = |node: &NodeId| roster.contains_key(node);
        let own = lists.own.renewed(key, remains).filter(|_| lists.own != TrustList::default());
        let is_ours = lists.of_admins.is_some() && key.founder() == Some(self.mesh.identity.id());
        let for_all = lists.for_all().renewed(key, remains).filter(|_| is_ours);
        if own.is_none() && for_all.is_none() {
            return;
        }
        lists.of_admins = for_all.map(|list| self.mesh.identity.sign(&list)).or(lists.of_admins);
        lists.own = own.unwrap_or(lists.own);
        if let Err(error) = self.store(lists) {
            warn!("cannot write whom to trust under the new key: {error}");
        }
    }

    /// Takes a neighbour's list if it is the later. A node that has opted out still passes it on.
    pub(super) fn take(&self, from: NodeId, signed: Signed<TrustList>) -> Result<(), Refusal> {
        let (_changing, lists) = (self.changing.lock(), self.mesh.trust_lists());
        let (keys, admins) = (self.mesh.present_and_former_keys(), self.mesh.admins());
        signed.in_force(&keys, &admins).ok_or(Refusal::Invalid)?;
        if self.mesh.address_of(from.tag()).is_some() {
            self.told.lock().insert(from, signed.clone());
            self.arrived.notify_one();
        }
        if lists.of_admins.as_ref().is_some_and(|held| held.rank() >= signed.rank()) {
            return Ok(());
        }
        self.store(TrustLists { of_admins: Some(signed), ..lists }).or(Err(Refusal::Busy))
    }

    /// A neighbour that comes may have lost its state since it was told.
    pub(crate) fn neighbour_came(&self, neighbour: NodeId) {
        self.told.lock().remove(&neighbour);
        self.arrived.notify_one();
    }

    /// Gives the admins' list to each neighbour that may lack it, for as long as the daemon runs.
    pub(crate) async fn spread(self: Arc<Self>) {
        let (mut changes, mut retry) = (self.mesh.trust_changed.subscribe(), FIRST_RETRY);
        loop {
            let neighbours = Vec::from_iter(self.mesh.neighbours().into_iter().map(|it| it.id));
            self.told.lock().retain(|node, _| neighbours.contains(node));
            let mut is_done = true;
            if let Some(list) = self.mesh.trust_lists().of_admins {
                let lacking =
                    neighbours.iter().filter(|node| self.told.lock().get(node) != Some(&list));
                let tellings = Vec::from_iter(lacking.map(|node| self.tell(*node, &list)));
                is_done = join_all(tellings).await.iter().all(Result::is_ok);
            }
            retry = if is_done { FIRST_RETRY } else { (2 * retry).min(LONGEST_RETRY) };
            tokio::select! {
                _ = changes.changed() => {}
                () = self.arrived.notified() => {}
                () = tokio::time::sleep(retry), if !is_done => {}
            }
        }
    }

    async fn tell(&self, neighbour: NodeId, list: &Signed<TrustList>) -> Result<(), PeerError> {
        let mut channel = Channel::reach(&self.mesh, neighbour, &[neighbour.tag()]).await?;
        if channel.features.has(Features::TRUST) {
            match channel.tell(&Request::Trust(list.clone())).await {
                // It obeys other admins.
                Ok(()) | Err(PeerError::Refused(Refusal::Invalid)) => {}
                Err(error) => return Err(error),
            }
        }
        self.told.lock().insert(neighbour, list.clone());
        Ok(())
    }
}
