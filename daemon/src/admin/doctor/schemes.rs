//! Whether the schemes that need all members' help are getting it.

use coopcache_control::messages::{Check, Level};
use coopcache_control::text::word;
use coopcache_proto::{NeighbourInfo, ReplicationScheme, SearchScheme};

use super::Doctor;
use crate::mesh::Snapshot;

const BY_RING: &str = "so objects are found by ring search, which takes more of the air";

pub(super) fn examine(doctor: &Doctor) -> Vec<Check> {
    if doctor.mesh.mesh_key().is_none() {
        return Vec::new();
    }
    let neighbours = doctor.mesh.neighbours();
    [search(doctor, &neighbours)].into_iter().chain(replication(doctor, &neighbours)).collect()
}

fn names(neighbours: &[NeighbourInfo], differs: impl Fn(&NeighbourInfo) -> bool) -> Option<String> {
    let names = Vec::from_iter(neighbours.iter().filter(|it| differs(it)).map(|it| &*it.name));
    (!names.is_empty()).then(|| names.join(", "))
}

fn search(doctor: &Doctor, neighbours: &[NeighbourInfo]) -> Check {
    let scheme = doctor.config.get().search.scheme;
    let Snapshot { position, regions, trusts_its_directory: is_complete, .. } =
        doctor.mesh.snapshot();
    let (is_placed, has_regions) = (position.is_some(), !regions.regions.is_empty());
    let warn = |finding: String, advice| {
        Check::new("search", Level::Warning, format!("{finding}, {BY_RING}"), advice)
    };
    let by_region = scheme == SearchScheme::Region;
    if let Some(others) = names(neighbours, |it| it.search != scheme as u8) {
        let finding = format!("search.scheme is {} here and another on {others}", word(scheme));
        warn(finding, "Give all members the same search.scheme.")
    } else if by_region && !is_placed {
        let advice = "Set region.position, or region.gpsd and see that its receiver has a fix.";
        warn("this node has no position".into(), advice)
    } else if by_region && !has_regions {
        warn("there are no regions".into(), "Run `coopctl region add` on an admin's node.")
    } else if let Some(others) = names(neighbours, |it| by_region && it.position.is_none()) {
        let finding = format!("no position is known of {others}");
        warn(finding, "Set region.position or region.gpsd there.")
    } else if scheme != SearchScheme::Ring && !is_complete && !neighbours.is_empty() {
        warn(
            format!("not all members within reach take part in {}", word(scheme)),
            "This passes soon after a start. If not, one has another scheme, no position or an older version, or the mesh has over two million objects.",
        )
    } else {
        Check::ok("search", format!("objects are found by {}", word(scheme)))
    }
}

fn replication(doctor: &Doctor, neighbours: &[NeighbourInfo]) -> Option<Check> {
    let scheme = doctor.config.get().replication.scheme;
    match names(neighbours, |it| it.replication != scheme as u8) {
        Some(others) => Some(Check::new(
            "replication",
            Level::Warning,
            format!(
                "replication.scheme is {} here and another on {others}, so no replicas are placed between them",
                word(scheme)
            ),
            "Give all members the same replication.scheme.",
        )),
        None => (scheme != ReplicationScheme::Off)
            .then(|| Check::ok("replication", format!("replicas are placed by {}", word(scheme)))),
    }
}
