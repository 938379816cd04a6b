//! Places, and the signed table that divides them into regions.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use crate::security::Statement;
use crate::{Name, codec};

/// This many regions, with names this long, fit into one datagram.
const MAX_REGIONS: usize = 28;
const MAX_NAME: usize = 12;

/// A latitude and a longitude, in millionths of a degree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position {
    latitude: i32,
    longitude: i32,
}

#[derive(Debug, thiserror::Error)]
#[error("a position is a latitude and a longitude in degrees, such as 53.08,8.80")]
pub struct BadPosition;

impl Position {
    pub fn new(latitude: f64, longitude: f64) -> Option<Self> {
        let [north, east] = [latitude, longitude].map(|degrees| (degrees * 1e6).round() as i32);
        (latitude.abs() <= 90.0 && longitude.abs() <= 180.0)
            .then_some(Self { latitude: north, longitude: east })
    }

    pub fn degrees(self) -> [f64; 2] {
        [self.latitude, self.longitude].map(|millionths| f64::from(millionths) / 1e6)
    }

    /// The distance in degrees of latitude. A mesh is small enough to treat the earth as flat.
    pub(crate) fn distance_to(self, other: Self) -> f64 {
        let ([north, east], [other_north, other_east]) = (self.degrees(), other.degrees());
        (north - other_north).hypot((east - other_east) * other_north.to_radians().cos())
    }

    /// The point at these shares of each side of the box that has the two positions as corners.
    fn towards(self, other: Self, [north, east]: [f64; 2]) -> Self {
        let along = |from: i32, to: i32, share: f64| {
            (f64::from(from) + (f64::from(to) - f64::from(from)) * share) as i32
        };
        Self {
            latitude: along(self.latitude, other.latitude, north),
            longitude: along(self.longitude, other.longitude, east),
        }
    }
}

impl FromStr for Position {
    type Err = BadPosition;

    fn from_str(text: &str) -> Result<Self, BadPosition> {
        let (north, east) = text.split_once(',').ok_or(BadPosition)?;
        let [north, east] = [north, east].map(|degrees| degrees.trim().parse().ok());
        north.zip(east).and_then(|(north, east)| Self::new(north, east)).ok_or(BadPosition)
    }
}

impl fmt::Display for Position {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [north, east] = self.degrees();
        write!(f, "{north},{east}")
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Region {
    pub name: String,
    pub south_west: Position,
    pub north_east: Position,
}

impl Region {
    /// The least box that has all of `corners` in it.
    fn around(name: &str, corners: impl Iterator<Item = Position> + Clone) -> Option<Self> {
        let (north, east) = (corners.clone().map(|it| it.latitude), corners.map(|it| it.longitude));
        let south_west =
            Position { latitude: north.clone().min()?, longitude: east.clone().min()? };
        let north_east = Position { latitude: north.max()?, longitude: east.max()? };
        Some(Self { name: name.into(), south_west, north_east })
    }

    pub(crate) fn centre(&self) -> Position {
        self.south_west.towards(self.north_east, [0.5; 2])
    }

    fn corners(&self) -> [Position; 2] {
        [self.south_west, self.north_east]
    }

    fn contains(&self, Position { latitude, longitude }: Position) -> bool {
        (self.south_west.latitude..self.north_east.latitude).contains(&latitude)
            && (self.south_west.longitude..self.north_east.longitude).contains(&longitude)
    }

    fn overlaps(&self, other: &Self) -> bool {
        let begins_before_the_end = |a: &Self, b: &Self| {
            a.south_west.latitude < b.north_east.latitude
                && a.south_west.longitude < b.north_east.longitude
        };
        begins_before_the_end(self, other) && begins_before_the_end(other, self)
    }

    /// Cuts the region in two across its longer side.
    fn halves(&self, other_name: String) -> [Self; 2] {
        let [from, to] = self.corners();
        let is_tall = from.towards(to, [1.0, 0.0]).distance_to(from)
            >= from.towards(to, [0.0, 1.0]).distance_to(from);
        let shares = if is_tall { [[0.5, 1.0], [0.5, 0.0]] } else { [[1.0, 0.5], [0.0, 0.5]] };
        let [end, start] = shares.map(|share| from.towards(to, share));
        let other = Self { name: other_name, south_west: start, north_east: to };
        [Self { north_east: end, ..self.clone() }, other]
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum RegionEdit {
    /// Adds the region that has these opposite corners.
    Add { name: String, corners: [Position; 2] },
    /// Removes the region.
    Delete { name: String },
    /// The region `name` grows to take `other` in.
    Merge { name: String, other: String },
    /// The northern or eastern half of the region `name` becomes `other`.
    Split { name: String, other: String },
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum RegionError {
    #[error("there is no region {0:?}; `coopctl region` lists them")]
    Unknown(String),
    #[error("{0:?} is taken, or is not a name of 1 to {MAX_NAME} letters, digits and hyphens")]
    BadName(String),
    #[error("the region {0:?} would have no area; give two opposite corners")]
    Empty(String),
    #[error("the regions {0:?} and {1:?} would overlap; each is a box, and no place is in two")]
    Overlap(String, String),
    #[error("there can be {MAX_REGIONS} regions; merge two first")]
    TooMany,
    #[error(
        "only a node in mesh.admins, or with none there the one that made the key, may change the regions"
    )]
    NotAdmin,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct RegionTable {
    /// A table with a higher serial number replaces one with a lower.
    pub serial: u32,
    pub regions: Vec<Region>,
}

impl Statement for RegionTable {
    const DOMAIN: &'static str = "coopcache 1 regions";
}

impl RegionTable {
    /// Applies an edit. If that fails, the table is unchanged.
    pub(crate) fn edit(&mut self, edit: RegionEdit) -> Result<(), RegionError> {
        let mut next = Self { serial: self.serial.saturating_add(1), ..self.clone() };
        let mut take = |name: String| {
            let position = next.regions.iter().position(|region| region.name == name);
            Ok(next.regions.remove(position.ok_or(RegionError::Unknown(name))?))
        };
        let added = match edit {
            RegionEdit::Add { name, corners } => {
                Vec::from_iter(Region::around(&name, corners.into_iter()))
            }
            RegionEdit::Delete { name } => take(name).map(|_| Vec::new())?,
            RegionEdit::Merge { name, other } => {
                let both = [take(name)?, take(other)?];
                Vec::from_iter(Region::around(&both[0].name, both.iter().flat_map(Region::corners)))
            }
            RegionEdit::Split { name, other } => take(name)?.halves(other).into(),
        };
        next.regions.extend(added);
        next.check().map(|()| *self = next)
    }

    pub(crate) fn check(&self) -> Result<(), RegionError> {
        if self.regions.len() > MAX_REGIONS {
            return Err(RegionError::TooMany);
        }
        for (position, region @ Region { name, .. }) in self.regions.iter().enumerate() {
            let is_word = (1..=MAX_NAME).contains(&name.len())
                && name.bytes().all(|it| it.is_ascii_alphanumeric() || it == b'-');
            let earlier = &self.regions[..position];
            if !is_word || earlier.iter().any(|other| other.name == *name) {
                return Err(RegionError::BadName(name.clone()));
            } else if !region.contains(region.south_west) {
                return Err(RegionError::Empty(name.clone()));
            } else if let Some(other) = earlier.iter().find(|other| other.overlaps(region)) {
                return Err(RegionError::Overlap(other.name.clone(), name.clone()));
            }
        }
        Ok(())
    }

    /// A place outside all regions belongs to the nearest.
    pub fn region_at(&self, position: Position) -> Option<&Region> {
        let containing = self.regions.iter().find(|region| region.contains(position));
        containing.or_else(|| self.nearest(position).into_iter().next())
    }

    fn nearest(&self, position: Position) -> Vec<&Region> {
        let mut regions = Vec::from_iter(&self.regions);
        let distance = |region: &Region| region.centre().distance_to(position);
        regions.sort_by(|a, b| distance(a).total_cmp(&distance(b)));
        regions
    }

    /// The centres of an object's home and replica region: the nearest to the place that it hashes to.
    pub(crate) fn homes_of(&self, name: &Name) -> Vec<Position> {
        let Some(all) = Region::around("", self.regions.iter().flat_map(Region::corners)) else {
            return Vec::new();
        };
        let shares =
            [0, 2].map(|at| f64::from(u16::from_be_bytes([name.0[at], name.0[at + 1]])) / 65_536.0);
        let nearest = self.nearest(all.south_west.towards(all.north_east, shares));
        nearest.into_iter().take(2).map(Region::centre).collect()
    }

    pub(crate) fn edition(&self) -> (u32, [u8; 4]) {
        (self.serial, codec::prefix(blake3::hash(&codec::encode(self)).as_bytes()))
    }
}
