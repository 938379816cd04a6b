//! Objects that the mesh keeps in parts: reading them piece by piece, and handing downloads on.

use std::ops::Range;

use coopcache_proto::fetch::{FetchEvent, SourceFault};
use coopcache_proto::object::{CHUNK_SIZE, chunks_of, offset_of};
use coopcache_proto::{
    ChunkSet, Event, Giving, Holding, Intake, Passing, Placement, Role, Source, Take,
};

use super::downloads::Key;
use super::store::{Edition, key_of};
use super::{Ask, FOR_EVER, World};

/// What a download has of an object that comes from more than one source.
#[derive(Default)]
pub(super) struct Pieces {
    /// The first chunk that the client lacks.
    pub next: u32,
    /// The next chunk that a member has said it holds.
    pub held_later: Option<u32>,
    from_origin: Vec<Range<u32>>,
}

impl Ask {
    pub(super) fn chunks(&self) -> Range<u32> {
        chunks_of(&(0..self.size))
    }

    fn bytes_in(&self, chunks: &Range<u32>) -> u64 {
        offset_of(chunks.end).min(self.size) - offset_of(chunks.start).min(self.size)
    }
}

impl World {
    /// The run of chunks that a node has from `first` on, unless it is empty.
    fn run_at(&self, ask: Ask, first: u32) -> Option<Range<u32>> {
        let end = match self.part(ask.node, ask.object) {
            Some(part) => part.next_missing(first),
            None => self.held(ask.node, ask.object).map(|_| ask.chunks().end)?,
        };
        (first < end).then_some(first..end)
    }

    /// Whether a download has to go on piece by piece, since not all of it comes from `source`.
    pub(super) fn is_piecewise(&self, key: Key, source: Option<usize>) -> bool {
        self.downloads.all.get(&key).is_some_and(|download| {
            let Ask { node, object, .. } = download.ask;
            let has_part = |node| self.part(node, object).is_some();
            let is_cut_short = source.map_or(download.pieces.held_later.is_some(), has_part);
            download.pieces.next > 0 || has_part(node) || is_cut_short
        })
    }

    /// Reads what a member has, and returns whether it had the next chunk.
    pub(super) fn read_piece(&mut self, key: Key, source: &Source, path: &[usize]) -> Option<()> {
        let (download, provider) = (self.downloads.all.get(&key)?, *path.last()?);
        let (ask, next) = (download.ask, download.pieces.next);
        let run = self.before_own_part(ask, self.run_at(Ask { node: provider, ..ask }, next)?);
        self.count_from_peer(ask.node, ask.bytes_in(&run), path);
        self.tell(key, FetchEvent::Following);
        self.tell(key, FetchEvent::SourceFailed(source.node, SourceFault::Missing));
        self.advance(key, run.end);
        Some(())
    }

    /// Fetches the chunks up to the next that is in the mesh.
    pub(super) fn download_piece(&mut self, key: Key) -> Option<()> {
        let download = self.downloads.all.get_mut(&key)?;
        let (ask, next) = (download.ask, download.pieces.next);
        let end = download.pieces.held_later.take().unwrap_or(ask.chunks().end);
        let run = self.before_own_part(ask, next..end);
        self.count_from_origin(ask, ask.bytes_in(&run));
        self.downloads.all.get_mut(&key)?.pieces.from_origin.push(run.clone());
        self.advance(key, run.end)
    }

    fn before_own_part(&self, ask: Ask, run: Range<u32>) -> Range<u32> {
        let own = self.part(ask.node, ask.object).and_then(|part| part.next_present(run.start));
        run.start..own.map_or(run.end, |own| own.min(run.end))
    }

    /// The client has all before `next`, and reads on in this node's own part, if that is next.
    pub(super) fn advance(&mut self, key: Key, mut next: u32) -> Option<()> {
        let ask = self.downloads.all.get(&key)?.ask;
        if let Some(own) = self.part(ask.node, ask.object).and_then(|_| self.run_at(ask, next)) {
            self.tally.nodes[ask.node].local += ask.bytes_in(&own);
            next = own.end;
        }
        let download = self.downloads.all.get_mut(&key)?;
        download.pieces.next = next;
        download.position = download.position.max((next > 0).then(|| offset_of(next)));
        if next < ask.chunks().end {
            return Some(());
        }
        let from_origin = std::mem::take(&mut download.pieces.from_origin);
        let is_found = from_origin.is_empty();
        let is_mostly_new = from_origin.first().is_some_and(|run| run.start == 0);
        let role = if is_mostly_new { Role::Primary } else { Role::Secondary };
        self.tally.hits += u64::from(is_found);
        self.keep_or_hand_on(ask, role, from_origin);
        self.finish(key, is_found)
    }

    /// Keeps as much of an object that never changes as is worth it, and hands on the rest of what
    /// has come from the origin.
    pub(super) fn keep_or_hand_on(&mut self, ask: Ask, role: Role, from_origin: Vec<Range<u32>>) {
        let (key, Ask { node, size, .. }) = (self.introduce(ask), ask);
        let intake = Intake { key, role, size, may_hand_on: role == Role::Primary };
        let kept = self.nodes[node].share_to_keep(self.now, intake);
        if kept == size {
            let role = if from_origin.is_empty() { role } else { Role::Primary };
            return self.store(ask, role, Edition::lasting());
        }
        let kept = (kept / CHUNK_SIZE) as u32;
        if kept > 0 {
            self.store_part(ask, 0..kept);
        }
        for run in from_origin {
            let (version, chunks) = (Edition::lasting().version(), run.start.max(kept)..run.end);
            let passing = Passing { key, version, length: size, chunks };
            self.stores.passing.push_back((node, passing));
        }
        self.begin_passing();
    }

    /// One node hands on one run of an object at a time.
    pub(super) fn begin_passing(&mut self) {
        while !self.stores.is_passing
            && let Some((node, passing)) = self.stores.passing.pop_front()
        {
            self.stores.is_passing = self.nodes[node].hand_on(self.now, passing);
            self.drain(node);
        }
    }

    /// The daemon's download goes no faster than its parts are taken.
    pub(super) fn finish_passing(&mut self) {
        while self.stores.is_passing && self.step(self.now + FOR_EVER) {}
    }

    pub(super) fn take_part(&mut self, node: usize, giver: usize, take: &Take) -> Option<()> {
        let (key, chunks) = self.nodes[giver].begin_part(&take.name, &self.ids[node])?;
        for news in [Giving::Sent(chunks.end), Giving::Over] {
            self.nodes[giver].handle(self.now, Event::Giving(key, self.ids[node], news));
        }
        self.drain(giver);
        self.store_part(self.ask_for(node, &key)?, chunks);
        Some(())
    }

    fn store_part(&mut self, ask @ Ask { node, object, .. }: Ask, chunks: Range<u32>) {
        let mut part = self.part(node, object).cloned().unwrap_or_default();
        chunks.for_each(|chunk| part.insert(chunk));
        if part.covers(&ask.chunks()) {
            return self.store(ask, Role::Primary, Edition::lasting());
        }
        let (key, size) = (self.introduce(ask), size_of(&part, ask));
        let placement = Placement { key, role: Role::Primary, size, final_size: size };
        if self.nodes[node].place(self.now, placement).is_some() {
            let edition @ Edition { fresh_until, .. } = Edition::lasting();
            let holding = Holding {
                version: edition.version(),
                fresh_until,
                part: Some(part.clone().into()),
            };
            self.nodes[node].handle(self.now, Event::Holding(key, Some(holding)));
            self.stores.parts.insert((node, object), part);
        }
        self.drain(node);
    }

    /// The chunks that a node has of an object, if that is some but not all.
    pub(super) fn part(&self, node: usize, object: u32) -> Option<&ChunkSet> {
        let part = self.stores.parts.get(&(node, object))?;
        self.nodes[node].view().segment(&key_of(object)).map(|_| part)
    }
}

fn size_of(part: &ChunkSet, ask: Ask) -> u64 {
    let end = ask.chunks().end;
    let short_by = if part.contains(end - 1) { offset_of(end) - ask.size } else { 0 };
    part.count() * CHUNK_SIZE - short_by
}
