//! The ways in which a download escapes the cache, or the mesh.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Bypass {
    PrivateAddress,
    Redirect,
    Link,
    Xet,
    NoDigest,
    Credentials,
    Unstorable,
}

impl Bypass {
    /// Its key in `status --json` and in the metrics.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::PrivateAddress => "private_address",
            Self::Redirect => "redirect",
            Self::Link => "link",
            Self::Xet => "xet",
            Self::NoDigest => "no_digest",
            Self::Credentials => "credentials",
            Self::Unstorable => "unstorable",
        }
    }

    /// What has happened, and the cure if there is one.
    pub(crate) fn explanation(self) -> (&'static str, Option<&'static str>) {
        match self {
            Self::PrivateAddress => (
                "a public server led to a private address, and the client was sent there",
                Some("Add that address to uplink.allow."),
            ),
            Self::Redirect => (
                "a redirect led the client out of a mirror",
                Some(
                    "Make the place that it leads to the mirror's upstream: `coopctl setup TOOL --upstream URL --apply`.",
                ),
            ),
            Self::Link => (
                "an index has a link with a password in it, which the client follows by itself",
                None,
            ),
            Self::Xet => (
                "a client fetched by Xet",
                Some("Run `coopctl setup huggingface --apply`, and log in again."),
            ),
            Self::NoDigest => (
                "a file has no digest, so it is taken from trusted members only",
                Some("If you trust all members, run `coopctl trust --all`."),
            ),
            Self::Credentials => {
                ("a file is given only for credentials, and so is not shared", None)
            }
            Self::Unstorable => {
                ("a file may not be stored, or has a coding that cannot be undone", None)
            }
        }
    }
}
