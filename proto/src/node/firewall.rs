//! The firewall, for a driver. With none in the configuration, these do nothing.

use std::collections::BTreeMap;
use std::net::IpAddr;

use super::Node;
use crate::firewall::{Denial, Firewall};
use crate::{NodeId, Time};

impl Node {
    pub fn firewall(&self) -> Option<&Firewall> {
        self.firewall.as_ref()
    }

    /// If they are other than before, those that were exported are revoked.
    pub fn set_denials(&mut self, now: Time, denials: Vec<Denial>) {
        if let Some(firewall) = &mut self.firewall {
            firewall.set_own(&mut self.shared.at(now), denials);
        }
    }

    /// The owners of addresses that are not derived from a key.
    pub fn set_bindings(&mut self, bindings: BTreeMap<IpAddr, NodeId>) {
        if let Some(firewall) = &mut self.firewall {
            firewall.set_bindings(bindings);
        }
    }

    /// Packets that were dropped since the last call. This node's own rules go by their place in the list.
    pub fn count_drops(&mut self, now: Time, own: &[(usize, u64)], imported: &[(Denial, u64)]) {
        if let Some(firewall) = &mut self.firewall {
            firewall.count(&mut self.shared.at(now), own, imported);
        }
    }

    /// Packets for this address are passing through.
    pub fn forwards_to(&mut self, now: Time, address: IpAddr) {
        if let Some(firewall) = &mut self.firewall {
            firewall.forwards_to(&mut self.shared.at(now), address);
        }
    }
}
