//! The origin, as real curl sees it.

use std::fs;
use std::time::{Duration, Instant};

use netns_testbed::{Origin, Reply, Resource, Testbed, Topology, seeded_bytes, wait_until};

fn lone_node() -> Testbed {
    Testbed::builder(Topology::full(1)).build().unwrap()
}

fn get(bed: &Testbed, path: &str, args: &[&str]) -> Reply {
    bed.node(0).curl_direct(&bed.origin().url(path), args)
}

#[test]
fn ranges_are_served_and_counted() {
    let bed = lone_node();
    bed.origin().put("/digits", Resource::new("0123456789"));
    for (range, status, body, position) in [
        ("2-4", 206, "234", Some("bytes 2-4/10")),
        ("8-", 206, "89", Some("bytes 8-9/10")),
        ("-3", 206, "789", Some("bytes 7-9/10")),
        ("9-99", 206, "9", Some("bytes 9-9/10")),
        ("10-", 416, "", Some("bytes */10")),
        ("0-1,4-5", 200, "0123456789", None),
    ] {
        let reply = get(&bed, "/digits", &["--range", range]);
        let got = (reply.status, reply.body.as_slice(), reply.header("content-range"));
        assert_eq!(got, (status, body.as_bytes(), position), "{range}");
    }
    assert_eq!(get(&bed, "/digits", &["--head"]).header("content-length"), Some("10"));
    assert_eq!(get(&bed, "/other", &[]).status, 404);

    assert_eq!(bed.origin().body_bytes("/digits"), 19);
    assert_eq!(bed.origin().total_body_bytes(), 19 + "not found\n".len() as u64);
    assert_eq!(bed.origin().requests("/digits")[0].header("Range"), Some("bytes=2-4"));
}

#[test]
fn validators_follow_the_content() {
    let bed = lone_node();
    bed.origin().put("/file", Resource::new("first"));
    let tag = get(&bed, "/file", &[]).header("etag").unwrap().to_owned();
    let statuses = || {
        ["If-None-Match", "If-Range"]
            .map(|name| get(&bed, "/file", &["-r", "1-", "-H", &format!("{name}: {tag}")]).status)
    };
    assert_eq!(statuses(), [304, 206]);
    bed.origin().put("/file", Resource::new("second"));
    assert_eq!(statuses(), [206, 200]);
}

#[test]
fn a_resource_can_be_chunked_and_deaf_to_ranges() {
    let (bed, body) = (lone_node(), seeded_bytes(1, 100_000));
    bed.origin()
        .put("/file", Resource::new(&body).chunked().ignore_ranges().without_header("etag"));
    let reply = get(&bed, "/file", &["--range", "5-"]);
    assert!(reply.exit.success() && reply.body == body, "{reply:?}");
    assert_eq!((reply.header("content-length"), reply.header("etag")), (None, None));
}

#[test]
fn a_handler_sees_the_whole_request() {
    let bed = lone_node();
    bed.origin().handle("/echo", |request| {
        Resource::new(&request.body).status(201).header("Path", &request.path)
    });
    for framing in ["Expect: 100-continue", "Transfer-Encoding: chunked"] {
        let reply = get(&bed, "/echo/x?y", &["--data", "hello", "-H", framing]);
        assert_eq!((reply.status, reply.body.as_slice()), (201, &b"hello"[..]));
        assert_eq!(reply.header("path"), Some("/echo/x?y"));
    }
}

#[test]
fn a_folder_is_served_as_a_package_mirror_would() {
    let bed = lone_node();
    let mirror = bed.dir().join("mirror");
    fs::create_dir(&mirror).unwrap();
    fs::write(mirror.join("a+b.deb"), "package").unwrap();
    fs::write(bed.dir().join("outside"), "private").unwrap();
    bed.origin().serve_dir("/debian/", mirror);

    let reply = get(&bed, "/debian/./a%2bb.deb", &["--path-as-is"]);
    assert_eq!((reply.body.as_slice(), reply.header("cache-control")), (&b"package"[..], None));
    let since = format!("If-Modified-Since: {}", reply.header("last-modified").unwrap());
    assert_eq!(get(&bed, "/debian/a+b.deb", &["-H", &since]).status, 304);
    assert_eq!(get(&bed, "/debian/../outside", &["--path-as-is"]).status, 404);
}

#[test]
fn a_gate_pauses_one_reply_and_then_releases_or_cuts_it() {
    let (bed, body) = (lone_node(), seeded_bytes(2, 200_000));
    bed.origin().put("/file", Resource::new(&body));
    let start = || bed.node(0).spawn_curl(&bed.origin().url("/file"), &["--proxy", ""]);

    let gate = bed.origin().hold("/file", 70_001);
    let download = start();
    gate.wait_reached();
    wait_until("the first part arrives", || download.received_bytes() == 70_001);
    assert_eq!(bed.origin().body_bytes("/file"), 70_001);
    assert!(start().wait().body == body, "the next reply is not held");
    gate.release();
    assert!(download.wait().body == body);

    let gate = bed.origin().hold("/file", 5);
    gate.cut();
    let reply = start().wait();
    assert!(!reply.exit.success() && reply.body == body[..5], "{reply:?}");
}

#[test]
fn all_connections_share_one_budget() {
    let bed = Testbed::builder(Topology::full(4)).uplink_rate(4_000_000).build().unwrap();
    bed.origin().put("/file", Resource::new(seeded_bytes(3, 1_000_000)));
    let (url, start) = (bed.origin().url("/file"), Instant::now());
    let downloads: Vec<_> =
        bed.nodes().iter().map(|n| n.spawn_curl(&url, &["--proxy", ""])).collect();
    assert!(downloads.into_iter().all(|download| download.wait().exit.success()));
    assert!(start.elapsed() > Duration::from_millis(970), "{:?}", start.elapsed());
    assert_eq!(bed.origin().total_body_bytes(), 4_000_000);
}

#[test]
fn tls_needs_the_origins_own_ca() {
    let bed = lone_node();
    bed.origin().put("/file", Resource::new("secret"));
    let (url, ca) = (bed.origin().tls_url("/file"), bed.origin().ca_file().to_str().unwrap());
    assert_eq!(bed.node(0).curl_direct(&url, &["--cacert", ca]).body, b"secret");
    assert!(!bed.node(0).curl_direct(&url, &[]).exit.success());
}

#[test]
fn connections_are_kept_alive_until_the_origin_stops() {
    use std::io::{Read, Write};
    use std::net::TcpStream;

    let origin = Origin::on_loopback();
    let mut stream = TcpStream::connect(origin.address()).unwrap();
    stream.write_all("GET /a HTTP/1.1\r\nHost: x\r\n\r\n".repeat(2).as_bytes()).unwrap();
    wait_until("both requests are read", || origin.requests("/a").len() == 2);

    origin.stop();
    let mut replies = String::new();
    stream.read_to_string(&mut replies).unwrap();
    assert!(replies.starts_with("HTTP/1.1 404 Not Found\r\n"));
    assert!(TcpStream::connect(origin.address()).is_err());
}
