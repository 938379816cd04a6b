//! A round's map, with the cheapest ways across it.

use crate::wire::{Map, Part};
use crate::{MAX_HOPS, Tag};

pub(super) const MAX_MEMBERS: usize = 255;
const FAR: u16 = u16::MAX / 2;

pub(super) struct Topology {
    map: Map,
    /// From each member to each: the cost, and the first hop.
    ways: Vec<Vec<(u16, u8)>>,
}

impl Topology {
    /// `None` unless every number in the map names something.
    pub(super) fn new(map: Map) -> Option<Self> {
        let count = map.members.len();
        let exists = |member: &u8| usize::from(*member) < count;
        let is_sound = |(at, part): (usize, &Part)| {
            usize::from(part.parent) < at.max(1)
                && !part.members.is_empty()
                && part.members.iter().all(exists)
        };
        let has_sound_links = map.links.iter().all(|(a, b, _)| exists(a) && exists(b));
        if count > MAX_MEMBERS
            || map.parts.is_empty()
            || !has_sound_links
            || !map.parts.iter().enumerate().all(is_sound)
        {
            return None;
        }
        let mut ways = vec![vec![(FAR, 0); count]; count];
        for &(a, b, cost) in &map.links {
            ways[usize::from(a)][usize::from(b)] = (cost.max(1).into(), b);
            ways[usize::from(b)][usize::from(a)] = (cost.max(1).into(), a);
        }
        (0..count).for_each(|member| ways[member][member] = (0, member as u8));
        // The Floyd-Warshall algorithm finds the cheapest ways.
        for via in 0..count {
            let onward = ways[via].clone();
            for row in &mut ways {
                let (so_far, first) = row[via];
                for (way, rest) in
                    row.iter_mut().zip(&onward).filter(|(way, rest)| so_far + rest.0 < way.0)
                {
                    *way = (so_far + rest.0, first);
                }
            }
        }
        Some(Self { map, ways })
    }

    pub(super) fn len(&self) -> usize {
        self.map.members.len()
    }

    pub(super) fn number_of(&self, tag: Tag) -> Option<u8> {
        self.map.members.iter().position(|member| member.0 == tag).map(|number| number as u8)
    }

    pub(super) fn room(&self, member: u8) -> u64 {
        self.map.members[usize::from(member)].1
    }

    pub(super) fn total_room(&self) -> f64 {
        self.map.members.iter().map(|member| member.1 as f64).sum()
    }

    pub(super) fn cost(&self, from: u8, to: u8) -> u16 {
        self.ways[usize::from(from)][usize::from(to)].0
    }

    pub(super) fn route(&self, from: u8, to: u8) -> Option<Vec<Tag>> {
        let hops = std::iter::successors(Some(from), |&at| {
            (at != to).then(|| self.ways[usize::from(at)][usize::from(to)].1)
        });
        let tag_of = |at: u8| self.map.members[usize::from(at)].0;
        let route = Vec::from_iter(hops.skip(1).take(MAX_HOPS.into()).map(tag_of));
        (self.cost(from, to) < FAR && route.len() < usize::from(MAX_HOPS)).then_some(route)
    }

    pub(super) fn part(&self, part: u16) -> Option<&Part> {
        self.map.parts.get(usize::from(part))
    }

    pub(super) fn parts(&self) -> impl Iterator<Item = (u16, &Part)> {
        (0..=u16::MAX).zip(&self.map.parts)
    }

    /// The smallest partition that a member shares with others.
    pub(super) fn home_of(&self, member: u8) -> u16 {
        let is_shared = |part: &Part| part.members.len() > 1 && part.members.contains(&member);
        let shared = self.parts().filter(|(_, part)| is_shared(part));
        shared.min_by_key(|(_, part)| part.members.len()).map_or(0, |(number, _)| number)
    }

    /// The partitions that get one each of so many replicas, or of the next fewer that there is a cut for.
    pub(super) fn parts_for(&self, replicas: u8) -> Vec<u16> {
        if self.map.parts.last().is_some_and(|part| part.level == 0) {
            let mut parts = Vec::new();
            self.descend(0, replicas.into(), &mut parts);
            return parts;
        }
        let level =
            self.parts().map(|(_, part)| part.level).filter(|&level| level <= replicas).max();
        let at_level = self.parts().filter(|(_, part)| Some(part.level) == level);
        at_level.map(|(number, _)| number).collect()
    }

    /// Algorithm 2, but no half gets more replicas than it has members.
    fn descend(&self, from: u16, replicas: usize, found: &mut Vec<u16>) {
        let mut halves =
            self.parts().skip(usize::from(from) + 1).filter(|(_, part)| part.parent == from);
        match (replicas, halves.next().zip(halves.next())) {
            (0, _) => {}
            (1, _) | (_, None) => found.push(from),
            (_, Some(((left, first), (right, second)))) => {
                let least = replicas.saturating_sub(second.members.len());
                let to_left = (replicas / 2).max(least).min(first.members.len());
                self.descend(left, to_left, found);
                self.descend(right, replicas - to_left, found);
            }
        }
    }
}
