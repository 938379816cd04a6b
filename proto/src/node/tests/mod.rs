//! Whole nodes, joined in virtual time.

mod bad_input;
mod benefit;
mod changes;
mod chaos;
mod firewall;
mod firewall_rules;
mod index;
mod links;
mod parts;
mod placement;
mod rebates;
mod regions;
mod replication;
mod rig;
mod roaming;
mod search;
mod shelf;
mod summaries;
