//! `coopctl region`.

use coopcache_control::messages::RegionStatus;
use coopcache_proto::{Position, RegionEdit};

use crate::show::headed_table;

#[derive(clap::Subcommand)]
pub(crate) enum Edit {
    /// Add a box between two opposite corners, each as LATITUDE,LONGITUDE
    Add {
        name: String,
        #[arg(allow_hyphen_values = true)]
        corner: Position,
        #[arg(allow_hyphen_values = true)]
        opposite: Position,
    },
    /// Remove a region. Its nodes then belong to the nearest one
    Delete { name: String },
    /// Grow a region to the box around it and another
    Merge { name: String, other: String },
    /// Cut a region across its longer side, and name the northern or eastern half
    Split { name: String, other: String },
}

impl From<Edit> for RegionEdit {
    fn from(edit: Edit) -> Self {
        match edit {
            Edit::Add { name, corner, opposite } => Self::Add { name, corners: [corner, opposite] },
            Edit::Delete { name } => Self::Delete { name },
            Edit::Merge { name, other } => Self::Merge { name, other },
            Edit::Split { name, other } => Self::Split { name, other },
        }
    }
}

pub(crate) fn show(regions: &[RegionStatus]) -> String {
    if regions.is_empty() {
        return "There are no regions. `coopctl region add` makes one.".into();
    }
    let row = |it: &RegionStatus| {
        let [from, to] =
            [it.south_west, it.north_east].map(|[north, east]| format!("{north},{east}"));
        [it.name.clone(), from, to, if it.here { "this node is here" } else { "" }.into()]
    };
    headed_table(["NAME", "SOUTH-WEST", "NORTH-EAST", ""], regions.iter().map(row))
}
