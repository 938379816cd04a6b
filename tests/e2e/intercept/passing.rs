//! What an intercepting router must leave as it is.

use std::io::{BufReader, Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};

use super::*;

#[test]
fn a_reply_from_an_address_that_the_name_does_not_lead_to_is_passed_on_and_not_kept() {
    let village = Village::new(1, &[]);
    let [genuine, other, private] = [WEB, ELSEWHERE, PRIVATE].map(|it| village.server_at(it));
    genuine.put("/file", Resource::new("genuine"));
    other.put("/file", Resource::new("forged"));
    private.put("/file", Resource::new("private"));
    village.start(&[]);
    let from_elsewhere = |host: &str| {
        let url = format!("http://{ELSEWHERE}/file");
        text(&village.get(0, &url, &["-H", &format!("Host: {host}")]).body)
    };
    for host in ["web.test", WEB, "nas.test", PRIVATE, "unknown.test", "localhost"] {
        assert_eq!(from_elsewhere(host), "forged", "{host}");
    }
    assert!(listed(village.router(0)).is_empty() && private.all_requests().is_empty());
    assert_eq!(text(&village.get(0, "http://web.test/file", &[]).body), "genuine");
    assert_eq!(from_elsewhere("web.test"), "forged");
}

#[test]
fn the_router_private_addresses_and_connectivity_checks_are_not_the_caches_to_answer() {
    let village = Village::new(1, &["captive.apple.com"]);
    let own = village.router(0).enter(|| Origin::on("0.0.0.0:80".parse().unwrap()));
    let [web, private] = [WEB, PRIVATE].map(|it| village.server_at(it));
    for server in [&own, &web, &private] {
        server.handle("/", |_| Resource::new("text"));
    }
    village.start(&[]);
    for url in [
        "http://192.168.10.1/",
        "http://192.168.20.1/",
        "http://nas.test/",
        "http://web.test/generate_204",
        "http://captive.apple.com/",
    ] {
        let reply = village.get(0, url, &[]);
        assert!(reply.body == b"text" && reply.cache_status().is_empty(), "{url}: {reply:?}");
    }
    assert_eq!(private.all_requests()[0].client.to_string(), "192.168.10.2");

    village.router(0).stop();
    village.start(&["--set", "uplink.allow=10.9.0.0/16, 10.9.9.0/24"]);
    for url in ["http://nas.test/".into(), format!("http://{PRIVATE}/")] {
        assert_source(&village.get(0, &url, &[]), "origin");
        assert_source(&village.get(0, &url, &[]), "hit");
    }
}

#[test]
fn what_is_no_plain_read_goes_through_byte_for_byte() {
    let village = Village::new(1, &[]);
    village.start(&[]);
    let listen = |port| village.web().enter(|| TcpListener::bind((WEB, port))).unwrap();
    let call = |port| village.phone(0).enter(|| TcpStream::connect((WEB, port))).unwrap();
    let (web, secure) = (listen(80), listen(443));
    let crosses = |from: &mut TcpStream, to: &mut TcpStream, bytes: &[u8]| {
        let mut arrived = vec![0; bytes.len()];
        from.write_all(bytes).and_then(|()| to.read_exact(&mut arrived)).unwrap();
        assert!(arrived == bytes, "{}", text(&arrived));
    };
    let long_head =
        format!("GET / HTTP/1.1\r\nHost: web.test\r\nX: {}\r\n\r\n", "x".repeat(20_000));
    for opening in [
        "GET /chat HTTP/1.1\r\nhost: web.test\r\nConnection: Upgrade\r\nUpgrade: websocket\r\n\r\n",
        "POST / HTTP/1.1\r\nHost: web.test\r\nContent-Length: 2\r\n\r\nhi",
        "GET / HTTP/1.1\r\nHost: web.test\r\nAuthorization: NTLM abc\r\n\r\n",
        "\x16\x03\x01\0",
        "GE",
        &long_head,
        // The server speaks first.
        "",
    ] {
        let mut client = call(80);
        client.write_all(opening.as_bytes()).unwrap();
        let mut server = web.accept().unwrap().0;
        let mut arrived = vec![0; opening.len()];
        server.read_exact(&mut arrived).unwrap();
        assert_eq!(text(&arrived), opening);
        crosses(&mut server, &mut client, &seeded_bytes(1, 9000));
        crosses(&mut client, &mut server, &seeded_bytes(2, 9000));
        client.shutdown(Shutdown::Write).unwrap();
        assert_eq!(server.read(&mut [0]).unwrap(), 0);
        crosses(&mut server, &mut client, b"last words");
        drop(server);
        assert_eq!(client.read(&mut [0]).unwrap(), 0);
    }
    let client = call(443);
    assert_eq!(secure.accept().unwrap().1, client.local_addr().unwrap());
    assert!(figure(village.router(0), "/lan/passed") > 7 * 18_000);
}

#[test]
fn one_connection_has_reads_from_the_cache_and_then_a_request_that_is_passed_on() {
    let village = Village::new(1, &[]);
    let server = village.server_at(WEB);
    let bytes = seeded_bytes(1, 600 * KIB);
    server.put("/file", Resource::new(&bytes));
    server.put("/form", Resource::new("thanks"));
    village.start(&[]);
    let socket = village.phone(0).enter(|| TcpStream::connect((WEB, 80))).unwrap();
    let mut client = Client(BufReader::new(socket));
    let read = "GET /file HTTP/1.1\r\nHost: web.test\r\n\r\n";
    let post = "POST /form HTTP/1.1\r\nHost: web.test\r\nContent-Length: 2\r\n\r\nhi";
    client.send(&[read, read, post].concat());
    for source in ["detail=origin", "; hit"] {
        let (head, body) = client.reply();
        assert!(head.contains(source) && body == bytes, "{head}");
    }
    assert_eq!(client.reply().1, b"thanks");
    assert_eq!(server.requests("/form")[0].body, b"hi");
    // A client of HTTP/1.0 waits for the end of the connection.
    let mut old = village.phone(0).enter(|| TcpStream::connect((WEB, 80))).unwrap();
    let mut reply = Vec::new();
    old.write_all(read.replace("1.1", "1.0").as_bytes()).unwrap();
    old.read_to_end(&mut reply).unwrap();
    assert!(reply.ends_with(&bytes));
}
