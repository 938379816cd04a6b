//! `[lan]`.

use std::fmt;
use std::num::NonZeroU16;

use coopcache_control::settings::values::parsed;
use serde::{Deserialize, Deserializer};

#[derive(Debug, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub(crate) struct Lan {
    pub intercept: Vec<InterfaceName>,
    pub port: NonZeroU16,
}

impl Default for Lan {
    fn default() -> Self {
        Self { intercept: Vec::new(), port: const { NonZeroU16::new(3144).unwrap() } }
    }
}

impl Lan {
    pub(crate) fn names(&self) -> Vec<String> {
        self.intercept.iter().map(ToString::to_string).collect()
    }

    /// The interfaces that this machine does not have now. On a router they may come later.
    pub(crate) fn missing(&self) -> impl Iterator<Item = &InterfaceName> {
        self.intercept.iter().filter(|name| nix::net::if_::if_nametoindex(&*name.0).is_err())
    }
}

/// A name with no sign that means anything to nft.
#[derive(Debug)]
pub(crate) struct InterfaceName(String);

impl fmt::Display for InterfaceName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<'de> Deserialize<'de> for InterfaceName {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let expected =
            "a LAN's interface such as \"br-lan\": up to 15 letters, digits, `-`, `_` and `.`";
        parsed(input, expected, |text| {
            let is_name = text.starts_with(|it: char| it.is_ascii_alphanumeric())
                && text.len() < libc::IFNAMSIZ
                && text.bytes().all(|it| it.is_ascii_alphanumeric() || b"-_.".contains(&it));
            let is_address = text.parse::<std::net::IpAddr>().is_ok();
            (is_name && !is_address && text != "lo").then(|| Self(text.into()))
        })
    }
}
