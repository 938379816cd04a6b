//! What one node has downloaded, the others get from the mesh.

use netns_testbed::{Resource, Topology};

use crate::support::*;

#[test]
fn a_file_crosses_a_chain_whose_ends_cannot_hear_each_other() {
    let bed = mesh(Topology::chain(3), &[]);
    let file = File::at(&bed, "/image", 20 * MIB);
    file.comes_to(bed.node(0), "origin");
    file.comes_to(bed.node(2), "peer");
    file.comes_to(bed.node(2), "hit");
    assert_eq!(file.copies_sent(&bed), 1.0);

    let size = file.bytes.len() as u64;
    assert_eq!(
        bed.node(2).json(&["status"])["served"],
        serde_json::json!({"local": size, "peer": size, "origin": 0})
    );
    assert_eq!(figure(bed.node(2), "/mesh/neighbours"), 1);
    assert!(figure(bed.node(1), "/traffic/relayed") > size);
    assert!(listed(bed.node(1)).is_empty());
}

#[test]
fn objects_of_every_size_and_shape_are_shared() {
    let bed = mesh(Topology::full(2), &[]);
    let shapes: [fn(Resource) -> Resource; 4] = [
        |plain| plain,
        Resource::chunked,
        |weak| weak.without_header("ETag").chunked(),
        |varied| varied.header("Vary", "Accept-Encoding"),
    ];
    for (number, shape) in shapes.into_iter().enumerate() {
        for length in [0, 1, CHUNK, 3 * CHUNK + 1] {
            let file = File::shaped(&bed, &format!("/{number}/{length}"), length, shape);
            file.comes_to(bed.node(0), "origin");
            file.comes_to(bed.node(1), "peer");
            file.comes_to(bed.node(1), "hit");
            assert_eq!(bed.origin().requests(&file.path).len(), 1, "{}", file.path);
        }
    }
}

#[test]
fn each_variant_goes_to_the_clients_that_ask_for_it() {
    let bed = mesh(Topology::full(2), &[]);
    bed.origin().handle("/page", |request| {
        Resource::new(request.header("accept-language").unwrap_or("none"))
            .header("Vary", "Accept-Language")
    });
    for (node, language, source) in [
        (0, "de", "origin"),
        (0, "fr", "origin"),
        (1, "fr", "peer"),
        (1, "it", "origin"),
        (0, "de", "hit"),
    ] {
        let reply = bed
            .node(node)
            .curl(&bed.origin().url("/page"), &["-H", &format!("Accept-Language: {language}")]);
        assert_eq!(text(&reply.body), language);
        assert_source(&reply, source);
    }
}

#[test]
fn a_stale_copy_at_a_peer_costs_one_conditional_request() {
    let bed = mesh(Topology::full(2), &[]);
    let file =
        File::shaped(&bed, "/index", MIB, |resource| resource.header("Cache-Control", "max-age=0"));
    file.comes_to(bed.node(0), "origin");
    file.comes_to(bed.node(1), "peer");
    assert_eq!(file.copies_sent(&bed), 1.0);
    assert!(bed.origin().requests("/index")[1].header("if-none-match").is_some());

    let newer = File::shaped(&bed, "/index", MIB + 1, |resource| {
        resource.header("Cache-Control", "max-age=0")
    });
    newer.comes_to(bed.node(1), "origin");
    newer.comes_to(bed.node(0), "peer");
    assert_eq!(bed.origin().body_bytes("/index") as usize, 2 * MIB + 1);
}

#[test]
fn age_is_carried_from_peer_to_peer() {
    let bed = mesh(Topology::full(2), &[]);
    let file = File::shaped(&bed, "/aged", KIB, |resource| resource.header("Age", "1000"));
    file.comes_to(bed.node(0), "origin");
    let age: u64 = file.comes_to(bed.node(1), "peer").header("age").unwrap().parse().unwrap();
    assert!((1000..1100).contains(&age), "{age}");
}

#[test]
fn a_range_takes_only_its_chunks_from_a_peer() {
    let bed = mesh(Topology::full(2), &[]);
    let file = File::at(&bed, "/video", 8 * MIB);
    file.comes_to(bed.node(0), "origin");
    let reply = bed.node(1).curl(&file.url, &["-r", &format!("{}-{}", 5 * MIB + 10, 5 * MIB + 19)]);
    assert_eq!((reply.status, &reply.body[..]), (206, &file.bytes[5 * MIB + 10..][..10]));
    assert_source(&reply, "peer");
    assert_eq!(figure(bed.node(1), "/traffic/from_peers"), CHUNK as u64);
}

#[test]
fn two_partial_holders_make_a_whole() {
    let bed = mesh(Topology::full(3), &[]);
    let file = File::at(&bed, "/halves", 4 * MIB);
    bed.node(0).curl(&file.url, &["-r", &format!("0-{}", 2 * MIB - 1)]);
    bed.node(1).curl(&file.url, &["-r", &format!("{}-", 2 * MIB)]);
    file.comes_to(bed.node(2), "peer");
    assert_eq!(file.copies_sent(&bed), 1.0);
}

#[test]
fn several_holders_serve_one_download_within_their_limits() {
    let bed = mesh(Topology::full(3), &["--set", "mesh.upload_limit=2MiB/s"]);
    let file = File::at(&bed, "/big", 6 * MIB);
    file.comes_to(bed.node(0), "origin");
    // A lower bound on time holds on any machine.
    assert!(file.comes_to(bed.node(1), "peer").time.as_secs_f64() > 2.5);
    let before = figure(bed.node(0), "/traffic/to_peers");
    file.comes_to(bed.node(2), "peer");
    let given = [
        figure(bed.node(0), "/traffic/to_peers") - before,
        figure(bed.node(1), "/traffic/to_peers"),
    ];
    assert!(given.iter().all(|&bytes| bytes >= MIB as u64), "{given:?}");
}

#[test]
fn a_change_through_one_node_is_not_undone_by_a_peers_old_copy() {
    let bed = mesh(Topology::full(2), &[]);
    let old = File::at(&bed, "/note", KIB);
    old.comes_to(bed.node(0), "origin");
    let new = File::at(&bed, "/note", 2 * KIB);
    assert_eq!(bed.node(1).curl(&new.url, &["-d", "edit"]).status, 200);
    new.comes_to(bed.node(1), "origin");
}
