//! Memory, descriptors and the disk keep to their bounds, and whoever is being served goes on.

use std::io::{BufRead, Read};
use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::time::Instant;
use std::{fs, thread};

use netns_testbed::{Node, Resource, Testbed, Topology, binary, wait_until};

use crate::support::*;

/// A daemon with 1,024 descriptors and 128 MiB for all its data, its stacks included.
fn capped(args: &[&str]) -> Testbed {
    raise_own_descriptors();
    let bed = Testbed::builder(Topology::full(1)).build().unwrap();
    let (wrapper, daemon) = (bed.dir().join("capped"), binary("coopcached").unwrap());
    // A file that this process had open for writing could not be run by a child forked meanwhile.
    let script =
        format!("#!/bin/sh\nexec prlimit --data={} --nofile=1024 {daemon:?} \"$@\"\n", 128 * MIB);
    run(Command::new("sh").args(["-c", "printf %s \"$1\" >\"$0\""]).arg(&wrapper).arg(script));
    fs::set_permissions(&wrapper, PermissionsExt::from_mode(0o755)).unwrap();
    bed.node(0).set_program(wrapper);
    let upstream = format!("mirrors.m.upstream={}", bed.origin().url("/simple/"));
    bed.node(0).start_with(&[&["--set", "mirrors.m.kind=pypi", "--set", &upstream], args].concat());
    bed
}

fn asking_for(node: &Node, url: &str) -> Client {
    let mut client = Client::of(node);
    client.send(&format!("GET {url} HTTP/1.0\r\n\r\n"));
    client
}

/// Reads a reply's head. Returns whether it is a 200, and not a refusal that says why.
fn is_served(client: &mut Client) -> bool {
    let mut head = String::new();
    while !head.ends_with("\r\n\r\n") {
        assert!(client.0.read_line(&mut head).unwrap() > 0, "the connection ended: {head}");
    }
    if head.contains(" 503 ") {
        client.0.read_to_string(&mut head).unwrap();
        assert!(head.contains("Retry-After") && head.contains("try again, or raise"), "{head}");
        return false;
    }
    assert!(head.contains(" 200 "), "{head}");
    true
}

fn rest_of(mut client: Client) -> Vec<u8> {
    let mut body = Vec::new();
    client.0.read_to_end(&mut body).unwrap();
    body
}

/// The origin takes such requests, and never answers.
fn silent_url(bed: &Testbed) -> String {
    run(bed.node(0).command("nft").arg("add table inet silent; add chain inet silent out { type filter hook output priority 0; }; add rule inet silent out tcp dport 81 drop"));
    format!("http://{}:81", bed.origin().address().ip())
}

/// It fits into a socket's buffers under any congestion control, so no paused client holds a decoder.
fn packed_index(preset: &str) -> Resource {
    let script =
        format!("yes '<a href=\"a-1.tar.gz\">a-1.tar.gz</a>' | head -n 2000 | xz {preset}");
    let packed = Command::new("sh").args(["-c", &script]).output().unwrap().stdout;
    Resource::new(packed).header("Content-Type", "text/html")
}

#[test]
fn five_hundred_mixed_clients_under_a_cap_hold_up_no_hit() {
    let bed = capped(&[]);
    let (node, silent) = (bed.node(0), silent_url(&bed));
    let (hot, large) = (File::at(&bed, "/hot", MIB), File::at(&bed, "/large", 6 * MIB));
    [&hot, &large].into_iter().for_each(|file| file.goes_to(node));
    let unstored =
        File::shaped(&bed, "/unstored", 6 * MIB, |it| it.header("Cache-Control", "no-store"));
    let missing = File::at(&bed, "/missing", 6 * MIB);
    ["-6", "-9"]
        .iter()
        .for_each(|preset| bed.origin().put(&format!("/simple/{preset}/"), packed_index(preset)));

    let mut clients = Vec::new();
    for number in 0..100 {
        clients.push((asking_for(node, &large.url), Some(&large)));
        clients.push((asking_for(node, &format!("{}?{number}", unstored.url)), Some(&unstored)));
        clients.push((asking_for(node, &format!("{}?{number}", missing.url)), Some(&missing)));
        clients.push((asking_for(node, &format!("{MIRROR}/{}/", ["-6", "-9"][number % 2])), None));
        drop(asking_for(node, &format!("{silent}/{number}")));
        if number % 10 == 9 {
            let began = Instant::now();
            hot.comes_to(node, "hit");
            println!("a hit after {} clients: {:?}", 5 * (number + 1), began.elapsed());
        }
    }
    clients.retain_mut(|(client, _)| is_served(client));
    hot.comes_to(node, "hit");
    println!("{} of 400 are served: {}", clients.len(), node.json(&["status"])["budgets"]);
    assert!(
        clients.iter().filter(|(_, file)| file.is_some_and(|it| it.path == large.path)).count()
            == 100
    );
    let downloads = clients.iter().filter(|(_, file)| file.is_some_and(|it| it.path != large.path));
    assert!((20..200).contains(&downloads.count()));
    for (client, file) in clients {
        let body = rest_of(client);
        assert!(
            file.map_or(text(&body).matches("</a>").count() == 2000, |file| body == file.bytes)
        );
    }
    let status = fs::read_to_string(format!("/proc/{}/status", node.pid())).unwrap();
    println!("{}", status.lines().find(|line| line.starts_with("VmHWM")).unwrap());
    crate::doctor::finds(node, "load", "warning", "memory");
    File::at(&bed, "/after", MIB).comes_to(node, "origin");
    wait_until("the memory is given back", || {
        figure(node, "/budgets/memory/used") < 12 * MIB as u64
    });
}

#[test]
fn paused_clients_of_objects_that_are_not_stored_keep_to_the_budget_and_end_whole() {
    let bed = capped(&["--cache-size", "0"]);
    let (node, file) =
        (bed.node(0), File::shaped(&bed, "/file", 8 * MIB, |it| it.without_header("ETag")));
    let mut clients =
        Vec::from_iter((0..60).map(|number| asking_for(node, &format!("{}?{number}", file.url))));
    clients.retain_mut(is_served);
    assert!(clients.len() >= 15, "{}", clients.len());
    let budget = &node.json(&["status"])["budgets"]["memory"];
    assert!(
        budget["size"] == 48 * MIB && budget["used"].as_u64() <= budget["size"].as_u64(),
        "{budget}"
    );
    for body in clients.into_iter().map(rest_of) {
        assert!(body == file.bytes, "{} bytes", body.len());
    }
    assert!(bed.origin().requests("/file").len() <= 60);
}

#[test]
fn abandoned_requests_cut_no_reader_and_cost_no_hit() {
    let bed = capped(&[]);
    let (node, silent) = (bed.node(0), silent_url(&bed));
    let (cold, large) = (File::at(&bed, "/cold", KIB), File::at(&bed, "/large", 2 * MIB));
    [&cold, &large].into_iter().for_each(|file| file.goes_to(node));
    let mut readers = Vec::from_iter((0..300).map(|_| (asking_for(node, &large.url), Vec::new())));
    assert!(readers.iter_mut().all(|(client, _)| is_served(client)));
    thread::scope(|scope| {
        let flood = scope.spawn(|| {
            (0..1500).for_each(|number| drop(asking_for(node, &format!("{silent}/{number}"))))
        });
        while !flood.is_finished() {
            readers.iter_mut().for_each(|(client, got)| {
                _ = (&mut client.0).take(16 * KIB as u64).read_to_end(got).unwrap()
            });
            cold.comes_to(node, "hit");
        }
    });
    cold.comes_to(node, "hit");
    File::at(&bed, "/new", MIB).comes_to(node, "origin");
    readers
        .into_iter()
        .for_each(|(client, got)| assert!([got, rest_of(client)].concat() == large.bytes));
}

#[test]
fn all_that_is_on_the_disk_fits_and_replies_of_no_stated_length_evict_little() {
    let bed = lone(&["--cache-size", "16MiB"]);
    let node = bed.node(0);
    (0..80).for_each(|number| File::at(&bed, &format!("/{number}"), 200 * KIB).goes_to(node));
    let on_disk = || {
        run(Command::new("du").arg("-sk").arg(node.state_dir()))
            .split('\t')
            .next()
            .unwrap()
            .parse::<usize>()
            .unwrap()
            * KIB
    };
    wait_until("it all fits", || on_disk() <= 16 * MIB);
    let before = listed(node).len();
    for number in 0..4 {
        File::shaped(&bed, &format!("/endless-{number}"), 24 * MIB, Resource::chunked)
            .comes_to(node, "origin");
    }
    assert!(
        before > 65 && listed(node).len() >= before * 8 / 10,
        "{before} {}",
        listed(node).len()
    );
    let fitting = File::shaped(&bed, "/fitting", 4 * MIB, Resource::chunked);
    wait_until("one that fits is kept once its length is known", || {
        node.curl(&fitting.url, &[]).cache_status() == "coopcached; hit"
    });
    wait_until("it all fits", || on_disk() <= 16 * MIB);
}
