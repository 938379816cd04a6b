//! A node's ledger as text, which survives being mailed and pasted.
//!
//! ```text
//! coopcache ledger 1
//! receipt BASE64      one line for each, signed by its reader
//! end BASE64          signed by the exporter: how many there were, their hash, and its report
//! ```

use std::collections::BTreeMap;

use data_encoding::BASE64;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::Book;
use crate::security::Statement;
use crate::wire::CheckedReceipt;
use crate::{Identity, NodeId, Signed, codec};

const HEADING: &str = "coopcache ledger 1";

/// What a node says of itself. It moves no money, and serves only the audit and the reader's eye.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// The node's own name, and those of the members that it knows.
    pub names: BTreeMap<NodeId, String>,
    pub cache_size: u64,
    /// Whether its policy gives the room of quiet members to what the busy ones need.
    pub pools_room: bool,
    /// Bytes that its clients got from its own store, from members, and in all.
    pub served_locally: u64,
    pub served_by_peers: u64,
    pub served: u64,
    /// What each reader was given and has signed for since the daemon started.
    pub readers: BTreeMap<NodeId, Unsigned>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Unsigned {
    pub given: u64,
    pub signed_for: u64,
}

#[derive(Serialize, Deserialize)]
struct Closing {
    receipts: u64,
    hash: [u8; 32],
    report: Report,
}

impl Statement for Closing {
    const DOMAIN: &'static str = "coopcache 1 ledger export";
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Export {
    pub node: NodeId,
    pub report: Report,
    pub book: Book,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{line}: {problem}")]
pub struct BadExport {
    pub line: usize,
    pub problem: String,
}

fn decode<T: DeserializeOwned + Serialize>(digits: &str) -> Option<(T, Vec<u8>)> {
    let bytes = BASE64.decode(digits.trim().as_bytes()).ok()?;
    let value = codec::decode(&bytes).ok()?;
    (codec::encode(&value) == bytes).then_some((value, bytes))
}

impl Export {
    pub fn write(identity: &Identity, book: &Book, report: Report) -> String {
        let (mut text, mut hash) = (format!("{HEADING}\n"), blake3::Hasher::new());
        for entry in book.entries() {
            let bytes = codec::encode(entry.signed());
            hash.update(&bytes);
            text += &format!("receipt {}\n", BASE64.encode(&bytes));
        }
        let (receipts, hash) = (book.len() as u64, hash.finalize().into());
        let closing = identity.sign(&Closing { receipts, hash, report });
        text + &format!("end {}\n", BASE64.encode(&codec::encode(&closing)))
    }

    pub fn read(text: &str) -> Result<Self, BadExport> {
        let bad = |line, problem: String| BadExport { line, problem };
        let mut lines = (1..).zip(text.lines().map(str::trim)).filter(|(_, line)| !line.is_empty());
        let Some((mut last, HEADING)) = lines.next() else {
            return Err(bad(1, "this is no file from `coopctl ledger export`, or it is the CSV, which has no signatures".into()));
        };
        let (mut book, mut hash, mut count) = (Book::default(), blake3::Hasher::new(), 0);
        while let Some((number, line)) = lines.next() {
            last = number;
            let Some(digits) = line.strip_prefix("end ") else {
                count += 1;
                let record = |problem: &dyn std::fmt::Display| {
                    bad(number, format!("record {count}: {problem}"))
                };
                let decoded = line.strip_prefix("receipt ").and_then(decode);
                let (signed, bytes) =
                    decoded.ok_or_else(|| record(&"it is altered or cut short"))?;
                book.take(CheckedReceipt::check(signed).map_err(|problem| record(&problem))?);
                hash.update(&bytes);
                continue;
            };
            let record = |problem: &str| bad(number, format!("the closing record: {problem}"));
            let (signed, _): (Signed<Closing>, _) =
                decode(digits).ok_or_else(|| record("it is altered or cut short"))?;
            let closing = signed
                .verified()
                .ok_or_else(|| record("it is not signed by the node that it names"))?;
            return match lines.next() {
                _ if closing.receipts != count => Err(record(&format!(
                    "it tells of {} records, but there are {count}",
                    closing.receipts
                ))),
                _ if hash.finalize() != closing.hash => {
                    Err(record("the records before it have been exchanged or reordered"))
                }
                Some((number, _)) => Err(bad(
                    number,
                    "text follows the closing record; keep each export in a file of its own".into(),
                )),
                None => Ok(Self { node: signed.signer(), report: closing.report, book }),
            };
        }
        Err(bad(last, format!("the file is cut short after record {count}")))
    }
}
