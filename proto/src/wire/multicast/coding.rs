//! A chunk as sealed datagrams, and back.
//!
//! ```text
//! "cs" | version = 1 | nonce (24) | XChaCha20-Poly1305( label | symbol )
//! ```

use std::num::NonZeroUsize;
use std::ops::RangeInclusive;

use chacha20poly1305::aead::{Aead, Payload};
use chacha20poly1305::{KeyInit, XChaCha20Poly1305};
use lru::LruCache;
use raptorq::{
    EncodingPacket, ObjectTransmissionInformation, PayloadId, SourceBlockDecoder,
    SourceBlockEncoder,
};
use serde::{Deserialize, Serialize};

use super::MOST_LOSS;
use crate::object::{CHUNK_SIZE, Head};
use crate::util::Random;
use crate::{MeshKey, Name, Seal, Signed, Tag, codec};

const PREAMBLE: [u8; 3] = *b"cs\x01";
/// With the longest label, it fills a datagram.
pub const SYMBOL: usize = 1136;
/// A chunk and the longest head.
const MAX_SYMBOLS: usize = (CHUNK_SIZE as usize + 96 * 1024) / SYMBOL;
/// With two symbols to spare, decoding fails once in a million times.
const SPARE: usize = 2;
/// Standard deviations of the loss that are provided for.
const MARGIN: f64 = 3.0;
const BLOCKS_AT_ONCE: NonZeroUsize = NonZeroUsize::new(4).unwrap();

/// A chunk, with all that is needed to check and keep it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Block {
    pub head: Signed<Head>,
    pub age_millis: u64,
    pub seal: Seal,
    pub data: Vec<u8>,
}

/// What a listener must know to tell whether a block is worth decoding. It is not signed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct ChunkId {
    pub sender: Tag,
    pub name: Name,
    /// The size of the whole object.
    pub size: u64,
    pub chunk: u32,
}

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
struct Label {
    subject: ChunkId,
    /// Tells two multicasts of one chunk apart.
    multicast: [u8; 4],
    /// How many symbols the block is cut into.
    symbols: u16,
}

pub struct Symbol {
    label: Label,
    number: u16,
    bytes: Vec<u8>,
}

fn layout() -> ObjectTransmissionInformation {
    ObjectTransmissionInformation::new(0, SYMBOL as u16, 1, 1, 1)
}

#[derive(Clone)]
pub struct Cipher(XChaCha20Poly1305);

impl Cipher {
    pub fn new(key: &MeshKey) -> Self {
        Self(XChaCha20Poly1305::new(&key.multicast_key().into()))
    }

    /// Whether a datagram is one of these, and so nothing for the core.
    pub fn is_for(datagram: &[u8]) -> bool {
        datagram.starts_with(&PREAMBLE)
    }

    /// Enough datagrams for a listener that misses the share `loss`. The seed must be secret and new.
    pub fn encode(
        &self,
        subject: ChunkId,
        block: &Block,
        loss: f64,
        seed: &[u8; 32],
    ) -> Vec<Vec<u8>> {
        let (mut bytes, mut random) = (codec::encode(block), Random::new(seed));
        let count = bytes.len().div_ceil(SYMBOL);
        if count > MAX_SYMBOLS {
            return Vec::new();
        }
        bytes.resize(count * SYMBOL, 0);
        let label = Label { subject, multicast: random.bytes(), symbols: count as u16 };
        let (needed, loss) = ((count + SPARE) as f64, loss.clamp(0.0, MOST_LOSS));
        let sent = ((needed + MARGIN * (needed * loss).sqrt()) / (1.0 - loss)).ceil() as usize;
        let encoder = SourceBlockEncoder::new(0, &layout(), &bytes);
        let packets = [encoder.source_packets(), encoder.repair_packets(0, (sent - count) as u32)];
        let seal = |packet: &EncodingPacket| {
            let number = packet.payload_id().encoding_symbol_id() as u16;
            self.seal(random.bytes(), &[&codec::encode(&(label, number)), packet.data()].concat())
        };
        packets.iter().flatten().filter_map(seal).collect()
    }

    pub(crate) fn seal(&self, nonce: [u8; 24], plain: &[u8]) -> Option<Vec<u8>> {
        let sealed = self.0.encrypt(&nonce.into(), Payload { msg: plain, aad: &PREAMBLE }).ok()?;
        Some([&PREAMBLE[..], &nonce, &sealed].concat())
    }

    pub fn open(&self, datagram: &[u8]) -> Option<Symbol> {
        let (nonce, msg) = datagram.strip_prefix(&PREAMBLE)?.split_first_chunk::<24>()?;
        let plain = self.0.decrypt(&(*nonce).into(), Payload { msg, aad: &PREAMBLE }).ok()?;
        let (front, bytes) = plain.split_last_chunk::<SYMBOL>()?;
        let (label, number): (Label, u16) = codec::decode(front).ok()?;
        let is_sound = (1..=MAX_SYMBOLS).contains(&label.symbols.into());
        is_sound.then(|| Symbol { label, number, bytes: bytes.into() })
    }
}

pub struct ReceivedChunk {
    pub subject: ChunkId,
    pub block: Block,
    /// The share of its symbols that were missed.
    pub loss: f64,
}

/// The blocks of which symbols are coming in.
pub struct Gathering(LruCache<Label, Option<Vec<EncodingPacket>>>);

impl Default for Gathering {
    fn default() -> Self {
        Self(LruCache::new(BLOCKS_AT_ONCE))
    }
}

impl Gathering {
    /// Returns a block when its last needed symbol comes. `is_wanted` is asked at its first.
    pub fn add(
        &mut self,
        Symbol { label, number, bytes }: Symbol,
        is_wanted: impl FnOnce(&ChunkId) -> bool,
    ) -> Option<ReceivedChunk> {
        let state = self.0.get_or_insert_mut(label, || is_wanted(&label.subject).then(Vec::new));
        let (packets, id) = (state.as_mut()?, PayloadId::new(0, number.into()));
        if packets.iter().any(|packet| *packet.payload_id() == id) {
            return None;
        }
        packets.push(EncodingPacket::new(id, bytes));
        let count = usize::from(label.symbols);
        if packets.len() < count + SPARE {
            return None;
        }
        let mut decoder = SourceBlockDecoder::new(0, &layout(), (count * SYMBOL) as u64);
        let loss = share_missed(packets.len(), 0..=number);
        let block = codec::decode(&decoder.decode(state.take()?)?).ok()?;
        Some(ReceivedChunk { subject: label.subject, block, loss })
    }
}

/// Symbols are sent in the order of their numbers.
fn share_missed(heard: usize, among: RangeInclusive<u16>) -> f64 {
    (1.0 - heard as f64 / among.len().max(1) as f64).max(0.0)
}

/// Counts the symbols of the block that is on the air, without keeping them.
#[derive(Default)]
pub struct LossMeter(Option<Count>);

#[derive(Clone, Copy)]
struct Count {
    label: Label,
    first: u16,
    last: u16,
    heard: usize,
}

impl LossMeter {
    /// Returns the share of a block that was missed, at the first of its repair symbols to come.
    ///
    /// What was sent before a listener began to hear says nothing of its link. So the count starts
    /// at the first symbol to come, and too short a one is not told.
    pub fn add(&mut self, &Symbol { label, number, .. }: &Symbol) -> Option<(ChunkId, f64)> {
        let before = self.0.filter(|count| count.label == label);
        if before.is_some_and(|count| count.last >= number.min(label.symbols)) {
            return None;
        }
        let (first, heard) = before.map_or((number, 1), |count| (count.first, count.heard + 1));
        self.0 = Some(Count { label, first, last: number, heard });
        (number >= label.symbols && first <= label.symbols / 2)
            .then(|| (label.subject, share_missed(heard, first..=number)))
    }
}
