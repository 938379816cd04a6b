//! Nodes on a field, which hear those in range and may walk between random waypoints.

use coopcache_proto::Position;

/// A point's coordinates are in metres.
type Point = [f64; 2];

#[derive(Clone, Copy)]
pub(crate) struct Walk {
    /// The mean speed, in metres a second. The speed of each leg differs from it by up to half.
    pub speed: f64,
    /// Seconds at each waypoint.
    pub pause: f64,
}

#[derive(Clone)]
struct Walker {
    at: Point,
    goal: Point,
    speed: f64,
    /// Seconds until it sets out.
    resting: f64,
}

#[derive(Clone)]
pub(crate) struct Field {
    sides: [f64; 2],
    walk: Option<Walk>,
    walkers: Vec<Walker>,
}

impl Field {
    /// The range of a radio, in metres.
    pub(crate) const RANGE: f64 = 250.0;

    pub(crate) fn new(nodes: usize, side: f64, walk: Option<Walk>, seed: u64) -> Self {
        Self::oblong(nodes, [side; 2], walk, seed)
    }

    pub(crate) fn oblong(nodes: usize, sides: [f64; 2], walk: Option<Walk>, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        let place = |_| {
            let at = sides.map(|side| random.f64() * side);
            let resting = walk.map_or(0.0, |walk| random.f64() * walk.pause);
            Walker { at, goal: at, speed: 0.0, resting }
        };
        Self { sides, walk, walkers: (0..nodes).map(place).collect() }
    }

    /// Has the first node stand at a point for good.
    pub(crate) fn with_first_at(mut self, at: Point) -> Self {
        self.walkers[0] = Walker { at, goal: at, speed: 0.0, resting: f64::INFINITY };
        self
    }

    /// Nodes at rest, spread so as to fill a square.
    pub(super) fn of_points(points: Vec<Point>) -> Self {
        let mut field = Self::new(points.len(), 1000.0, None, 0);
        for axis in 0..2 {
            let mut order = Vec::from_iter(0..points.len());
            order.sort_by(|&a, &b| points[a][axis].total_cmp(&points[b][axis]));
            for (rank, node) in order.into_iter().enumerate() {
                field.walkers[node].at[axis] =
                    field.sides[axis] * rank as f64 / points.len() as f64;
            }
        }
        field
    }

    /// The side at which a node far from the edges has so many neighbours.
    pub(crate) fn side_for(nodes: usize, neighbours: f64) -> f64 {
        Self::RANGE * (std::f64::consts::PI * nodes as f64 / neighbours).sqrt()
    }

    /// The field lies on the equator.
    pub(super) fn position(metres: Point) -> Position {
        let [north, east] = metres.map(|metres| (metres / 111_320.0).clamp(0.0, 90.0));
        Position::new(north, east).expect("both are within range")
    }

    pub(super) fn positions(&self) -> impl Iterator<Item = Position> {
        self.walkers.iter().map(|walker| Self::position(walker.at))
    }

    pub(super) fn side(&self) -> f64 {
        self.sides[0].max(self.sides[1])
    }

    pub(super) fn moves(&self) -> bool {
        self.walk.is_some()
    }

    pub(super) fn walk(&mut self, seconds: f64, random: &mut fastrand::Rng) {
        let Some(walk) = self.walk else { return };
        for walker in &mut self.walkers {
            let (left, stride) = (distance(walker.at, walker.goal), walker.speed * seconds);
            if left > stride {
                let towards = |axis: usize| (walker.goal[axis] - walker.at[axis]) * stride / left;
                walker.at = [0, 1].map(|axis| walker.at[axis] + towards(axis));
            } else if walker.resting > 0.0 {
                (walker.at, walker.resting) = (walker.goal, walker.resting - seconds);
            } else {
                walker.goal = self.sides.map(|side| random.f64() * side);
                (walker.speed, walker.resting) = (walk.speed * (0.5 + random.f64()), walk.pause);
            }
        }
    }

    /// All nodes, those nearest to this one first.
    pub(super) fn around(&self, node: usize) -> Vec<usize> {
        let gap = |other: &usize| distance(self.walkers[*other].at, self.walkers[node].at);
        let mut nodes = Vec::from_iter(0..self.walkers.len());
        nodes.sort_by(|a, b| gap(a).total_cmp(&gap(b)));
        nodes
    }

    pub(super) fn links(&self, loss: f64) -> Vec<Vec<(usize, f64)>> {
        let in_range = |(from, here): (usize, &Walker)| {
            let others = self.walkers.iter().enumerate().filter(|&(to, _)| to != from);
            let near = others.filter(|(_, there)| distance(here.at, there.at) <= Self::RANGE);
            near.map(|(to, _)| (to, loss)).collect()
        };
        self.walkers.iter().enumerate().map(in_range).collect()
    }
}

fn distance(a: Point, b: Point) -> f64 {
    ((a[0] - b[0]).powi(2) + (a[1] - b[1]).powi(2)).sqrt()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn walkers_keep_to_their_speed_and_the_field_and_change_their_links() {
        let mut field = Field::new(20, 800.0, Some(Walk { speed: 2.0, pause: 30.0 }), 1);
        let (before, mut random) = (field.links(0.0), fastrand::Rng::with_seed(1));
        for _ in 0..1000 {
            let from = field.walkers[0].at;
            field.walk(1.0, &mut random);
            let to = field.walkers[0].at;
            assert!(distance(from, to) <= 3.0 && to.iter().all(|at| (0.0..=800.0).contains(at)));
        }
        assert_ne!(field.links(0.0), before);
    }
}
