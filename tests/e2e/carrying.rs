//! Stocking up, and carrying objects to a node that no radio reaches.

use std::fs;

use netns_testbed::{Testbed, Topology};
use serde_json::{Value, json};

use crate::support::*;

#[test]
fn a_list_is_fetched_past_its_failures_under_the_names_that_mirrors_use() {
    let bed = mirrored(1, "plain");
    let files = ["/a", "/b", "/c"].map(|path| File::at(&bed, path, KIB));
    let (list, absent, by_tls) =
        (bed.dir().join("list"), bed.origin().url("/absent"), bed.origin().tls_url("/b"));
    fs::write(
        &list,
        format!(
            "\u{feff}# stock\r\n{} \r\n\r\n{absent}\r\n'{by_tls}' b 1024\r\n{MIRROR}/c # last",
            files[0].url
        ),
    )
    .unwrap();
    assert_fails(&bed.node(0).ctl(&["get", "--list", list.to_str().unwrap()]), "list:4: ");
    bed.origin().stop();
    files[0].comes_to(bed.node(0), "hit");
    files[1..].iter().for_each(|file| file.is_in(&from_mirror(bed.node(0), &file.path, &[])));
    assert_eq!(bed.node(0).json(&["purge", &format!("{MIRROR}/c")])["objects"], 1);
}

#[test]
fn an_export_is_believed_as_far_as_a_peer_would_be() {
    let bed = Testbed::builder(Topology::full(2)).build().unwrap();
    bed.set_link(0, 1, false);
    (0..2).for_each(|node| start_with_mirror(&bed, node, "plain", &[]));
    let (source, target, stick) = (bed.node(0), bed.node(1), bed.dir().to_str().unwrap());
    let plain = File::shaped(&bed, "/plain", MIB, |it| {
        it.header("Vary", "Accept-Encoding").header("Cache-Control", "max-age=0")
    });
    let (secure, personal) = (File::at(&bed, "/secure", KIB), File::at(&bed, "/personal", KIB));
    let by_hash = format!("/by-hash/SHA256/{}", hash("sha256", b"content"));
    bed.origin().put(&by_hash, netns_testbed::Resource::new("content"));
    plain.comes_to(source, "origin");
    source.curl(&personal.url, &["-b", "id=1"]);
    for path in ["/secure", &by_hash] {
        from_mirror(source, path, &[]);
    }
    assert_eq!(source.json(&["export", stick])["objects"], 3);
    bed.origin().stop();

    let import = target.ctl(&["import", stick]);
    assert!(
        !import.status.success()
            && text(&import.stdout).contains("Declined 1 object: it came over HTTPS"),
        "{import:?}"
    );
    let stale = target.curl(&plain.url, &[]);
    plain.is_in(&stale);
    assert!(stale.cache_status().contains("ttl=-"));
    assert_eq!(text(&from_mirror(target, &by_hash, &[]).body), "content");
    assert_eq!(from_mirror(target, "/secure", &[]).status, 502);

    target.stop();
    start_with_mirror(&bed, 1, "plain", &["--set", &format!("mesh.trusted={}", id_of(source))]);
    let again = target.json(&["import", stick]);
    assert_eq!((&again["objects"], &again["already_held"]), (&json!(1), &json!(2)));
    secure.is_in(&from_mirror(target, "/secure", &[]));
}

#[test]
fn a_damaged_export_gives_up_what_is_sound_and_nothing_else() {
    let bed = lone(&[]);
    let (node, path) = (bed.node(0), bed.dir().join("export"));
    let files = ["/a", "/b", "/c"].map(|path| File::at(&bed, path, MIB));
    files.iter().for_each(|file| drop(file.comes_to(node, "origin")));
    node.json(&["export", path.to_str().unwrap()]);
    let sound = fs::read(&path).unwrap();
    let mut altered = sound.clone();
    altered[position(&sound, &files[1].bytes[MIB / 2..][..32]).unwrap()] ^= 1;

    for damaged in [&altered[..], &sound[..sound.len() - 1000]] {
        node.json(&["purge"]);
        fs::write(&path, damaged).unwrap();
        let import = node.ctl(&["--json", "import", path.to_str().unwrap()]);
        assert_fails(&import, "damaged");
        assert_eq!(serde_json::from_slice::<Value>(&import.stdout).unwrap()["objects"], 2);
        assert_eq!(listed(node).len(), 2);
        files.iter().for_each(|file| file.is_in(&node.curl(&file.url, &[])));
    }
    fs::write(&path, vec![7; 4 * MIB]).unwrap();
    assert_fails(&node.ctl(&["import", path.to_str().unwrap()]), "no file from `coopctl export`");
}

#[test]
fn a_bad_sector_anywhere_in_an_export_costs_only_the_objects_that_it_holds() {
    let bed = lone(&[]);
    let (node, [sound, stick]) = (bed.node(0), ["sound", "stick"].map(|it| bed.dir().join(it)));
    let files = Vec::from_iter((0..8).map(|it| File::at(&bed, &format!("/{it}"), 300 * KIB)));
    files.iter().for_each(|file| file.goes_to(node));
    [&sound, &stick].into_iter().for_each(|it| fs::create_dir(it).unwrap());
    node.json(&["export", sound.to_str().unwrap()]);
    let export = fs::read(sound.join("coopcache.export")).unwrap();
    let place = |part: &[u8]| position(&export, &part[..32]).unwrap();
    own_the_mounts();

    // The file's own header, an object's head, a seal between two chunks, a body, and the end.
    let bytes = &files[3].bytes;
    for offset in [
        0,
        place(bytes) - 200,
        place(&bytes[CHUNK..]) - 9,
        place(&bytes[99_999..]),
        export.len() - 1,
    ] {
        let _stick = crate::power_cut::mount_with_bad_sector(&sound, &stick, offset);
        node.json(&["purge"]);
        assert_fails(&node.ctl(&["import", stick.to_str().unwrap()]), "are missing");
        assert!((6..8).contains(&listed(node).len()), "{offset}: {:?}", listed(node));
        files.iter().for_each(|file| file.goes_to(node));
    }
}
