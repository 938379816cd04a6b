//! Two zip files, and a package list with its patches.

use coopcache_proto::delta::pdiff::{self, Patch, PatchIndex};
use coopcache_proto::delta::zip::Tail;
use coopcache_proto::delta::{Ingredient, Kin, Recipe};

/// The halves of the input are the old file and the new. Whatever they are, the recipe must cover
/// the new one, and lead outside neither.
pub(crate) fn zip(bytes: &[u8]) {
    let (old, new) = bytes.split_at(bytes.len() / 2);
    let [old_tail, new_tail] = [old, new].map(|bytes| {
        let start = Tail { start: 0, bytes }.directory().map_or(0, |directory| directory.start);
        Tail { start, bytes: &bytes[start as usize..] }
    });
    let mut position = 0;
    for step in Recipe::new(old_tail, new_tail, 8).steps(0..u64::MAX) {
        let length = step.bytes.end - step.bytes.start;
        assert_eq!(step.bytes.start, position);
        match step.from {
            Ingredient::Origin => {}
            Ingredient::Base(offset) => assert!(offset + length <= old.len() as u64),
            Ingredient::Tail(offset) => {
                assert!(offset >= new_tail.start && offset + length <= new.len() as u64)
            }
        }
        position += length;
    }
    assert_eq!(position, new.len() as u64);
}

/// Each line is read as a URL, as a line of an index and of a script, and as one of the list.
pub(crate) fn patches(bytes: &[u8]) {
    let lines = || bytes.split_inclusive(|&byte| byte == b'\n');
    let (mut index, mut patches) = (PatchIndex::default(), [Patch::default(), Patch::default()]);
    for line in lines() {
        Kin::of(crate::text(line).trim());
        index.take_line(line);
        patches.iter_mut().for_each(|patch| patch.take_line(line));
    }
    index.current.as_ref().map(|current| index.patches_for(current));
    let mut length = 0;
    for line in lines().map(Some).chain([None]) {
        pdiff::apply_all(&mut patches, line, &mut |line| length += line.len());
    }
    assert!(length <= 3 * bytes.len());
}
