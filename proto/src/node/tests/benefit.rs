//! Distributed Benefit: recency, the passing of the primary role, and moves of last copies.

use std::time::Duration;

use super::rig::*;
use crate::*;

/// The smallest cache, in objects, that has room for one that waits to be moved.
const MOVER: u64 = 25;

fn config(objects: u64, beta: f64) -> Config {
    Config { capacity: objects * SIZE, policy: PolicyName::Benefit, beta, ..Config::default() }
}

impl Rig {
    /// Makes the moves that have been asked for, and returns their number.
    fn make_moves(&mut self) -> usize {
        self.run_for(Duration::from_millis(20));
        let takes = std::mem::take(&mut self.takes);
        for (node, take) in &takes {
            let giver = (0..self.nodes.len()).find(|&it| identity(it).id() == take.giver).unwrap();
            assert!(self.nodes[giver].view().is_given_to(&take.name, &identity(*node).id()));
            self.store(*node, self.nodes[giver].view().key_of(&take.name).unwrap(), Role::Primary);
            self.nodes[*node].handle(self.now, Event::TakeEnded(take.clone()));
        }
        self.run_for(Duration::from_millis(20));
        takes.len()
    }

    /// Node 0 goes round and round `objects`. Returns the last round's downloads, and all moves.
    fn cycle(&mut self, objects: usize, rounds: usize) -> (usize, usize) {
        let (mut downloads, mut moves) = (0, 0);
        for number in 0..objects * rounds {
            let served = self.request(0, object(number % objects));
            downloads += usize::from(served == Served::ByOrigin && number / objects + 1 == rounds);
            moves += self.make_moves();
        }
        (downloads, moves)
    }

    fn primaries(&self, key: ObjectKey) -> Vec<usize> {
        let keeps = |&node: &usize| self.nodes[node].view().segment(&key) == Some(Segment::Unique);
        (0..self.nodes.len()).filter(keeps).collect()
    }

    /// Node 0 evicts one last copy that is worth moving.
    fn overflow(&mut self) {
        for number in 0..=MOVER as usize {
            self.nodes[0]
                .handle(self.now, Event::Popularity(object(number), 0.01 + number as f32 / 1000.0));
            self.request(0, object(number));
        }
        self.run_for(Duration::from_millis(20));
    }
}

#[test]
fn what_was_popular_long_ago_makes_way_for_what_is_used_now() {
    let mut rig = Rig::new(1, config(10, 0.1));
    let mut random = fastrand::Rng::with_seed(1);
    for visit in 0..40 {
        let mut ask = || rig.request(0, object(visit * 8 + random.usize(..8)));
        let misses = (0..200 / (1 + visit / 4)).filter(|_| ask() != Served::Locally).count();
        assert!(misses <= 12, "{misses} misses in visit {visit}");
    }
}

#[test]
fn a_busy_node_uses_the_room_of_idle_ones_unless_it_has_no_budget() {
    let (downloads, moves) = Rig::full(4, config(MOVER, 0.1)).settled().cycle(60, 12);
    assert!(downloads == 0 && moves > 0, "{downloads} downloads, {moves} moves");
    let fixed = Config { move_budget: MoveBudget::Fixed(0), ..config(MOVER, 0.1) };
    let (downloads, moves) = Rig::full(4, fixed).settled().cycle(60, 12);
    assert!(downloads >= 35 && moves == 0, "{downloads} downloads, {moves} moves");
}

#[test]
fn nothing_is_moved_where_a_move_cannot_pay() {
    assert_eq!(Rig::full(4, config(MOVER, 1.0)).settled().cycle(60, 12).1, 0);
    let mut rig = Rig::full(4, config(MOVER, 0.5)).settled();
    assert_eq!(rig.cycle(600, 1).1, 0, "no object is asked for twice");
}

#[test]
fn the_giver_keeps_its_copy_until_the_taker_has_one() {
    let mut rig = Rig::full(2, config(MOVER, 0.1)).settled();
    rig.overflow();
    assert_eq!((rig.takes.len(), rig.primaries(object(0))), (1, vec![0]));
    rig.make_moves();
    assert_eq!(rig.evicted, [(0, object(0))]);
    assert_eq!(rig.primaries(object(0)), [1]);
}

#[test]
fn a_copy_goes_to_the_next_neighbour_if_one_fails_and_is_deleted_if_all_do() {
    let mut rig = Rig::full(3, config(MOVER, 0.1)).settled();
    rig.overflow();
    let (first, take) = rig.takes.remove(0);
    rig.nodes[first].handle(rig.now, Event::TakeEnded(take.clone()));
    rig.run_for(seconds(1));
    assert_eq!(rig.takes[0].0, 3 - first);
    assert!(!rig.nodes[0].view().is_given_to(&take.name, &identity(first).id()));
    rig.run_for(seconds(15));
    assert_eq!(rig.evicted, [(0, object(0))]);
    assert_eq!(rig.nodes[0].view().used_bytes(), MOVER * SIZE);
}

#[test]
fn an_evicted_primary_passes_its_role_to_a_reader_without_a_move() {
    let mut rig = Rig::full(2, config(2, 0.1)).settled();
    rig.request(0, object(0));
    assert_eq!(rig.request(1, object(0)), Served::ByPeer);
    rig.run_for(seconds(1));
    assert_eq!(rig.primaries(object(0)).len(), 1);
    for number in [1, 2].repeat(20) {
        rig.request(0, object(number));
    }
    assert_eq!(rig.make_moves(), 0);
    assert_eq!((rig.holds(0, object(0)), rig.primaries(object(0))), (false, vec![1]));
}

#[test]
fn after_a_merge_each_object_has_one_primary_again() {
    let mut rig = Rig::new(2, config(5, 0.1)).settled();
    for (node, number) in (0..2).flat_map(|node| (0..6).map(move |number| (node, number))) {
        rig.request(node, object(number));
    }
    let twice = Vec::from_iter((0..6).map(object).filter(|&key| rig.primaries(key).len() == 2));
    rig.link(0, 1, 0.0);
    let rig = rig.settled();
    assert!(twice.len() >= 4 && twice.iter().all(|&key| rig.primaries(key).len() == 1));
}

#[test]
fn moves_die_down_when_the_requests_stop() {
    let mut rig = Rig::full(6, config(MOVER, 0.1)).settled();
    let zipf = Zipf::new(300);
    for _ in 0..3000 {
        let (rank, node) = (zipf.draw(&mut rig.random), rig.random.usize(..6).pow(2) / 5);
        rig.nodes[node].handle(
            rig.now,
            Event::Popularity(object(rank), 0.08 * (rank as f32 + 1.0).powf(-0.8)),
        );
        rig.request(node, object(rank));
        assert!((0..20).any(|_| rig.make_moves() == 0), "moves go round in a circle");
        assert!(rig.nodes.iter().all(|node| node.view().used_bytes() <= MOVER * SIZE));
    }
}
