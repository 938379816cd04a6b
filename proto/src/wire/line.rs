//! What members tell each other of their lines. It names no origin.
//!
//! Variants are numbered on the wire by their position.

use serde::{Deserialize, Serialize};

use crate::NodeId;
use crate::security::Statement;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum LineNews {
    Down,
    Up,
    /// "I am about to probe", or with `has_begun`, "I am probing."
    Probing {
        fetcher: NodeId,
        has_begun: bool,
    },
    /// The fetcher's answer: "By the spacing of its packets, my line carries so many bytes a second."
    Carries(u64),
    Probed {
        fetcher: NodeId,
        outcome: ProbeOutcome,
        bytes: u64,
    },
    /// "I have work that nobody waits for. Tell me when people need the line."
    Background,
    /// "People are using the line."
    Busy,
}

impl Statement for LineNews {
    const DOMAIN: &'static str = "coopcache 1 line";
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum ProbeOutcome {
    /// The probe was cut short, or showed nothing.
    Open,
    /// The prober's line carries about what the fetchers get.
    SameLine,
    NoBetter,
    Faster {
        rate: u64,
    },
    /// The origin serves the prober, and the fetcher has nothing to show.
    Stalled,
}
