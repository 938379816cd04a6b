//! Handing downloads on, and keeping the bases of upgrades.

use std::time::Duration;

use super::rig::*;
use crate::delta::Kin;
use crate::object::CHUNK_SIZE;
use crate::*;

const CACHE: u64 = 16 * CHUNK_SIZE;

fn mesh(nodes: usize, move_budget: MoveBudget) -> Rig {
    Rig::full(nodes, Config { capacity: CACHE, move_budget, ..Config::default() }).settled()
}

impl Rig {
    /// Node 0 downloads an object of so many chunks, and hands on what it does not keep. Returns
    /// the chunks that it keeps.
    fn download(&mut self, number: usize, chunks: u32) -> u32 {
        let (key, size) = (object(number), u64::from(chunks) * CHUNK_SIZE);
        self.find(0, want(key));
        let intake = Intake { key, role: Role::Primary, size, may_hand_on: true };
        let kept = (self.nodes[0].share_to_keep(self.now, intake) / CHUNK_SIZE) as u32;
        let passing =
            Passing { key, version: holding(key).version, length: size, chunks: kept..chunks };
        self.nodes[0].hand_on(self.now, passing);
        self.run_for(Duration::from_millis(20));
        kept
    }

    /// The next taker comes for its part, and keeps it or not. Returns the taker and the part.
    fn take_part(&mut self, keeps: bool) -> Option<(usize, std::ops::Range<u32>)> {
        let (node, take) = self.takes.pop()?;
        let taker = identity(node).id();
        let (key, chunks) = self.nodes[0].begin_part(&take.name, &taker)?;
        if keeps {
            self.nodes[0].handle(self.now, Event::Giving(key, taker, Giving::Sent(chunks.end)));
            let (mut part, size) = (ChunkSet::default(), take.size);
            chunks.clone().for_each(|chunk| part.insert(chunk));
            self.nodes[node]
                .place(self.now, Placement { key, role: Role::Primary, size, final_size: size });
            self.nodes[node].handle(
                self.now,
                Event::Holding(key, Some(Holding { part: Some(part.into()), ..holding(key) })),
            );
        }
        self.nodes[0].handle(self.now, Event::Giving(key, taker, Giving::Over));
        self.nodes[node].handle(self.now, Event::TakeEnded(take));
        self.run_for(Duration::from_millis(20));
        Some((node, chunks))
    }
}

#[test]
fn an_object_larger_than_any_cache_is_divided_and_its_later_parts_are_found() {
    let mut rig = mesh(4, MoveBudget::Auto);
    assert_eq!(rig.download(0, 40), 16);
    let parts = Vec::from_iter(std::iter::from_fn(|| rig.take_part(true)));
    assert_eq!(Vec::from_iter(parts.iter().map(|(_, chunks)| chunks.clone())), [16..32, 32..40]);
    rig.run_for(seconds(30));
    let reader = (1..4).find(|node| parts.iter().all(|(taker, _)| taker != node)).unwrap();
    let search = rig.nodes[reader].search(rig.now, want(object(0)));
    assert!(matches!(
        rig.outcome(search),
        Finding::Nobody { later: Some(HeldLater { chunk: 16, .. }), .. }
    ));
}

#[test]
fn a_neighbour_that_fails_or_never_comes_is_not_relied_on_for_a_while() {
    for comes in [true, false] {
        let mut rig = mesh(2, MoveBudget::Auto);
        rig.download(0, 24);
        assert_eq!(rig.takes.len(), 1);
        if comes {
            rig.take_part(false);
        }
        rig.takes.clear();
        rig.run_for(seconds(60));
        rig.download(1, 24);
        assert!(rig.takes.is_empty());
        rig.run_for(seconds(660));
        rig.download(2, 24);
        assert_eq!(rig.takes.len(), 1);
    }
}

#[test]
fn a_fixed_budget_bounds_parts_too() {
    let mut rig = mesh(4, MoveBudget::Fixed(CHUNK_SIZE / 10));
    rig.download(0, 60);
    assert_eq!(std::iter::from_fn(|| rig.take_part(true)).count(), 1);
    let mut rig = mesh(4, MoveBudget::Fixed(0));
    assert!(rig.download(0, 60) == 0 && rig.takes.is_empty());
}

#[test]
fn the_newest_version_of_a_wheel_is_found_by_its_family_and_outlasts_others_until_it_has_served() {
    let kin = |version| Kin::of(&format!("http://h/a-{version}-py3-none-any.whl")).unwrap();
    let mut rig = Rig::full(
        2,
        Config { capacity: 20 * SIZE, move_budget: MoveBudget::Fixed(0), ..Config::default() },
    )
    .settled();
    // The nodes learn that nothing is asked for twice.
    (1000..4000).for_each(|number| _ = rig.request(number % 2, object(number)));
    for (number, version) in [(0, "1.10"), (1, "1.9")] {
        rig.request(0, object(number));
        rig.nodes[0].handle(rig.now, Event::Kin(object(number), kin(version)));
    }
    (2..200).for_each(|number| _ = rig.request(0, object(number)));
    assert_eq!([0, 1].map(|number| rig.holds(0, object(number))), [true, false]);

    let family = rig.nodes[1].view().name_of(&kin("2.0").families[0]);
    let search = rig.nodes[1].search_for_name(rig.now, family, Vec::new());
    assert!(matches!(rig.outcome(search), Finding::Sources(_)));
    assert_eq!(rig.nodes[0].view().key_of(&family), Some(object(0)));
    (200..240).for_each(|number| _ = rig.request(0, object(number)));
    assert!(!rig.holds(0, object(0)));
}

#[test]
fn a_holder_that_misses_a_query_is_found_though_a_fellow_reader_answers_first() {
    let mut rig = Rig::full(3, by_ring());
    rig.multicast_loss = 0.3;
    let mut rig = rig.settled();
    let mut found = 0;
    for key in (0..100).map(object) {
        rig.store(0, key, Role::Primary);
        rig.store(1, key, Role::Secondary);
        let start = Holding { part: Some(ChunkSet::up_to(1).into()), ..holding(key) };
        rig.nodes[1].handle(rig.now, Event::Holding(key, Some(start)));
        let search = rig.nodes[2].search(rig.now, want(key));
        rig.run_for(seconds(1));
        found += usize::from(rig.findings[&search].iter().any(|finding| match finding {
            Finding::Sources(sources) => sources.iter().any(|source| !source.partial),
            other => matches!(other, Finding::Late(source) if !source.partial),
        }));
    }
    assert!(found >= 98, "{found}");
}
