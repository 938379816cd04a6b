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
        for file in std::fs::read_dir(folder.unwrap().path()).unwrap() {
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
    let (key, identity) = (ObjectKey::of(url), &store.mesh.identity);
    let (version, length) = (Version::new(&key, b"1"), Some(u64::from(chunks) * CHUNK_SIZE));
    let head = Head {
        key,
        url: url.into(),
        version,
        length,
        status: 200,
        headers: Vec::new(),
        age: 0,
        vary_marker: false,
    };
    let meta = Meta::sign(identity, head.clone(), Default::default(), Privacy::default());
    let object = store.admit(meta, super::Admission::Whole(Role::Primary)).await;
    for index in 0..chunks {
        let data = Bytes::from(vec![index as u8; CHUNK_SIZE as usize]);
        let seal = Seal::new(identity, &head, index, &data);
        store.add_chunk(&object, index, Chunk { seal, data }, Role::Primary).await;
    }
    object
}

#[tokio::test]
async fn files_that_the_index_never_named_are_taken_in_at_the_next_start() {
    let dir = TempDir::new().unwrap();
    let key = put(&open(&dir, &["cache.size=8MiB"]).0, "http://a.test/", 2).await.key;
    std::fs::remove_dir_all(dir.path().join("index")).unwrap();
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
