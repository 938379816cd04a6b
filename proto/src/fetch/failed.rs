//! The members that have failed one download.

use std::collections::BTreeMap;

use crate::NodeId;

const MAX_REMEMBERED: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SourceFault {
    #[error("the peer has fallen silent")]
    Silent,
    #[error("the peer sends next to nothing")]
    Trickle,
    #[error("the peer's download stands still, though the origin answers")]
    Stalled,
    #[error("the peer downloads much more slowly than this node can")]
    Slower,
    #[error("the peer is serving too many others")]
    Busy,
    #[error("the peer does not have the next part")]
    Missing,
    #[error("the connection to the peer broke")]
    Broken,
    #[error("what the peer sent cannot be believed")]
    Unfit,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Failure {
    /// One transient failure. The radio may be to blame, so the member gets another try.
    Transient,
    /// Several transient failures. The member is avoided until those are forgotten.
    Repeated,
    Permanent,
}

#[derive(Debug, Default)]
pub(super) struct FailedSources {
    members: BTreeMap<NodeId, Failure>,
    is_round_counted: bool,
}

impl FailedSources {
    pub(super) fn without(suspects: impl IntoIterator<Item = NodeId>) -> Self {
        let members = suspects.into_iter().map(|node| (node, Failure::Permanent)).collect();
        Self { members, is_round_counted: false }
    }

    pub(super) fn begin_round(&mut self) {
        self.is_round_counted = false;
    }

    /// Returns whether this is the first fault since the last search that has cost time.
    pub(super) fn note(&mut self, node: NodeId, fault: SourceFault) -> bool {
        let failure = match (fault, self.members.get(&node)) {
            (SourceFault::Busy, _) => return false,
            (SourceFault::Stalled | SourceFault::Slower | SourceFault::Unfit, _)
            | (_, Some(Failure::Permanent)) => Failure::Permanent,
            (_, Some(_)) => Failure::Repeated,
            (_, None) => Failure::Transient,
        };
        if self.members.len() < MAX_REMEMBERED {
            self.members.insert(node, failure);
        }
        fault != SourceFault::Missing && !std::mem::replace(&mut self.is_round_counted, true)
    }

    pub(super) fn to_avoid(&self) -> Vec<NodeId> {
        let avoided = self.members.iter().filter(|(_, failure)| **failure != Failure::Transient);
        avoided.map(|(node, _)| *node).collect()
    }

    pub(super) fn forget_transient(&mut self) {
        self.members.retain(|_, failure| *failure == Failure::Permanent);
    }

    pub(super) fn forgive(&mut self, node: &NodeId) {
        self.members.remove(node);
    }
}
