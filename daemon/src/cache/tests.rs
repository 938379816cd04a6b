//! The cache on a real store, with an origin that follows a script and needs no socket.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use bytes::Bytes;
use coopcache_proto::http::fields;
use coopcache_proto::http::range::{self, Spec};
use coopcache_proto::object::CHUNK_SIZE;
use coopcache_proto::registry::{Algorithm, Digest, ResourceClass};
use coopcache_proto::{Event, MeshKey, Position, RegionEdit};
use futures_util::StreamExt;
use futures_util::future::{BoxFuture, join_all};
use http::{HeaderMap, Response, StatusCode, header};
use parking_lot::Mutex;
use tempfile::TempDir;

use super::*;
use crate::origin::{Dialect, Hop};
use crate::store;
use crate::types::{Body, Client, Failure, Target, body};

const URL: &str = "http://origin.test/file";
const CHUNK: usize = CHUNK_SIZE as usize;

#[derive(Default)]
pub(crate) struct Origin {
    files: Mutex<HashMap<String, Bytes>>,
    /// The next replies break off after so many bytes.
    breaks: Mutex<VecDeque<usize>>,
    /// Each request's URL and first byte.
    pub requests: Mutex<Vec<(String, u64)>>,
}

impl Dialect for Origin {
    fn exchange<'a>(&'a self, hop: Hop<'a>) -> BoxFuture<'a, Result<Response<Body>, Failure>> {
        let (url, mut reply) = (hop.url.to_string(), Response::new(body::full("")));
        let file = self.files.lock().get(&url).cloned().ok_or(Failure::Refused(url.clone()));
        Box::pin(async move {
            let file = file?;
            let (tag, length) = (format!("\"{}\"", blake3::hash(&file)), file.len());
            let is_same = hop.headers.get(header::IF_RANGE).is_none_or(|theirs| *theirs == tag);
            let mut start = 0;
            if let Some(&Spec::Span { start: asked, .. }) =
                range::requested(&hop.headers).first().filter(|_| is_same)
            {
                (start, *reply.status_mut()) = (asked as usize, StatusCode::PARTIAL_CONTENT);
                fields::set(
                    reply.headers_mut(),
                    header::CONTENT_RANGE,
                    format!("bytes {start}-{}/{length}", length - 1),
                );
            }
            self.requests.lock().push((url, start as u64));
            fields::set(reply.headers_mut(), header::ETAG, tag);
            fields::set(reply.headers_mut(), header::CACHE_CONTROL, "max-age=600");
            reply.headers_mut().insert(header::CONTENT_LENGTH, (length - start).into());
            let cut = self.breaks.lock().pop_front();
            let sent = futures_util::stream::iter([Ok(
                file.slice(start..cut.map_or(length, |it| start + it))
            )]);
            let end = futures_util::stream::iter(cut.map(|_| Err(Failure::Broken("cut".into()))));
            Ok(reply.map(|_| body::stream(sent.chain(end))))
        })
    }
}

pub(crate) struct Rig {
    pub origin: Arc<Origin>,
    cache: Arc<Cache>,
    dir: TempDir,
}

impl Rig {
    pub(crate) fn new() -> Self {
        Self::with(&[])
    }

    fn with(settings: &[&str]) -> Self {
        let dir = TempDir::new().unwrap();
        let (store, config, stats, mesh) =
            store::tests::open(&dir, &[settings, &["cache.size=64MiB"]].concat());
        let (state_db, outbox) =
            (store::tests::state_db_of(&store), tokio::sync::mpsc::unbounded_channel().0);
        let ledger = Ledger::open(&config.get(), mesh.identity.clone(), state_db.into(), outbox);
        let uplink = Uplink::new(config.clone(), stats.clone(), mesh.clone());
        let cache = Cache::new(config, stats, mesh, store, uplink.into(), ledger.into());
        Self { origin: Arc::default(), cache, dir }
    }

    pub(crate) fn publish(&self, url: &str, file: impl Into<Bytes>) -> Bytes {
        self.origin.files.lock().entry(url.into()).insert_entry(file.into()).get().clone()
    }

    pub(crate) fn context(&self) -> RequestContext {
        RequestContext::get(&self.cache, Client::ThisMachine, HeaderMap::new())
            .speaking(self.origin.clone())
    }

    /// The body, and where `Cache-Status` says that it came from.
    async fn get(
        &self,
        class: ResourceClass,
        range: Option<String>,
    ) -> Result<(Bytes, &str), Failure> {
        let headers = HeaderMap::from_iter(range.map(|it| (header::RANGE, it.parse().unwrap())));
        let (reply, status) =
            self.context().serve(Target::parse(URL)?.known_as(class), headers).await?;
        Ok((body::collect(reply.into_body(), usize::MAX).await?, status.source()))
    }

    fn starts(&self) -> Vec<u64> {
        self.origin.requests.lock().iter().map(|(_, start)| *start).collect()
    }
}

pub(crate) fn sha256(bytes: &[u8]) -> Digest {
    let mut checksum = Checksum::new(Algorithm::Sha256);
    checksum.update(bytes);
    checksum.digest().unwrap()
}

fn file(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[tokio::test]
async fn clients_that_miss_together_share_one_download_and_then_hit() {
    let rig = Rig::new();
    let file = rig.publish(URL, file(1, 3 * CHUNK + 5));
    for got in join_all((0..8).map(|_| rig.get(ResourceClass::Ordinary, None))).await {
        assert!(got.unwrap().0 == file);
    }
    assert!(rig.get(ResourceClass::Ordinary, None).await.unwrap() == (file, "local"));
    assert_eq!(rig.starts(), [0]);
}

#[tokio::test]
async fn the_driver_resumes_at_the_very_byte_and_gives_up_on_an_origin_that_brings_nothing() {
    let rig = Rig::new();
    let whole = rig.publish(URL, file(1, 2 * CHUNK));
    rig.origin.breaks.lock().extend([1000, CHUNK]);
    assert!(rig.get(ResourceClass::Ordinary, None).await.unwrap().0 == whole);
    assert_eq!(rig.starts(), [0, 1000, 1000 + CHUNK_SIZE]);

    let rig = Rig::new();
    rig.publish(URL, whole);
    rig.origin.breaks.lock().extend([1000].into_iter().chain([0; 20]));
    assert!(matches!(rig.get(ResourceClass::Ordinary, None).await, Err(Failure::Broken(_))));
    assert!(rig.starts().len() < 6, "{:?}", rig.starts());
}

#[tokio::test]
async fn a_reader_has_a_damaged_chunk_fetched_again_but_never_mixes_two_versions() {
    let rig = Rig::new();
    let first = rig.publish(URL, file(1, 3 * CHUNK));
    rig.get(ResourceClass::Ordinary, None).await.unwrap();
    store::tests::damage(&rig.dir);
    assert!(rig.get(ResourceClass::Ordinary, None).await.unwrap().0 == first);
    assert_eq!(rig.starts(), [0, 2 * CHUNK_SIZE]);

    store::tests::damage(&rig.dir);
    let second = rig.publish(URL, file(2, 3 * CHUNK));
    assert!(matches!(rig.get(ResourceClass::Ordinary, None).await, Err(Failure::Changed)));
    assert!(rig.get(ResourceClass::Ordinary, None).await.unwrap().0 == second);
}

#[tokio::test]
async fn a_range_is_fetched_from_the_start_of_its_chunk() {
    let rig = Rig::new();
    let (file, start) = (rig.publish(URL, file(1, 4 * CHUNK)), 2 * CHUNK + 7);
    let got =
        rig.get(ResourceClass::Ordinary, Some(format!("bytes={start}-{}", start + CHUNK))).await;
    assert!(got.unwrap().0 == file[start..=start + CHUNK]);
    assert_eq!(rig.starts(), [2 * CHUNK_SIZE]);
}

#[tokio::test]
async fn a_reader_never_completes_what_fails_its_digest() {
    let (rig, right) = (Rig::new(), file(1, 2 * CHUNK));
    let class = ResourceClass::Content(sha256(&right));
    rig.publish(URL, file(2, 2 * CHUNK));
    assert!(matches!(
        rig.get(class.clone(), None).await,
        Err(Failure::WrongBytes { from_peers: false })
    ));
    let right = rig.publish(URL, right);
    assert!(rig.get(class, None).await.unwrap() == (right, "origin"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hit_does_not_wait_for_the_core_even_under_the_region_scheme() {
    let rig = Rig::with(&["search.scheme=region"]);
    let (mesh, at) = (rig.cache.mesh.clone(), |degrees| Position::new(degrees, degrees).unwrap());
    mesh.set_mesh_key(MeshKey::new([1; 32], Some(mesh.identity.id())), &[]);
    mesh.tell(Event::Position(Some(at(1.0))));
    mesh.edit_regions(RegionEdit::Add { name: "here".into(), corners: [at(0.0), at(2.0)] })
        .unwrap();
    rig.publish(URL, "small");
    let source = async || rig.get(ResourceClass::Ordinary, None).await.unwrap().1;
    // The second request has the home region confirm the copy.
    assert_eq!([source().await, source().await], ["origin", "peer"]);

    let (locked, done) = (tokio::sync::oneshot::channel(), std::sync::mpsc::channel());
    let holder = std::thread::spawn(move || {
        mesh.while_core_is_locked(|| {
            locked.0.send(()).is_ok() && done.1.recv_timeout(Duration::from_secs(30)).is_ok()
        })
    });
    locked.1.await.unwrap();
    assert_eq!(source().await, "local");
    assert!(done.0.send(()).is_ok() && holder.join().unwrap());
}
