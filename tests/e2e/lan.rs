//! How clients on a LAN find the proxy, and what they and web pages do not get from it.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use netns_testbed::{Origin, Reply, Resource, Testbed, Topology, wait_until};

use crate::support::*;

#[test]
fn an_open_proxy_is_advertised_and_has_a_pac_file() {
    let bed = Testbed::builder(Topology::full(2)).ipv4_only().build().unwrap();
    bed.node(0).start_with(&["--listen", "0.0.0.0:3142", "--set", "http.allow=10.77.0.2"]);
    let pac = bed.node(1).curl_direct("http://10.77.0.1:3142/.coopcache/proxy.pac", &[]);
    assert!(text(&pac.body).contains("\"PROXY 10.77.0.1:3142; DIRECT\""), "{pac:?}");

    let group = Ipv4Addr::new(224, 0, 0, 251);
    run(bed.node(1).command("ip").args(["route", "add", "224.0.0.0/4", "dev", "mesh0"]));
    let socket = bed.node(1).enter(|| UdpSocket::bind("0.0.0.0:5353")).unwrap();
    socket.join_multicast_v4(&group, &Ipv4Addr::new(10, 77, 0, 2)).unwrap();
    socket.set_multicast_loop_v4(false).unwrap();
    socket.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
    let question = b"\0\0\0\0\0\x01\0\0\0\0\0\0\x0a_apt_proxy\x04_tcp\x05local\0\0\x0c\0\x01";
    wait_until("an answer names the service, the port and the address", || {
        socket.send_to(question, (group, 5353)).unwrap();
        let mut answer = [0; 1500];
        let length = socket.recv(&mut answer).unwrap_or(0);
        [&b"_apt_proxy"[..], &3142u16.to_be_bytes(), &[10, 77, 0, 1]]
            .iter()
            .all(|part| position(&answer[..length], part).is_some())
    });
}

/// Node 0 is a proxy for node 1, which runs no daemon.
fn with_a_lan_client(bed: &Testbed, args: &[&str]) {
    bed.node(0).start_with(
        &[&["--listen", "0.0.0.0:3142", "--set", "http.allow=10.77.0.2"], args].concat(),
    );
}

fn from_the_lan(bed: &Testbed, url: &str, args: &[&str]) -> Reply {
    bed.node(1).curl(url, &[&["--proxy", "http://10.77.0.1:3142"], args].concat())
}

#[test]
fn what_a_loopback_service_gave_reaches_no_lan_client_by_any_name() {
    let bed = Testbed::builder(Topology::full(2)).ipv4_only().build().unwrap();
    let (node, hosts) = (bed.node(0), bed.dir().join("hosts"));
    let set_address = |address: &str| {
        std::fs::write(&hosts, format!("{address} laptop wiki.example.test\n")).unwrap()
    };
    set_address("127.0.0.1");
    own_the_mounts();
    run(std::process::Command::new("mount").arg("--bind").arg(&hosts).arg("/etc/hosts"));
    let service = node.enter(Origin::on_loopback);
    service.put("/secret", Resource::new("the diary"));
    with_a_lan_client(&bed, &[]);
    let urls = ["laptop", "wiki.example.test", "127.0.0.1", "[::ffff:127.0.0.1]"]
        .map(|host| format!("http://{host}:{}/secret", service.address().port()));
    let is_kept_from_the_lan = |url: &String| {
        assert_source(&node.curl(url, &[]), "hit");
        for args in [&[][..], &["-H", "Cache-Control: only-if-cached, max-stale"]] {
            let reply = from_the_lan(&bed, url, args);
            assert!(reply.status >= 400 && !text(&reply.body).contains("diary"), "{reply:?}");
        }
    };
    urls.iter().for_each(|url| assert_eq!(text(&node.curl(url, &[]).body), "the diary"));
    urls.iter().for_each(is_kept_from_the_lan);
    // The name leads elsewhere now, but the copy is still the service's.
    node.stop();
    set_address(&bed.origin().address().ip().to_string());
    with_a_lan_client(&bed, &[]);
    urls.iter().for_each(is_kept_from_the_lan);
    assert_eq!(node.json(&["export", bed.dir().to_str().unwrap()])["objects"], 0);
}

#[test]
fn what_credentials_fetched_goes_only_to_the_same_credentials() {
    let bed = Testbed::builder(Topology::full(2)).ipv4_only().build().unwrap();
    with_a_lan_client(&bed, &[]);
    bed.origin().handle("/", |request| {
        let who = request.header("cookie").or(request.header("authorization"));
        let caching =
            if request.path.contains("public") { "public, max-age=600" } else { "max-age=600" };
        Resource::new(who.unwrap_or("anyone"))
            .header("ETag", "\"same\"")
            .header("Cache-Control", caching)
    });
    for (field, path) in
        [("Cookie", "/plain"), ("Cookie", "/public"), ("Authorization", "/public-too")]
    {
        let url = bed.origin().url(path);
        let [first, second] = ["first", "second"].map(|it| format!("{field}: {it}"));
        assert_eq!(text(&bed.node(0).curl(&url, &["-H", &first]).body), "first");
        assert_source(&bed.node(0).curl(&url, &["-H", &first]), "hit");
        assert_eq!(text(&from_the_lan(&bed, &url, &["-H", &second]).body), "second");
        assert_eq!(text(&from_the_lan(&bed, &url, &[]).body), "anyone");
    }
}

#[test]
fn no_web_page_reads_a_mirror_under_a_name_of_its_own() {
    let bed = Testbed::builder(Topology::full(2)).ipv4_only().build().unwrap();
    let upstream = format!("mirrors.m.upstream={}", bed.origin().url("/"));
    bed.node(0).set_env("SSL_CERT_FILE", bed.origin().ca_file());
    with_a_lan_client(&bed, &["--set", &upstream, "--set", "http.names=cache.example.test"]);
    let file = File::at(&bed, "/file", KIB);
    let by_tls = bed.origin().tls_url("/file").replace("https://", "/HTTPS///");
    for path in ["/m/file", &by_tls] {
        let status = |node: usize, host: &str, agent: &str| {
            let url = format!("http://{}:3142{path}", ["127.0.0.1", "10.77.0.1"][node]);
            let reply =
                bed.node(node).curl_direct(&url, &["-H", &format!("Host: {host}"), "-A", agent]);
            assert_eq!(reply.body == file.bytes, reply.status == 200);
            reply.status
        };
        for host in ["localhost:3142", "[::1]:3142", "router.lan", "cache.example.test"] {
            assert_eq!(
                [status(0, host, "Mozilla/5.0"), status(1, host, "Mozilla/5.0")],
                [200; 2],
                "{host}"
            );
        }
        for host in ["page.example.test:3142", "localhost.example.test", "127.0.0.1.example.test."]
        {
            assert_eq!(
                [status(0, host, "curl"), status(1, host, "Mozilla/5.0"), status(1, host, "apt")],
                [403, 403, 200],
                "{host}"
            );
        }
    }
}
