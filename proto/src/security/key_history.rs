//! A mesh through its changes of key: who is in it, and who may have the present key.
//!
//! An admin's rekey certificate lists the identities that remain. Any member with the new key gives
//! it to a listed member, over a connection on which that member has proved who it is. A removed
//! member knows the old key, but can neither read such a connection nor pass for a listed identity.
//!
//! Two admins may change the key at once. All then take the one that outranks the other, and the
//! admin whose key has lost changes it once more, for those whom both have listed.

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

    /// A history of which only the keys are left, the oldest first.
    pub fn of_keys(mut former: Vec<MeshKey>) -> Option<Self> {
        Some(Self { key: former.pop()?, former, certificate: None, roster: Roster::new() })
    }

    /// Whether this history goes on from where `other` ends.
    pub fn continues(&self, other: &Self) -> bool {
        self.former.contains(&other.key)
    }

    /// Whether the present key is the one that the certificate's signer has made.
    pub fn is_certified(&self) -> bool {
        let certificate = self.certificate.as_ref().and_then(Signed::verified);
        certificate.is_some_and(|it| it.key_hash == hash(&self.key))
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
                && key.outranks(&self.key)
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

    /// Takes a key from a member. `is_stranger` says that the member did not know our present key.
    /// `secret` must be random, and is used if this node has to settle between two admins.
    pub fn take_or_settle(
        &mut self,
        handover: Handover,
        is_stranger: bool,
        (own, admins): (&Identity, &[NodeId]),
        secret: [u8; 32],
    ) -> Result<(), RekeyError> {
        let is_rival = is_stranger || handover.key.epoch() == self.key.epoch();
        let is_ours = self.certificate.as_ref().is_some_and(|it| it.signer() == own.id());
        let ours = self.listed();
        self.take(handover, own.id(), admins)?;
        if is_rival && is_ours && self.check_admin(own.id(), admins).is_ok() {
            self.rekey(own, admins, secret, &ours & &self.listed())?;
        }
        Ok(())
    }

    fn listed(&self) -> BTreeSet<NodeId> {
        let certificate = self.certificate.as_ref().and_then(|it| it.unverified().ok());
        certificate.map(|it| it.members).unwrap_or_default()
    }

    pub fn handover_for(&self, member: &NodeId) -> Option<Handover> {
        let certificate = self.certificate.clone().filter(|_| self.listed().contains(member))?;
        Some(Handover { certificate, key: self.key.clone() })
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

    #[test]
    fn two_changes_at_once_end_in_one_key_for_those_whom_both_list() {
        let [a, b, x, y, stays] =
            [1, 2, 3, 4, 5].map(|number| Identity::from_secret(&[number; 32]));
        let admins = [a.id(), b.id()];
        for secret in 10..20 {
            let [mut at_a, mut at_b] =
                [(); 2].map(|()| KeyHistory::of(MeshKey::new([1; 32], None), None));
            at_a.rekey(&a, &admins, [2; 32], [b.id(), y.id(), stays.id()].into()).unwrap();
            at_b.rekey(&b, &admins, [secret; 32], [a.id(), x.id(), stays.id()].into()).unwrap();
            for is_stranger in [true, false] {
                let to_a = at_b.handover_for(&a.id()).unwrap();
                let to_b = at_a.handover_for(&b.id()).unwrap();
                let _ = at_a.take_or_settle(to_a, is_stranger, (&a, &admins), [3; 32]);
                let _ = at_b.take_or_settle(to_b, is_stranger, (&b, &admins), [4; 32]);
            }
            assert_eq!((at_a.key(), at_a.key().epoch()), (at_b.key(), 2));
            assert_eq!(at_a.listed(), [a.id(), b.id(), stays.id()].into());
        }
    }
}
