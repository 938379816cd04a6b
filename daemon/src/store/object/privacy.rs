//! Which clients a copy is for.

use coopcache_proto::ObjectKey;
use coopcache_proto::http::caching;
use http::{HeaderMap, header};
use serde::{Deserialize, Serialize};

use crate::types::Client;

/// A hash of a request's `Authorization` and `Cookie`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Credentials([u8; 16]);

/// With the default a copy is for all clients, and for the mesh.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Privacy {
    /// What fetched the copy, which is only for requests that bring the same.
    pub credentials: Option<Credentials>,
    /// The copy came from an address that only this machine can reach.
    pub is_local: bool,
}

impl Credentials {
    /// Format 1 noted only that there had been some.
    pub(super) const UNKNOWN: Self = Self([0; 16]);

    pub(crate) fn of(resource: &ObjectKey, request: &HeaderMap) -> Option<Self> {
        caching::has_credentials(request).then(|| {
            let mut hasher = blake3::Hasher::new_keyed(&resource.0);
            for name in [header::AUTHORIZATION, header::COOKIE] {
                request
                    .get_all(name)
                    .iter()
                    .for_each(|value| _ = hasher.update(value.as_bytes()).update(b"\n"));
                hasher.update(b"\0");
            }
            Self(std::array::from_fn(|i| hasher.finalize().as_bytes()[i]))
        })
    }
}

impl Privacy {
    pub(crate) fn is_public(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn admits(&self, client: Client, credentials: Option<Credentials>) -> bool {
        let is_here = client == Client::ThisMachine;
        let has_the_same = match self.credentials {
            Some(Credentials::UNKNOWN) => is_here && credentials.is_some(),
            needed => needed.is_none() || needed == credentials,
        };
        has_the_same && (is_here || !self.is_local)
    }

    /// The privacy of a copy that has something of two others.
    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            credentials: self.credentials.or(other.credentials),
            is_local: self.is_local || other.is_local,
        }
    }
}
