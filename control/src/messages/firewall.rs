//! The answer to `coopctl firewall`.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct FirewallStatus {
    pub enabled: bool,
    /// Why the rules are not in force.
    pub trouble: Option<String>,
    /// The one that is derived from this node's key.
    pub address: String,
    /// Packets since the daemon started.
    pub dropped_for_itself: u64,
    pub dropped_for_others: u64,
    /// Messages that were forged, outdated, or for another's address.
    pub refused: u64,
    pub own: Vec<OwnRule>,
    pub imported: Vec<ImportedRule>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct OwnRule {
    pub to: String,
    pub rule: String,
    pub exported: bool,
    pub packets_per_second: f32,
    pub dropped_here: u64,
    pub dropped_on_the_way: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct ImportedRule {
    pub to: String,
    pub rule: String,
    pub owner: String,
    pub hops: u8,
    pub expires_in_seconds: u64,
    pub dropped: u64,
}
