//! Reading an object for one client. A reader starts a fill where chunks are missing.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use coopcache_proto::object::{CHUNK_SIZE, chunks_of};
use tracing::warn;

use super::{Cache, CacheReply, CacheRequest, Checksum, Fill, lookup};
use crate::metrics::Counter;
use crate::store::{Interest, Progress, Whereabouts};
use crate::types::{Failure, Piece};

const MAX_RESTARTS: u32 = 2;
/// A chunk that is lost on disk is fetched again, but only this many times.
const MAX_LOSSES: u32 = 3;

pub(crate) struct Reader {
    cache: Arc<Cache>,
    request: Arc<CacheRequest>,
    interest: Interest,
    start: u64,
    left: Range<u64>,
    /// A hash of the bytes read. Without a strong validator, a new fetch is compared with this.
    read_so_far: Option<Box<blake3::Hasher>>,
    restarts: u32,
    check: Option<Box<DigestCheck>>,
    /// The object's count of retractions, if unsealed bytes of the present chunk have been read.
    retractions: Option<u64>,
}

/// The state of checking content that has not yet been verified against its digest.
struct DigestCheck {
    checksum: Checksum,
    /// The last bytes wait here, and go out only after the match.
    held: Option<Bytes>,
}

enum ReadStep {
    Take(Piece),
    Load,
    Fill(u64),
    Fail(Failure),
}

impl Reader {
    /// `bytes` may go past the object's end.
    pub(crate) fn new(
        cache: Arc<Cache>,
        request: Arc<CacheRequest>,
        interest: Interest,
        bytes: Range<u64>,
    ) -> Self {
        let unprovable = interest.object.look(|it| !it.meta.resumable && !it.is_whole_on_disk());
        let meta = interest.object.meta();
        let is_whole = bytes.start == 0 && bytes.end >= meta.head.length.unwrap_or(u64::MAX);
        let check = request.target.class.digest().filter(|_| is_whole && !meta.kept.verified);
        let check = check.map(|digest| {
            Box::new(DigestCheck { checksum: Checksum::new(digest.algorithm()), held: None })
        });
        interest.move_to(chunks_of(&bytes));
        Self {
            cache,
            request,
            interest,
            start: bytes.start,
            left: bytes,
            read_so_far: unprovable.then(Box::default),
            restarts: 0,
            check,
            retractions: None,
        }
    }

    pub(crate) fn seek(&mut self, bytes: Range<u64>) {
        self.interest.move_to(chunks_of(&bytes));
        (self.left, self.read_so_far, self.retractions) = (bytes, None, None);
    }

    pub(crate) fn is_done(&self) -> bool {
        let length = || self.interest.object.look(|progress| progress.meta.head.length);
        self.check.is_none() && (self.left.is_empty() || Some(self.left.start) == length())
    }

    /// The next piece for a client, counted by where it came from.
    pub(crate) async fn serve(&mut self) -> Result<Option<Piece>, Failure> {
        let piece = self.next().await?;
        let count = piece.as_ref().map_or(0, Piece::len);
        let [peer, origin] = self.interest.object.look(|progress| progress.served(count));
        self.cache.stats.add(Counter::ServedPeer, peer);
        self.cache.stats.add(Counter::ServedOrigin, origin);
        self.cache.stats.add(Counter::ServedLocal, count - peer - origin);
        Ok(piece)
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Piece>, Failure> {
        if self.request.target.class.digest().is_some() {
            return self.read_checked().await;
        }
        loop {
            match self.read().await {
                Err(_) if self.read_so_far.is_some() && self.restarts < MAX_RESTARTS => {
                    Box::pin(self.restart()).await?
                }
                result => return result,
            }
        }
    }

    async fn read_checked(&mut self) -> Result<Option<Piece>, Failure> {
        let (cache, object) = (self.cache.clone(), self.interest.object.clone());
        loop {
            let piece = self.read().await?;
            let Some(check) = &mut self.check else {
                // A chunk that was lost and fetched again has not been checked.
                return if object.meta().kept.verified { Ok(piece) } else { Err(Failure::Disk) };
            };
            if let Some(bytes) = piece.map(Piece::into_bytes).transpose()? {
                check.checksum.update(&bytes);
                // While the length is unknown, any piece may be the last.
                let may_be_last =
                    object.meta().head.length.is_none_or(|length| self.left.start >= length);
                match (check.held.take(), may_be_last) {
                    (None, false) => return Ok(Some(bytes.into())),
                    (earlier, _) => {
                        check.held = Some(bytes);
                        let Some(earlier) = earlier else { continue };
                        return Ok(Some(earlier.into()));
                    }
                }
            }
            if check.checksum.digest().as_ref() == self.request.target.class.digest() {
                cache.store.set_verified(&object).await;
                return Ok(check.held.take().map(Piece::from));
            }
            let sources = object.look(|progress| progress.sources.clone());
            let failure = Failure::WrongBytes { from_peers: !sources.is_empty() };
            warn!("{:?}: {failure}", self.request.target.name);
            if !sources.is_empty() && cache.store.is_current(&object) {
                cache.stats.decline(&"it does not match its digest");
                cache.suspects.note(object.key, sources);
            }
            cache.store.discard(&object, "it does not match its digest").await;
            return Err(failure);
        }
    }

    async fn read(&mut self) -> Result<Option<Piece>, Failure> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let (object, chunks) = (self.interest.object.clone(), chunks_of(&self.left));
        let offset = (self.left.start % CHUNK_SIZE) as usize;
        let from_offset = |piece: Piece| piece.cut(offset..usize::MAX);
        let (mut failures_before, mut losses) = (object.look(|progress| progress.failures.0), 0);
        let piece = loop {
            let seen = &mut self.retractions;
            let step = |progress: &mut Progress| match progress.find(chunks.start) {
                _ if seen.is_some_and(|count| count != progress.tails.retractions()) => {
                    Some(ReadStep::Fail(Failure::Retracted))
                }
                Whereabouts::PastTheEnd => Some(ReadStep::Take(Bytes::new().into())),
                Whereabouts::Memory(chunk) => Some(ReadStep::Take(from_offset(chunk.data.into()))),
                Whereabouts::Disk => Some(ReadStep::Load),
                Whereabouts::Coming(_) => progress.tails.read(chunks.start, offset).map(|tail| {
                    *seen = Some(progress.tails.retractions());
                    ReadStep::Take(tail.into())
                }),
                Whereabouts::Nowhere => Some(match &progress.failures {
                    (count, Some(failure)) if *count > failures_before => {
                        ReadStep::Fail(failure.clone())
                    }
                    _ => ReadStep::Fill(progress.add_supplier(progress.gap(&chunks))),
                }),
            };
            match object.wait_for(step).await {
                ReadStep::Take(piece) => break piece,
                ReadStep::Load => match self.cache.store.piece(&object, chunks.start).await {
                    Some(piece) => break from_offset(piece),
                    None if losses < MAX_LOSSES => losses += 1,
                    None => return Err(Failure::Disk),
                },
                ReadStep::Fill(supplier) => {
                    Fill::anew(&self.cache, &self.request, &object, supplier)
                }
                // The download that gave up may have been another reader's, which would rather wait.
                ReadStep::Fail(Failure::NoMember) => {
                    self.request.wait_for_member().await?;
                    failures_before = object.look(|progress| progress.failures.0);
                }
                ReadStep::Fail(Failure::Retracted) => {
                    self.cache.stats.decline(&"its early bytes were not those of its chunk");
                    self.cache.suspects.note(object.key, object.look(|it| it.sources.clone()));
                    return Err(Failure::Retracted);
                }
                ReadStep::Fail(failure) => return Err(failure),
            }
        };
        let mut piece = piece.cut(0..(self.left.end - self.left.start).min(CHUNK_SIZE) as usize);
        self.left.start += piece.len() as u64;
        if chunks_of(&self.left) != chunks {
            self.retractions = None;
            self.interest.move_to(chunks_of(&self.left));
            self.request.wait.as_ref().inspect(|wait| wait.note_progress());
        }
        if let Some(hash) = &mut self.read_so_far {
            let bytes = piece.into_bytes()?;
            hash.update(&bytes);
            piece = bytes.into();
        }
        Ok(Some(piece).filter(|piece| piece.len() > 0))
    }

    /// Switches to a new fetch of an object that has no strong validator. The bytes already sent
    /// must be the same in both, so that the client gets exactly the new copy.
    async fn restart(&mut self) -> Result<(), Failure> {
        self.restarts += 1;
        let given_up = Some(self.interest.object.meta().head.version);
        let whole = Arc::new(CacheRequest { given_up, ..self.request.for_whole() });
        let CacheReply::Object { interest, .. } = lookup::get(&self.cache, &whole).await? else {
            return Err(Failure::Changed);
        };
        let (old, new) = (self.interest.object.meta(), interest.object.meta());
        let lengths_agree = old.head.length.is_none_or(|length| new.head.length == Some(length));
        if old.status != new.status || !lengths_agree || !old.is_confirmed_by(&new.headers) {
            return Err(Failure::Changed);
        }
        // The interest in the rest is taken now, so that the download goes on after the comparison.
        let until_the_end = interest.object.interest(chunks_of(&self.left), self.request.audience);
        let sent = self.start..self.left.start;
        let mut again = Self::new(self.cache.clone(), self.request.clone(), interest, sent);
        again.read_so_far = Some(Box::default());
        while again.read().await?.is_some() {}
        let hash = |reader: &Self| reader.read_so_far.as_ref().map(|hasher| hasher.finalize());
        if hash(&again) != hash(self) {
            return Err(Failure::Changed);
        }
        (self.interest, self.retractions) = (until_the_end, again.retractions);
        Ok(())
    }
}
