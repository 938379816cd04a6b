//! apt's patches to package lists, through a mirror of an HTTPS repository.

use std::fs;

use super::*;
use crate::apt::{Apt, Repository};

/// Publishes the pool as a suite, with one more patch in a chain of them.
fn publish(repository: &Repository, number: usize) {
    let script = r#"lists=dists/stable/main/binary-all; mkdir -p $lists/Packages.diff
        apt-ftparchive packages pool >new; cat filler >>new; cd $lists
        sum() { echo "$(sha256sum <"$1" | cut -d' ' -f1) $(stat -c %s "$1")"; }
        if [ -e Packages ]; then
            patch=Packages.diff/$0; diff --ed Packages ../../../../new >$patch || true; gzip -k $patch
            echo " $(sum Packages) $0" >>../../../../history; echo " $(sum $patch) $0" >>../../../../patches
            echo " $(sum $patch.gz) $0.gz" >>../../../../downloads; rm $patch
        fi
        mv ../../../../new Packages; xz -0kf Packages; current=$(sum Packages); cd - >/dev/null; touch history patches downloads
        (echo "SHA256-Current: $current"; echo SHA256-History:; cat history; echo SHA256-Patches:; cat patches
            echo SHA256-Download:; cat downloads) >$lists/Packages.diff/Index
        o='-o APT::FTPArchive::Release:'; rm -f dists/stable/Release
        release=$(apt-ftparchive $o:Suite=stable $o:Components=main $o:Architectures=all release dists/stable)
        echo "$release" >dists/stable/Release; find dists -type f -exec touch -d "$((9 - $0)) hours ago" {} +"#;
    run(Command::new("sh").args(["-ec", script, &number.to_string()]).current_dir(&repository.0));
}

#[test]
fn a_list_crosses_the_line_once_and_patched_lists_still_give_digests() {
    let bed = mirrored(2, "apt");
    let repository = Repository(bed.dir().join("repository"));
    let alpha = repository.add("alpha", 1);
    let stanza = |number: u64| {
        let text = data_encoding::HEXLOWER.encode(&netns_testbed::seeded_bytes(number, 100));
        format!("Package: p{number}\nVersion: 1\nArchitecture: all\nDescription: {text}\n\n")
    };
    fs::write(repository.0.join("filler"), String::from_iter((0..2000).map(stanza))).unwrap();
    publish(&repository, 0);
    bed.origin().serve_dir("/debian/", &repository.0);
    let apts =
        [0, 1].map(|node| Apt::new(bed.node(node), &format!("{MIRROR}/debian stable main"), None));
    apts.iter().for_each(|apt| apt.get(&["update"]));
    let lists = "/debian/dists/stable/main/binary-all";
    let first_list = bed.origin().body_bytes(&format!("{lists}/Packages.xz"));
    assert!(first_list > 200_000);

    // The second change gives a package other bytes under the same name.
    let mut beta = Vec::new();
    for number in 1..=2 {
        beta = repository.add("beta", 10 + number as u64);
        publish(&repository, number);
        apts.iter().for_each(|apt| apt.get(&["update"]));
        let patch = format!("{lists}/Packages.diff/{number}.gz");
        assert_eq!(bed.origin().requests(&patch).len(), 1, "{:#?}", bed.origin().all_requests());
        assert!(apts.iter().all(|apt| apt.download("beta") == beta));
        assert_eq!(
            bed.origin().body_bytes("/debian/pool/beta_1_all.deb"),
            (number * beta.len()) as u64
        );
    }
    bed.node(1).stop();
    start_with_mirror(&bed, 1, "apt", &[]);
    bed.nodes().iter().for_each(|node| wait_for_neighbours(node, 1));
    assert!(apts.iter().all(|apt| apt.download("alpha") == alpha && apt.download("beta") == beta));
    assert_eq!(bed.origin().body_bytes("/debian/pool/alpha_1_all.deb"), alpha.len() as u64);
    assert_eq!(bed.origin().body_bytes(&format!("{lists}/Packages.xz")), first_list);
    assert_eq!(bed.origin().body_bytes(&format!("{lists}/Packages")), 0);
}
