//! The manager's partitions of the mesh, by METIS.

use crate::ReplicationScheme;
use crate::wire::Part;

type Edge = (u8, u8, u8);

/// `count` parts of about equal size, with few and poor links between them. None is empty.
fn cut(members: &[u8], links: &[Edge], count: usize) -> Vec<Vec<u8>> {
    let groups =
        (count > 1 && count < members.len()).then(|| by_metis(members, links, count)).flatten();
    let mut parts = vec![Vec::new(); count];
    for (position, &member) in members.iter().enumerate() {
        let group = groups.as_ref().map_or(position, |groups| groups[position] as usize);
        parts[group % count].push(member);
    }
    // METIS may leave a part of a small graph empty.
    while let Some(empty) = parts.iter().position(Vec::is_empty)
        && let Some(largest) = parts.iter_mut().max_by_key(|part| part.len())
        && largest.len() > 1
        && let Some(member) = largest.pop()
    {
        parts[empty].push(member);
    }
    parts
}

#[cfg(not(feature = "metis"))]
fn by_metis(_: &[u8], _: &[Edge], _: usize) -> Option<Vec<i32>> {
    None
}

#[cfg(feature = "metis")]
fn by_metis(members: &[u8], links: &[Edge], count: usize) -> Option<Vec<metis::Idx>> {
    /// The library keeps its random numbers in a global.
    static METIS: std::sync::Mutex<()> = std::sync::Mutex::new(());

    let (mut starts, mut ends, mut weights) = (vec![0], Vec::new(), Vec::new());
    for &member in members {
        let directed = links.iter().flat_map(|&(a, b, cost)| [(a, b, cost), (b, a, cost)]);
        for (_, to, cost) in directed.filter(|link| link.0 == member) {
            let Some(end) = members.iter().position(|&it| it == to) else { continue };
            ends.push(end as metis::Idx);
            weights.push(256 / metis::Idx::from(cost.max(1)));
        }
        starts.push(ends.len() as metis::Idx);
    }
    if ends.is_empty() {
        return None;
    }
    let (mut groups, _guard) = (vec![0; members.len()], METIS.lock().ok()?);
    let graph = metis::Graph::new(1, count as metis::Idx, &starts, &ends).ok()?;
    let graph = graph.set_adjwgt(&weights).set_option(metis::option::Seed(1));
    graph.part_recursive(&mut groups).ok()?;
    Some(groups)
}

/// The flat scheme cuts for these numbers of replicas, since all from 1 up would not fit a map.
fn levels(members: usize) -> impl Iterator<Item = usize> {
    let next =
        move |&count: &usize| (count < members).then(|| (count + count.div_ceil(3)).min(members));
    std::iter::successors(Some(2), next).filter(move |&count| count <= members)
}

/// Member 0 is the manager, and the delegate of the whole. Each link is listed once.
pub(super) fn partition(scheme: ReplicationScheme, members: usize, links: &[Edge]) -> Vec<Part> {
    let all = Vec::from_iter((0..members).map(|member| member as u8));
    let mut parts = vec![Part { members: all.clone(), parent: 0, level: 1 }];
    if scheme == ReplicationScheme::Flat {
        for count in levels(members) {
            for members in cut(&all, links, count) {
                let has_all = |part: &Part| {
                    usize::from(part.level) < count
                        && members.iter().all(|it| part.members.contains(it))
                };
                let parent = parts
                    .iter()
                    .rposition(|part| has_all(part) && part.members.len() > members.len())
                    .unwrap_or(0);
                parts.push(Part { members, parent: parent as u16, level: count as u8 });
            }
        }
    } else {
        let mut next = 0;
        while let Some(part) = parts.get(next) {
            let halves =
                if part.members.len() > 1 { cut(&part.members, links, 2) } else { Vec::new() };
            let parent = next as u16;
            parts.extend(halves.into_iter().map(|members| Part { members, parent, level: 0 }));
            next += 1;
        }
    }
    // Each partition gets the member that has the fewest so far.
    let mut duties = vec![0; members];
    for part in parts.iter_mut().filter(|part| part.members.len() > 1) {
        part.members.sort_by_key(|&member| duties[usize::from(member)]);
        duties[usize::from(part.members[0])] += 1;
    }
    parts
}
