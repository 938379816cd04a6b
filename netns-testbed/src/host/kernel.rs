//! The kernel modules that a host may lack.

use std::path::Path;
use std::process::Command;

use crate::error::{Error, Result};
use crate::host::tool;

pub(crate) struct Module {
    name: &'static str,
    parameters: &'static [&'static str],
}

impl Module {
    /// By default it would put two radios in the host's own namespace.
    pub(crate) const HWSIM: Self = Self { name: "mac80211_hwsim", parameters: &["radios=0"] };
    pub(crate) const BATMAN: Self = Self { name: "batman_adv", parameters: &[] };
    pub(crate) const TUN: Self = Self { name: "tun", parameters: &[] };

    pub(crate) fn load(&self) -> Result<()> {
        let present = Path::new("/sys/module").join(self.name).exists()
            || tool::run(Command::new("modprobe").arg(self.name).args(self.parameters)).is_ok();
        present.then_some(()).ok_or(Error::MissingModule(self.name))
    }
}
