//! Cargo's sparse registry protocol.

use super::{Algorithm, Digest, Syntax, split};

pub const CONFIG: &str = "config.json";
pub const CONFIG_SYNTAX: Syntax = Syntax::Json(&[&[]]);
/// No index file has this prefix. Cargo fills in the checksum from the index that it has read.
const DOWNLOADS: &str = "-/crates/";

/// `config.json`, with downloads led to the mirror at `base`.
pub fn relink(config: &[u8], base: &str) -> Option<Vec<u8>> {
    split::with_string(config, "dl", |_| {
        Some(format!("{base}{DOWNLOADS}{{crate}}/{{version}}/{{sha256-checksum}}"))
    })
}

/// Whether Cargo sends its token with downloads too, on whichever host they are.
pub fn needs_token(config: &[u8]) -> bool {
    serde_json::from_slice::<serde_json::Value>(config)
        .is_ok_and(|config| config["auth-required"] == true)
}

pub struct Download<'a> {
    name: &'a str,
    version: &'a str,
    checksum: &'a str,
    pub digest: Digest,
}

impl<'a> Download<'a> {
    pub fn at(url_path: &'a str) -> Option<Self> {
        let [name, version, checksum] =
            url_path.strip_prefix(DOWNLOADS)?.split('/').collect::<Vec<_>>().try_into().ok()?;
        let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.+".contains(&byte);
        let is_plain = |text: &str| !text.is_empty() && text.bytes().all(is_allowed);
        let digest = Digest::from_hex(Algorithm::Sha256, checksum)?;
        let is_valid = is_plain(name) && !name.contains('.') && is_plain(version);
        is_valid.then_some(Self { name, version, checksum, digest })
    }

    /// The crate's URL, according to the upstream's `config.json`.
    pub fn url(&self, config: &[u8]) -> Option<String> {
        let Self { name, version, checksum, .. } = *self;
        let config: serde_json::Value = serde_json::from_slice(config).ok()?;
        let template = config["dl"].as_str()?;
        if !template.contains('{') {
            return Some(format!("{}/{name}/{version}/download", template.trim_end_matches('/')));
        }
        let prefix = match name.len() {
            length @ (1 | 2) => length.to_string(),
            3 => format!("3/{}", &name[..1]),
            _ => format!("{}/{}", &name[..2], &name[2..4]),
        };
        let lower = prefix.to_lowercase();
        let markers = [
            ("{crate}", name),
            ("{version}", version),
            ("{prefix}", &prefix),
            ("{lowerprefix}", &lower),
            ("{sha256-checksum}", checksum),
        ];
        let fill = |url: String, (marker, value): (&str, &str)| url.replace(marker, value);
        Some(markers.into_iter().fold(template.to_owned(), fill))
    }
}

/// Whether a path is a crate's file in the index: under one or two folders of up to two letters.
pub(super) fn is_entry(url_path: &str) -> bool {
    url_path
        .rsplit_once('/')
        .is_some_and(|(folders, name)| folders.len() <= 5 && !name.contains('.'))
}
