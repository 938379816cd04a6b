//! Parts of files, with and without a digest.

use netns_testbed::{Topology, seeded_bytes, wait_until};

use super::*;

#[track_caller]
fn has_range(node: &Node, file: &File, part: std::ops::Range<usize>) {
    let reply = node.curl(&file.url, &["-r", &format!("{}-{}", part.start, part.end - 1)]);
    assert!(reply.status == 206 && reply.body == file.bytes[part], "{reply:?}");
}

#[test]
fn a_head_and_small_ranges_cost_what_they_do_directly() {
    let bed = mirrored(1, "oci");
    let node = bed.node(0);
    for file in [blob(&bed, 16 * MIB, |it| it), File::at(&bed, "/a.zck", 16 * MIB)] {
        assert_eq!(node.curl(&file.url, &["--head"]).header("content-length"), Some("16777216"));
        assert!(node.curl(&file.url, &["-r", "-16384"]).body == file.bytes[16 * MIB - 16 * KIB..]);
        assert!(bed.origin().body_bytes(&file.path) <= 17 * KIB as u64);
        (1..130)
            .map(|it| it * 126 * KIB)
            .for_each(|start| has_range(node, &file, start..start + 2000));
        assert!(bed.origin().body_bytes(&file.path) <= 17 * KIB as u64 + 129 * 2000);

        // This origin gives one range at a time.
        let starts = Vec::from_iter((1..60).map(|it| it * CHUNK + 7));
        let ranges = Vec::from_iter(starts.iter().map(|start| format!("{start}-{}", start + 1999)));
        let parts = node.curl(&file.url, &["-r", &ranges.join(",")]);
        assert!(
            parts.status == 206
                && starts
                    .iter()
                    .all(|&start| position(&parts.body, &file.bytes[start..][..2000]).is_some())
        );
        assert!(file.copies_sent(&bed) < 0.5, "{}", file.copies_sent(&bed));
    }
}

#[test]
fn a_resumed_blob_flows_at_once_joins_its_start_and_may_be_larger_than_the_cache() {
    for size in ["64MiB", "2MiB"] {
        let bed = Testbed::builder(Topology::full(1)).build().unwrap();
        start_with_mirror(&bed, 0, "oci", &["--cache-size", size]);
        let (node, file) = (bed.node(0), blob(&bed, 8 * MIB, |it| it));
        has_range(node, &file, 0..3 * MIB);
        let (gate, client) = (
            bed.origin().hold(&file.path, MIB as u64),
            node.spawn_curl(&file.url, &["-r", &format!("{}-", 3 * MIB)]),
        );
        wait_until("bytes come before the end has", || client.received_bytes() >= MIB as u64 / 2);
        drop(gate);
        let reply = client.wait();
        assert!(reply.status == 206 && reply.body == file.bytes[3 * MIB..]);
        assert_eq!(file.copies_sent(&bed), 1.0);
        file.is_in(&node.curl(&file.url, &[]));
        assert_eq!(file.copies_sent(&bed) == 1.0, size == "64MiB");
    }
}

#[test]
fn a_members_copy_gives_a_range_once_it_is_proved_and_the_origin_gives_it_until_then() {
    let bed = Testbed::builder(Topology::full(2))
        .link_rate(8_000_000)
        .uplink(crate::uplink::line("1Mbit,20ms"))
        .build()
        .unwrap();
    (0..2).for_each(|node| start_with_mirror(&bed, node, "oci", &[]));
    wait_for_neighbours(bed.node(1), 1);
    let [small, large, offline] =
        [200 * KIB, 8 * MIB, 5 * MIB].map(|length| blob(&bed, length, |it| it));
    // The holder has them from a stick, since the line is slow.
    let other = mirrored(1, "oci");
    for length in [&small, &large, &offline].map(|it| it.bytes.len()) {
        let file = blob(&other, length, |it| it);
        file.is_in(&get(other.node(0), &file.url));
    }
    other.node(0).json(&["export", bed.dir().to_str().unwrap()]);
    bed.node(0).json(&["import", bed.dir().to_str().unwrap()]);

    has_range(bed.node(1), &small, 190 * KIB..200 * KIB);
    assert_eq!(small.copies_sent(&bed), 0.0);
    has_range(bed.node(1), &large, 7 * MIB..7 * MIB + 999);
    assert_eq!(bed.origin().body_bytes(&large.path), 999);
    has_range(bed.node(1), &large, 2 * MIB..8 * MIB);
    assert!((0.001..0.6).contains(&large.copies_sent(&bed)), "{}", large.copies_sent(&bed));
    bed.origin().stop();
    has_range(bed.node(1), &offline, 4 * MIB..4 * MIB + 999);
}

/// Ollama asks in this way.
#[test]
fn a_range_that_is_all_of_a_blob_has_each_of_its_gaps_filled_by_an_untrusted_member() {
    let bed = mirrored(2, "oci");
    let file = blob(&bed, 4 * MIB, |it| it);
    has_range(bed.node(1), &file, MIB..2 * MIB);
    has_range(bed.node(0), &file, 0..4 * MIB);
    let paid = file.copies_sent(&bed);
    has_range(bed.node(1), &file, 0..4 * MIB);
    assert_eq!(file.copies_sent(&bed), paid);
}

#[test]
fn no_range_has_bytes_that_another_url_or_an_untrusted_member_gave_for_the_digest() {
    let bed = mirrored(2, "oci");
    for (planter, length) in [(0, MIB), (0, 6 * MIB), (1, 2 * MIB), (1, 7 * MIB)] {
        let file = blob(&bed, length, |it| it);
        let planted = format!("/by-hash/SHA256/{}", hash("sha256", &file.bytes));
        bed.origin().put(&planted, Resource::new(seeded_bytes(1, length)));
        let url = bed.origin().tls_url(&planted).replace("https://", "http://HTTPS///");
        bed.node(planter).curl(&url, &["-r", &format!("0-{}", length - 2)]);
        for part in [5..99, CHUNK..length, 0..3 * CHUNK] {
            has_range(bed.node(1), &file, part);
        }
    }
}

#[test]
fn a_damaged_chunk_and_a_members_false_length_cost_no_range() {
    let bed = mirrored(2, "oci");
    let file = blob(&bed, MIB, |it| it);
    file.is_in(&get(bed.node(0), &file.url));
    corrupt(bed.node(0), &file.bytes[2 * CHUNK..]);
    has_range(bed.node(0), &file, 2 * CHUNK + 5..2 * CHUNK + 99);

    let file = blob(&bed, 2 * MIB, |it| it.status(404));
    bed.origin().put(&file.path, Resource::new(seeded_bytes(1, 2 * CHUNK)));
    bed.node(0).curl(&file.url, &["-r", "0-99"]);
    blob(&bed, 2 * MIB, |it| it);
    has_range(bed.node(1), &file, MIB..2 * MIB);
}
