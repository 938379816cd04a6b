//! The records of the cooperative firewall. None has any text.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

use super::Unchecked;
use crate::security::Statement;
use crate::{Signed, Tag};

/// Drawn anew whenever an owner starts, or its rules change.
pub(crate) type Edition = [u8; 8];

/// An owner announces its busy rules afresh in each round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RuleRound {
    pub edition: Edition,
    pub number: u32,
}

/// "I want none of these packets."
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Bulletin {
    pub round: RuleRound,
    /// The bulletin's position in the round.
    pub page: u16,
    pub to: IpAddr,
    pub hop_limit: u8,
    pub lifetime_millis: u32,
    pub rules: Vec<BusyRule>,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct BusyRule {
    /// The rule's position in the edition.
    pub number: u16,
    pub pattern: Pattern,
    /// Packets a second.
    pub rate: f32,
}

/// A bulletin, with what the routers on its way have added.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Rules {
    pub bulletin: Signed<Bulletin>,
    /// The nodes that it has left, its owner first.
    pub trail: Vec<Tag>,
    /// For each rule, the hops from its owner to the last router that admitted it, or 0.
    pub admitted_at: Vec<u8>,
}

/// "I forward to this address. Has its owner any rules?"
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RulesWanted(pub IpAddr);

/// "Which round is yours now? These are the packets that I have dropped for you since I last asked."
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct RoundWanted {
    pub nonce: [u8; 12],
    pub dropped: Vec<(u16, u32)>,
    /// The edition that the rule numbers in `dropped` refer to.
    pub edition: Edition,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Grant {
    pub nonce: [u8; 12],
    pub round: RuleRound,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Revocation(pub Edition);

/// The firewall's records that come in a carrier.
pub(crate) enum FirewallMessage {
    Rules(Rules),
    RulesWanted(RulesWanted),
    RoundWanted(RoundWanted),
    Grant(Unchecked<Grant>),
    Revocation(Unchecked<Revocation>),
}

impl Statement for Bulletin {
    const DOMAIN: &'static str = "coopcache 1 bulletin";
}

impl Statement for Grant {
    const DOMAIN: &'static str = "coopcache 1 warrant";
}

impl Statement for Revocation {
    const DOMAIN: &'static str = "coopcache 1 revocation";
}

/// An interval that includes both of its ends.
pub type Interval = (u128, u128);

pub(crate) const FIELDS: usize = 4;

/// The packets whose source address, protocol, port and source port lie in these spans.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Pattern(pub [Interval; FIELDS]);
