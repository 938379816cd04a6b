//! Typed, length-prefixed records: a reader skips the kinds that it does not know.

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::codec::{self, Malformed};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct RecordKind(pub u8);

impl RecordKind {
    // Between neighbours.
    pub(crate) const HEADER: Self = Self(0);
    pub(crate) const BEACON: Self = Self(1);
    pub(crate) const CHALLENGE: Self = Self(2);
    pub(crate) const RESPONSE: Self = Self(3);
    pub(crate) const GOODBYE: Self = Self(4);
    pub(crate) const HITS: Self = Self(5);
    pub(crate) const CARRIER: Self = Self(6);
    pub(crate) const ROSTER: Self = Self(7);
    pub(crate) const ROOM: Self = Self(8);
    pub(crate) const MOVE_OFFER: Self = Self(9);
    pub(crate) const MOVE_REPLY: Self = Self(10);
    pub(crate) const REPORTS_KNOWN: Self = Self(11);
    pub(crate) const REPORTS_WANTED: Self = Self(12);
    pub(crate) const CONTACTS: Self = Self(13);
    pub(crate) const SCHEMES: Self = Self(14);
    pub(crate) const INDEX_NEWS: Self = Self(15);
    pub(crate) const INDEX_WANTED: Self = Self(16);
    pub(crate) const REGIONS: Self = Self(17);
    pub(crate) const MAP_WANTED: Self = Self(18);
    /// Also inside a carrier.
    pub(crate) const RULES: Self = Self(19);
    pub(crate) const SERVED: Self = Self(20);
    pub(crate) const LOT: Self = Self(21);
    pub(crate) const PART_OFFER: Self = Self(22);
    pub(crate) const SUMMARY_NEWS: Self = Self(23);
    pub(crate) const SUMMARY_WANTED: Self = Self(24);
    pub(crate) const SUMMARY_PAGE: Self = Self(25);
    // Inside a carrier.
    pub(crate) const QUERY: Self = Self(32);
    pub(crate) const ANSWER: Self = Self(33);
    pub(crate) const CLAIM: Self = Self(34);
    pub(crate) const DUPLICATE: Self = Self(35);
    pub(crate) const REPORT: Self = Self(36);
    pub(crate) const POINTER: Self = Self(37);
    pub(crate) const FENCE: Self = Self(38);
    pub(crate) const KEYS: Self = Self(39);
    pub(crate) const POLL: Self = Self(40);
    pub(crate) const POLLED: Self = Self(41);
    pub(crate) const CALL: Self = Self(42);
    pub(crate) const MAP_PIECE: Self = Self(43);
    pub(crate) const PARCEL: Self = Self(44);
    pub(crate) const RULES_WANTED: Self = Self(45);
    pub(crate) const ROUND_WANTED: Self = Self(46);
    pub(crate) const GRANT: Self = Self(47);
    pub(crate) const REVOCATION: Self = Self(48);
    pub(crate) const LINE: Self = Self(49);
    pub(crate) const LATER_PART: Self = Self(50);
}

pub(crate) trait RecordBody: Serialize + DeserializeOwned {
    const KIND: RecordKind;

    fn to_record(&self) -> Vec<u8> {
        let body = codec::encode(self);
        // A longer body would not fit into a datagram, and is dropped when that is sealed.
        let length = u16::try_from(body.len()).unwrap_or(u16::MAX);
        [&[Self::KIND.0][..], &length.to_be_bytes(), &body].concat()
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Record<'a> {
    pub kind: RecordKind,
    body: &'a [u8],
}

impl Record<'_> {
    pub(crate) fn decode<T: RecordBody>(&self) -> Result<T, Malformed> {
        codec::decode(self.body)
    }
}

pub(crate) fn records(mut bytes: &[u8]) -> Result<Vec<Record<'_>>, Malformed> {
    let mut records = Vec::new();
    while !bytes.is_empty() {
        let (&[kind, high, low], rest) = bytes.split_first_chunk().ok_or(Malformed)?;
        let length = usize::from(u16::from_be_bytes([high, low]));
        let (body, rest) = rest.split_at_checked(length).ok_or(Malformed)?;
        records.push(Record { kind: RecordKind(kind), body });
        bytes = rest;
    }
    Ok(records)
}

/// Puts records into as few datagrams as their order allows.
pub(crate) fn pack(first: Vec<u8>, others: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let mut datagrams = vec![first];
    for record in others {
        match datagrams.last_mut().filter(|last| last.len() + record.len() <= super::MAX_RECORDS) {
            Some(last) => last.extend(record),
            None => datagrams.push(record.clone()),
        }
    }
    datagrams
}
