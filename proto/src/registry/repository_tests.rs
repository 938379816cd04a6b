//! The kinds of repository that are plain files.

use ResourceClass::{Content, Fixed, Index, Listing, Mutable, Package};
use Treatment::{As, Checked, Listed};

use super::*;

/// Of "abc".
const HEX: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

fn digest() -> Digest {
    Digest::named("sha256", HEX).unwrap()
}

#[test]
fn a_path_tells_what_vouches_for_its_file() {
    let object = format!("objects/{}/{}", &HEX[..2], &HEX[2..]);
    let nar = "nar/1b8m03r63zqhnjf7l5wnldhh7c134ap5vpj0850ymkq1iyzicy5s.nar.xz";
    for (kind, path, treatment) in [
        (MirrorKind::Conda, "c/noarch/repodata.json.zst", As(Index)),
        (MirrorKind::Conda, "c/noarch/a.json-1-0.conda", Listed(Package)),
        (MirrorKind::Conda, &format!("c/noarch/shards/{HEX}.msgpack.zst"), As(Content(digest()))),
        (MirrorKind::Go, "a.test/m/@v/v0.0.0-20260101000000-0123456789ab.zip", Checked(Fixed)),
        (MirrorKind::Go, "a.test/m/@v/v2.0.0+incompatible.mod", Checked(Fixed)),
        (MirrorKind::Go, "a.test/m/cmd/@v/v1.2.3.info", Checked(Listing)),
        (MirrorKind::Go, "a.test/m/@v/v1.2.info", As(Index)),
        (MirrorKind::Go, "a.test/m/@v/main.info", As(Index)),
        (MirrorKind::Go, "a.test/tile/@latest", As(Index)),
        (MirrorKind::Go, "sumdb/sums.test/tile/8/0/001", Checked(Fixed)),
        (MirrorKind::Flatpak, &format!("{object}.commit"), As(Content(digest()))),
        (MirrorKind::Flatpak, &format!("{object}.filez"), Checked(Fixed)),
        (MirrorKind::Flatpak, &format!("{object}.commitmeta"), Checked(Listing)),
        (MirrorKind::Flatpak, "deltas/Sg/abc/0", Checked(Fixed)),
        (MirrorKind::Flatpak, "summary.idx", Checked(Index)),
        (MirrorKind::Flatpak, "refs/heads/app/a", As(Index)),
        (MirrorKind::Nix, nar, As(Content(digest()))),
        (MirrorKind::Nix, &nar.replace("/1b", "/zb"), Checked(Mutable)),
        (MirrorKind::Dnf, "os/repodata/repomd.xml.asc", As(Index)),
        (MirrorKind::Dnf, "os/Packages/metalink-1-1.noarch.rpm", Listed(Package)),
        (MirrorKind::Pacman, "aarch64/core/core.db", As(Index)),
        (MirrorKind::Pacman, "core/os/any/a-1-1-any.pkg.tar.zst.sig", Checked(Package)),
    ] {
        assert_eq!(kind.treatment(path), treatment, "{path}");
    }
    assert_eq!(pacman::databases_for("/arch/core/os/x86_64/a"), ["core.db"]);
    assert_eq!(pacman::databases_for("/aarch64/core/a"), ["core.db", "aarch64.db"]);
}

#[test]
fn each_index_gives_its_digests_however_it_is_cut() {
    fn finds<R: IndexReader + Default>(index: &str, file: &str) {
        for step in [1, 7, index.len()] {
            let (mut reader, mut found) = (R::default(), Vec::new());
            let mut splitter = Splitter::new(reader.syntax());
            for part in index.as_bytes().chunks(step) {
                splitter.feed(part, |token| found.extend(reader.take(token))).unwrap();
            }
            assert_eq!(found, [(file.into(), digest())]);
        }
    }
    let file = "a-name-that-is-longer-than-a-key-may-be-1.0-0.conda";
    let records = format!(r#"{{"old.tar.bz2": {{"md5": ""}}, "{file}" : {{"sha256": "{HEX}"}}}}"#);
    finds::<conda::Repodata>(&format!(r#"{{"info": {{}}, "packages.conda": {records}}}"#), file);
    let others = format!("<open-checksum type=\"sha256\">{}</open-checksum>", "0".repeat(64));
    finds::<dnf::Listing>(
        &format!(
            "<package><location href='old.rpm'/><checksum type=\"sha\">00</checksum></package>\
             <package><checksum pkgid=\"YES\" type=\"sha256\">{HEX}</checksum>{others}\
             <location href=\"a&amp;b.rpm\"/></package>"
        ),
        "a&b.rpm",
    );
    let desc = format!("a/desc\0\0%FILENAME%\na-1:2-any.pkg.tar.zst\n\n%SHA256SUM%\n{HEX}\n\0\0");
    finds::<pacman::Database>(&desc, "a-1:2-any.pkg.tar.zst");
}

#[test]
fn a_shard_is_found_and_read_and_no_part_of_one_is() {
    let with_hash = |start: &[u8]| [start, b"\xc4\x20", digest().bytes()].concat();
    let index = with_hash(
        b"\x82\xa4info\x82\xa1x\x94\xcb?\xf8\0\0\0\0\0\0\xd1\xff8\xc0\x81\xa1a\x90\
          \xafshards_base_url\xa9./shards/\xa6shards\xde\0\x02\xa1a\xc4\x01\0\xa6my-lib",
    );
    let shard = with_hash(
        b"\x82\xa8packages\x80\xaepackages.conda\x81\xb2my-lib-1.0-0.conda\
          \x82\xa4size\xcf\0\0\0\x02\0\0\0\0\xa6sha256",
    );
    let (file, link) = ("my-lib-1.0-0.conda", format!("./shards/{HEX}.msgpack.zst"));
    assert_eq!(conda::shard_of(&index, file), Some((link, digest())));
    assert_eq!(conda::digest_in_shard(&shard, file), Some(digest()));
    assert!((0..index.len()).all(|end| conda::shard_of(&index[..end], file).is_none()));
    assert_eq!(conda::digest_in_shard(&[0xdf; 4096], file), None);
}

#[test]
fn a_list_of_mirrors_is_led_through_the_cache() {
    let relinked = |line: &str| String::from_utf8(dnf::relink(line.as_bytes(), "http://c")?).ok();
    let tag = " <url protocol=\"https\">";
    assert_eq!(
        relinked(&format!("{tag}https://m.test/f/repomd.xml</url>\n")).unwrap(),
        format!("{tag}http://c/dnf/~/https/m.test/~/f/repomd.xml</url>\n")
    );
    assert_eq!(relinked("http://m.test:81/f/\n").unwrap(), "http://c/dnf/~/http/m.test:81/~/f/\n");
    for line in ["<metalink xmlns=\"http://a.test/\">", "# http://a.test/", "rsync://a.test/"] {
        assert_eq!(relinked(line), None);
    }
}
