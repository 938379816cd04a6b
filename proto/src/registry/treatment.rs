//! How a repository's file is cached, as its path tells.

use super::ResourceClass;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Treatment {
    As(ResourceClass),
    /// Its client checks it against something that is signed, so any member's copy will do.
    Checked(ResourceClass),
    /// An index gives its digest. The class is for a file that none lists.
    Listed(ResourceClass),
}
