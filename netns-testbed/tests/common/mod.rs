//! Plain sockets with which tests find out what the medium delivers.

use std::io::Read;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::time::Duration;

use netns_testbed::{Node, wait_until};
use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Protocol, Socket, Type};

const PORT: u16 = 4000;
const ROOMY: usize = 1 << 25;

/// The payload of the datagrams that are counted.
pub(crate) const PROBE: &[u8] = b"is anybody out there?";

/// Counts the probes that reach a socket.
pub(crate) struct Ear {
    socket: Socket,
    heard: usize,
}

impl Ear {
    /// Hears what is addressed to the node.
    pub(crate) fn udp(node: &Node) -> Self {
        Self::new(node.enter(|| UdpSocket::bind((any_address(node), PORT))).unwrap().into())
    }

    /// Hears every frame on any of the node's interfaces.
    pub(crate) fn raw(node: &Node) -> Self {
        let all = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
        Self::new(node.enter(|| Socket::new(Domain::PACKET, Type::RAW, Some(all))).unwrap())
    }

    fn new(socket: Socket) -> Self {
        setsockopt(&socket, sockopt::RcvBufForce, &ROOMY).unwrap();
        socket.set_read_timeout(Some(Duration::from_millis(300))).unwrap();
        Self { socket, heard: 0 }
    }

    /// The probes heard so far, once no more are arriving.
    pub(crate) fn count(&mut self) -> usize {
        let mut frame = vec![0; 1 << 16];
        let mut last_probe = std::time::Instant::now();
        // Beacons never cease, so silence alone cannot end the count.
        while let Ok(length) = self.socket.read(&mut frame) {
            if is_probe(&frame[..length]) {
                self.heard += 1;
                last_probe = std::time::Instant::now();
            } else if last_probe.elapsed() > Duration::from_millis(300) {
                break;
            }
        }
        self.heard
    }

    /// Waits for exactly so many probes.
    pub(crate) fn expect(&mut self, probes: usize) {
        wait_until("the probes arrive", || self.count() >= probes);
        assert_eq!(self.heard, probes);
    }
}

pub(crate) fn is_probe(frame: &[u8]) -> bool {
    frame.windows(PROBE.len()).any(|window| window == PROBE)
}

pub(crate) fn unicast(from: &Node, to: &Node, probes: usize) {
    send(from, from.address_of(to, PORT), probes);
}

pub(crate) fn multicast(from: &Node, probes: usize) {
    let all_nodes = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
    send(from, SocketAddrV6::new(all_nodes, PORT, 0, from.mesh_interface_index()).into(), probes);
}

fn send(from: &Node, to: SocketAddr, probes: usize) {
    let socket = from.enter(|| UdpSocket::bind((any_address(from), 0))).unwrap();
    for _ in 0..probes {
        socket.send_to(PROBE, to).unwrap();
    }
}

fn any_address(node: &Node) -> IpAddr {
    match node.mesh_address() {
        IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
        IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
    }
}

/// Allows five standard deviations, which chance exceeds once in a million runs.
#[track_caller]
pub(crate) fn assert_share(heard: usize, sent: usize, share: f64) {
    let expected = sent as f64 * share;
    let tolerance = 5.0 * (expected * (1.0 - share)).sqrt();
    assert!((heard as f64 - expected).abs() <= tolerance, "{heard} of {sent}, not {expected:.0}");
}
