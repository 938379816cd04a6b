//! The members that a node can count on meeting.

use std::collections::BTreeSet;

use crate::{Name, Tag};

/// A node's community, as it bears on what to keep.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Circle {
    pub own: Option<Tag>,
    pub members: BTreeSet<Tag>,
    /// How many members the node meets within the tolerable delay, on average.
    pub members_met: f64,
    pub strangers_met: f64,
    /// How many strangers the node knows of.
    pub strangers: usize,
}

impl Circle {
    /// Members meet too seldom to notice that each has taken a stranger's copy for the community.
    /// So a lot says which of them may.
    pub(crate) fn may_keep_for_all(&self, name: &Name) -> bool {
        self.own.is_some_and(|own| {
            self.members.iter().all(|member| name.lot_of(own) < name.lot_of(*member))
        })
    }
}
