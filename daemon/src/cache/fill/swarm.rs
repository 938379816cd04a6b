//! Reading a run of chunks from several members at once. Each takes the next chunk as it has room,
//! so the faster ones bring more.

use std::collections::{BTreeMap, VecDeque};
use std::pin::pin;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};
use std::time::Duration;

use coopcache_proto::object::CHUNK_SIZE;
use coopcache_proto::transfer::Refusal;
use coopcache_proto::{BadChunk, ChunkSet, NodeId, Provenance, Role, Source};
use futures_util::stream::FuturesUnordered;
use futures_util::{Stream, StreamExt};
use parking_lot::Mutex;

use super::{Fill, LOOK_AGAIN};
use crate::cache::{Delivery, Driver, MulticastReceiver, PeerStream};
use crate::mesh::{Found, Search};
use crate::peer::PeerError;
use crate::store::{Pace, Progress};
use crate::sys::{MEMORY, budget};

const MAX_SOURCES: usize = 3;
/// Each stream has this many requests open, so that one chunk travels while another is stored.
const PIPELINE: usize = 2;
/// The gaps between looks for a holder double from the first to the last.
const LOOKS: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(32));

struct Swarm<'a> {
    fill: &'a Fill,
    /// The chunks that have been asked for, and of how many sources.
    asked: Mutex<BTreeMap<u32, usize>>,
    /// A source that multicasts. Any other source would only take airtime from it.
    multicaster: Mutex<Option<NodeId>>,
    /// How many of the sources have all of the object. While one does, fellow readers are left.
    holders: AtomicUsize,
    /// Whether a source has shown, since the last look for a holder, that it waits for the origin.
    follows_a_fetcher: AtomicBool,
}

enum Turn {
    Fetch(u32),
    Done,
}

/// Returns when the run is done or unwanted, or no source is left.
pub(crate) async fn read(fill: &mut Fill, first: Option<Box<PeerStream>>, sources: Vec<Source>) {
    let mut search = fill.search.take();
    // The flight may have had only the start of its first chunk.
    let asked = first.iter().flat_map(|stream| &stream.asked).map(|&chunk| (chunk, 1)).collect();
    let swarm = Swarm {
        fill,
        asked: Mutex::new(asked),
        multicaster: Mutex::default(),
        holders: 0.into(),
        follows_a_fetcher: false.into(),
    };
    let mut spare = VecDeque::from(sources);
    let traits = |source: &Source| (source.cost.hops, !source.partial && !source.claimant);
    let mut lead = first.as_ref().map_or((0, false), |stream| traits(&stream.source));
    let mut workers: FuturesUnordered<_> =
        first.map(|stream| swarm.work(stream.source.clone(), Some(stream))).into_iter().collect();
    let mut holders_found = pin!(swarm.look_for_holders());
    loop {
        // A farther source would cost more airtime than it saves. So would a fellow reader beside a
        // holder, which may be about to multicast the same chunks to all.
        let helps = |source: &mut Source, busy: usize, (hops, is_whole): (u8, bool)| {
            busy == 0
                || (!is_whole && traits(source).1 && source.cost.hops <= hops)
                || (busy < MAX_SOURCES
                    && budget::has_memory_to_spare()
                    && !(is_whole && source.partial)
                    && source.cost.hops <= hops
                    && swarm.fill.left().len() > busy * PIPELINE)
        };
        while let Some(source) = spare.pop_front_if(|source| helps(source, workers.len(), lead)) {
            lead = if workers.is_empty() || (!lead.1 && traits(&source).1) {
                traits(&source)
            } else {
                lead
            };
            workers.push(swarm.work(source, None));
        }
        tokio::select! {
            ended = workers.next() => match ended {
                Some((_, Ok(()) | Err(PeerError::StepEnded))) | None => break,
                Some((source, Err(error))) => swarm.fill.driver.source_failed(&source, &error),
            },
            Some(holders) = holders_found.next() => {
                holders.into_iter().take(1).for_each(|holder| spare.push_front(holder));
            }
            source = Search::late(&mut search) => {
                spare.extend(swarm.fill.driver.believable(vec![source]));
                spare.make_contiguous().sort_by_key(|source| source.partial);
            }
        }
    }
}

impl Swarm<'_> {
    /// A fellow reader may have answered where a holder's answer was lost. To stay with that reader
    /// would cost the air a copy of its own, while the holder multicasts to all the others.
    fn look_for_holders(&self) -> impl Stream<Item = Vec<Source>> {
        futures_util::stream::unfold(LOOKS.0, move |gap| async move {
            tokio::time::sleep(gap).await;
            let mut holders = Vec::new();
            if !self.follows_a_fetcher.swap(false, Relaxed) && self.holders.load(Relaxed) == 0 {
                let driver = &self.fill.driver;
                let mut search =
                    driver.cache.mesh.search(self.fill.want(driver.avoided(), false, true));
                if let Found::Sources(sources) = search.outcome().await {
                    holders.extend(sources.into_iter().filter(|it| !it.partial && !it.claimant));
                }
                let mut search = Some(search);
                let late = async {
                    while holders.is_empty() {
                        holders.extend(
                            Some(Search::late(&mut search).await)
                                .filter(|it| !it.partial && !it.claimant),
                        );
                    }
                };
                let _ = tokio::time::timeout(gap, late).await;
            }
            holders.retain(|_| self.holders.load(Relaxed) == 0);
            Some((holders, (2 * gap).min(LOOKS.1)))
        })
    }

    async fn work(
        &self,
        source: Source,
        stream: Option<Box<PeerStream>>,
    ) -> (Source, Result<(), PeerError>) {
        let Fill { driver, object, .. } = self.fill;
        // The download's own reservation covers one source.
        let _incoming = MEMORY.take(if stream.is_none() { CHUNK_SIZE as usize } else { 0 });
        let opened = match stream {
            Some(stream) => Ok(*stream),
            None => PeerStream::open(driver, source.clone(), object.key).await,
        };
        let mut stream = match opened {
            Ok(stream) => stream,
            Err(error) => return (source, Err(error)),
        };
        let as_holder = usize::from(!source.partial && !source.claimant);
        self.holders.fetch_add(as_holder, Relaxed);
        let result = self.read_from(&mut stream).await;
        self.holders.fetch_sub(as_holder, Relaxed);
        self.multicaster.lock().take_if(|multicaster| *multicaster == source.node);
        stream.asked.iter().for_each(|&chunk| self.release(chunk));
        (source, result)
    }

    async fn read_from(&self, stream: &mut PeerStream) -> Result<(), PeerError> {
        let (Driver { cache, request, .. }, object) = (&*self.fill.driver, &self.fill.object);
        self.agree_on_head(stream).await?;
        self.show_part(stream, 0);
        let may_listen = cfg!(feature = "multicast") && stream.source.route.len() == 1;
        let receiver = may_listen.then(|| {
            MulticastReceiver::open(cache, object, request.target.provenance(), stream.provision())
        });
        let mut missed = ChunkSet::default();
        loop {
            let multicaster = *self.multicaster.lock();
            let is_displaced = multicaster
                .map_or(stream.source.partial && self.holders.load(Relaxed) > 0, |node| {
                    node != stream.source.node
                });
            if is_displaced && stream.asked.is_empty() {
                return Err(PeerError::Needless);
            }
            while !is_displaced && stream.asked.len() < PIPELINE {
                let turn = match stream.asked.is_empty() {
                    true => Some(self.wait_for_turn().await),
                    false => object.look(|it| self.turn(it, false)),
                };
                match turn {
                    Some(Turn::Fetch(chunk)) => match &receiver {
                        Some(receiver) => stream.listen_for(chunk, receiver.take_loss()).await?,
                        None => stream.ask(chunk).await?,
                    },
                    Some(Turn::Done) => return Ok(()),
                    None => break,
                }
            }
            let asked = stream.asked.front().copied().unwrap_or_default();
            let received = tokio::select! {
                biased;
                received = stream.receive() => received?,
                () = object.wait_for(|progress| self.is_done(progress).then_some(())) => return Ok(()),
            };
            if let Delivery::Part { from } = received {
                self.show_part(stream, from);
            }
            if let Delivery::Part { .. } | Delivery::Fetching = received {
                self.follows_a_fetcher.fetch_or(!stream.source_has_chunk(), Relaxed);
                continue;
            }
            if let Delivery::Multicast = received {
                // A source that multicasts a missed chunk again might never deliver it.
                let receiver = receiver.as_ref().filter(|_| !missed.contains(asked));
                let receiver = receiver.ok_or(PeerError::OUT_OF_TURN)?;
                self.multicaster.lock().get_or_insert(stream.source.node);
                if !receiver.has_heard(asked).await {
                    missed.insert(asked);
                    stream.ask(asked).await?;
                    continue;
                }
            }
            let stored = async {
                self.agree_on_head(stream).await?;
                let Delivery::Chunk(chunk) = received else { return Ok(()) };
                if chunk.data.len() != object.meta().head.chunk_len(asked) {
                    return Err(PeerError::from(BadChunk::Length));
                }
                object.look(|it| it.arrived_from_peer(stream.source.node, asked, chunk.data.len()));
                cache.store.add_chunk(object, asked, chunk, Role::Secondary).await;
                Ok(())
            }
            .await;
            self.release(asked);
            stored?;
        }
    }

    fn show_part(&self, stream: &PeerStream, from: usize) {
        if let (Some(&chunk), start @ [_, ..]) = (stream.asked.front(), stream.start_of_chunk()) {
            self.fill.object.change(|it| {
                // A source that does not know the length yet must not go beyond it.
                if start.len() < it.meta.head.chunk_len(chunk) {
                    it.has_unvouched_tails |=
                        self.fill.driver.request.target.provenance() == Provenance::Digest;
                    it.show_from_peer(stream.source.node, chunk, start, from);
                }
            });
        }
    }

    /// The source must have our version, and may know its length before we do.
    async fn agree_on_head(&self, stream: &PeerStream) -> Result<(), PeerError> {
        let (cache, object) = (&self.fill.driver.cache, &self.fill.object);
        let ours = object.meta();
        if !ours.has_same_bytes(&stream.meta.head) {
            return Err(Refusal::Missing.into());
        }
        let mixes = ours.is_named_by_digest()
            && ours.is_from(&ours.head.url)
            && !ours.is_from(&stream.meta.head.url);
        if stream.meta.head.length.is_some() && (ours.head.length.is_none() || mixes) {
            cache.store.set_meta(object, stream.meta.clone()).await;
        }
        Ok(())
    }

    /// A source with nothing to do soon takes on a chunk that a slower one is holding up.
    async fn wait_for_turn(&self) -> Turn {
        let mut overtake = false;
        loop {
            let waiting = self.fill.object.wait_for(|it| self.turn(it, overtake));
            match tokio::time::timeout(LOOK_AGAIN, waiting).await {
                Ok(turn) => return turn,
                Err(_) => overtake = true,
            }
        }
    }

    fn is_done(&self, progress: &Progress) -> bool {
        let first = progress.first_missing(&progress.run_of(self.fill.supplier));
        first.is_none_or(|first| progress.pace(first) == Pace::Stop)
    }

    fn turn(&self, progress: &Progress, overtake: bool) -> Option<Turn> {
        if self.is_done(progress) {
            return Some(Turn::Done);
        }
        let (left, mut asked) = (progress.run_of(self.fill.supplier), self.asked.lock());
        let first = progress.first_missing(&left);
        let mut missing =
            std::iter::successors(first, |chunk| progress.first_missing(&(chunk + 1..left.end)));
        let chunk =
            missing.find(|chunk| asked.get(chunk).is_none_or(|&sources| overtake && sources == 1));
        let chunk = chunk.filter(|&chunk| progress.pace(chunk) == Pace::Go)?;
        *asked.entry(chunk).or_default() += 1;
        Some(Turn::Fetch(chunk))
    }

    fn release(&self, chunk: u32) {
        self.fill.object.change(|_| {
            self.asked.lock().retain(|&asked, sources| {
                *sources -= usize::from(asked == chunk);
                *sources > 0
            });
        });
    }
}
