//! A target for each parser that the project wrote. None may panic, hang or take much memory.
//!
//! `fuzz/run` gives them to libFuzzer, and the tests run them on their seeds.

mod delta;
mod fields;
mod registry;

use coopcache_proto::ledger::{self, CheckedReceipt, Export};
use coopcache_proto::transfer::{Hello, Reply, Request};
use coopcache_proto::{Identity, KeyHistory, MeshKey, NodeId, Signed, codec};

pub type Target = fn(&[u8]);

pub const TARGETS: [(&str, Target); 15] = [
    ("configuration", coopcached::fuzz::configuration),
    ("datagram", datagram),
    ("frames", coopcached::fuzz::from_the_kernel),
    ("http_fields", fields::run),
    ("ledger", ledger),
    ("patches", delta::patches),
    ("registry", registry::run),
    ("request_head", request_head),
    ("setup", |bytes| coopctl::fuzz(&text(bytes))),
    ("stored", coopcached::fuzz::stored),
    ("symbols", symbols),
    ("tables", coopsim::fuzz),
    ("transfer", transfer),
    ("url", url),
    ("zip", delta::zip),
];

fn text(bytes: &[u8]) -> String {
    String::from_utf8_lossy(bytes).into_owned()
}

fn datagram(bytes: &[u8]) {
    coopcache_proto::fuzz::from_a_member(pieces(bytes));
}

fn symbols(bytes: &[u8]) {
    coopcache_proto::fuzz::multicast_by_a_member(pieces(bytes));
}

/// Each follows its length.
fn pieces(mut bytes: &[u8]) -> impl Iterator<Item = &[u8]> {
    std::iter::from_fn(move || {
        let (&length, rest) = bytes.split_first()?;
        let datagram;
        (datagram, bytes) = rest.split_at(rest.len().min(length.into()));
        Some(datagram)
    })
}

fn transfer(bytes: &[u8]) {
    let _ = coopcache_proto::transfer::decode_greeting(bytes);
    let (own, mut key_history) =
        (Identity::from_secret(&[1; 32]).id(), KeyHistory::of(MeshKey::new([1; 32], None), None));
    match codec::decode(bytes) {
        Ok(Request::Receipts(receipts)) => {
            // Any member can sign whatever it likes, so the signatures are not checked here.
            let mut book = ledger::Book::default();
            book.extend(
                receipts.into_iter().filter_map(|signed| CheckedReceipt::stored(signed).ok()),
            );
            let _ = (book.totals(own), ledger::audit(&book, &Default::default()));
            ledger::Payment::clearing(&ledger::Settled::default().settle(&book));
        }
        Ok(Request::Roster(roster)) => key_history.enrol(roster, false),
        Ok(Request::Rekey(handover)) => drop(key_history.take(handover, own, &[own])),
        _ => {}
    }
    if let Ok(Reply::Head { head, .. }) = codec::decode(bytes) {
        let _ = head.unverified();
    }
    let _ = (
        codec::decode::<Signed<Hello>>(bytes).map(|hello| hello.verified()),
        codec::decode::<KeyHistory>(bytes),
    );
}

fn ledger(bytes: &[u8]) {
    let text = text(bytes);
    let _ = (Export::read(&text), text.parse::<NodeId>());
    if let Ok(key) = text.parse::<MeshKey>() {
        assert!(key.to_string().parse() == Ok(key));
    }
}

/// Where the daemon sees one head, hyper's parser must not see a request end sooner.
fn request_head(bytes: &[u8]) {
    let parsed = httparse::Request::new(&mut [httparse::EMPTY_HEADER; 100]).parse(bytes);
    if let (true, Ok(httparse::Status::Complete(length))) =
        (coopcached::fuzz::is_one_head(bytes), parsed)
    {
        assert_eq!(length, bytes.len());
    }
}

fn url(bytes: &[u8]) {
    let text = text(bytes);
    let (url, reference) = text.split_once('\n').unwrap_or((&text, ""));
    coopcached::fuzz::url(url, reference);
}

#[cfg(test)]
mod tests {
    use std::fs;

    use super::*;

    #[test]
    fn each_target_takes_its_seeds_and_their_mutations() {
        let mut random = fastrand::Rng::with_seed(1);
        for (name, target) in TARGETS {
            for seed in
                fs::read_dir(format!("{}/seeds/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
            {
                let mut bytes = fs::read(seed.unwrap().path()).unwrap();
                for _ in 0..50 {
                    target(&bytes);
                    let at = random.usize(..bytes.len());
                    bytes[at] = random.u8(..);
                }
            }
        }
    }
}
