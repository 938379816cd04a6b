use super::*;
use crate::object::{CHUNK_SIZE, Head, Version};
use crate::{Identity, MAX_DATAGRAM, MeshKey, Name, ObjectKey, Seal};

fn sample(length: usize) -> (ChunkId, Block) {
    let (identity, key) = (Identity::from_secret(&[1; 32]), ObjectKey::of("u"));
    let head = Head {
        key,
        url: "u".into(),
        version: Version([0; 16]),
        length: Some(length as u64),
        status: 200,
        headers: Default::default(),
        age: 0,
        vary_marker: false,
    };
    let mut data = vec![0; length];
    fastrand::Rng::with_seed(1).fill(&mut data);
    let subject = ChunkId {
        sender: identity.id().tag(),
        name: Name([1; 16]),
        size: u64::MAX,
        chunk: u32::MAX,
    };
    (
        subject,
        Block {
            head: identity.sign(&head),
            age_millis: 0,
            seal: Seal::new(&identity, &head, 0, &data),
            data,
        },
    )
}

#[test]
fn a_chunk_survives_the_loss_that_was_provided_for_and_comes_out_once() {
    let (cipher, mut random) =
        (Cipher::new(&MeshKey::new([2; 32], None)), fastrand::Rng::with_seed(2));
    for (length, loss) in
        [(1, 0.0), (5000, 0.3), (CHUNK_SIZE as usize, 0.1), (CHUNK_SIZE as usize, 0.5)]
    {
        let (subject, block) = sample(length);
        let datagrams = cipher.encode(subject, &block, loss, &[3; 32]);
        assert!(datagrams.iter().all(|datagram| datagram.len() <= MAX_DATAGRAM));
        let mut gathering = Gathering::default();
        let heard = datagrams.iter().filter(|_| random.f64() >= loss).flat_map(|it| [it, it]);
        let blocks = heard.filter_map(|it| gathering.add(cipher.open(it).unwrap(), |_| true));
        assert!(
            Vec::from_iter(blocks.map(|it| (it.subject, it.block))) == [(subject, block)],
            "{length} bytes at {loss}"
        );
    }
}

#[test]
fn the_meter_tells_a_blocks_loss_once_and_without_decoding_it() {
    let (cipher, mut meter) = (Cipher::new(&MeshKey::new([2; 32], None)), LossMeter::default());
    let (subject, block) = sample(CHUNK_SIZE as usize);
    for (seed, one_in) in [(3, 10), (4, 2), (5, 1000)] {
        let datagrams = cipher.encode(subject, &block, 0.1, &[seed; 32]);
        let heard = (1..).zip(&datagrams).filter(|(at, _)| at % one_in != 0);
        let twice = heard.flat_map(|(_, datagram)| [datagram, datagram]);
        let told = Vec::from_iter(twice.filter_map(|it| meter.add(&cipher.open(it).unwrap())));
        let [(about, loss)] = told[..] else { panic!("{told:?}") };
        assert!(about == subject && (loss - 1.0 / f64::from(one_in)).abs() < 0.01, "{loss}");
    }
}

#[test]
fn what_was_sent_before_a_listener_began_to_hear_is_no_loss() {
    let (cipher, mut meter) = (Cipher::new(&MeshKey::new([2; 32], None)), LossMeter::default());
    let (subject, block) = sample(CHUNK_SIZE as usize);
    for (seed, unheard, is_told) in [(3, 30, true), (4, 110, true), (5, 200, false)] {
        let datagrams = cipher.encode(subject, &block, 0.1, &[seed; 32]);
        let heard = (1..).zip(&datagrams).skip(unheard).filter(|(at, _)| at % 10 != 0);
        let told = Vec::from_iter(heard.filter_map(|(_, it)| meter.add(&cipher.open(it).unwrap())));
        assert_eq!(told.len(), usize::from(is_told), "{unheard} unheard");
        assert!(told.iter().all(|(_, loss)| (loss - 0.1).abs() < 0.01), "{told:?}");
    }
}

#[test]
fn an_altered_symbol_or_another_key_opens_nothing() {
    let [ours, theirs] = [2, 3].map(|secret| Cipher::new(&MeshKey::new([secret; 32], None)));
    let (subject, block) = sample(10);
    let mut datagram = ours.encode(subject, &block, 0.0, &[3; 32]).remove(0);
    assert!(theirs.open(&datagram).is_none());
    datagram[100] ^= 1;
    assert!(ours.open(&datagram).is_none());
}

#[test]
fn it_pays_only_for_an_audience_and_leaves_the_deaf_to_unicast() {
    let audience = |count, loss| vec![Listener { rate: 3e6, loss }; count];
    assert_eq!(plan(&audience(5, 0.1), 750e3), None);
    assert_eq!(plan(&audience(6, 0.1), 750e3), Some(0.1));
    assert_eq!(plan(&audience(1, 0.0), 1e9), None);
    assert_eq!(plan(&[audience(12, 0.1), audience(1, 0.45)].concat(), 750e3), Some(0.1));
    assert_eq!(plan(&audience(50, 1.0), 750e3), None);
}

#[test]
fn missed_chunks_count_against_a_listener_only_until_it_hears_one() {
    for link in [0.1, 0.4] {
        let mut loss = Loss::guessed(0.12);
        (0..5).for_each(|_| loss.suspect(0.1));
        assert!(loss.share() > MOST_LOSS);
        loss.report(link);
        assert!((loss.share() - link).abs() < 1e-9, "{loss:?}");
    }
}
