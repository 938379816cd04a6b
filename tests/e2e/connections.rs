//! Connections to origins are kept, shared, and replaced when they go bad.

use std::fs;
use std::net::TcpStream;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use netns_testbed::{Node, Resource, Testbed, Topology, seeded_bytes, wait_until};

use crate::support::*;

#[test]
fn a_get_on_a_kept_connection_that_the_origin_closes_is_sent_again_and_a_post_is_not() {
    let bed = lone(&[]);
    let (node, warm) = (bed.node(0), bed.origin().url("/missing"));
    for (path, args, status, requests) in
        [("/get", &[][..], 200, 2), ("/head", &["--head"], 200, 2), ("/post", &["-d", "x"], 502, 1)]
    {
        let is_first = AtomicBool::new(true);
        bed.origin().handle(path, move |_| match is_first.swap(false, SeqCst) {
            true => Resource::hang_up(),
            false => Resource::new("text"),
        });
        node.curl(&warm, &[]);
        assert_eq!(node.curl(&bed.origin().url(path), args).status, status, "{path}");
        assert_eq!(bed.origin().requests(path).len(), requests, "{path}");
    }
    // When the new connection is closed too, that is the origin's answer.
    bed.origin().put("/never", Resource::hang_up());
    assert_eq!(node.curl(&bed.origin().url("/never"), &[]).status, 502);
    assert_eq!(bed.origin().requests("/never").len(), 2);
}

/// nginx on the node's loopback. It ends each connection after three requests.
fn start_nginx(node: &Node, listen_flags: &str) -> impl Fn() -> Vec<Vec<String>> + use<> {
    let dir = node.dir().join("nginx");
    fs::create_dir(&dir).unwrap();
    let certify = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=localhost \
        -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE -keyout key -out cert";
    run(Command::new("openssl").args(certify.split_whitespace()).current_dir(&dir));
    (0..9).for_each(|it| fs::write(dir.join(it.to_string()), seeded_bytes(it, 3 * MIB)).unwrap());
    let config = format!(
        "daemon off; master_process off; pid pid; events {{}}
         http {{
             log_format facts '$server_protocol $connection $ssl_session_reused'; access_log log facts;
             keepalive_requests 3; expires 1h;
             server {{ listen 127.0.0.1:8443 ssl {listen_flags}; ssl_protocols TLSv1.3;
                       ssl_certificate cert; ssl_certificate_key key; root .; }}
         }}"
    );
    fs::write(dir.join("nginx.conf"), config).unwrap();
    #[expect(clippy::zombie_processes, reason = "it ends with the testbed")]
    node.command("nginx")
        .args(["-e", "errors", "-c", "nginx.conf", "-p"])
        .arg(&dir)
        .spawn()
        .unwrap();
    wait_until("nginx listens", || node.enter(|| TcpStream::connect("127.0.0.1:8443")).is_ok());
    node.set_env("SSL_CERT_FILE", dir.join("cert"));
    move || {
        let words = |line: &str| line.split(' ').map(str::to_owned).collect();
        fs::read_to_string(dir.join("log")).unwrap().lines().map(words).collect()
    }
}

#[test]
fn connections_are_kept_sessions_are_resumed_and_http2_is_spoken_where_the_origin_does() {
    for (flags, protocol) in [("http2", "HTTP/2.0"), ("", "HTTP/1.1")] {
        let bed = Testbed::builder(Topology::full(1)).build().unwrap();
        let node = bed.node(0);
        let log = start_nginx(node, flags);
        node.start_with(&["--set", "mirrors.m.upstream=https://localhost:8443"]);
        let is_right =
            |number, reply: netns_testbed::Reply| reply.body == seeded_bytes(number, 3 * MIB);
        assert!(
            (0..4).all(|number| is_right(number, from_mirror(node, &format!("/{number}"), &[])))
        );
        // These run into the end of their connection.
        let together = [4, 5, 6, 7, 8]
            .map(|number| (number, node.spawn_curl(&format!("{MIRROR}/{number}"), &[])));
        assert!(together.into_iter().all(|(number, client)| is_right(number, client.wait())));

        wait_until("all is logged", || log().len() >= 9);
        let log = log();
        assert!(log.iter().all(|line| line[0] == protocol), "{log:?}");
        assert!(log[0][1] == log[2][1] && log[2][1] != log[3][1] && log[3][2] == "r", "{log:?}");
    }
}
