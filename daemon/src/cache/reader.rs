//! Reading an object for one client. A reader starts a fill where chunks are missing.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use coopcache_proto::NodeId;
use coopcache_proto::object::{CHUNK_SIZE, chunks_of};
use tracing::warn;

use super::detour::{Detour, Proof};
use super::{Cache, CacheReply, CacheRequest, Checksum, Fill, lookup};
use crate::metrics::Counter;
use crate::store::{Chunk, Interest, Progress, Tails, Whereabouts};
use crate::types::{Client, Failure, Piece, Via};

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
    detour: Option<Box<Detour>>,
    proof: Proof,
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
    /// Only the digest could vouch for the chunk.
    Doubt,
    Detour,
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
        let unprovable =
            interest.object.look(|it| !it.is_whole_on_disk() && !it.meta.is_resumable());
        let meta = interest.object.meta();
        let is_whole = bytes.start == 0 && bytes.end >= meta.head.length.unwrap_or(u64::MAX);
        let check = request.target.class.digest().filter(|_| is_whole && !meta.kept.verified);
        let check = check.map(|digest| {
            Box::new(DigestCheck { checksum: Checksum::new(digest.algorithm()), held: None })
        });
        // The digest vouches for a range that is all of the content, so any member may bring it.
        let request = match check.is_some() && request.target.is_in_part {
            true => Arc::new(request.for_whole()),
            false => request,
        };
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
            detour: None,
            proof: Proof::Untried,
        }
    }

    pub(crate) fn seek(&mut self, bytes: Range<u64>) {
        self.interest.move_to(chunks_of(&bytes));
        (self.left, self.read_so_far, self.retractions, self.detour) = (bytes, None, None, None);
    }

    pub(crate) fn is_done(&self) -> bool {
        let length = || self.interest.object.look(|progress| progress.meta.head.length);
        self.check.is_none() && (self.left.is_empty() || Some(self.left.start) == length())
    }

    /// The next piece for a client, counted by where it came from.
    pub(crate) async fn serve(&mut self) -> Result<Option<Piece>, Failure> {
        let piece = self.next().await?;
        let count = piece.as_ref().map_or(0, Piece::len);
        let [peer, origin] = match self.detour {
            Some(_) => [0, count],
            None => self.interest.object.look(|progress| progress.served(count)),
        };
        self.cache.stats.add(Counter::ServedPeer, peer);
        self.cache.stats.add(Counter::ServedOrigin, origin);
        self.cache.stats.add(Counter::ServedLocal, count - peer - origin);
        if self.request.client == Client::Intercepted {
            self.cache.stats.add(Counter::LanSaved, count - origin);
            self.cache.stats.add(Counter::LanFetched, origin);
        }
        Ok(piece)
    }

    pub(crate) async fn next(&mut self) -> Result<Option<Piece>, Failure> {
        if self.request.target.class.digest().is_some() {
            return Box::pin(self.read_checked()).await;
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
                return if self.request.target.is_in_part || object.meta().kept.verified {
                    Ok(piece)
                } else {
                    Err(Failure::Disk)
                };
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
            let was_rebuilt =
                cache.store.is_current(&object) && cache.rebuilt.note_wrong(object.key);
            let failure = Failure::WrongBytes { from_peers: was_rebuilt || !sources.is_empty() };
            warn!("{:?}: {failure}", self.request.target.name);
            if !sources.is_empty() && cache.store.is_current(&object) {
                cache.stats.decline(&"it does not match its digest");
                cache.suspects.note(object.key, sources);
            }
            cache.store.discard(&object, "it does not match its digest").await;
            return Err(failure);
        }
    }

    /// Whether a chunk may go out only if this node or a trusted member has it from the origin.
    fn needs_signer(&self, progress: &Progress) -> bool {
        self.request.target.is_in_part && self.check.is_none() && !progress.meta.kept.verified
    }

    fn believes(&self, signer: &NodeId) -> bool {
        let (mesh, target) = (&self.cache.mesh, &self.request.target);
        mesh.trusts(signer)
            || (target.is_verified_by_client && mesh.judge(signer, target.provenance()).is_ok())
    }

    /// What to do for the next bytes, or `None` while they are coming.
    fn step(&mut self, progress: &mut Progress, failures_before: u64) -> Option<ReadStep> {
        let (chunks, offset) = (chunks_of(&self.left), (self.left.start % CHUNK_SIZE) as usize);
        let needs_signer = self.needs_signer(progress);
        let is_stranger = |node| needs_signer && !self.believes(node);
        let strangers_have_it = || progress.sources.iter().any(is_stranger);
        Some(match progress.find(chunks.start) {
            _ if self.retractions.is_some_and(|count| count != progress.tails.retractions()) => {
                ReadStep::Fail(Failure::Retracted)
            }
            Whereabouts::PastTheEnd => ReadStep::Take(Bytes::new().into()),
            _ if needs_signer
                && (self.proof.is_running()
                    || !progress.meta.is_from(&self.request.target.name)) =>
            {
                ReadStep::Doubt
            }
            Whereabouts::Memory(chunk) if is_stranger(&chunk.seal.signer) => ReadStep::Doubt,
            Whereabouts::Memory(chunk) => {
                ReadStep::Take(Piece::from(chunk.data).cut(offset..usize::MAX))
            }
            Whereabouts::Disk => ReadStep::Load,
            Whereabouts::Coming(supplier)
                if supplier.via == Some(Via::Peer) && strangers_have_it() =>
            {
                ReadStep::Doubt
            }
            Whereabouts::Coming(_) => {
                let read = if needs_signer && progress.has_unvouched_tails {
                    Tails::read_own
                } else {
                    Tails::read
                };
                let tail = read(&progress.tails, chunks.start, offset)?;
                self.retractions = Some(progress.tails.retractions());
                ReadStep::Take(tail.into())
            }
            Whereabouts::Nowhere => match &progress.failures {
                (count, Some(failure)) if *count > failures_before => {
                    ReadStep::Fail(failure.clone())
                }
                _ if strangers_have_it() && matches!(self.proof, Proof::Untried) => ReadStep::Doubt,
                _ if self.request.is_sparse
                    && progress.is_seekable()
                    && progress.meta.head.length.is_some()
                    && !progress.meta.kept.verified
                    && (progress.sources.is_empty() || strangers_have_it()) =>
                {
                    ReadStep::Detour
                }
                _ => ReadStep::Fill(progress.add_supplier(progress.gap(&chunks))),
            },
        })
    }

    /// A chunk on disk. `Err` is one for which only the digest could vouch.
    async fn load(&mut self, chunk: u32) -> Option<Result<Piece, ()>> {
        let (store, object) = (&self.cache.store, &self.interest.object);
        if !object.look(|progress| self.needs_signer(progress)) {
            return store.piece(object, chunk).await.map(Ok);
        }
        let Chunk { seal, data } = Box::pin(store.read(object, chunk)).await?;
        Some(self.believes(&seal.signer).then(|| data.into()).ok_or(()))
    }

    /// Has the whole proved if that is quick, and else turns to the origin.
    async fn settle_doubt(&mut self) {
        let object = &self.interest.object;
        if matches!(self.proof, Proof::Untried) && Proof::is_worth_it(&self.request, &object.meta())
        {
            self.proof.begin(&self.cache, &self.request, object);
            self.proof.head_start(&self.request).await;
            if !self.proof.is_running() {
                return;
            }
        }
        self.take_detour();
    }

    fn take_detour(&mut self) {
        self.interest.move_to(0..0);
        (self.detour, self.retractions) = (Some(Box::new(Detour::new())), None);
    }

    /// Returns `None` once the rest can come from the store.
    async fn read_detour(&mut self) -> Result<Option<Bytes>, Failure> {
        let Self { cache, request, proof, left, interest, detour: Some(detour), .. } = self else {
            return Ok(None);
        };
        let is_proved = || interest.object.meta().kept.verified;
        let proved = async {
            proof.end().await;
            if !is_proved() {
                std::future::pending().await
            }
        };
        let read = tokio::select! {
            biased;
            () = proved => None,
            read = detour.read(cache, request, &interest.object, left) => Some(read),
        };
        match read {
            Some(Ok(bytes)) => return Ok(Some(bytes)),
            // With no origin, a proof is worth any wait.
            Some(Err(failure)) if request.target.is_in_part => {
                proof.begin(cache, request, &interest.object);
                proof.end().await;
                if !is_proved() {
                    return Err(failure);
                }
            }
            Some(Err(failure)) => return Err(failure),
            None => {}
        }
        self.detour = None;
        self.interest.move_to(chunks_of(&self.left));
        Ok(None)
    }

    /// The next piece, with no check of a digest.
    pub(super) async fn read(&mut self) -> Result<Option<Piece>, Failure> {
        if self.left.is_empty() {
            return Ok(None);
        }
        let (object, chunks) = (self.interest.object.clone(), chunks_of(&self.left));
        let offset = (self.left.start % CHUNK_SIZE) as usize;
        let (mut failures_before, mut losses) = (object.look(|progress| progress.failures.0), 0);
        let piece = loop {
            if self.detour.is_some()
                && let Some(bytes) = Box::pin(self.read_detour()).await?
            {
                self.left.start += bytes.len() as u64;
                return Ok(Some(bytes.into()));
            }
            match object.wait_for(|progress| self.step(progress, failures_before)).await {
                ReadStep::Take(piece) => break piece,
                ReadStep::Load => match self.load(chunks.start).await {
                    Some(Ok(piece)) => break piece.cut(offset..usize::MAX),
                    Some(Err(())) => Box::pin(self.settle_doubt()).await,
                    None if losses < MAX_LOSSES => losses += 1,
                    None => return Err(Failure::Disk),
                },
                ReadStep::Doubt => Box::pin(self.settle_doubt()).await,
                ReadStep::Detour => self.take_detour(),
                ReadStep::Fill(supplier) => {
                    Fill::anew(&self.cache, &self.request, &object, supplier)
                }
                // The download that gave up may have been another reader's, which would rather wait.
                ReadStep::Fail(Failure::NoMember) => {
                    Box::pin(self.request.wait_for_member()).await?;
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
