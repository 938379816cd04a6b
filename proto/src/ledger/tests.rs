use std::collections::BTreeMap;

use proptest::prelude::*;

use super::*;
use crate::{Identity, NodeId};

const MIB: u64 = 1 << 20;

fn member(number: u8) -> Identity {
    Identity::from_secret(&[number; 32])
}

fn terms(sponsor: bool) -> Terms {
    Terms::new(1_000_000, 0.1, 0.2, sponsor.then(|| "town".into()))
}

/// `path` starts at the reader and ends at the provider.
fn read(book: &mut Book, path: &[u8], terms: Terms, bytes: u64) -> CheckedReceipt {
    let mut relays: Vec<_> = path[1..].iter().map(|&number| member(number).id()).collect();
    let (reader, provider) = (member(path[0]), relays.pop().unwrap());
    let account = Account {
        reader: reader.id(),
        ledger: [0; 8],
        period: "2026-12".into(),
        provider,
        relays,
        terms,
    };
    let entry = book.next(&reader, account, bytes).unwrap();
    book.take(entry.clone());
    entry
}

#[test]
fn a_rebate_is_split_and_no_unit_is_lost_to_small_transfers() {
    let mut book = Book::default();
    for _ in 0..1000 {
        read(&mut book, &[1, 2, 3, 4], terms(false), 1070);
    }
    let [reader, relay, _, provider] = [1, 2, 3, 4].map(|number| book.totals(member(number).id()));
    assert_eq!(book.len(), 1);
    assert_eq!((reader.owed, reader.saved, relay.earned, provider.earned), (107, 963, 10, 87));
    assert_eq!(
        [reader.received_bytes, relay.relayed_bytes, provider.provided_bytes],
        [1_070_000; 3]
    );
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 64, rng_seed: proptest::test_runner::RngSeed::Fixed(1), ..Default::default() })]

    /// Receipts reach the treasurer late, twice, out of order or never, and are settled at any time.
    #[test]
    fn balances_sum_to_zero_and_each_byte_is_paid_for_once(
        transfers in prop::collection::vec((prop::sample::subsequence(vec![1u8, 2, 3, 4, 5], 2..=5).prop_shuffle(), any::<bool>(), 1..1u64 << 36), 1..24),
        deliveries in prop::collection::vec((any::<prop::sample::Index>(), any::<bool>()), 0..48),
    ) {
        let mut all = Book::default();
        let issued: Vec<_> = transfers.iter().map(|(path, sponsor, bytes)| read(&mut all, path, terms(*sponsor), *bytes)).collect();
        let (mut received, mut settled, mut paid) = (Book::default(), Settled::default(), BTreeMap::<Party, i128>::new());
        let mut pay = |book: &Book| {
            let balances = settled.settle(book);
            assert_eq!(balances.values().sum::<i128>(), 0);
            for Payment { from, to, amount } in Payment::clearing(&balances) {
                *paid.entry(from).or_default() -= amount as i128;
                *paid.entry(to).or_default() += amount as i128;
            }
        };
        for (which, settles) in deliveries {
            received.take(which.get(&issued).clone());
            if settles {
                pay(&std::mem::take(&mut received));
            }
        }
        pay(&all);
        pay(&all);
        for id in (1..=5).map(|number| member(number).id()) {
            let Totals { earned, owed, .. } = all.totals(id);
            prop_assert_eq!(paid.get(&Party::Member(id)).copied().unwrap_or(0), i128::from(earned) - i128::from(owed));
        }
    }
}

#[test]
fn only_the_reader_can_sign_and_only_what_is_possible() {
    let sound = read(&mut Book::default(), &[1, 2], terms(false), 5).receipt().clone();
    let with = |change: fn(&mut Receipt)| {
        let mut receipt = sound.clone();
        change(&mut receipt);
        CheckedReceipt::check(member(1).sign(&receipt)).err()
    };
    assert_eq!(CheckedReceipt::check(member(2).sign(&sound)).err(), Some(BadReceipt::Forged));
    assert_eq!(with(|_| {}), None);
    let impossible: [fn(&mut Receipt); 5] = [
        |it| it.bytes = u64::MAX,
        |it| it.account.terms.price = u64::MAX,
        |it| it.account.terms.relay_share = 1_000_001,
        |it| it.account.relays = vec![it.account.provider],
        |it| it.account.period = "=1+1+11".into(),
    ];
    assert_eq!(impossible.map(with), [Some(BadReceipt::Unsound); 5]);
}

#[test]
fn no_change_to_an_export_goes_unnoticed() {
    let mut book = Book::default();
    read(&mut book, &[1, 2], terms(false), 5);
    read(&mut book, &[3, 1, 2], terms(true), 7);
    let text = Export::write(&member(1), &book, Report::default());
    assert_eq!(Export::read(&text.replace('\n', " \r\n\r\n")).unwrap().book, book);

    let lines: Vec<_> = text.lines().collect();
    for at in 0..text.trim_end().len() {
        let line = text[..at].matches('\n').count() + 1;
        let altered = format!(
            "{}{}{}",
            &text[..at],
            if &text[at..=at] == "A" { 'B' } else { 'A' },
            &text[at + 1..]
        );
        assert_eq!(Export::read(&altered).unwrap_err().line, line, "at {at}");
        assert!(Export::read(&text[..at]).is_err());
    }
    for order in [&[0, 1, 3][..], &[0, 2, 1, 3], &[0, 1, 1, 3], &[0, 1, 2, 3, 1]] {
        assert!(
            Export::read(&Vec::from_iter(order.iter().map(|&line| lines[line])).join("\n"))
                .is_err()
        );
    }
}

/// Eight members that all read from each other, the higher numbers more.
fn busy_mesh(gives: impl Fn(u8) -> bool) -> (Book, BTreeMap<NodeId, Report>) {
    let mut book = Book::default();
    for (reader, provider) in
        (1..=8).flat_map(|reader| (1..=8).map(move |provider| (reader, provider)))
    {
        if reader != provider && gives(provider) {
            read(
                &mut book,
                &[reader, provider],
                terms(true),
                u64::from(reader) * u64::from(provider + 4) * MIB,
            );
        }
    }
    (
        book,
        (1..=8)
            .map(|number| (member(number).id(), Report { cache_size: MIB, ..Report::default() }))
            .collect(),
    )
}

fn named(
    book: &Book,
    reports: &BTreeMap<NodeId, Report>,
    kind: fn(&Evidence) -> bool,
) -> Vec<Vec<u8>> {
    let numbers = |members: Vec<NodeId>| {
        (1..=20).filter(|&number| members.contains(&member(number).id())).collect()
    };
    audit(book, reports)
        .into_iter()
        .filter(|found| kind(&found.evidence))
        .map(|found| numbers(found.members))
        .collect()
}

#[test]
fn a_ring_is_named_but_not_a_heavy_flow_in_one_direction() {
    let (mut book, reports) = busy_mesh(|_| true);
    assert_eq!(audit(&book, &reports), []);
    for pair in [[1, 2], [2, 3], [3, 1], [7, 8]] {
        read(&mut book, &pair, terms(true), 2000 * MIB);
    }
    assert_eq!(named(&book, &reports, |it| matches!(it, Evidence::Ring { .. })), [[1, 2, 3]]);
}

#[test]
fn those_who_only_take_or_sign_nothing_or_name_their_own_price_are_named() {
    let (mut book, mut reports) = busy_mesh(|provider| provider != 5);
    read(&mut book, &[6, 1], Terms { price: 0, ..terms(true) }, MIB);
    let tallies = [(9, 0), (2, 99)].map(|(reader, signed)| {
        (member(reader).id(), Unsigned { given: 100 * MIB, signed_for: signed * MIB })
    });
    reports.get_mut(&member(1).id()).unwrap().readers = tallies.into();
    assert_eq!(named(&book, &reports, |it| matches!(it, Evidence::FreeRider { .. })), [[5]]);
    assert_eq!(named(&book, &reports, |it| matches!(it, Evidence::OtherTerms { .. })), [[6]]);
    assert_eq!(named(&book, &reports, |it| matches!(it, Evidence::DoesNotSign { .. })), [[9]]);
    assert_eq!(audit(&book, &reports).len(), 3);
}
