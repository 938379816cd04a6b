//! Keys, signatures, and which signers are trusted for what.

mod identity;
mod key_history;
mod mesh_key;
mod seal;
mod trust;
mod trust_list;

pub(crate) use identity::Statement;
pub use identity::{BadNodeId, Identity, MAX_NODE_NAME, NodeId, Signed, Tag};
pub use key_history::{Handover, KeyHistory, RekeyError, Roster};
pub(crate) use mesh_key::Naming;
pub use mesh_key::{BadMeshKey, MeshKey};
pub use seal::{BadChunk, Seal};
pub use trust::{Declined, Provenance, Trust, TrustMode};
pub use trust_list::{TrustEdit, TrustError, TrustList};
