//! Where each chunk of an object is, who is reading it, and who is filling in what is missing.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use coopcache_proto::fetch::{Audience, BodyRange};
use coopcache_proto::object::{NEAR, OPEN_END, offset_of};
use coopcache_proto::{ChunkSet, NodeId, Time};

use super::tail::Tails;
use super::{Chunk, Meta};
use crate::store::packed::Packed;
use crate::store::read::Checked;
use crate::sys::budget;
use crate::types::{Failure, Via};

/// How many chunks a download runs ahead of its first reader, when they go to disk.
const AHEAD_ON_DISK: u32 = 64;

/// The chunks that are kept in memory around each reader of an object that is not stored.
struct Window {
    /// How far the download runs ahead of its first reader.
    ahead: u32,
    /// Chunks are kept for a reader this far behind, so that the readers share one download.
    lag: u32,
    /// Chunks that have been read are kept for readers who are about to join.
    behind: u32,
}

impl Window {
    const WIDE: Self = Self { ahead: 8, lag: 16, behind: 8 };
    const NARROW: Self = Self { ahead: 1, lag: 2, behind: 0 };

    fn now() -> Self {
        if budget::has_memory_to_spare() { Self::WIDE } else { Self::NARROW }
    }
}

/// A reader that stands still this long is left behind, and later resumes by itself.
const STRAGGLER: Duration = Duration::from_secs(5);
const MAX_SOURCES: usize = 64;

struct ReaderPosition {
    chunks: Range<u32>,
    moved: Instant,
    /// The end of the chunks that have been kept for it. A smaller window takes none back.
    kept_until: u32,
    is_client: bool,
    audience: Audience,
}

/// A task that is bringing in a run of chunks.
pub(crate) struct Supplier {
    /// The chunks that the task has still to bring.
    pub chunks: Range<u32>,
    /// `None` while it looks for a source.
    pub via: Option<Via>,
}

pub(crate) enum Whereabouts<'a> {
    Memory(Chunk),
    Disk,
    Coming(&'a Supplier),
    Nowhere,
    PastTheEnd,
}

/// Whether a supplier should bring a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Pace {
    Go,
    Wait,
    /// No client wants the chunk.
    Stop,
}

pub(crate) struct Progress {
    pub meta: Arc<Meta>,
    pub on_disk: ChunkSet,
    pub checked: Checked,
    pub packed: Option<Packed>,
    pub in_memory: BTreeMap<u32, Chunk>,
    pub tails: Tails,
    /// Whether a member has shown the start of a chunk for which only the digest will vouch.
    pub has_unvouched_tails: bool,
    /// Whether the store takes further chunks of it.
    pub storing: bool,
    /// Of the chunks that come for its readers, those before this one go to disk. `None` until the
    /// core has been asked, which it is anew whenever a download goes on from a part that is held.
    pub kept_below: Option<u32>,
    /// The most disk space that it may take while its length is unknown.
    pub allowance: u64,
    /// The chunks that have come since it was opened, wherever they are now.
    pub arrived: ChunkSet,
    /// Cleared when the origin turns out to ignore `Range`.
    pub origin_has_ranges: bool,
    pub suppliers: BTreeMap<u64, Supplier>,
    /// How many suppliers have given up, and why the last one did.
    pub failures: (u64, Option<Failure>),
    /// All that the origin has sent, by which a waiting peer sees that things move.
    pub from_origin: u64,
    /// The members that have brought chunks, up to a bound.
    pub sources: BTreeSet<NodeId>,
    /// What members bring counts as this. It is the origin if one fetches it for this node alone.
    pub members_count_as: Via,
    /// Since when hits have been counted, and how many.
    pub hits: (Time, u32),
    /// Bytes from peers and from the origin that no client has been counted as getting yet.
    unserved: [u64; 2],
    is_for_member: bool,
    readers: BTreeMap<u64, ReaderPosition>,
    next_id: u64,
}

impl Progress {
    pub(crate) fn new(meta: Meta, on_disk: ChunkSet, storing: bool) -> Self {
        Self {
            meta: Arc::new(meta),
            on_disk,
            checked: Checked::default(),
            packed: None,
            in_memory: BTreeMap::new(),
            tails: Tails::default(),
            has_unvouched_tails: false,
            storing,
            kept_below: None,
            allowance: u64::MAX,
            arrived: ChunkSet::default(),
            origin_has_ranges: true,
            suppliers: BTreeMap::new(),
            failures: (0, None),
            from_origin: 0,
            sources: BTreeSet::new(),
            members_count_as: Via::Peer,
            hits: Default::default(),
            unserved: [0; 2],
            is_for_member: false,
            readers: BTreeMap::new(),
            next_id: 0,
        }
    }

    pub(crate) fn has(&self, chunk: u32) -> bool {
        self.on_disk.contains(chunk) || self.in_memory.contains_key(&chunk)
    }

    /// The first of `chunks` that is not here, if any within the object is not.
    pub(crate) fn first_missing(&self, chunks: &Range<u32>) -> Option<u32> {
        let mut chunk = self.on_disk.next_missing(chunks.start);
        while self.in_memory.contains_key(&chunk) {
            chunk = self.on_disk.next_missing(chunk + 1);
        }
        (chunk < chunks.end.min(self.meta.head.chunks().end)).then_some(chunk)
    }

    pub(crate) fn is_whole_on_disk(&self) -> bool {
        self.on_disk.covers(&self.meta.head.chunks())
    }

    /// Whether a chunk that comes for a reader goes to disk, as far as is known.
    pub(crate) fn keeps(&self, chunk: u32) -> bool {
        self.storing && self.kept_below.is_none_or(|end| chunk < end)
    }

    pub(crate) fn keeps_all(&self) -> bool {
        self.keeps(self.meta.head.chunks().end.saturating_sub(1))
    }

    /// Whether its parts can be fetched in any order.
    pub(crate) fn is_seekable(&self) -> bool {
        self.meta.is_resumable() && self.origin_has_ranges
    }

    pub(crate) fn find(&self, chunk: u32) -> Whereabouts<'_> {
        let suppliers = self.suppliers.values().filter(|supplier| supplier.chunks.contains(&chunk));
        if chunk >= self.meta.head.chunks().end {
            Whereabouts::PastTheEnd
        } else if let Some(found) = self.in_memory.get(&chunk) {
            Whereabouts::Memory(found.clone())
        } else if self.on_disk.contains(chunk) {
            Whereabouts::Disk
        } else {
            let reach = if self.is_seekable() { NEAR } else { u32::MAX };
            let nearest = suppliers.max_by_key(|supplier| supplier.chunks.start);
            nearest
                .filter(|supplier| chunk - supplier.chunks.start <= reach)
                .map_or(Whereabouts::Nowhere, Whereabouts::Coming)
        }
    }

    /// The run that a new supplier should bring for a reader of `wanted`: up to the first chunk
    /// that is here already or in another supplier's hands.
    pub(crate) fn gap(&self, wanted: &Range<u32>) -> Range<u32> {
        let others = self.suppliers.values().map(|supplier| supplier.chunks.start);
        let ends =
            others.chain(self.on_disk.next_present(wanted.start)).filter(|&end| end > wanted.start);
        let end = if self.is_seekable() { ends.fold(wanted.end, u32::min) } else { OPEN_END };
        wanted.start..end.min(self.meta.head.chunks().end)
    }

    pub(crate) fn add_supplier(&mut self, chunks: Range<u32>) -> u64 {
        self.next_id += 1;
        self.suppliers.insert(self.next_id, Supplier { chunks, via: None });
        self.next_id
    }

    /// Moves every supplier past the chunks that have arrived.
    pub(crate) fn advance_suppliers(&mut self) {
        let starts =
            Vec::from_iter(self.suppliers.values().map(|it| self.first_missing(&it.chunks)));
        for (start, supplier) in starts.into_iter().zip(self.suppliers.values_mut()) {
            supplier.chunks.start = start.unwrap_or(supplier.chunks.end);
        }
    }

    pub(crate) fn pace(&self, chunk: u32) -> Pace {
        let window = Window::now();
        let is_kept = self.keeps(chunk);
        let ahead = if is_kept { AHEAD_ON_DISK } else { window.ahead };
        let behind = if self.is_seekable() { NEAR } else { u32::MAX };
        let wanting = self.readers.values().filter(|reader| {
            chunk < reader.chunks.end && reader.chunks.start.saturating_sub(chunk) <= behind
        });
        let lags = || wanting.clone().map(|it| (chunk.saturating_sub(it.chunks.start), it.moved));
        let at_the_edge =
            |(lag, moved): (u32, Instant)| lag == window.lag && moved.elapsed() < STRAGGLER;
        match lags().map(|(lag, _)| lag).min() {
            _ if !wanting.clone().any(|reader| reader.is_client) => Pace::Stop,
            Some(lag) if lag >= ahead || (!is_kept && lags().any(at_the_edge)) => Pace::Wait,
            _ => Pace::Go,
        }
    }

    /// Whether a reader at this chunk is what keeps the download waiting.
    pub(crate) fn is_held_up_by(&self, chunk: u32) -> bool {
        self.has(chunk.saturating_add(Window::now().lag - 1)) && !self.suppliers.is_empty()
    }

    /// Has a supplier stop before a chunk that a member holds, if the origin can give the rest later.
    pub(crate) fn stop_before(&mut self, supplier: u64, chunk: u32) {
        if self.is_seekable()
            && let Some(it) = self.suppliers.get_mut(&supplier).filter(|it| it.chunks.start < chunk)
        {
            it.chunks.end = it.chunks.end.min(chunk);
        }
    }

    /// What a supplier has still to bring.
    pub(crate) fn run_of(&self, supplier: u64) -> Range<u32> {
        self.suppliers.get(&supplier).map(|it| it.chunks.clone()).unwrap_or_default()
    }

    /// The bytes that a supplier has still to bring, in the core's terms.
    pub(crate) fn body_for(&self, supplier: u64) -> BodyRange {
        let run = self.run_of(supplier);
        let run_end = (run.end < self.meta.head.chunks().end).then(|| offset_of(run.end));
        BodyRange {
            position: offset_of(run.start) + self.tails.len(run.start) as u64,
            end: run_end.or(self.meta.head.length),
            is_seekable: self.is_seekable(),
        }
    }

    pub(crate) fn audience(&self) -> Audience {
        self.readers.values().map(|reader| reader.audience).max().unwrap_or(Audience::Nobody)
    }

    /// Shows readers the start of a chunk. `start` is all that this connection and earlier ones
    /// have brought of it, and the bytes before `from` have been shown already.
    pub(crate) fn show_from_origin(&mut self, chunk: u32, start: &[u8], from: usize) {
        if self.is_next(chunk) {
            self.tails.show(chunk, start, from, Via::Origin);
        }
    }

    pub(crate) fn show_from_peer(&mut self, source: NodeId, chunk: u32, start: &[u8], from: usize) {
        if self.is_next(chunk) {
            let new = self.tails.show(chunk, start, from, Via::Peer);
            self.note_from_peer(source, new);
        }
    }

    fn is_next(&self, chunk: u32) -> bool {
        self.suppliers.values().any(|it| it.chunks.start == chunk && !it.chunks.is_empty())
    }

    pub(crate) fn arrived_from_origin(&mut self, bytes: usize) {
        self.unserved[Via::Origin as usize] += if self.is_for_member { 0 } else { bytes as u64 };
        self.from_origin += bytes as u64;
    }

    pub(crate) fn arrived_from_peer(&mut self, source: NodeId, chunk: u32, bytes: usize) {
        if !self.has(chunk) {
            self.note_from_peer(source, bytes.saturating_sub(self.tails.len(chunk)));
        }
    }

    fn note_from_peer(&mut self, source: NodeId, bytes: usize) {
        self.unserved[self.members_count_as as usize] += bytes as u64;
        self.note_source(source);
    }

    pub(crate) fn note_source(&mut self, source: NodeId) {
        self.sources.extend((self.sources.len() < MAX_SOURCES).then_some(source));
    }

    /// Returns whether the body crosses the uplink and no client has been counted as getting it. A
    /// member that asked for it then is, and the clients here count it as local.
    pub(crate) fn claim_for_member(&mut self) -> bool {
        let is_new = self.unserved[Via::Origin as usize] > 0 || !self.is_whole_on_disk();
        let is_claimed = is_new && !self.is_for_member;
        if is_claimed {
            (self.is_for_member, self.unserved[Via::Origin as usize]) = (true, 0);
        }
        is_claimed
    }

    /// Splits bytes given to a client into those from peers and those from the origin. Each
    /// fetched byte counts so once; for further readers it is local.
    pub(crate) fn served(&mut self, mut bytes: usize) -> [usize; 2] {
        self.unserved.each_mut().map(|unserved| {
            let share = (*unserved).min(bytes as u64) as usize;
            (*unserved, bytes) = (*unserved - share as u64, bytes - share);
            share
        })
    }

    pub(super) fn add_reader(
        &mut self,
        chunks: Range<u32>,
        is_client: bool,
        audience: Audience,
    ) -> u64 {
        self.next_id += 1;
        let reader =
            ReaderPosition { chunks, moved: Instant::now(), kept_until: 0, is_client, audience };
        self.readers.insert(self.next_id, reader);
        self.next_id
    }

    pub(super) fn move_reader(&mut self, id: u64, chunks: Range<u32>) {
        if let Some(reader) = self.readers.get_mut(&id) {
            if chunks.start < reader.chunks.start {
                reader.kept_until = 0;
            }
            (reader.chunks, reader.moved) = (chunks, Instant::now());
        }
    }

    pub(super) fn remove_reader(&mut self, id: u64) {
        self.readers.remove(&id);
        self.kept_below.take_if(|_| self.readers.is_empty());
    }

    /// Keeps what a reader is about to need, and what it has just read, for readers about to join it.
    pub(super) fn release_memory(&mut self) {
        // A reader may have had some of a tail, and must learn if its chunk turns out otherwise.
        self.tails.retain(|chunk| {
            self.readers.values().any(|reader| reader.chunks.start == chunk)
                || self.suppliers.values().any(|supplier| supplier.chunks.start == chunk)
        });
        let Some((&last, _)) = self.in_memory.last_key_value() else { return };
        let window = Window::now();
        let first = self.readers.values().map(|reader| reader.chunks.start).max();
        for reader in self.readers.values_mut() {
            // What has been fetched for the first reader is kept, though the window has shrunk since.
            let lag =
                if Some(reader.chunks.start) == first { Window::WIDE.lag } else { window.lag };
            reader.kept_until =
                reader.kept_until.max(reader.chunks.start.saturating_add(lag).min(last + 1));
        }
        let around = |reader: &ReaderPosition| {
            reader.chunks.start.saturating_sub(window.behind)..reader.kept_until
        };
        self.in_memory.retain(|chunk, _| {
            self.readers.values().any(|reader| around(reader).contains(chunk))
                || self.suppliers.values().any(|supplier| supplier.chunks.contains(chunk))
        });
    }
}
