use bytes::Bytes;
use coopcache_proto::object::{CHUNK_SIZE, Head, Version};
use coopcache_proto::{Identity, Role, Seal};
use tempfile::TempDir;

use super::*;
use crate::config::{self, Override};

/// A store on a node that is in no mesh.
pub(crate) fn open(
    dir: &TempDir,
    settings: &[&str],
) -> (Arc<Store>, LiveConfig, Arc<Stats>, Arc<MeshHandle>) {
    let settings = Vec::from_iter(settings.iter().map(|it| Override::parse(it).unwrap()));
    let config = LiveConfig::new(config::load(None, &settings).unwrap());
    let stats = Arc::new(Stats::resume(&[], Default::default()));
    let (mesh, _) = MeshHandle::new(config.clone(), stats.clone(), Identity::from_secret(&[1; 32]));
    let store = Store::new(
        StateDir::open(dir.path()).unwrap().into(),
        config.clone(),
        stats.clone(),
        mesh.clone(),
    );
    store.mend();
    (store, config, stats, mesh)
}

pub(crate) fn state_db_of(store: &Store) -> StateDb {
    StateDb::open(store.dir.clone())
}

/// Changes one byte near the end of each object's file.
pub(crate) fn damage(dir: &TempDir) {
    for folder in std::fs::read_dir(dir.path().join("objects")).unwrap() {
        for file in std::fs::read_dir(folder.unwrap().path()).into_iter().flatten() {
            let path = file.unwrap().path();
            let mut bytes = std::fs::read(&path).unwrap();
            bytes.push(!bytes.last().unwrap());
            bytes.swap_remove(bytes.len() - 2);
            std::fs::write(path, bytes).unwrap();
        }
    }
}

/// Stores an object whose chunk `n` is all `n`.
async fn put(store: &Arc<Store>, url: &str, chunks: u32) -> Arc<Object> {
    put_bytes(store, url, u64::from(chunks) * CHUNK_SIZE).await
}

/// Each length is a version of its own.
async fn put_bytes(store: &Arc<Store>, url: &str, length: u64) -> Arc<Object> {
    let (key, identity) = (ObjectKey::of(url), &store.mesh.identity);
    let (version, length) = (Version::new(&key, &length.to_le_bytes()), Some(length));
    let head = Head {
        key,
        url: url.into(),
        version,
        length,
        status: 200,
        headers: [("cache-control", "max-age=3600")].into_iter().collect(),
        age: 0,
        vary_marker: false,
    };
    let meta = Meta::sign(identity, head.clone(), Default::default(), Privacy::default());
    let object = store.admit(meta, super::Admission::Whole(Role::Primary)).await;
    for index in head.chunks() {
        let data = Bytes::from(vec![index as u8; head.chunk_len(index)]);
        let seal = Seal::new(identity, &head, index, &data);
        store.add_chunk(&object, index, Chunk { seal, data }, Role::Primary).await;
    }
    object
}

#[tokio::test]
async fn files_that_the_index_never_named_are_taken_in_at_the_next_start() {
    let dir = TempDir::new().unwrap();
    let key = put(&open(&dir, &["cache.size=8MiB"]).0, "http://a.test/", 2).await.key;
    assert!(!dir.path().join("index").exists());
    let store = open(&dir, &["cache.size=8MiB"]).0;
    let object = store.get(key).await.unwrap();
    assert!(store.has_whole(key));
    assert_eq!(store.read(&object, 1).await.unwrap().data, vec![1; CHUNK_SIZE as usize]);
}

#[tokio::test]
async fn a_damaged_chunk_is_lost_alone() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir, &["cache.size=8MiB"]).0;
    let object = put(&store, "http://a.test/", 2).await;
    damage(&dir);
    assert!(store.read(&object, 1).await.is_none() && store.read(&object, 0).await.is_some());
    assert!(store.has_some(object.key) && !store.has_whole(object.key));
}

#[tokio::test]
async fn a_full_store_keeps_its_size_and_its_pins_and_a_reader_outlasts_a_purge() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir, &["cache.size=2MiB"]).0;
    let pinned = put(&store, "http://a.test/pinned", 2).await;
    let _hold = store.hold(pinned.key);
    for number in 0..12 {
        put(&store, &format!("http://a.test/{number}"), 2).await;
    }
    assert!(store.has_whole(pinned.key));
    assert!((2..=3).contains(&store.records().count()) && store.mesh.used_bytes() <= 2 << 20);
    assert_eq!(store.purge(pinned.key, "purged").await.len(), 1);
    assert!(store.get(pinned.key).await.is_none() && store.read(&pinned, 1).await.is_some());
}

const ROOMY: &[&str] = &["cache.size=64MiB"];

fn url_of(number: u64) -> String {
    format!("http://a.test/{number}")
}

/// The objects' lengths run from nothing to beyond the largest slot.
fn length_of(number: u64) -> u64 {
    number * 37 % 13_000
}

async fn put_many(store: &Arc<Store>, count: u64) {
    for number in 0..count {
        put_bytes(store, &url_of(number), length_of(number)).await;
    }
}

async fn serves(store: &Arc<Store>, number: u64) -> bool {
    let Some(object) = store.get(ObjectKey::of(&url_of(number))).await else { return false };
    let length = store.read(&object, 0).await.map_or(0, |chunk| chunk.data.len() as u64);
    assert_eq!((&object.meta().head.url, length), (&url_of(number), length_of(number)));
    true
}

fn slabs_of(dir: &TempDir) -> Vec<PathBuf> {
    let folders = ["objects", "index"].map(|it| std::fs::read_dir(dir.path().join(it)).unwrap());
    let paths = folders.into_iter().flatten().map(|entry| entry.unwrap().path());
    paths.filter(|path| path.is_file()).collect()
}

#[tokio::test]
async fn small_objects_outlast_a_crash_before_or_after_any_commit_and_purged_ones_stay_gone() {
    for commits in 0..4 {
        let dir = TempDir::new().unwrap();
        let store = open(&dir, ROOMY).0;
        let commit = |bit: u32| assert!(commits >> bit & 1 == 0 || store.commit().is_ok());
        put_many(&store, 400).await;
        commit(0);
        for number in 0..400 {
            let object = store.get(ObjectKey::of(&url_of(number))).await.unwrap();
            if number % 2 == 0 {
                store.expire(&object).await;
            }
            if number % 3 == 0 {
                store.purge(object.key, "purged").await;
            }
        }
        commit(1);
        drop(store);
        let store = open(&dir, ROOMY).0;
        for number in 0..400 {
            assert_eq!(serves(&store, number).await, number % 3 != 0, "{commits} {number}");
            if let Some(object) = store.get(ObjectKey::of(&url_of(number))).await {
                assert_eq!(object.meta().age().as_secs() > 3600, number % 2 == 0);
            }
        }
        assert_eq!(store.records().count(), 266);
        assert_eq!(store.mesh.used_bytes(), store.records().map(|it| it.footprint()).sum::<u64>());
    }
}

#[tokio::test]
async fn a_changed_byte_in_a_slab_costs_at_most_its_own_object() {
    let (dir, mut random) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(1));
    let store = open(&dir, ROOMY).0;
    put_many(&store, 300).await;
    store.commit().unwrap();
    drop(store);
    for path in slabs_of(&dir) {
        let mut bytes = std::fs::read(&path).unwrap();
        let at = random.usize(..bytes.len());
        bytes[at] ^= 1;
        std::fs::write(path, bytes).unwrap();
    }
    let (store, mut lost) = (open(&dir, ROOMY).0, 0);
    for number in 0..300 {
        lost += usize::from(!serves(&store, number).await);
    }
    assert!((1..=packed::SIZES.len()).contains(&lost), "{lost}");
}

#[tokio::test]
async fn the_slabs_shrink_when_most_objects_go_and_the_rest_are_still_there() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir, ROOMY).0;
    put_many(&store, 2000).await;
    store.commit().unwrap();
    let in_slabs = || slabs_of(&dir).iter().map(|it| it.metadata().unwrap().len()).sum::<u64>();
    let (full, in_use) = (in_slabs(), store.get(ObjectKey::of(&url_of(1990))).await.unwrap());
    for number in (0..2000).filter(|number| number % 10 != 0) {
        store.purge(ObjectKey::of(&url_of(number)), "purged").await;
    }
    for _ in 0..2 {
        store.commit().and_then(|()| store.compact()).unwrap();
    }
    assert!(in_slabs() < full / 8, "{} of {full}", in_slabs());
    store.expire(&in_use).await;
    drop((store, in_use));
    let store = open(&dir, ROOMY).0;
    for number in 0..2000 {
        assert_eq!(serves(&store, number).await, number % 10 == 0);
    }
}

#[tokio::test]
async fn a_replaced_copy_is_handed_out_no_more_whatever_the_two_sizes() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir, ROOMY).0;
    for length in [20_000, 100, 200, 0, 30_000, 40_000, 0, 300] {
        let key = put_bytes(&store, "http://a.test/", length).await.key;
        for _ in 0..3 {
            assert_eq!(store.get(key).await.unwrap().meta().head.length, Some(length));
        }
    }
}

#[tokio::test]
async fn a_small_object_whose_head_grows_is_charged_for_its_new_slot() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir, ROOMY).0;
    let object = put_bytes(&store, "http://a.test/", 100).await;
    let (before, mut head) = (store.mesh.used_bytes(), object.meta().head.clone());
    head.headers = [("link", "x".repeat(2000).as_str())].into_iter().collect();
    let meta = Meta::sign(&store.mesh.identity, head, Default::default(), Privacy::default());
    store.set_meta(&object, meta).await;
    assert!(store.mesh.used_bytes() > before + 1500);
    assert_eq!(store.mesh.used_bytes(), store.records().map(|it| it.footprint()).sum::<u64>());
}
