//! Which signers are trusted for which content.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::NodeId;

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
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Declined {
    #[error("its signer is banned")]
    Banned,
    #[error("it came over HTTPS, no digest vouches for it, and its signer is not in mesh.trusted")]
    UntrustedHttps,
    #[error(
        "mesh.trust is \"strict\", no digest vouches for it, and its signer is not in mesh.trusted"
    )]
    UntrustedHttp,
}

#[derive(Clone, Debug, Default)]
pub struct Trust {
    pub mode: TrustMode,
    pub trusted: BTreeSet<NodeId>,
    pub banned: BTreeSet<NodeId>,
}

impl Trust {
    /// Whether content that `signer` says it fetched may be taken.
    pub fn judge(&self, signer: &NodeId, provenance: Provenance) -> Result<(), Declined> {
        match (self.mode, provenance) {
            _ if self.banned.contains(signer) => Err(Declined::Banned),
            _ if self.trusted.contains(signer) => Ok(()),
            (TrustMode::Members, _) | (_, Provenance::Digest) => Ok(()),
            (TrustMode::Balanced, Provenance::Http) => Ok(()),
            (TrustMode::Strict, Provenance::Http) => Err(Declined::UntrustedHttp),
            (_, Provenance::Https) => Err(Declined::UntrustedHttps),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_mode_takes_what_it_promises() {
        let [member, friend, foe] = [1, 2, 3].map(|n| NodeId([n; 32]));
        for (mode, from_a_member) in [
            (TrustMode::Balanced, [true, false, true]),
            (TrustMode::Strict, [false, false, true]),
            (TrustMode::Members, [true, true, true]),
        ] {
            let trust = Trust { mode, trusted: [friend, foe].into(), banned: [foe].into() };
            let taken = |signer| {
                [Provenance::Http, Provenance::Https, Provenance::Digest]
                    .map(|provenance| trust.judge(&signer, provenance).is_ok())
            };
            assert_eq!(taken(member), from_a_member);
            assert_eq!(taken(friend), [true; 3]);
            assert_eq!(taken(foe), [false; 3]);
        }
    }
}
