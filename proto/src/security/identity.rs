//! A node's Ed25519 key, and statements signed with it.

use std::fmt;
use std::marker::PhantomData;
use std::str::FromStr;

use bytes::Bytes;
use data_encoding::{HEXLOWER, HEXLOWER_PERMISSIVE};
use ed25519_dalek::{Signer, SigningKey, VerifyingKey};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use crate::Name;
use crate::codec::{self, Malformed, Reader};

/// A node's public key, which is also its name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NodeId(pub [u8; 32]);

/// The start of a [`NodeId`]: enough to tell neighbours apart in paths and beacons.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tag(pub [u8; 4]);

#[derive(Debug, thiserror::Error)]
#[error("a node's id is 64 hexadecimal digits, as `coopctl status` shows it on that node")]
pub struct BadNodeId;

impl NodeId {
    pub fn tag(&self) -> Tag {
        Tag(codec::prefix(&self.0))
    }

    pub(crate) fn has_signed(&self, domain: &str, bytes: &[u8], signature: &Signature) -> bool {
        let signature = ed25519_dalek::Signature::from_components(signature.0, signature.1);
        VerifyingKey::from_bytes(&self.0)
            .and_then(|key| key.verify_strict(&tagged(domain, bytes), &signature))
            .is_ok()
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&HEXLOWER.encode(&self.0))
    }
}

impl fmt::Debug for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{self:.8}")
    }
}

impl FromStr for NodeId {
    type Err = BadNodeId;

    fn from_str(text: &str) -> Result<Self, BadNodeId> {
        let bytes = HEXLOWER_PERMISSIVE.decode(text.trim().as_bytes());
        let bytes = bytes.map_err(|_| BadNodeId)?;
        bytes.try_into().map(Self).map_err(|_| BadNodeId)
    }
}

/// The R and s halves of an Ed25519 signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Signature(pub(super) [u8; 32], pub(super) [u8; 32]);

impl Signature {
    /// Stands for one that is still to be made. No key verifies it.
    pub(crate) const BLANK: Self = Self([0; 32], [0; 32]);
}

/// A node's private key.
#[derive(Clone)]
pub struct Identity(SigningKey);

impl Identity {
    pub fn from_secret(secret: &[u8; 32]) -> Self {
        Self(SigningKey::from_bytes(secret))
    }

    pub fn id(&self) -> NodeId {
        NodeId(self.0.verifying_key().to_bytes())
    }

    pub fn sign<T: Statement>(&self, statement: &T) -> Signed<T> {
        let bytes = Bytes::from(codec::encode(statement));
        let signature = self.sign_bytes(T::DOMAIN, &bytes);
        Signed { signer: self.id(), signature, bytes, statement: PhantomData }
    }

    /// A statement that stays unsigned until it leaves this node, by way of [`Self::complete`]. Most
    /// never do, and a signature costs more than all else about a small download.
    pub fn draft<T: Statement>(&self, statement: &T) -> Signed<T> {
        let (signer, bytes) = (self.id(), codec::encode(statement).into());
        Signed { signer, signature: Signature::BLANK, bytes, statement: PhantomData }
    }

    /// Signs a draft, and leaves any other statement as it is. What comes from outside must have
    /// been verified, or it could pass for a draft.
    pub fn complete<T: Statement>(&self, mut signed: Signed<T>) -> Signed<T> {
        if signed.signature == Signature::BLANK {
            (signed.signer, signed.signature) =
                (self.id(), self.sign_bytes(T::DOMAIN, &signed.bytes));
        }
        signed
    }

    pub(crate) fn sign_bytes(&self, domain: &str, bytes: &[u8]) -> Signature {
        let signature = self.0.sign(&tagged(domain, bytes));
        Signature(*signature.r_bytes(), *signature.s_bytes())
    }
}

fn tagged(domain: &str, bytes: &[u8]) -> Vec<u8> {
    [domain.as_bytes(), &[0], bytes].concat()
}

/// Something that a node can sign.
pub trait Statement: Serialize + DeserializeOwned {
    /// Keeps a signature over one kind of statement from passing for another.
    const DOMAIN: &'static str;

    fn decode(bytes: &Bytes) -> Result<Self, Malformed> {
        codec::decode(bytes)
    }
}

/// A statement in the very bytes that were signed, so fields that we do not know stay covered.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signed<T> {
    signer: NodeId,
    signature: Signature,
    bytes: Bytes,
    #[serde(skip)]
    statement: PhantomData<T>,
}

impl<T: Statement> Signed<T> {
    pub fn signer(&self) -> NodeId {
        self.signer
    }

    pub fn is_authentic(&self) -> bool {
        self.signer.has_signed(T::DOMAIN, &self.bytes, &self.signature)
    }

    /// The statement, unless it is forged or malformed.
    pub fn verified(&self) -> Option<T> {
        self.unverified().ok().filter(|_| self.is_authentic())
    }

    /// The statement, for uses where a forgery does no harm or was ruled out before.
    pub fn unverified(&self) -> Result<T, Malformed> {
        T::decode(&self.bytes)
    }

    /// Decodes one without a copy of its statement. `reader` is somewhere in `source`.
    pub fn read(reader: &mut Reader, source: &Bytes) -> Result<Self, Malformed> {
        let (signer, signature) =
            (NodeId(reader.array()?), Signature(reader.array()?, reader.array()?));
        Ok(Self {
            signer,
            signature,
            bytes: source.slice_ref(reader.bytes()?),
            statement: PhantomData,
        })
    }

    pub fn append_to(&self, encoded: &mut Vec<u8>) {
        encoded.extend([self.signer.0, self.signature.0, self.signature.1].as_flattened());
        codec::append_bytes(encoded, &self.bytes);
    }
}

impl Name {
    /// A number by which all nodes rank the members alike for this object.
    pub(crate) fn lot_of(&self, member: Tag) -> [u8; 8] {
        codec::prefix(blake3::hash(&[&self.0[..], &member.0].concat()).as_bytes())
    }
}

/// The longest name of a node, in bytes.
pub const MAX_NODE_NAME: usize = 32;
