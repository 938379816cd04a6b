//! The sealed wrapping of every datagram.

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use serde::{Deserialize, Serialize};

use super::{MAX_DATAGRAM, RecordBody, RecordKind};
use crate::{MeshKey, NodeId, Opened, Tag};

const MAGIC: [u8; 2] = *b"cc";
const VERSION: u8 = 1;
/// Magic, version and the key's epoch: readable by all, and authenticated.
const PREAMBLE_LEN: usize = 7;

/// The first record of a datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Header {
    pub sender: NodeId,
    /// Drawn afresh at each start, so counters need not be stored.
    pub boot: [u8; 8],
    /// Counts the sender's datagrams in this lane.
    pub counter: u64,
    pub lane: Lane,
}

impl RecordBody for Header {
    const KIND: RecordKind = RecordKind::HEADER;
}

/// Multicast and unicast are counted apart, as access points delay the one and not the other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Lane {
    /// Gaps in `sequence`, which counts per interface, show the link's loss.
    Multicast { sequence: u16 },
    /// `to` is unknown in the first datagram to a configured address.
    Unicast { to: Option<Tag> },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Unreadable {
    Oversized,
    Malformed,
    OtherVersion(u8),
    /// Sealed with another key, or altered on the way.
    Forged,
}

#[derive(Clone)]
pub(crate) struct Envelope {
    cipher: XChaCha20Poly1305,
    preamble: [u8; PREAMBLE_LEN],
}

impl Envelope {
    pub(crate) fn new(key: &MeshKey) -> Self {
        let [a, b, c, d] = key.epoch().to_be_bytes();
        Self {
            cipher: XChaCha20Poly1305::new(&key.datagram_key().into()),
            preamble: [MAGIC[0], MAGIC[1], VERSION, a, b, c, d],
        }
    }

    pub(crate) fn epoch(&self) -> u32 {
        Self::epoch_of(&self.preamble).unwrap_or_default()
    }

    /// What a datagram says of its key, before anything is known of its sender.
    pub(crate) fn epoch_of(datagram: &[u8]) -> Option<u32> {
        datagram.get(MAGIC.len() + 1..)?.first_chunk().copied().map(u32::from_be_bytes)
    }

    /// `None` if the records do not fit into a datagram.
    pub(crate) fn seal(&self, nonce: [u8; 24], header: &Header, records: &[u8]) -> Option<Vec<u8>> {
        let plain = [&header.to_record(), records].concat();
        let payload = Payload { msg: &plain, aad: &self.preamble };
        let sealed = self.cipher.encrypt(&nonce.into(), payload).ok()?;
        Some([&self.preamble[..], &nonce, &sealed].concat()).filter(|all| all.len() <= MAX_DATAGRAM)
    }

    pub(crate) fn open(&self, datagram: &[u8]) -> Result<Opened, Unreadable> {
        Opened::decode(&self.unseal(datagram)?).map_err(|_| Unreadable::Malformed)
    }

    /// The records, the header first.
    pub(crate) fn unseal(&self, datagram: &[u8]) -> Result<Vec<u8>, Unreadable> {
        if datagram.len() > MAX_DATAGRAM {
            return Err(Unreadable::Oversized);
        }
        match datagram.strip_prefix(&MAGIC) {
            Some([VERSION, ..]) => {}
            Some(&[version, ..]) => return Err(Unreadable::OtherVersion(version)),
            _ => return Err(Unreadable::Malformed),
        }
        let (aad, rest) = datagram.split_at_checked(PREAMBLE_LEN).ok_or(Unreadable::Malformed)?;
        let (nonce, msg) = rest.split_first_chunk::<24>().ok_or(Unreadable::Malformed)?;
        self.cipher.decrypt(&(*nonce).into(), Payload { msg, aad }).map_err(|_| Unreadable::Forged)
    }
}
