//! Whom `coopctl trust` has named: for the whole mesh by an admin, or for one node by its owner.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use super::Statement;
use crate::{MeshKey, NodeId, Signed};

/// As many as a roster has, so that a list fits into a message.
const MAX_NODES: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TrustList {
    /// The fingerprint of the key that it was made under, so that it holds in no other mesh.
    key: String,
    /// Later lists have higher ones. No clock is involved.
    edition: (u32, u64),
    /// Whoever has the key, now or later.
    pub everyone: bool,
    pub nodes: BTreeSet<NodeId>,
}

impl Statement for TrustList {
    const DOMAIN: &'static str = "coopcache 1 trust";
}

#[derive(Clone)]
pub enum TrustEdit {
    Everyone,
    Add(BTreeSet<NodeId>),
    Lift(BTreeSet<NodeId>),
    LiftAll,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TrustError {
    #[error(
        "all members are trusted, and one that was left out could come back under a new identity; \
         run `coopctl trust --all --lift`, and then name those to trust"
    )]
    AllAreTrusted,
    #[error("at most {MAX_NODES} nodes can be named; use `coopctl trust --all`")]
    TooMany,
}

impl TrustList {
    /// Whether it was made in the mesh that has, or has had, these keys.
    pub fn is_of(&self, keys: &[MeshKey]) -> bool {
        keys.iter().any(|key| key.fingerprint() == self.key)
    }

    /// The list that follows this one.
    pub fn edited(&self, key: &MeshKey, edit: TrustEdit) -> Result<Self, TrustError> {
        let (everyone, nodes) = match edit {
            TrustEdit::Everyone => (true, self.nodes.clone()),
            TrustEdit::Add(more) => (self.everyone, &self.nodes | &more),
            TrustEdit::Lift(_) if self.everyone => return Err(TrustError::AllAreTrusted),
            TrustEdit::Lift(some) => (false, &self.nodes - &some),
            TrustEdit::LiftAll => Default::default(),
        };
        let edition = (key.epoch(), self.edition.1.saturating_add(1));
        let list = Self { key: key.fingerprint(), edition, everyone, nodes };
        if list.nodes.len() > MAX_NODES { Err(TrustError::TooMany) } else { Ok(list) }
    }

    /// The list for a new key: a newcomer knows no earlier one, and removed members lose their place.
    pub fn renewed(&self, key: &MeshKey, remains: impl Fn(&NodeId) -> bool) -> Option<Self> {
        let nodes = self.nodes.iter().copied().filter(remains).collect();
        let kept = Self { nodes, ..self.clone() };
        let is_outdated = key.fingerprint() != self.key;
        kept.edited(key, TrustEdit::Add(BTreeSet::new())).ok().filter(|_| is_outdated)
    }
}

impl Signed<TrustList> {
    /// The list, if one of `admins` has made it for the mesh of `keys`.
    pub fn in_force(&self, keys: &[MeshKey], admins: &[NodeId]) -> Option<TrustList> {
        let list = admins.contains(&self.signer()).then(|| self.verified())??;
        (list.is_of(keys) && list.nodes.len() <= MAX_NODES).then_some(list)
    }

    /// Orders lists that are in force. Where two admins wrote at once, all members choose alike.
    pub fn rank(&self) -> impl Ord + use<> {
        (self.unverified().ok().map(|list| list.edition), self.signer())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Identity;

    #[test]
    fn a_list_holds_only_from_an_admin_and_only_in_its_own_mesh() {
        let [admin, member] = [1, 2].map(|number| Identity::from_secret(&[number; 32]));
        let [ours, another] = [1, 2].map(|number| [MeshKey::found([number; 32], Some(admin.id()))]);
        let list = TrustList::default().edited(&ours[0], TrustEdit::Everyone).unwrap();
        assert_eq!(admin.sign(&list).in_force(&ours, &[admin.id()]), Some(list.clone()));
        assert_eq!(member.sign(&list).in_force(&ours, &[admin.id()]), None);
        assert_eq!(admin.sign(&list).in_force(&another, &[admin.id()]), None);

        let one = TrustEdit::Lift([member.id()].into());
        assert_eq!(list.edited(&ours[0], one), Err(TrustError::AllAreTrusted));
        let lifted = list.edited(&ours[0], TrustEdit::LiftAll).unwrap();
        assert!(!lifted.everyone && admin.sign(&lifted).rank() > admin.sign(&list).rank());
    }

    #[test]
    fn a_new_key_gets_a_list_without_those_who_were_removed() {
        let [stays, goes] = [1, 2].map(|number| NodeId([number; 32]));
        let first = MeshKey::found([1; 32], None);
        let second = [first.successor([2; 32], stays)];
        let list =
            TrustList::default().edited(&first, TrustEdit::Add([stays, goes].into())).unwrap();
        assert_eq!(list.renewed(&first, |_| true), None);
        let renewed = list.renewed(&second[0], |node| *node == stays).unwrap();
        assert!(renewed.is_of(&second) && renewed.nodes == [stays].into());
    }
}
