//! Slow clients, no descriptors and floods of datagrams: good clients are still served.

use std::io::Write;
use std::net::{TcpStream, UdpSocket};
use std::process::Command;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use coopcache_proto::object::OPEN_END;
use coopcache_proto::{Address, Config, Event, Identity, MeshKey, ObjectKey, Time, Want};
use netns_testbed::{Node, Testbed, Topology, wait_until};

use crate::support::*;

/// Each has sent its `start`, and neither reads nor sends any more.
fn stalled(
    node: &Node,
    port: u16,
    count: usize,
    start: impl Fn(usize) -> String + Sync,
) -> Vec<TcpStream> {
    raise_own_descriptors();
    let connect = |number| {
        let mut socket = TcpStream::connect(("127.0.0.1", port)).unwrap();
        let _ = socket.write_all(start(number).as_bytes());
        socket
    };
    node.enter(|| (0..count).map(connect).collect())
}

fn serves_good_clients(bed: &Testbed, round: &str) {
    let (own, theirs) = (
        File::at(bed, &format!("/own-{round}"), MIB),
        File::at(bed, &format!("/theirs-{round}"), MIB),
    );
    own.comes_to(bed.node(0), "origin");
    own.comes_to(bed.node(0), "hit");
    own.comes_to(bed.node(1), "peer");
    theirs.comes_to(bed.node(1), "origin");
    theirs.comes_to(bed.node(0), "peer");
}

fn with_slow_clients(bed: &Testbed) -> Vec<TcpStream> {
    let large = File::at(bed, "/large", 8 * MIB);
    large.goes_to(bed.node(0));
    let request = request_for(&large.url);
    stalled(bed.node(0), 3142, 1000, |number| request[..[0, 20, request.len()][number % 3]].into())
}

#[test]
fn a_thousand_slow_clients_and_silent_strangers_hold_up_nobody() {
    let bed = mesh(Topology::full(2), &[]);
    let _slow = (with_slow_clients(&bed), stalled(bed.node(0), 3143, 140, |_| String::new()));
    serves_good_clients(&bed, "");
}

#[test]
fn with_too_few_descriptors_the_slow_make_way() {
    let bed = mesh(Topology::full(2), &[]);
    let limit = |count: u32| {
        run(Command::new("prlimit")
            .args([format!("--pid={}", bed.node(0).pid()), format!("--nofile={count}:")]))
    };
    let files = Vec::from_iter((0..200).map(|number| File::at(&bed, &format!("/{number}"), 1)));
    thread::scope(|scope| {
        files.iter().for_each(|file| _ = scope.spawn(|| file.goes_to(bed.node(0))))
    });
    // Fewer than are open already.
    limit(200);
    let slow = with_slow_clients(&bed);
    serves_good_clients(&bed, "few");

    limit(3);
    let waiting = bed.node(0).spawn_curl(&bed.origin().url("/large"), &[]);
    drop(slow);
    limit(200);
    assert_eq!(waiting.wait().body.len(), 8 * MIB);
    serves_good_clients(&bed, "again");
}

type Flood = Box<dyn FnMut(&UdpSocket, Address) + Send>;

/// Runs `test` while `flood` is called over and over on node 2, with a socket and node 0's address.
fn during(bed: &Testbed, mut flood: Flood, test: impl FnOnce()) {
    struct Stop<'a>(&'a AtomicBool);
    impl Drop for Stop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (socket, stopped) =
        (bed.node(2).enter(|| UdpSocket::bind("[::]:3143")).unwrap(), AtomicBool::new(false));
    let target = Address { interface: 0, socket: bed.node(2).address_of(bed.node(0), 3143) };
    socket.set_nonblocking(true).unwrap();
    thread::scope(|scope| {
        scope.spawn(|| {
            while !stopped.load(Relaxed) {
                flood(&socket, target)
            }
        });
        let _stop = Stop(&stopped);
        test();
    });
}

/// A flood may cost a search its answer, as loss would, but never a client its reply.
fn withstands(flood: impl FnOnce(&Testbed) -> Flood, counter: &str) {
    let bed = Testbed::builder(Topology::full(3)).build().unwrap();
    (0..2).for_each(|node| bed.node(node).start(&PATIENT));
    wait_for_neighbours(bed.node(0), 1);
    during(&bed, flood(&bed), || {
        wait_until("the flood has come", || figure(bed.node(0), counter) > 5000);
        for number in 0..10 {
            let file = File::at(&bed, &format!("/{number}"), 100 * KIB);
            file.comes_to(bed.node(0), "origin");
            file.comes_to(bed.node(0), "hit");
        }
    });
    serves_good_clients(&bed, "after");
}

#[test]
fn a_flood_from_an_outsider_stops_no_client() {
    let junk = [&b"cc\x01"[..], &[0; 1200]].concat();
    withstands(
        |_| Box::new(move |socket, target| drop(socket.send_to(&junk, target.socket))),
        "/datagrams/dropped/forged",
    );
}

#[test]
fn a_flood_of_queries_from_a_member_stops_no_client() {
    let flood = |bed: &Testbed| -> Flood {
        let key: MeshKey = std::fs::read_to_string(bed.key_file()).unwrap().trim().parse().unwrap();
        let mut member = coopcache_proto::Node::new(
            &Config::default(),
            Identity::from_secret(&[7; 32]),
            &[7; 32],
        );
        member.handle(Time::START, Event::MeshKey(key));
        member.handle(Time::START, Event::Interfaces(vec![0]));
        let (began, mut number, mut buffer) = (Instant::now(), 0, [0; 1500]);
        Box::new(move |socket, target| {
            let now = Time::START + began.elapsed() + Duration::from_secs(1);
            member.handle(now, Event::Peers(vec![target]));
            while let Ok(length) = socket.recv(&mut buffer) {
                member.handle_datagram(now, target, &buffer[..length]);
            }
            number += 1;
            let key = ObjectKey::of(&number.to_string());
            let search = member.search(
                now,
                Want {
                    thorough: false,
                    key,
                    chunks: 0..OPEN_END,
                    version: None,
                    avoid: Vec::new(),
                    requested: true,
                    will_fetch: false,
                },
            );
            member.handle(now, Event::SearchEnded(search));
            member.handle_timeout(now);
            while member.poll_action().is_some() {}
            while let Some(transmit) = member.poll_transmit() {
                let _ = socket.send_to(&transmit.datagram, target.socket);
            }
        })
    };
    withstands(flood, "/datagrams/received");
}
