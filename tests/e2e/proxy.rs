//! One daemon as an HTTP proxy.

use netns_testbed::{Resource, Testbed, Topology, wait_until};

use crate::support::*;

#[test]
fn clients_share_one_fetch_which_outlives_the_first_of_them() {
    let bed = lone(&[]);
    let file = File::at(&bed, "/slow", 4 * MIB);
    let gate = bed.origin().hold("/slow", MIB as u64 + 100_000);
    let mut clients: Vec<_> = (0..5).map(|_| bed.node(0).spawn_curl(&file.url, &[])).collect();
    wait_until("bytes arrive while the origin still sends", || {
        clients.iter().all(|client| client.received_bytes() > MIB as u64)
    });
    drop(clients.remove(0));
    gate.release();
    clients.into_iter().for_each(|client| file.is_in(&client.wait()));
    assert_eq!(bed.origin().requests("/slow").len(), 1);
    assert_eq!(figure(bed.node(0), "/served/origin"), 4 * MIB as u64);
}

#[test]
fn a_download_that_nobody_wants_any_more_stops() {
    let bed = Testbed::builder(Topology::full(1)).uplink_rate(4 * MIB as u64).build().unwrap();
    bed.node(0).start_with(&[]);
    let file = File::at(&bed, "/unwanted", 64 * MIB);
    let client = bed.node(0).spawn_curl(&file.url, &[]);
    wait_until("it has begun", || client.received_bytes() > 0);
    drop(client);
    wait_until("the origin is let go", || {
        run(bed.node(0).command("ss").args(["-Ht", "state", "established", "dport", "80"]))
            .is_empty()
    });
    assert!(file.copies_sent(&bed) < 0.5);
}

#[test]
fn freshness_decides_between_a_hit_a_question_and_a_download() {
    let bed = lone(&[]);
    let node = bed.node(0);
    for (cache_control, second, copies) in [
        ("max-age=60", "hit", 1.0),
        ("max-age=0", "origin", 1.0),
        ("no-cache", "origin", 1.0),
        ("no-store", "origin", 2.0),
    ] {
        let file = File::shaped(&bed, &format!("/{cache_control}"), KIB, |it| {
            it.header("Cache-Control", cache_control)
        });
        file.comes_to(node, "origin");
        file.comes_to(node, second);
        assert_eq!(file.copies_sent(&bed), copies, "{cache_control}");
    }
    let url = bed.origin().url("/max-age=60");
    assert_source(&node.curl(&url, &["-H", "Cache-Control: no-cache"]), "origin");
    let head = node.curl(&url, &["--head"]);
    assert_eq!(head.header("content-length"), Some("1024"));
    assert_source(&head, "hit");
    assert_eq!(
        node.curl(&url, &["-H", &format!("If-None-Match: {}", head.header("etag").unwrap())])
            .status,
        304
    );
}

#[test]
fn an_origin_that_breaks_off_is_resumed_or_the_client_is_failed() {
    let bed = lone(&[]);
    let shapes: [fn(Resource) -> Resource; 4] =
        [|it| it, Resource::chunked, Resource::ignore_ranges, |it| it.without_header("ETag")];
    for (number, shape) in shapes.into_iter().enumerate() {
        let file = File::shaped(&bed, &format!("/{number}"), 2 * MIB, shape);
        let gate = bed.origin().hold(&file.path, MIB as u64 + 50_000);
        let client = bed.node(0).spawn_curl(&file.url, &[]);
        wait_until("half has come", || client.received_bytes() > MIB as u64);
        gate.cut();
        file.is_in(&client.wait());
        file.comes_to(bed.node(0), "hit");
    }
    for (path, shape) in [("/strong", shapes[0]), ("/weak", shapes[3])] {
        let old = File::shaped(&bed, path, 2 * MIB, shape);
        let gate = bed.origin().hold(path, MIB as u64 + 50_000);
        let client = bed.node(0).spawn_curl(&old.url, &[]);
        wait_until("half has come", || client.received_bytes() > MIB as u64);
        let new = netns_testbed::seeded_bytes(7, 2 * MIB);
        bed.origin().put(path, shape(Resource::new(&new)));
        gate.cut();
        let cut = client.wait();
        assert!(!cut.exit.success() && old.bytes.starts_with(&cut.body), "{cut:?}");
        assert!(bed.node(0).curl(&old.url, &[]).body == new);
    }
}

#[test]
fn connect_and_uploads_pass_through() {
    let bed = lone(&[]);
    let file = File::at(&bed, "/file", MIB);
    file.is_in(&bed.node(0).curl(
        &bed.origin().tls_url("/file"),
        &["--cacert", bed.origin().ca_file().to_str().unwrap()],
    ));
    assert!(listed(bed.node(0)).is_empty());

    bed.origin().handle("/echo", |request| Resource::new(&request.body));
    let reply = bed.node(0).curl(
        &bed.origin().url("/echo"),
        &["-d", "hello", "-H", "Transfer-Encoding: chunked", "--proxy-user", "u:p"],
    );
    assert_eq!(
        (text(&reply.body).as_str(), reply.cache_status()),
        ("hello", "coopcached; fwd=method; detail=origin")
    );
    assert_eq!(bed.origin().requests("/echo")[0].header("proxy-authorization"), None);
}

#[test]
fn a_bad_request_is_told_why() {
    let bed = lone(&[]);
    let close = "Connection: close\r\n\r\n";
    for (request, status, cause) in [
        ("\x16\x03\x01 nonsense\r\n\r\n".to_owned(), 400, "not an HTTP/1.1 request"),
        (format!("GET http://h/ HTTP/1.1\r\nContent-Length: x\r\n{close}"), 400, "content-length"),
        (
            format!("GET http://h/ HTTP/1.1\r\nX: {}\r\n{close}", "x".repeat(200_000)),
            431,
            "65536 bytes",
        ),
        (format!("GET http://h/{} HTTP/1.1\r\n{close}", "x".repeat(20_000)), 414, "longer than"),
        (format!("GET /file HTTP/1.1\r\n{close}"), 400, "this is a proxy"),
        (format!("GET ftp://h/ HTTP/1.1\r\n{close}"), 400, "must start with http"),
        (format!("CONNECT h HTTP/1.1\r\n{close}"), 400, "a host and a port"),
    ] {
        let reply = text(&raw(bed.node(0), request.as_bytes()));
        assert!(
            reply.starts_with(&format!("HTTP/1.1 {status}"))
                && reply.contains(cause)
                && reply.contains("Cache-Status: coopcached"),
            "{reply}"
        );
    }
}

#[test]
fn a_dead_origin_is_a_502_or_504_that_names_the_cause() {
    let bed = lone(&["--set", "uplink.timeout=1s"]);
    let _silent = bed.node(0).enter(|| std::net::TcpListener::bind("127.0.0.1:81")).unwrap();
    for (url, status, cause) in [
        ("http://203.0.113.1:1/", 502, "refused the connection"),
        ("http://203.0.113.77/", 502, "unreachable"),
        ("http://127.0.0.1:81/", 504, "timed out"),
        (
            &bed.origin().tls_url("/").replace("https://203.0.113.1", "http://203.0.113.1:443"),
            502,
            "does not speak HTTP",
        ),
    ] {
        let reply = bed.node(0).curl(url, &[]);
        assert!(
            reply.status == status && text(&reply.body).contains(cause),
            "{url}: {}",
            text(&reply.body)
        );
    }
}

#[test]
fn a_lan_client_needs_leave_and_reaches_nothing_on_the_proxys_machine() {
    let bed = Testbed::builder(Topology::full(3)).ipv4_only().build().unwrap();
    let allow = format!(r#"http.allow=["{}"]"#, bed.node(1).mesh_address());
    bed.node(0).start_with(&["--listen", "0.0.0.0:3142", "--set", &allow]);
    let proxy = format!("http://{}:3142", bed.node(0).mesh_address());
    let through = |node: usize, url: &str, args: &[&str]| {
        bed.node(node).curl(url, &[&["--proxy", &proxy], args].concat())
    };
    let file = File::at(&bed, "/file", KIB);
    file.is_in(&through(1, &file.url, &[]));
    assert_eq!(through(2, &file.url, &[]).status, 403);

    let inside = bed.node(0).enter(|| std::net::TcpListener::bind("127.0.0.1:81")).unwrap();
    inside.set_nonblocking(true).unwrap();
    for url in ["http://127.0.0.1:81/", "http://localhost:81/", "http://[::ffff:127.0.0.1]:81/"] {
        assert_eq!(through(1, url, &[]).status, 403, "{url}");
        assert!(through(1, url, &["--proxytunnel"]).error.contains("403"), "{url}");
    }
    assert!(inside.accept().is_err());
}
