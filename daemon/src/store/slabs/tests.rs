use std::collections::BTreeMap;

use tempfile::TempDir;

use super::*;

const SIZES: [usize; 2] = [256, 1000];

fn without_padding(bytes: &[u8]) -> Option<Vec<u8>> {
    Some(bytes[..=bytes.iter().rposition(|&byte| byte != 0)?].to_vec())
}

#[test]
fn records_outlast_churn_and_a_restart_and_the_files_shrink_with_them() {
    let (dir, mut random) = (TempDir::new().unwrap(), fastrand::Rng::with_seed(1));
    let (slabs, mut held) = (Slabs::new(dir.path(), "test", &SIZES), BTreeMap::new());
    let remove = |slot| slabs.write(slot, Vec::new()).map(|()| slabs.release(slot)).unwrap();
    for round in 0..6 {
        for _ in 0..500 {
            let record = vec![random.u8(1..); random.usize(1..=1000)];
            assert!(held.insert(slabs.add(record.clone()).unwrap(), record).is_none());
        }
        held.extract_if(.., |_, _| random.u32(..6) < round).for_each(|(slot, _)| remove(slot));
        while let stragglers @ [_, ..] = &slabs.shrink(100)[..] {
            for slot in stragglers {
                held.insert(slabs.add(held[slot].clone()).unwrap(), held[slot].clone());
                held.remove(slot).inspect(|_| remove(*slot));
            }
        }
        let files = fs::read_dir(dir.path()).unwrap().map(|it| it.unwrap().metadata().unwrap());
        assert!(
            files.map(|it| it.len()).sum::<u64>() <= slabs.space_of_records() + slabs.overhead()
        );
    }
    slabs.sync().unwrap();
    assert_eq!(slabs.add(vec![1; 1001]).unwrap_err().kind(), ErrorKind::InvalidInput);

    let again = Slabs::new(dir.path(), "test", &SIZES);
    let slots = again.measure();
    assert_eq!(BTreeMap::from_iter(again.scan(without_padding)), held);
    assert!(held.keys().all(|&slot| again.claim(slot) && !again.claim(slot)));
    assert!(again.unclaimed().all(|slot| !held.contains_key(&slot)));
    assert_eq!(again.unclaimed().count() + held.len(), slots);
}

#[test]
fn a_slab_that_is_removed_is_not_taken_to_be_synced_and_is_made_again() {
    let dir = TempDir::new().unwrap();
    let slabs = Slabs::new(&dir.path().join("folder"), "test", &SIZES);
    slabs.add(vec![1]).unwrap();
    fs::remove_dir_all(dir.path().join("folder")).unwrap();
    assert!(slabs.sync().is_err());
    let slot = slabs.add(vec![2]).unwrap();
    slabs.sync().unwrap();
    assert_eq!(without_padding(&slabs.read(slot).unwrap()), Some(vec![2]));
}
