//! The battery, as the kernel's power-supply class tells of it.

use std::fs;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use coopcache_control::text::word;
use coopcache_proto::{Event, Power};
use tokio::task::block_in_place;
use tracing::info;

use super::MeshHandle;

const LOOK_EVERY: Duration = Duration::from_secs(30);

/// Tells the core each change of the power level, for as long as the daemon runs.
pub(crate) async fn watch(mesh: Arc<MeshHandle>) {
    let mut reloads = mesh.config.watch();
    loop {
        let config = mesh.config.get();
        let charge = block_in_place(|| draining_charge(&config.energy.power_supply));
        let power = charge
            .map_or(Power::Ample, |charge| Power::of_battery(charge, config.energy.low_battery));
        if mesh.view(|view, _| view.power()) != power {
            info!("power is now {}", word(power));
            mesh.tell(Event::Power(power));
        }
        let _ = tokio::time::timeout(LOOK_EVERY, reloads.changed()).await;
    }
}

/// The share that is left in the machine's batteries, if it runs on them.
fn draining_charge(class: &Path) -> Option<f64> {
    let (mut charges, mut is_draining) = (Vec::new(), false);
    for supply in fs::read_dir(class).ok()?.flatten() {
        let read = |name| {
            fs::read_to_string(supply.path().join(name)).unwrap_or_default().trim().to_owned()
        };
        // A mouse has a battery too.
        if matches!(&*read("type"), "Battery" | "UPS") && read("scope") != "Device" {
            let ratio =
                |now, full| Some(read(now).parse::<f64>().ok()? / read(full).parse::<f64>().ok()?);
            let stated = read("capacity").parse().ok().map(|percent: f64| percent / 100.0);
            let charge = stated.or_else(|| ratio("energy_now", "energy_full"));
            charges.extend(charge.or_else(|| ratio("charge_now", "charge_full")));
            is_draining |= read("status") == "Discharging";
        }
    }
    (is_draining && !charges.is_empty()).then(|| charges.iter().sum::<f64>() / charges.len() as f64)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_machine_s_own_batteries_count_and_only_while_they_drain() {
        let class = tempfile::tempdir().unwrap();
        let supply = |name: &str, files: &[(&str, &str)]| {
            fs::create_dir_all(class.path().join(name)).unwrap();
            for (file, text) in files {
                fs::write(class.path().join(name).join(file), format!("{text}\n")).unwrap();
            }
        };
        supply(
            "mouse",
            &[
                ("type", "Battery"),
                ("scope", "Device"),
                ("status", "Discharging"),
                ("capacity", "3"),
            ],
        );
        supply("BAT0", &[("type", "Battery"), ("status", "Charging"), ("capacity", "50")]);
        assert_eq!(draining_charge(class.path()), None);
        supply("BAT0", &[("status", "Discharging")]);
        supply("BAT1", &[("type", "Battery"), ("energy_now", "10"), ("energy_full", "40")]);
        assert_eq!(draining_charge(class.path()), Some(0.375));
    }
}
