//! One transmission for many neighbours.

use std::net::UdpSocket;

use coopcache_proto::multicast::{Block, ChunkId, Cipher};
use coopcache_proto::object::{Head, Version};
use coopcache_proto::{Config, Event, Identity, MeshKey, ObjectKey, Seal};
use netns_testbed::{Node, Signal, Testbed, Topology, wait_until};

use crate::support::*;

#[test]
fn twelve_neighbours_get_a_file_for_under_two_copies_and_a_bystander_keeps_it() {
    twelve_neighbours_read(|_| {}, |_, _| {});
}

/// `meanwhile` is given the holder and the readers.
fn twelve_neighbours_read(prepare: impl Fn(&Testbed), meanwhile: impl Fn(&Node, &[Node])) {
    // Listeners that are short of the processor miss datagrams, on top of the 10%.
    let builder =
        Testbed::builder(Topology::full(15).with_multicast_loss(0.1)).link_rate(24_000_000).alone();
    let bed = start(builder, &["--set", "prefetch.multicast_rate=12Mbit/s"]);
    let (holder, readers, bystander, thrifty) =
        (bed.node(0), &bed.nodes()[1..13], bed.node(13), bed.node(14));
    restart(thrifty, &["--set", "prefetch.threshold=never"]);
    prepare(&bed);
    let file = File::at(&bed, "/lesson", 16 * MIB);
    file.comes_to(holder, "origin");

    let on_air = || bed.nodes().iter().map(Node::mesh_tx_bytes).sum::<u64>();
    let before = on_air();
    let downloads = Vec::from_iter(readers.iter().map(|node| node.spawn_curl(&file.url, &[])));
    meanwhile(holder, readers);
    downloads.into_iter().for_each(|download| file.is_in(&download.wait()));
    wait_until("the bystander has it all", || {
        listed(bystander).first().is_some_and(|it| it["complete"] == true)
    });
    let copies = (on_air() - before) as f64 / file.bytes.len() as f64;
    println!(
        "{copies:.2} copies on the air, {} bytes of multicast",
        figure(holder, "/traffic/multicast")
    );
    let traffic = || {
        let line =
            |node: &Node| format!("{}: {}\n", node.name(), node.json(&["status"])["traffic"]);
        String::from_iter(bed.nodes().iter().map(line))
    };
    assert!(copies < 2.0 && file.copies_sent(&bed) == 1.0, "{}", traffic());

    file.comes_to(bystander, "hit");
    assert!(listed(thrifty).is_empty());
    assert!(readers.iter().any(|it| it.json(&["ledger"])["received_bytes"] == 16 * MIB));
}

#[test]
fn a_reader_on_a_slow_radio_leaves_a_fellow_reader_for_the_holder() {
    // A chunk takes over a second, and so comes in parts, as a fetcher's does.
    let bed = start(Testbed::builder(Topology::full(3)).link_rate(1_500_000), &[]);
    let (holder, fellow, reader) = (bed.node(0), bed.node(1), bed.node(2));
    let (file, part) = (File::at(&bed, "/lesson", 32 * CHUNK), 24 * CHUNK);
    assert_source(&fellow.curl(&file.url, &["--range", &format!("0-{}", part - 1)]), "origin");
    drop_incoming(holder, &format!("iifname {}", holder.mesh_interface()));
    file.comes_to(holder, "origin");

    let download = reader.spawn_curl(&file.url, &[]);
    wait_until("two chunks have come", || download.received_bytes() > 2 * CHUNK as u64);
    run(holder.command("nft").arg("flush ruleset"));
    let given = |node| figure(node, "/traffic/to_peers");
    wait_until("the holder gives some", || given(holder) > 0);
    assert!((1..part as u64).contains(&given(fellow)));
}

#[test]
fn a_multicast_chunk_is_checked_like_any_other() {
    let bed = mesh(Topology::full(2), &[]);
    let (listener, member) = (bed.node(0), bed.node(1));
    let key: MeshKey = std::fs::read_to_string(bed.key_file()).unwrap().trim().parse().unwrap();
    let identity = Identity::from_secret(&[7; 32]);
    let mut namer = coopcache_proto::Node::new(&Config::default(), identity.clone(), &[0; 32]);
    namer.handle(Default::default(), Event::MeshKey(key.clone()));
    let socket = member.enter(|| UdpSocket::bind("[::]:0")).unwrap();
    let cast = |url: &str, sealed: &[u8], sent: &[u8]| {
        // Nobody keeps what nobody has asked for.
        member.ctl(&["get", url]);
        let headers = [("cache-control", "max-age=600")].into_iter().collect();
        let head = Head {
            key: ObjectKey::of(url),
            url: url.into(),
            version: Version([1; 16]),
            length: Some(4),
            status: 200,
            headers,
            age: 0,
            vary_marker: false,
        };
        let subject = ChunkId {
            sender: identity.id().tag(),
            name: namer.view().name_of(&head.key),
            size: 4,
            chunk: 0,
        };
        let block = Block {
            head: identity.sign(&head),
            age_millis: 0,
            seal: Seal::new(&identity, &head, 0, sealed),
            data: sent.into(),
        };
        for datagram in
            Cipher::new(&key).encode(subject, &block, 0.0, blake3::hash(url.as_bytes()).as_bytes())
        {
            socket.send_to(&datagram, member.address_of(listener, 3143)).unwrap();
        }
    };
    let urls = [
        bed.origin().url("/altered"),
        bed.origin().tls_url("/untrusted"),
        bed.origin().url("/sound"),
    ];
    cast(&urls[0], b"good", b"evil");
    cast(&urls[1], b"good", b"good");
    cast(&urls[2], b"good", b"good");
    wait_until("only the sound one is kept", || {
        Vec::from_iter(
            listed(listener).iter().map(|it| (it["url"].clone(), it["complete"].clone())),
        ) == [(urls[2].clone().into(), true.into())]
    });
    let status = listener.json(&["status"]);
    assert!(
        status["declined"].as_object().unwrap().len() == 2 && status["traffic"]["prefetched"] == 4,
        "{status}"
    );
}

mod long {
    use super::*;

    #[test]
    #[ignore = "needs the machine to itself"]
    fn a_listener_that_was_busy_for_a_while_is_not_taken_for_a_poor_link() {
        let freeze = |holder: &Node, readers: &[Node]| {
            for (sent, signal) in [(2 * MIB, Signal::SIGSTOP), (7 * MIB, Signal::SIGCONT)] {
                wait_for_multicast(holder, sent);
                readers[0].signal(signal);
            }
        };
        twelve_neighbours_read(|_| {}, freeze);
    }

    #[test]
    #[ignore = "needs the machine to itself"]
    fn a_multicast_that_the_radio_cannot_keep_up_with_is_slowed_and_not_lost() {
        let hurry = |bed: &Testbed| {
            restart(bed.node(0), &["--set", "prefetch.multicast_rate=54Mbit/s"]);
            wait_for_neighbours(bed.node(0), 14);
        };
        twelve_neighbours_read(hurry, |_, _| {});
    }

    #[test]
    #[ignore = "needs the machine to itself"]
    fn a_listener_that_was_taken_for_deaf_is_heard_out_though_it_is_ahead() {
        let deafen = |bed: &Testbed| {
            drop_incoming(bed.node(1), "meta pkttype multicast");
            restart(bed.node(1), &[]);
            wait_for_neighbours(bed.node(1), 14);
            // Each search is a multicast, and it takes some to judge a link by.
            for number in 0..40 {
                File::at(bed, &format!("/{number}"), 100).comes_to(bed.node(0), "origin");
            }
        };
        twelve_neighbours_read(deafen, |holder, readers| {
            wait_for_multicast(holder, MIB);
            run(readers[0].command("nft").arg("flush ruleset"));
        });
    }

    fn wait_for_multicast(holder: &Node, bytes: usize) {
        wait_until("more is multicast", || figure(holder, "/traffic/multicast") > bytes as u64);
    }
}
