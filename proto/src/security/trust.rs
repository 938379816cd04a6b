//! Which signers are trusted for which content.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{NodeId, TrustList};

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum TrustMode {
    /// Any member for `http`, trusted ones for `https`.
    #[default]
    Balanced,
    /// Trusted members for everything.
    Strict,
    /// Any member for everything.
    Members,
}

/// What the reader knows of an object before it asks a peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Provenance {
    Http,
    Https,
    /// A digest will vouch for the bytes, whoever brings them.
    Digest,
    /// It came over HTTPS, and the client checks its publisher's signature.
    Signed,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Declined {
    #[error("its signer is banned")]
    Banned,
    #[error("it came over HTTPS, no digest vouches for it, and its signer is not in mesh.trusted")]
    UntrustedHttps(NodeId),
    #[error(
        "mesh.trust is \"strict\", no digest vouches for it, and its signer is not in mesh.trusted"
    )]
    UntrustedHttp(NodeId),
}

impl Declined {
    /// The signer, if trusting it would let the copy be taken.
    pub fn untrusted(self) -> Option<NodeId> {
        match self {
            Self::UntrustedHttps(signer) | Self::UntrustedHttp(signer) => Some(signer),
            Self::Banned => None,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Trust {
    pub mode: TrustMode,
    pub trusted: BTreeSet<NodeId>,
    /// All members count as being in `trusted`.
    pub everyone: bool,
    /// The members that all others trust, while some are not. They fetch indexes for those.
    pub delegates: BTreeSet<NodeId>,
    pub banned: BTreeSet<NodeId>,
}

impl Trust {
    /// Adds those whom this node's owner has named.
    pub fn add(&mut self, list: &TrustList) {
        self.everyone |= list.everyone;
        self.trusted.extend(&list.nodes);
    }

    /// Adds the admins' list, and those `admins` that the mesh trusts as such. `Strict` means that
    /// only the owner chooses.
    pub fn add_for_the_mesh(&mut self, list: &TrustList, admins: &[NodeId]) {
        if self.mode != TrustMode::Strict {
            self.add(list);
            self.trusted.extend(admins);
            self.delegates.extend(list.nodes.iter().chain(admins).filter(|_| !list.everyone));
        }
    }

    /// Whether content that `signer` says it fetched may be taken.
    pub fn judge(&self, signer: &NodeId, provenance: Provenance) -> Result<(), Declined> {
        match (self.mode, provenance) {
            _ if self.banned.contains(signer) => Err(Declined::Banned),
            _ if self.everyone || self.trusted.contains(signer) => Ok(()),
            (TrustMode::Members, _) | (_, Provenance::Digest) => Ok(()),
            (TrustMode::Balanced, Provenance::Http | Provenance::Signed) => Ok(()),
            (TrustMode::Strict, Provenance::Http) => Err(Declined::UntrustedHttp(*signer)),
            (_, Provenance::Https | Provenance::Signed) => Err(Declined::UntrustedHttps(*signer)),
        }
    }

    /// Whether some member that `before` trusted is trusted no more.
    pub fn is_narrower_than(&self, before: &Self) -> bool {
        !self.everyone && (before.everyone || !before.trusted.is_subset(&self.trusted))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mode_takes_what_it_promises() {
        let [member, friend, foe] = [1, 2, 3].map(|n| NodeId([n; 32]));
        for (mode, from_a_member) in [
            (TrustMode::Balanced, [true, false, true, true]),
            (TrustMode::Strict, [false, false, true, false]),
            (TrustMode::Members, [true; 4]),
        ] {
            let trust = Trust {
                mode,
                trusted: [friend, foe].into(),
                banned: [foe].into(),
                ..Trust::default()
            };
            let taken = |signer| {
                [Provenance::Http, Provenance::Https, Provenance::Digest, Provenance::Signed]
                    .map(|provenance| trust.judge(&signer, provenance).is_ok())
            };
            assert_eq!(taken(member), from_a_member);
            assert_eq!(taken(friend), [true; 4]);
            assert_eq!(taken(foe), [false; 4]);
        }
    }

    #[test]
    fn a_strict_node_takes_no_admins_word() {
        let admin = NodeId([1; 32]);
        for (mode, is_trusted) in [(TrustMode::Balanced, true), (TrustMode::Strict, false)] {
            let mut trust = Trust { mode, ..Trust::default() };
            trust.add_for_the_mesh(&TrustList::default(), &[admin]);
            assert_eq!(trust.judge(&admin, Provenance::Https).is_ok(), is_trusted);
        }
    }
}
