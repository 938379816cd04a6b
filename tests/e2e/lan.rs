//! How clients on a LAN find the proxy.

use std::net::{Ipv4Addr, UdpSocket};
use std::time::Duration;

use netns_testbed::{Testbed, Topology, wait_until};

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
