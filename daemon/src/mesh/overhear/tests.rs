use std::os::unix::net::UnixDatagram;

use socket2::SockRef;

use super::filter;
use super::frame::{self, Framing, SNAP, datagram_in};

const PORT: u16 = 3143;
const DATAGRAM: &[u8] = b"what one member told another, sealed";
const OWN: [u8; 6] = [2, 0, 0, 0, 0, 1];
const ALICE: [u8; 6] = [2, 0, 0, 0, 0, 2];
const BOB: [u8; 6] = [2, 0, 0, 0, 0, 3];
const UDP: u8 = 17;
const TCP: u8 = 6;
const DATA: u8 = 0x08;
const QOS_DATA: u8 = 0x88;
const FOUR_ADDRESSES: u8 = 0x03;

fn udp(port: u16) -> Vec<u8> {
    let length = (8 + DATAGRAM.len()) as u16;
    [&PORT.to_be_bytes()[..], &port.to_be_bytes(), &length.to_be_bytes(), &[0, 0], DATAGRAM]
        .concat()
}

/// The packet, with its EtherType before it.
fn ipv6(protocol: u8, port: u16) -> Vec<u8> {
    let udp = udp(port);
    [&[0x86, 0xdd, 0x60, 0, 0, 0, 0, udp.len() as u8, protocol, 1][..], &[0xfe; 32], &udp].concat()
}

fn ipv4(protocol: u8, port: u16, option_words: u8) -> Vec<u8> {
    let (udp, options) = (udp(port), vec![1; usize::from(option_words) * 4]);
    let length = (20 + options.len() + udp.len()) as u8;
    let header = [0x08, 0, 0x45 + option_words, 0, 0, length, 0, 0, 0x40, 0, 1, protocol, 0, 0];
    [&header[..], &[10; 8], &options, &udp].concat()
}

#[derive(Clone, Copy)]
struct Radio {
    radiotap_len: u16,
    control: [u8; 2],
    addresses: [[u8; 6]; 3],
    /// What stands between the first 24 bytes and the LLC header.
    more_header: usize,
}

const IBSS: Radio = Radio {
    radiotap_len: 26,
    control: [QOS_DATA, 0],
    addresses: [BOB, ALICE, [6; 6]],
    more_header: 2,
};
const MESH: Radio = Radio {
    control: [QOS_DATA, FOUR_ADDRESSES],
    addresses: [BOB, ALICE, BOB],
    more_header: 14,
    ..IBSS
};

impl Radio {
    fn around(self, packet: &[u8]) -> Vec<u8> {
        let mut radiotap = [[0, 0], self.radiotap_len.to_le_bytes()].concat();
        radiotap.resize(self.radiotap_len.into(), 0);
        let header = [&self.control[..], &[0; 2], self.addresses.as_flattened(), &[0; 2]].concat();
        [&radiotap, &header, &vec![0; self.more_header], &SNAP[..], packet].concat()
    }
}

fn packets() -> [Vec<u8>; 3] {
    [ipv6(UDP, PORT), ipv4(UDP, PORT, 0), ipv4(UDP, PORT, 2)]
}

fn good_frames() -> Vec<(Framing, Vec<u8>)> {
    let radios = [
        IBSS,
        Radio { control: [DATA, 0], more_header: 0, ..IBSS },
        Radio { radiotap_len: 300, more_header: 4, ..IBSS },
        MESH,
        Radio { more_header: 30, ..MESH },
        // Forwarded by this node.
        Radio { addresses: [OWN, ALICE, BOB], ..MESH },
    ];
    let framings = |packet: Vec<u8>| {
        let wired = (Framing::Ethernet, [&BOB[..], &ALICE, &packet].concat());
        radios.map(|radio| (Framing::Radiotap, radio.around(&packet))).into_iter().chain([wired])
    };
    packets().into_iter().flat_map(framings).collect()
}

/// Runs the filter in the kernel, which applies one to a local socket as it does to a packet socket.
fn passes_filter(framing: Framing, frame: &[u8]) -> bool {
    let (sender, receiver) = UnixDatagram::pair().unwrap();
    SockRef::from(&receiver).attach_filter(&filter::between_others(framing, OWN, PORT)).unwrap();
    receiver.set_nonblocking(true).unwrap();
    sender.send(frame).unwrap();
    receiver.recv(&mut [0; frame::LONGEST]).is_ok()
}

#[test]
fn the_datagram_is_found_behind_every_header_and_before_a_checksum() {
    for (framing, frame) in good_frames() {
        assert_eq!(datagram_in(&frame, framing, PORT), Some(DATAGRAM));
        assert_eq!(datagram_in(&[&frame[..], &[9; 4]].concat(), framing, PORT), Some(DATAGRAM));
        assert_eq!(datagram_in(&frame, framing, PORT + 1), None);
        // To the kernel all on a local socket is for this host, which the Ethernet filter drops.
        assert_eq!(passes_filter(framing, &frame), framing == Framing::Radiotap);
    }
}

#[test]
fn bulk_traffic_and_unreadable_frames_stay_in_the_kernel() {
    let others = [ipv6(TCP, PORT), ipv4(TCP, PORT, 0), ipv6(UDP, 443), ipv4(UDP, 443, 2)];
    let others = others.iter().flat_map(|packet| [IBSS.around(packet), MESH.around(packet)]);
    let (beacon, null, encrypted, fragment) =
        ([0x80, 0], [0xc8, 0], [QOS_DATA, 0x40], [QOS_DATA, 0x04]);
    let unreadable = [beacon, null, encrypted, fragment]
        .map(|control| Radio { control, ..IBSS }.around(&ipv6(UDP, PORT)));
    for frame in others.chain(unreadable) {
        assert!(!passes_filter(Framing::Radiotap, &frame), "{frame:x?}");
        assert_eq!(datagram_in(&frame, Framing::Radiotap, PORT), None, "{frame:x?}");
    }
}

#[test]
fn multicast_and_our_own_unicast_stay_in_the_kernel() {
    for radio in [
        Radio { addresses: [[0x33; 6], ALICE, BOB], ..IBSS },
        Radio { addresses: [OWN, ALICE, BOB], ..IBSS },
        Radio { addresses: [BOB, OWN, BOB], ..IBSS },
        Radio { addresses: [BOB, ALICE, OWN], ..MESH },
    ] {
        assert!(!passes_filter(Framing::Radiotap, &radio.around(&ipv6(UDP, PORT))));
    }
}

#[test]
fn a_cut_frame_is_skipped() {
    for (framing, frame) in good_frames() {
        for length in 0..frame.len() {
            assert_eq!(datagram_in(&frame[..length], framing, PORT), None);
        }
    }
}

#[test]
fn a_strange_frame_causes_no_panic() {
    let mut random = fastrand::Rng::with_seed(80211);
    for (framing, frame) in good_frames() {
        for _ in 0..5000 {
            let mut frame = frame.clone();
            for _ in 0..random.usize(1..8) {
                let place = random.usize(..frame.len());
                frame[place] = [0, 0xff, random.u8(..)][random.usize(..3)];
            }
            frame.truncate(random.usize(..2 * frame.len()));
            datagram_in(&frame, framing, PORT);
        }
    }
}
