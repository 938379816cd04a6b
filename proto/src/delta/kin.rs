//! Which zip files are likely to have members in common, by their names.

use crate::ObjectKey;
use crate::registry::path;

const ZIPS: [&str; 14] = [
    "aar", "apk", "conda", "egg", "epub", "jar", "keras", "npz", "nupkg", "pt", "pth", "vsix",
    "war", "zip",
];

/// A file's place among its relatives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kin {
    /// The names under which it is searched for. The first stands for its other versions, and the
    /// second also for the builds for other platforms.
    pub families: [ObjectKey; 2],
    /// A later version has a higher rank.
    pub rank: u64,
    /// Whether the version is only numbers, and so is no pre-release.
    pub is_final: bool,
}

impl Kin {
    /// `None` unless the URL names a zip file.
    pub fn of(url: &str) -> Option<Self> {
        // Every stored URL comes here at the start, and few are zip files.
        let (stem, ending) = path::file_name(url).rsplit_once('.')?;
        let ending = *ZIPS.iter().chain(&["whl"]).find(|it| it.eq_ignore_ascii_case(ending))?;
        let stem = &path::decoded(stem).to_ascii_lowercase();
        let (project, version, build) = match ending {
            // NAME-VERSION[-BUILD]-PYTHON-ABI-PLATFORM
            "whl" => {
                let (project, rest) = stem.split_once('-')?;
                let tags = rest.rmatch_indices('-').nth(2)?.0;
                (
                    project.replace('.', "_"),
                    rest[..tags].split('-').next()?,
                    rest[tags..].to_owned(),
                )
            }
            _ => {
                let starts_version = |(at, _): &(usize, _)| {
                    stem[at + 1..]
                        .trim_start_matches('v')
                        .starts_with(|it: char| it.is_ascii_digit())
                };
                let at = stem
                    .match_indices(['-', '_', '.'])
                    .find(starts_version)
                    .map_or(stem.len(), |it| it.0);
                let version = stem[at..].trim_start_matches(['-', '_', '.', 'v']);
                (
                    stem[..at].to_owned(),
                    version,
                    version.replace(|it: char| !it.is_ascii_lowercase(), ""),
                )
            }
        };
        let family = |build: &str| ObjectKey::of(&format!("kin:{project}/{build}.{ending}"));
        let is_final = version.bytes().all(|byte| byte == b'.' || byte.is_ascii_digit());
        Some(Self {
            families: [family(&format!("={build}")), family("")],
            rank: rank(version),
            is_final,
        })
    }
}

/// The first four numbers of a version, up to any that has letters after it.
fn rank(version: &str) -> u64 {
    let numeric =
        version.split(|it: char| it != '.' && !it.is_ascii_digit()).next().unwrap_or_default();
    let mut numbers = numeric.split('.').map(|it| it.parse::<u64>().unwrap_or(0));
    // A date may stand first.
    [28, 12, 12, 12]
        .into_iter()
        .fold(0, |rank, bits| (rank << bits) | numbers.next().unwrap_or(0).min((1 << bits) - 1))
}
