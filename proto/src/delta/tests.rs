//! Zip files of several makes, rebuilt from one another; and patches to lists.

use super::pdiff::{self, Patch, PatchIndex};
use super::zip::Tail;
use super::*;
use crate::registry::{Algorithm, Digest};

/// How a zip file is written.
#[derive(Clone, Copy, Debug, Default)]
struct Make {
    time: u32,
    is_zip64: bool,
    has_descriptors: bool,
    /// As Info-ZIP does, with the time of the last reading in local headers alone.
    has_unix_times: bool,
}

fn put(out: &mut Vec<u8>, fields: &[(u64, usize)]) {
    fields.iter().for_each(|&(value, width)| out.extend(&value.to_le_bytes()[..width]));
}

fn zip(members: &[(String, Vec<u8>)], make: Make) -> Vec<u8> {
    let (mut file, mut directory, time) = (Vec::new(), Vec::new(), u64::from(make.time));
    let narrow = |value: u64| if make.is_zip64 { 0xffff_ffff } else { value };
    for (name, data) in members {
        let (offset, size, flags) =
            (file.len() as u64, data.len() as u64, 8 * u64::from(make.has_descriptors));
        let crc =
            u64::from(u32::from_le_bytes(crate::codec::prefix(blake3::hash(data).as_bytes())));
        let (mut local, mut central) = (Vec::new(), Vec::new());
        if make.is_zip64 {
            put(&mut local, &[(1, 2), (16, 2), (size, 8), (size, 8)]);
            put(&mut central, &[(1, 2), (24, 2), (size, 8), (size, 8), (offset, 8)]);
        }
        if make.has_unix_times {
            put(&mut local, &[(0x5455, 2), (9, 2), (3, 1), (7, 4), (time, 4)]);
            put(&mut central, &[(0x5455, 2), (5, 2), (3, 1), (7, 4)]);
        }
        let sums = [(crc, 4), (narrow(size), 4), (narrow(size), 4)];
        put(&mut file, &[(0x0403_4b50, 4), (20, 2), (flags, 2), (0, 2), (time, 4)]);
        put(&mut file, &sums.map(|(value, width)| (value * u64::from(flags == 0), width)));
        put(&mut file, &[(name.len() as u64, 2), (local.len() as u64, 2)]);
        file.extend([name.as_bytes(), &local, data].concat());
        if make.has_descriptors {
            put(&mut file, &[(0x0807_4b50, 4), (crc, 4), (size, 4), (size, 4)]);
        }
        put(&mut directory, &[(0x0201_4b50, 4), (20, 2), (20, 2), (flags, 2), (0, 2), (time, 4)]);
        put(&mut directory, &sums);
        put(
            &mut directory,
            &[
                (name.len() as u64, 2),
                (central.len() as u64, 2),
                (0, 2),
                (0, 8),
                (narrow(offset), 4),
            ],
        );
        directory.extend([name.as_bytes(), &central].concat());
    }
    let (start, size, count) = (file.len() as u64, directory.len() as u64, members.len() as u64);
    file.extend(directory);
    if make.is_zip64 {
        put(
            &mut file,
            &[
                (0x0606_4b50, 4),
                (44, 8),
                (45, 4),
                (0, 8),
                (count, 8),
                (count, 8),
                (size, 8),
                (start, 8),
            ],
        );
        put(&mut file, &[(0x0706_4b50, 4), (0, 4), (start + size, 8), (1, 4)]);
    }
    put(
        &mut file,
        &[
            (0x0605_4b50, 4),
            (0, 4),
            (count, 2),
            (count, 2),
            (narrow(size), 4),
            (narrow(start), 4),
            (4, 2),
        ],
    );
    file.extend(b"note");
    file
}

/// Returns what the recipe makes, and the bytes and the number of ranges that it fetches.
fn rebuilt(old: &[u8], new: &[u8], least_saving: u64) -> (Vec<u8>, u64, usize) {
    let [old_tail, new_tail] = [old, new].map(|bytes| {
        let start =
            Tail { start: 0, bytes }.directory().map_or(0, |it| it.start.saturating_sub(50));
        Tail { start, bytes: &bytes[start as usize..] }
    });
    let (recipe, mut made, mut fetched) =
        (Recipe::new(old_tail, new_tail, least_saving), Vec::new(), Vec::new());
    // A download that breaks off goes on from any byte.
    for Step { bytes, from } in recipe.steps(0..777).chain(recipe.steps(777..u64::MAX)) {
        let (source, offset) = match from {
            Ingredient::Origin => (new, bytes.start),
            Ingredient::Base(offset) => (old, offset),
            Ingredient::Tail(offset) => (new_tail.bytes, offset - new_tail.start),
        };
        made.extend(&source[offset as usize..][..(bytes.end - bytes.start) as usize]);
        fetched.extend((from == Ingredient::Origin).then_some(bytes.end - bytes.start));
    }
    (made, fetched.iter().sum(), fetched.len())
}

/// Two versions of forty members of 1,000 bytes, in which two change, one moves and one is renamed.
fn versions() -> [Vec<(String, Vec<u8>)>; 2] {
    let mut random = fastrand::Rng::with_seed(1);
    let mut data = || Vec::from_iter((0..1000).map(|_| random.u8(..)));
    let old = Vec::from_iter((0..40).map(|number| (format!("a/{number}.py"), data())));
    let mut new = old.clone();
    (new[10].1, new[13].1, new[20].0) = (data(), data(), "a/renamed.py".into());
    new.swap(25, 30);
    [old, new]
}

#[test]
fn a_zip_of_any_make_is_rebuilt_exactly_for_little_more_than_what_changed() {
    let [old, new] = versions();
    let makes = (0..8).map(|bits| Make {
        time: 1,
        is_zip64: bits & 1 > 0,
        has_descriptors: bits & 2 > 0,
        has_unix_times: bits & 4 > 0,
    });
    for (old_make, make) in makes.clone().flat_map(|old| makes.clone().map(move |new| (old, new))) {
        let file = zip(&new, Make { time: 2, ..make });
        let (made, fetched, _) = rebuilt(&zip(&old, old_make), &file, 1);
        assert!(made == file, "{old_make:?} to {make:?}");
        // A descriptor hides where the data lies, unless the header is known.
        let is_hidden = make.has_descriptors != old_make.has_descriptors
            || (make.has_descriptors
                && (make.has_unix_times
                    || old_make.has_unix_times
                    || make.is_zip64 != old_make.is_zip64));
        assert!(is_hidden || fetched < 5200, "{fetched} for {old_make:?} to {make:?}");
    }
}

#[test]
fn ranges_are_joined_where_little_lies_between_them() {
    let [old, new] = versions().map(|members| zip(&members, Make::default()));
    let figures = [2000, 3000]
        .map(|least| rebuilt(&old, &new, least))
        .map(|(_, bytes, ranges)| (bytes, ranges));
    assert_eq!(figures, [(2 * 1037, 2), (4 * 1037, 1)]);
}

#[test]
fn a_damaged_zip_still_gets_a_recipe_of_its_length() {
    let mut random = fastrand::Rng::with_seed(2);
    for round in 0..2000 {
        let make = Make { is_zip64: round % 2 == 0, ..Make::default() };
        let mut files = versions().map(|members| zip(&members[8..14], make));
        for _ in 0..3 {
            let file = &mut files[random.usize(..2)];
            let at = file.len() - 1 - random.usize(..330);
            file[at] = random.choice([0, 1, 0x7f, 0xff]).unwrap();
        }
        assert_eq!(rebuilt(&files[0], &files[1], 16).0.len(), files[1].len());
    }
}

#[test]
fn relatives_are_told_by_their_names() {
    let kin = |name: &str| Kin::of(&format!("https://a.test/x/{name}?signed"));
    let [old, new, other_build, other] = [
        "a_b-1.9.2-cp311-cp311-linux_x86_64.whl",
        "A.B-1.10%2Blocal-1-cp311-cp311-linux_x86_64.whl",
        "a_b-1.9.2-cp312-cp312-linux_x86_64.whl",
        "a_c-1.9.2-cp311-cp311-linux_x86_64.whl",
    ]
    .map(|name| kin(name).unwrap());
    assert!(old.families == new.families && old.rank < new.rank && old.is_final && !new.is_final);
    assert!(
        old.families[0] != other_build.families[0] && old.families[1] == other_build.families[1]
    );
    assert!(old.families[1] != other.families[1]);
    let [old, new] = ["tool2-v3.9-bin.zip", "tool2-v4.0-bin.zip"].map(|name| kin(name).unwrap());
    assert!(old.families == new.families && old.rank < new.rank);
    assert_eq!(
        ["a-1.0.tar.gz", "a.whl", "a-1-2.whl", "a-1-py3-none-any.whl.metadata"].map(kin),
        [None; 4]
    );
}

#[test]
fn patches_add_change_and_delete_lines_one_after_the_other() {
    let mut patches = ["5a\nlast\n.\n3,4c\nnew\n .\n.\n1d\n0a\nfirst\n.\n", "6d\n2a\nbetween\n.\n"]
        .map(|script| {
            let mut patch = Patch::default();
            script.split_inclusive('\n').for_each(|line| patch.take_line(line.as_bytes()));
            patch
        });
    let mut list = Vec::<u8>::new();
    for line in
        "1\n2\n3\n4\n5\n".split_inclusive('\n').map(|line| Some(line.as_bytes())).chain([None])
    {
        pdiff::apply_all(&mut patches, line, &mut |line| list.extend(line));
    }
    assert_eq!(str::from_utf8(&list), Ok("first\n2\nbetween\nnew\n .\n5\n"));
}

#[test]
fn an_index_leads_from_a_former_list_by_a_chain_or_by_one_merged_patch() {
    let [a, b, c, x, y] = ["a", "b", "c", "1", "2"].map(|digit| digit.repeat(64));
    for (precedence, expected) in
        [("", &["p.gz", "q.gz"][..]), ("X-Patch-Precedence: merged\n", &["p.gz"])]
    {
        let text = format!(
            "SHA256-Current: {c} 3\nSHA256-History:\n {a} 1 p\n {b} 2 q\nSHA256-Download:\n {x} 1 p.gz\n {y} 1 q.gz\n{precedence}"
        );
        let mut index = PatchIndex::default();
        text.split_inclusive('\n').for_each(|line| index.take_line(line.as_bytes()));
        let names = |hex: &str| {
            let patches = index.patches_for(&Digest::from_hex(Algorithm::Sha256, hex).unwrap())?;
            Some(Vec::from_iter(patches.into_iter().map(|(name, _)| name)))
        };
        assert_eq!(names(&a).unwrap(), expected);
        assert_eq!((names(&c), names(&x)), (Some(Vec::new()), None));
    }
}
