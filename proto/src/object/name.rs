//! What an object is called in the store, and on the air.

use std::fmt;
use std::hash::{Hash, Hasher};

use serde::{Deserialize, Serialize};

use crate::codec;

const RESOURCE_LEN: usize = 16;

/// Names an object in a store, whatever the mesh key: a hash of its resource, then one of its
/// variant. So all variants of a URL sort together, after the plain one.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct ObjectKey(pub [u8; 32]);

impl ObjectKey {
    /// The key of a URL, or of a digest written as one.
    pub fn of(resource: &str) -> Self {
        Self(blake3::derive_key("coopcache 1 resource", resource.as_bytes())).resource()
    }

    /// The variant of this resource that the request headers in `selection` choose.
    pub fn variant(mut self, selection: &[u8]) -> Self {
        let hash = blake3::derive_key("coopcache 1 variant", selection);
        self.0[RESOURCE_LEN..].copy_from_slice(&codec::prefix::<RESOURCE_LEN>(&hash));
        self
    }

    /// The key without its variant.
    pub fn resource(mut self) -> Self {
        self.0[RESOURCE_LEN..].fill(0);
        self
    }

    /// The half of a key that names its resource, if it has no variant.
    pub fn resource_hash(self) -> Option<[u8; RESOURCE_LEN]> {
        (self == self.resource()).then(|| codec::prefix(&self.0))
    }

    pub fn of_resource_hash(hash: [u8; RESOURCE_LEN]) -> Self {
        let mut key = [0; 32];
        key[..RESOURCE_LEN].copy_from_slice(&hash);
        Self(key)
    }

    /// Every key of this resource.
    pub fn all_variants(self) -> std::ops::RangeInclusive<Self> {
        let mut last = self;
        last.0[RESOURCE_LEN..].fill(0xff);
        self.resource()..=last
    }
}

/// The derived one would hash a length too, and the zeros of a key that has no variant.
impl Hash for ObjectKey {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(if *self == self.resource() { &self.0[..RESOURCE_LEN] } else { &self.0 });
    }
}

impl fmt::Debug for ObjectKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&data_encoding::HEXLOWER.encode(&self.0))
    }
}

/// Names an object on the air: a hash of its [`ObjectKey`] under the mesh key.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Name(pub [u8; 16]);

impl Hash for Name {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        hasher.write(&self.0);
    }
}

impl Name {
    /// What a node that shares its uplink "holds", so that the ordinary search finds it.
    pub const UPLINK: Self = Self([0; 16]);
    /// The same for a node that fetches indexes for others.
    pub const INDEXES: Self = Self([0xff; 16]);

    /// Whether it stands for a service, of which no directory knows.
    pub(crate) fn is_service(self) -> bool {
        self == Self::UPLINK || self == Self::INDEXES
    }
}
