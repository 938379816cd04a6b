//! A mesh through its changes of key: who is in it, and who may have the present key.
//!
//! An admin's rekey certificate lists the identities that remain. Any member with the new key gives
//! it to a listed member, over a connection on which that member has proved who it is. A removed
//! member knows the old key, but can neither read such a connection nor pass for a listed identity.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use super::Statement;
use crate::{Identity, MAX_NODE_NAME, MeshKey, NodeId, Signed, codec};

/// Identities cost nothing, and a roster must fit into a message.
const MAX_ROSTER: usize = 1024;
/// A member that has missed more changes of key than this needs a new invitation.
const MAX_FORMER_KEYS: usize = 16;

/// Each member that has been heard of, with the name that it went by.
pub type Roster = BTreeMap<NodeId, String>;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct RekeyCertificate {
    key_hash: [u8; 32],
    members: BTreeSet<NodeId>,
}

impl Statement for RekeyCertificate {
    const DOMAIN: &'static str = "coopcache 1 decree";
}

/// What a remaining member is given.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Handover {
    certificate: Signed<RekeyCertificate>,
    key: MeshKey,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RekeyError {
    #[error(
        "this mesh has no admin, since its key was made without a daemon; set mesh.admins on every node"
    )]
    NoAdmin,
    #[error(
        "only an admin can change the key: a node in mesh.admins, or with none set the one that made the key"
    )]
    NotAdmin,
    #[error("the rekey certificate is forged, outdated, or not for this node")]
    BadCertificate,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyHistory {
    key: MeshKey,
    /// The earlier keys, the oldest first.
    former: Vec<MeshKey>,
    certificate: Option<Signed<RekeyCertificate>>,
    roster: Roster,
}

fn hash(key: &MeshKey) -> [u8; 32] {
    blake3::derive_key("coopcache 1 decreed key", &codec::encode(key))
}

impl KeyHistory {
    /// A key that `known` has replaced, as in an old key file or invitation, stands for its successor.
    pub fn of(key: MeshKey, known: Option<Self>) -> Self {
        let known = known.filter(|known| known.key == key || known.former.contains(&key));
        known.unwrap_or(Self { key, former: Vec::new(), certificate: None, roster: Roster::new() })
    }

    pub fn key(&self) -> &MeshKey {
        &self.key
    }

    pub fn former_keys(&self) -> &[MeshKey] {
        &self.former
    }

    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// Neighbours compare this, and exchange rosters only if it differs.
    pub fn roster_digest(&self) -> [u8; 4] {
        codec::prefix(blake3::hash(&codec::encode(&Vec::from_iter(self.roster.keys()))).as_bytes())
    }

    /// Adds members to the roster. Only a `first_hand` name replaces a known one.
    pub fn enrol(&mut self, members: impl IntoIterator<Item = (NodeId, String)>, first_hand: bool) {
        for (member, mut name) in members {
            name.truncate(name.floor_char_boundary(MAX_NODE_NAME));
            let is_taken = match self.roster.get(&member) {
                Some(known) => !name.is_empty() && (first_hand || known.is_empty()),
                None => self.roster.len() < MAX_ROSTER,
            };
            if is_taken {
                self.roster.insert(member, name);
            }
        }
    }

    pub fn check_admin(&self, node: NodeId, admins: &[NodeId]) -> Result<(), RekeyError> {
        match (admins, self.key.founder()) {
            ([], None) => Err(RekeyError::NoAdmin),
            ([], Some(founder)) if founder == node => Ok(()),
            _ if admins.contains(&node) => Ok(()),
            _ => Err(RekeyError::NotAdmin),
        }
    }

    /// `secret` must be random.
    pub fn rekey(
        &mut self,
        admin: &Identity,
        admins: &[NodeId],
        secret: [u8; 32],
        mut members: BTreeSet<NodeId>,
    ) -> Result<(), RekeyError> {
        members.insert(admin.id());
        let key = self.key.successor(secret, admin.id());
        let certificate = admin.sign(&RekeyCertificate { key_hash: hash(&key), members });
        self.take(Handover { certificate, key }, admin.id(), admins)
    }

    pub fn take(
        &mut self,
        Handover { certificate: signed, key }: Handover,
        own: NodeId,
        admins: &[NodeId],
    ) -> Result<(), RekeyError> {
        self.check_admin(signed.signer(), admins)?;
        let fits = |certificate: &RekeyCertificate| {
            certificate.key_hash == hash(&key)
                && key.epoch() > self.key.epoch()
                && certificate.members.contains(&own)
        };
        let RekeyCertificate { members, .. } =
            signed.verified().filter(fits).ok_or(RekeyError::BadCertificate)?;
        self.former.push(std::mem::replace(&mut self.key, key));
        self.former.drain(..self.former.len().saturating_sub(MAX_FORMER_KEYS));
        self.roster.retain(|member, _| members.contains(member));
        self.enrol(members.into_iter().map(|member| (member, String::new())), false);
        self.certificate = Some(signed);
        Ok(())
    }

    pub fn handover_for(&self, member: &NodeId) -> Option<Handover> {
        let certificate = self.certificate.clone()?;
        let is_listed = certificate.unverified().ok()?.members.contains(member);
        is_listed.then(|| Handover { certificate, key: self.key.clone() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_an_admins_latest_certificate_gives_the_key_and_only_to_those_it_lists() {
        let [admin, stays, goes] = [1, 2, 3].map(|number| Identity::from_secret(&[number; 32]));
        let first = MeshKey::new([1; 32], Some(admin.id()));
        let [mut at_admin, mut at_member, mut usurped] =
            [(); 3].map(|()| KeyHistory::of(first.clone(), None));
        assert_eq!(
            usurped.rekey(&goes, &[], [9; 32], [stays.id()].into()),
            Err(RekeyError::NotAdmin)
        );
        usurped.rekey(&goes, &[goes.id()], [9; 32], [stays.id()].into()).unwrap();
        assert_eq!(
            at_member.take(usurped.handover_for(&stays.id()).unwrap(), stays.id(), &[]),
            Err(RekeyError::NotAdmin)
        );

        at_admin.rekey(&admin, &[], [2; 32], [stays.id(), goes.id()].into()).unwrap();
        let outdated = at_admin.handover_for(&stays.id()).unwrap();
        at_admin.rekey(&admin, &[], [3; 32], [stays.id()].into()).unwrap();
        assert!(at_admin.handover_for(&goes.id()).is_none());
        let latest = at_admin.handover_for(&stays.id()).unwrap();
        let swapped =
            Handover { key: usurped.key().successor([9; 32], admin.id()), ..latest.clone() };
        assert_eq!(at_member.take(swapped, stays.id(), &[]), Err(RekeyError::BadCertificate));
        assert_eq!(at_member.take(latest, stays.id(), &[]), Ok(()));
        assert_eq!(at_member.take(outdated, stays.id(), &[]), Err(RekeyError::BadCertificate));
        assert_eq!(KeyHistory::of(first, Some(at_member)).key(), at_admin.key());
    }
}
