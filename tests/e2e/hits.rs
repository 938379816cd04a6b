//! Many hits on one connection, where replies are repeated and files are sent by the kernel.

use std::io::Read;

use netns_testbed::wait_until;

use crate::support::*;

/// Far more than it takes for a reply to be repeated.
const OFTEN: usize = 30;

fn without_age(head: &str) -> Vec<&str> {
    head.lines().filter(|line| !line.starts_with("Age:")).collect()
}

#[test]
fn a_repeated_reply_is_the_same_as_the_first_and_is_counted() {
    let bed = lone(&[]);
    let (node, mut expected) = (bed.node(0), 0);
    for length in [1, KIB, 8 * KIB, 8 * KIB + 1, 100 * KIB, CHUNK, CHUNK + 1, 3 * MIB] {
        let file = File::shaped(&bed, &format!("/{length}"), length, |it| {
            it.append_header("x-two", "a").append_header("x-two", "b")
        });
        file.comes_to(node, "origin");
        let mut client = Client::of(node);
        let first = client.get(&file.url).0;
        for _ in 0..OFTEN {
            let (head, body) = client.get(&file.url);
            assert!(body == file.bytes && without_age(&head) == without_age(&first), "{head}");
        }
        expected += (OFTEN + 1) * length;
    }
    assert_eq!(figure(node, "/served/local"), expected as u64);
}

#[test]
fn other_requests_on_a_connection_of_repeats_are_each_taken_for_what_they_are() {
    let bed = lone(&[]);
    let (node, hot, other) =
        (bed.node(0), File::at(&bed, "/hot", 20 * KIB), File::at(&bed, "/other", KIB));
    let (mut client, request) = (Client::of(node), request_for(&hot.url));
    let heat =
        |client: &mut Client| (0..OFTEN).for_each(|_| assert!(client.get(&hot.url).1 == hot.bytes));

    heat(&mut client);
    client.send(&[&request[..], &request_for(&other.url), &request].concat());
    assert!([&hot, &other, &hot].iter().all(|file| client.reply().1 == file.bytes));

    let mut client = Client::of(node);
    heat(&mut client);
    client.send(&request.replace("\r\n\r\n", "\r\nRange: bytes=9000-9009\r\n\r\n"));
    assert_eq!(client.reply().1, hot.bytes[9000..9010]);

    // A body that looks like a repeat is still a body.
    heat(&mut client);
    client.send(&format!(
        "POST {} HTTP/1.1\r\nHost: origin\r\nContent-Length: {}\r\nExpect: 100-continue\r\n\r\n",
        other.url,
        request.len()
    ));
    assert!(client.reply().0.starts_with("HTTP/1.1 100"));
    client.send(&request);
    assert!(client.reply().0.contains("fwd=method"));

    let mut client = Client::of(node);
    heat(&mut client);
    client.send(&request.replace("\r\n\r\n", "\r\nConnection: close\r\n\r\n"));
    assert!(client.reply().1 == hot.bytes);
    assert_eq!(client.0.read(&mut [0]).unwrap(), 0);
}

#[test]
fn a_purge_or_a_change_ends_the_repeats_at_once() {
    let bed = lone(&[]);
    let (node, mut client) = (bed.node(0), Client::of(bed.node(0)));
    for round in 1..=6 {
        let file = File::at(&bed, "/file", round * KIB);
        if round % 2 == 0 {
            node.json(&["purge", &file.url]);
        } else {
            raw(
                node,
                format!("GET {} HTTP/1.0\r\nCache-Control: no-cache\r\n\r\n", file.url).as_bytes(),
            );
        }
        (0..OFTEN).for_each(|_| assert!(client.get(&file.url).1 == file.bytes, "round {round}"));
    }
}

#[test]
fn a_byte_flipped_while_an_object_is_in_use_is_not_served() {
    let bed = lone(&[]);
    for (length, at) in [(100 * KIB, 5000), (2 * MIB, MIB)] {
        let (file, mut client) =
            (File::at(&bed, &format!("/{length}"), length), Client::of(bed.node(0)));
        (0..OFTEN).for_each(|_| drop(client.get(&file.url)));
        corrupt(bed.node(0), &file.bytes[at..]);
        wait_until("the chunk is fetched again", || {
            assert!(client.get(&file.url).1 == file.bytes);
            bed.origin().body_bytes(&file.path) as usize == length + length.min(CHUNK)
        });
    }
}
