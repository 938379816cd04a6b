//! The firewall, for `coopctl firewall` and `coopctl doctor`.

use coopcache_control::messages::{Check, FirewallStatus, ImportedRule, Level, OwnRule};
use coopcache_proto::firewall::{self, Denial, Imported, Own};

use super::Enforcer;
use crate::sys::clock;

impl Enforcer {
    pub(crate) fn report(&self) -> FirewallStatus {
        let state = self.state.lock();
        let (rules, now) = (self.mesh.firewall_rules(), clock::now());
        let own = |(denial, own): &(Denial, Own)| OwnRule {
            to: denial.to.to_string(),
            rule: denial.to_string(),
            exported: own.is_exported,
            packets_per_second: own.rate(),
            dropped_here: own.dropped_here,
            dropped_on_the_way: own.dropped_on_the_way,
        };
        let imported = |(denial, rule): &(Denial, Imported)| ImportedRule {
            to: denial.to.to_string(),
            rule: denial.to_string(),
            owner: rule.owner.to_string(),
            hops: rule.hops,
            expires_in_seconds: (rule.until - now).as_secs(),
            dropped: rule.dropped,
        };
        FirewallStatus {
            enabled: self.config.get().firewall.enable,
            trouble: state.trouble.clone(),
            address: firewall::address_of(&self.mesh.identity.id()).to_string(),
            dropped_for_itself: state.dropped_for_itself,
            dropped_for_others: state.dropped_for_others,
            own: rules.own.iter().map(own).collect(),
            imported: rules.imported.iter().map(imported).collect(),
            refused: rules.refused,
        }
    }

    pub(crate) fn check(&self) -> Option<Check> {
        let status = Some(self.report()).filter(|status| status.enabled)?;
        let interfaces = if_addrs::get_if_addrs().unwrap_or_default();
        let is_here = |rule: &OwnRule| interfaces.iter().any(|it| it.ip().to_string() == rule.to);
        let address = &status.address;
        Some(match status.trouble {
            Some(trouble) => Check::new(
                "firewall",
                Level::Problem,
                format!("the firewall drops nothing: {trouble}"),
                "It needs nftables 1.0, Linux 5.7 and CAP_NET_ADMIN. Under systemd, see the drop-in firewall.conf.",
            ),
            None if !status.own.is_empty() && !status.own.iter().any(is_here) => Check::new(
                "firewall",
                Level::Warning,
                "firewall.rules apply to no address that this machine has",
                format!(
                    "List its addresses in firewall.addresses, or give an interface {address}."
                ),
            ),
            None => {
                let (own, imported) = (status.own.len(), status.imported.len());
                let finding =
                    format!("{own} rules of its own and {imported} of others are in force");
                Check::ok("firewall", finding)
            }
        })
    }
}
