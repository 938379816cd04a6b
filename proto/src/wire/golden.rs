//! The bytes of version 1. A failure here means that released nodes would not understand us.

use data_encoding::HEXLOWER;

use super::firewall;
use super::receipt::{Account, Receipt, Terms};
use super::transfer::{Features, Hello, Refusal, Reply, Request, decode_greeting};
use super::*;
use crate::object::{Head, Version};
use crate::{
    Identity, MAX_NODE_NAME, MeshKey, Name, ObjectKey, PathCost, Position, RegionEdit, RegionTable,
    Seal, SearchId, Tag, codec, multicast,
};

fn samples() -> Vec<(&'static str, Vec<u8>)> {
    let identity = Identity::from_secret(&[1; 32]);
    let key = MeshKey::new([2; 32], None);
    let (tag, name, search, version) =
        (Tag([3; 4]), Name([4; 16]), SearchId([5; 8]), Version([6; 16]));
    let object = ObjectKey::of("http://example.test/").variant(b"gzip");
    let header = Header {
        sender: identity.id(),
        boot: [7; 8],
        counter: 300,
        lane: Lane::Multicast { sequence: 9 },
    };
    let claim = Claim { name, chunks: 1..400, fetching: true };
    let offer = Offer { version, usable: true, whole: false, primary_among: Some(3) };
    let answer = Answer {
        search,
        carrier: [8; 8],
        name,
        offer: Some(offer),
        claim: Some(claim.clone()),
        burden: Some(0.5),
    };
    let heard = Heard { node: tag, inbound: 255, outbound: 128 };
    let beacon =
        Beacon { node_name: "n".into(), neighbours: vec![heard], others: Some(vec![(tag, 2)]) };
    let carrier = |course| Carrier {
        id: [8; 8],
        trail: vec![tag],
        cost: PathCost::NONE,
        course,
        records: vec![99, 0, 0],
    };
    let head = Head {
        key: object,
        url: "u".into(),
        version: Version::new(&object, b"1"),
        length: Some(2),
        status: 200,
        headers: [("a", "b")].into_iter().collect(),
        age: 5,
        vary_marker: false,
    };
    let seal = Seal::new(&identity, &head, 0, b"hi");
    let (other, terms) = (crate::NodeId([5; 32]), Terms::new(1000, 0.1, 0.2, Some("s".into())));
    let account = Account {
        reader: identity.id(),
        ledger: [6; 8],
        period: "2026-01".into(),
        provider: other,
        relays: vec![crate::NodeId([4; 32])],
        terms,
    };
    let (receipt, mut key_history) =
        (Receipt { account, sequence: 2, bytes: 300 }, crate::KeyHistory::of(key.clone(), None));
    key_history.rekey(&identity, &[identity.id()], [3; 32], [other].into()).unwrap();
    let demand = DemandReport { age: 7, counts: [1.0, 2.0, 3.0, 4.0], prior: Some(0.5) };
    let change = Change { resource: name, variant: name, version: Some(version), nonce: [1; 8] };
    let block =
        multicast::Block { head: identity.sign(&head), age_millis: 1, seal, data: b"hi".to_vec() };
    let subject = multicast::ChunkId { sender: tag, name, size: 2, chunk: 0 };
    let symbols = multicast::Cipher::new(&key).encode(subject, &block, 0.5, &[1; 32]);
    vec![
        ("key", key.to_string().into_bytes()),
        ("transfer-key", key.transfer_key().to_vec()),
        ("name", key.naming().name(&object).0.to_vec()),
        ("datagram", Envelope::new(&key).seal([9; 24], &header, &Goodbye.to_record()).unwrap()),
        ("unicast-header", Header { lane: Lane::Unicast { to: Some(tag) }, ..header }.to_record()),
        ("beacon", beacon.to_record()),
        ("challenge", Challenge { nonce: [1; 12] }.to_record()),
        ("response", Response { nonce: [1; 12], multicast_counter: 70_000 }.to_record()),
        ("hits", Hits(vec![(name, 3)]).to_record()),
        ("flood", carrier(Course::Flood { hops: 2, insist: true }).to_record()),
        ("path", carrier(Course::Path(vec![tag])).to_record()),
        (
            "query",
            Query { search, name, chunk: 1, version: Some(version), requested: true }.to_record(),
        ),
        ("answer", identity.sign(&answer).to_record()),
        ("claim", identity.sign(&claim).to_record()),
        ("duplicate", identity.sign(&Duplicate { name }).to_record()),
        ("relay", codec::encode(&Request::Relay { next: tag })),
        ("open", codec::encode(&Request::Open { name, wait: false })),
        ("get", codec::encode(&Request::Get { chunk: 7 })),
        ("tunnel", codec::encode(&Request::Tunnel { host: "h".into(), port: 443 })),
        ("refused", codec::encode(&Reply::Refused(Refusal::Unsupported))),
        ("head", codec::encode(&Reply::Head { head: identity.sign(&head), age_millis: 6000 })),
        ("chunk", codec::encode(&Reply::Chunk { seal, length: 2 })),
        ("fetching", codec::encode(&Reply::Fetching { progress: 1 })),
        ("queued", codec::encode(&Reply::Queued)),
        ("roster-digest", RosterDigest([1; 4]).to_record()),
        ("receipts", codec::encode(&Request::Receipts(vec![identity.sign(&receipt)]))),
        ("roster", codec::encode(&Request::Roster([(other, "n".into())].into()))),
        ("rekey", codec::encode(&Request::Rekey(key_history.handover_for(&other).unwrap()))),
        ("noted", codec::encode(&Reply::Noted)),
        ("account-id", receipt.account.id().to_vec()),
        ("room", Room { free: 300, price: 0.5 }.to_record()),
        (
            "gift",
            identity.sign(&MoveOffer { name, version, size: 300, bid: 0.25, demand }).to_record(),
        ),
        ("gift-reply", MoveReply { name, taking: true }.to_record()),
        ("take", codec::encode(&Request::Take { name })),
        ("report", ChangeReport { change: identity.sign(&change), age_millis: 300 }.to_record()),
        ("reports-known", ReportsKnown(vec![[1; 4]]).to_record()),
        ("reports-wanted", ReportsWanted(vec![[1; 4]]).to_record()),
        ("contacts", identity.sign(&Contacts(vec![(tag, 128)])).to_record()),
        ("listen", codec::encode(&Request::Listen { chunk: 7, rate: Some(300), loss: Some(25) })),
        ("cast", codec::encode(&Reply::Multicast)),
        ("symbol", blake3::hash(&symbols.concat()).as_bytes().to_vec()),
    ]
}

fn samples_of_schemes() -> Vec<(&'static str, Vec<u8>)> {
    let (identity, tag, name, search) =
        (Identity::from_secret(&[1; 32]), Tag([3; 4]), Name([4; 16]), SearchId([5; 8]));
    let (near, round) = (Position::new(53.08, -8.8).unwrap(), [6; 4]);
    let goals = [
        Goal::Holder,
        Goal::Registrar { node: tag, not: Some(tag) },
        Goal::Member { node: tag, via: vec![tag], near: Some(near) },
        Goal::Region(near),
    ];
    let outcomes = [
        Referral::Nothing,
        Referral::Lost,
        Referral::Spreading,
        Referral::Try { node: tag, via: vec![tag], near: Some(near) },
    ];
    let states = [Listed::At { hops: 1, radius: 6 }, Listed::Dropped, Listed::OutOfReach];
    let listings = states.map(|state| Listing { stub: [7; 6], holder: tag, state }).into();
    let mut table = RegionTable::default();
    table
        .edit(RegionEdit::Add {
            name: "r".into(),
            corners: [near, Position::new(54.0, 9.0).unwrap()],
        })
        .unwrap();
    let wanted = Wanted { name, size: 300, by: vec![(1, 400)] };
    let letters = [
        Letter::Links { room: 300, links: vec![(tag, 8)] },
        Letter::Demand { part: 2, wanted: vec![wanted.clone()] },
        Letter::Jobs(vec![Job { wanted, replicas: 3, parts: vec![2] }]),
        Letter::Orders(vec![(name, 300)]),
        Letter::Declined(vec![name]),
    ];
    let map = Map {
        members: vec![(tag, 300)],
        links: vec![(0, 1, 8)],
        parts: vec![Part { members: vec![0], parent: 0, level: 1 }],
    };
    vec![
        (
            "stance",
            AdvertisedSchemes {
                search: 2,
                replication: 1,
                covers: 6,
                position: Some(near),
                table: Some((1, round)),
            }
            .to_record(),
        ),
        ("guided", codec::encode(&goals.map(|goal| Course::Guided { goal, dead_ends: vec![tag] }))),
        (
            "pointers",
            outcomes
                .map(|referral| Pointer { search, carrier: [8; 8], referral }.to_record())
                .concat(),
        ),
        ("index-news", IndexNews { after: 1, to: 300, told: 301, listings }.to_record()),
        ("index-wanted", IndexWanted { after: 300, to: 301 }.to_record()),
        ("regions", identity.sign(&table).to_record()),
        ("fence", Fence { region: near, from: Some(near) }.to_record()),
        ("keys", Keys(vec![(name, tag, near)]).to_record()),
        ("poll", Poll { search, resource: name }.to_record()),
        ("polled", Polled { search, ask_again_after_millis: 300 }.to_record()),
        ("call", identity.sign(&RoundCall { round, scheme: 1, is_over: false }).to_record()),
        ("map", MapPiece { round, number: 0, count: 1, bytes: codec::encode(&map) }.to_record()),
        ("map-wanted", MapWanted(round).to_record()),
        (
            "parcels",
            letters
                .map(|letter| Parcel { round, number: 300, letter: Some(letter) }.to_record())
                .concat(),
        ),
    ]
}

fn samples_of_the_firewall() -> Vec<(&'static str, Vec<u8>)> {
    let (identity, edition, nonce) = (Identity::from_secret(&[1; 32]), [7; 8], [9; 12]);
    let (round, to) =
        (RuleRound { edition, number: 300 }, crate::firewall::address_of(&identity.id()));
    let rule = BusyRule {
        number: 300,
        pattern: firewall::Pattern([(1, u128::MAX), (6, 6), (22, 300), (0, 65535)]),
        rate: 1.5,
    };
    let bulletin =
        Bulletin { round, page: 300, to, hop_limit: 6, lifetime_millis: 300, rules: vec![rule] };
    let rules = Rules {
        bulletin: identity.sign(&bulletin),
        trail: vec![Tag([3; 4])],
        admitted_at: vec![1],
    };
    vec![
        ("rules", rules.to_record()),
        ("rules-wanted", RulesWanted([10, 0, 0, 5].into()).to_record()),
        ("round-wanted", RoundWanted { nonce, dropped: vec![(300, 300)], edition }.to_record()),
        ("warrant", identity.sign(&Grant { nonce, round }).to_record()),
        ("revocation", identity.sign(&Revocation(edition)).to_record()),
    ]
}

fn samples_of_lines() -> Vec<(&'static str, Vec<u8>)> {
    use crate::fetch::{LineNews, ProbeOutcome};
    let identity = Identity::from_secret(&[1; 32]);
    let outcomes = [
        ProbeOutcome::Open,
        ProbeOutcome::SameLine,
        ProbeOutcome::NoBetter,
        ProbeOutcome::Faster { rate: 300 },
        ProbeOutcome::Stalled,
    ];
    let news = [
        LineNews::Down,
        LineNews::Up,
        LineNews::Probing { fetcher: identity.id(), has_begun: true },
        LineNews::Carries(300),
        LineNews::Probed { fetcher: identity.id(), outcome: ProbeOutcome::Open, bytes: 300 },
        LineNews::Background,
        LineNews::Busy,
    ];
    vec![
        ("line", identity.sign(&LineNews::Down).to_record()),
        ("line-news", codec::encode(&news)),
        ("probe-verdicts", codec::encode(&outcomes)),
        ("features", codec::encode(&Features::PARTS.with(Features::BACKGROUND))),
        ("part", codec::encode(&Reply::Part { length: 300 })),
    ]
}

fn samples_of_trust() -> Vec<(&'static str, Vec<u8>)> {
    let (identity, key) = (Identity::from_secret(&[1; 32]), MeshKey::found([2; 32], None));
    let list =
        crate::TrustList::default().edited(&key, crate::TrustEdit::Add([identity.id()].into()));
    let index = Request::Index { url: "u".into(), accept: Some("a".into()), confirm: true };
    vec![
        ("key-that-trusts-admins", codec::encode(&key)),
        ("trust", codec::encode(&Request::Trust(identity.sign(&list.unwrap())))),
        ("index-request", codec::encode(&index)),
        ("from-origin", codec::encode(&Reply::FromOrigin)),
        ("served", ServedBytes(vec![(Tag([3; 4]), [1, 300, 1 << 40])]).to_record()),
    ]
}

fn samples_of_parts() -> Vec<(&'static str, Vec<u8>)> {
    let (name, version, demand) = (Name([4; 16]), Version([6; 16]), DemandReport::default());
    let offer = PartOffer {
        terms: MoveOffer { name, version, size: 300, bid: 0.25, demand },
        chunks: 7..8,
    };
    let families = ["http://h/a-1.0-py3-none-any.whl", "http://h/a-1.0-x.jar"]
        .map(|url| crate::delta::Kin::of(url).unwrap().families);
    vec![
        ("lot", Lot { bytes: 300, price: 0.5 }.to_record()),
        ("part-offer", Identity::from_secret(&[1; 32]).sign(&offer).to_record()),
        ("later-part", LaterPart { search: SearchId([5; 8]), version, chunk: 300 }.to_record()),
        ("families", codec::encode(&families)),
    ]
}

fn samples_of_summaries() -> Vec<(&'static str, Vec<u8>)> {
    let (holder, edition, prints) = (Tag([3; 4]), [7; 4], vec![[8; 4], [9; 4]]);
    let changes = SummaryChanges { holder, edition, after: 300, changes: prints.clone() };
    let parts = [SummaryPart::Changes { edition, after: 300 }, SummaryPart::Page { first: 300 }];
    let page =
        SummaryPage { holder, edition, latest: 1, first: 2, next: Some(300), fingerprints: prints };
    vec![
        ("summary-news", SummaryNews(vec![changes]).to_record()),
        ("summary-wanted", parts.map(|part| SummaryWanted { holder, part }.to_record()).concat()),
        ("summary-page", page.to_record()),
    ]
}

#[test]
fn a_greeting_is_understood_with_features_and_without() {
    let hello =
        Identity::from_secret(&[1; 32]).sign(&Hello { handshake_hash: vec![1], initiator: true });
    let (bare, longer) = (codec::encode(&hello), codec::encode(&(&hello, Features::PARTS)));
    assert_eq!(decode_greeting(&bare), Ok((hello.clone(), Features::default())));
    assert_eq!(decode_greeting(&longer), Ok((hello.clone(), Features::PARTS)));
    assert_eq!(codec::decode(&longer), Ok(hello));
}

#[test]
fn every_message_keeps_its_bytes() {
    let lines = samples()
        .into_iter()
        .chain(samples_of_schemes())
        .chain(samples_of_the_firewall())
        .chain(samples_of_lines())
        .chain(samples_of_trust())
        .chain(samples_of_parts())
        .chain(samples_of_summaries())
        .map(|(name, bytes)| format!("{name} {}\n", HEXLOWER.encode(&bytes)));
    assert_eq!(lines.collect::<String>(), include_str!("golden.txt"));
}

#[test]
fn fields_added_later_are_ignored() {
    let mut record = Challenge { nonce: [1; 12] }.to_record();
    record[2] += 2;
    record.extend([0xab, 0xcd]);
    assert_eq!(records(&record).unwrap()[0].decode::<Challenge>().unwrap().nonce, [1; 12]);
}

#[test]
fn the_fullest_beacon_fits_into_a_datagram_and_so_do_the_most_records() {
    let (tag, sender) = (Tag([3; 4]), crate::NodeId([1; 32]));
    let beacon = Beacon {
        node_name: "n".repeat(MAX_NODE_NAME),
        neighbours: vec![Heard { node: tag, inbound: 255, outbound: 255 }; 64],
        others: Some(vec![(tag, 2); 64]),
    };
    assert!(beacon.to_record().len() <= MAX_RECORDS);
    let records = [0; MAX_RECORDS];
    let header =
        Header { sender, boot: [7; 8], counter: u64::MAX, lane: Lane::Unicast { to: Some(tag) } };
    assert!(Envelope::new(&MeshKey::new([2; 32], None)).seal([9; 24], &header, &records).is_some());
}
