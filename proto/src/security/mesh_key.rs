//! The secret that a mesh shares, the keys derived from it, and its written form.

use std::fmt;
use std::str::FromStr;

use data_encoding::BASE32_NOPAD;
use serde::{Deserialize, Serialize};

use crate::{Name, NodeId, ObjectKey, codec};

const TEXT_PREFIX: &str = "coopcache1-";
const CHECK_LEN: usize = 4;
/// Ends the secret of a mesh whose members trust its admins, and leaves it 192 random bits. There
/// the mark passes unharmed through every release, which a new field would not.
const TRUSTS_ADMINS: [u8; 8] = *b"trustadm";

#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub struct MeshKey {
    epoch: u32,
    secret: [u8; 32],
    /// The node that made the key, where one did.
    founder: Option<NodeId>,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadMeshKey {
    #[error("a mesh key starts with `{TEXT_PREFIX}`; run `coopctl invite` on a member to get it")]
    NotAKey,
    #[error("the mesh key is mistyped or cut short; copy it again")]
    Damaged,
}

impl MeshKey {
    pub fn new(secret: [u8; 32], founder: Option<NodeId>) -> Self {
        Self { epoch: 0, secret, founder }
    }

    /// The key of a new mesh, whose members trust its admins. `secret` must be random.
    pub fn found(secret: [u8; 32], founder: Option<NodeId>) -> Self {
        Self::new(marked(secret), founder)
    }

    /// Whether whoever joins with this key takes an admin's word for HTTPS content.
    pub fn trusts_admins(&self) -> bool {
        self.secret.ends_with(&TRUSTS_ADMINS)
    }

    /// Lets people compare keys without showing them.
    pub fn fingerprint(&self) -> String {
        data_encoding::HEXLOWER.encode(&self.derive("coopcache 1 fingerprint")[..4])
    }

    /// The pre-shared key of transfer handshakes.
    pub fn transfer_key(&self) -> [u8; 32] {
        self.derive("coopcache 1 transfers")
    }

    pub(crate) fn successor(&self, secret: [u8; 32], maker: NodeId) -> Self {
        let secret = if self.trusts_admins() { marked(secret) } else { secret };
        Self { epoch: self.epoch.saturating_add(1), secret, founder: Some(maker) }
    }

    pub fn founder(&self) -> Option<NodeId> {
        self.founder
    }

    /// How many times the mesh's key has been changed.
    pub fn epoch(&self) -> u32 {
        self.epoch
    }

    /// Whether this is the later of two keys of one mesh. All members break a tie alike.
    pub fn outranks(&self, other: &Self) -> bool {
        let rank = |key: &Self| (key.epoch, key.derive("coopcache 1 fingerprint"));
        rank(self) > rank(other)
    }

    pub(crate) fn datagram_key(&self) -> [u8; 32] {
        self.derive("coopcache 1 datagrams")
    }

    pub(crate) fn multicast_key(&self) -> [u8; 32] {
        self.derive("coopcache 1 casts")
    }

    pub(crate) fn naming(&self) -> Naming {
        Naming(self.derive("coopcache 1 names"))
    }

    fn derive(&self, purpose: &str) -> [u8; 32] {
        blake3::derive_key(purpose, &self.secret)
    }
}

fn marked(mut secret: [u8; 32]) -> [u8; 32] {
    secret[32 - TRUSTS_ADMINS.len()..].copy_from_slice(&TRUSTS_ADMINS);
    secret
}

/// Turns the keys of objects into the names that one mesh knows them by.
#[derive(Default)]
pub(crate) struct Naming([u8; 32]);

impl Naming {
    pub(crate) fn name(&self, key: &ObjectKey) -> Name {
        Name(codec::prefix(blake3::keyed_hash(&self.0, &key.0).as_bytes()))
    }
}

fn check_digits(body: &[u8]) -> [u8; CHECK_LEN] {
    codec::prefix(blake3::hash(body).as_bytes())
}

impl fmt::Display for MeshKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut bytes = codec::encode(&(self.secret, self.epoch, self.founder));
        bytes.extend(check_digits(&bytes));
        write!(f, "{TEXT_PREFIX}{}", BASE32_NOPAD.encode(&bytes).to_lowercase())
    }
}

impl fmt::Debug for MeshKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "MeshKey({})", self.fingerprint())
    }
}

impl FromStr for MeshKey {
    type Err = BadMeshKey;

    /// Case and white space do not count: keys get read aloud and wrapped by mail programs.
    fn from_str(text: &str) -> Result<Self, BadMeshKey> {
        let text = text.split_whitespace().collect::<String>().to_lowercase();
        let digits = text.strip_prefix(TEXT_PREFIX).ok_or(BadMeshKey::NotAKey)?;
        let bytes = BASE32_NOPAD.decode(digits.to_uppercase().as_bytes());
        let bytes = bytes.map_err(|_| BadMeshKey::Damaged)?;
        let (body, _) = bytes
            .split_last_chunk()
            .filter(|(body, check)| check_digits(body) == **check)
            .ok_or(BadMeshKey::Damaged)?;
        let (secret, epoch, founder) = codec::decode(body).map_err(|_| BadMeshKey::Damaged)?;
        Ok(Self { epoch, secret, founder })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_key_survives_being_retyped() {
        let key = MeshKey::new([7; 32], Some(NodeId([9; 32])));
        let text = key.to_string().to_uppercase();
        let (start, end) = text.split_at(40);
        assert_eq!(format!(" {start}\r\n {end}\t").parse(), Ok(key));
    }

    #[test]
    fn a_mesh_keeps_its_rule_of_trust_through_a_change_of_key() {
        let admin = NodeId([9; 32]);
        for (key, trusts) in
            [(MeshKey::found([7; 32], None), true), (MeshKey::new([7; 32], None), false)]
        {
            let next: MeshKey = key.successor([8; 32], admin).to_string().parse().unwrap();
            assert_eq!([key.trusts_admins(), next.trusts_admins()], [trusts; 2]);
        }
    }

    #[test]
    fn a_slip_is_noticed() {
        let text = MeshKey::new([7; 32], None).to_string();
        assert_eq!(text.replacen("a4", "a5", 1).parse::<MeshKey>(), Err(BadMeshKey::Damaged));
        assert_eq!(text[..50].parse::<MeshKey>(), Err(BadMeshKey::Damaged));
        assert_eq!("hunter2".parse::<MeshKey>(), Err(BadMeshKey::NotAKey));
    }
}
