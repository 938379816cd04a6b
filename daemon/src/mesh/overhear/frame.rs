//! Finds the mesh's datagram in a captured frame.
//!
//! No checksum is checked here: the datagram's own seal catches every change.

use pnet::packet::ethernet::{EtherType, EtherTypes, EthernetPacket};
use pnet::packet::ip::IpNextHeaderProtocols::Udp;
use pnet::packet::ipv4::{Ipv4Flags, Ipv4Packet};
use pnet::packet::ipv6::Ipv6Packet;
use pnet::packet::udp::UdpPacket;

/// Room for the largest datagram behind any headers.
pub(super) const LONGEST: usize = 2048;

/// The LLC/SNAP header, up to the EtherType that ends it.
pub(super) const SNAP: [u8; 6] = [0xaa, 0xaa, 0x03, 0, 0, 0];

/// In the first byte of an 802.11 frame: the version, the type, and the subtype's "no data" bit.
pub(super) const KIND_MASK: u8 = 0x4f;
pub(super) const KIND_DATA: u8 = 0x08;
/// In the second byte.
pub(super) const TO_DS: u8 = 0x01;
pub(super) const UNREADABLE: u8 = MORE_FRAGMENTS | PROTECTED;
const MORE_FRAGMENTS: u8 = 0x04;
const PROTECTED: u8 = 0x40;

/// Where [`SNAP`] may stand in an 802.11 data frame. After the 24 bytes of every header come, or do
/// not: a fourth address (6), QoS control (2), HT control (4), a driver's padding (2), and mesh
/// control (6, 12 or 18). Drivers and modes announce these in different ways, so each place is tried.
pub(super) fn snap_offsets() -> impl Iterator<Item = usize> {
    (24..=54).step_by(2)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Framing {
    Ethernet,
    /// 802.11 behind a radiotap header, as a monitor interface gives it.
    Radiotap,
}

/// `None` for anything but a whole UDP datagram to `port`.
pub(crate) fn datagram_in(frame: &[u8], framing: Framing, port: u16) -> Option<&[u8]> {
    let (ether_type, packet) = match framing {
        Framing::Ethernet => in_ethernet(frame)?,
        Framing::Radiotap => in_radiotap(frame)?,
    };
    let udp = match ether_type {
        EtherTypes::Ipv6 => udp_in_ipv6(packet)?,
        EtherTypes::Ipv4 => udp_in_ipv4(packet)?,
        _ => return None,
    };
    let header = UdpPacket::new(udp).filter(|header| header.get_destination() == port)?;
    // By this length, since padding or a frame check sequence may follow.
    udp.get(UdpPacket::minimum_packet_size()..header.get_length().into())
}

fn in_ethernet(frame: &[u8]) -> Option<(EtherType, &[u8])> {
    let ether_type = EthernetPacket::new(frame)?.get_ethertype();
    Some((ether_type, frame.get(EthernetPacket::minimum_packet_size()..)?))
}

fn in_radiotap(captured: &[u8]) -> Option<(EtherType, &[u8])> {
    let &[0, _, low, high] = captured.first_chunk()? else { return None };
    let frame = captured.get(u16::from_le_bytes([low, high]).into()..)?;
    let &[kind, flags] = frame.first_chunk()?;
    if kind & KIND_MASK != KIND_DATA || flags & UNREADABLE != 0 {
        return None;
    }
    let after_snap = snap_offsets().find_map(|offset| frame.get(offset..)?.strip_prefix(&SNAP))?;
    let (ether_type, packet) = after_snap.split_first_chunk()?;
    Some((EtherType(u16::from_be_bytes(*ether_type)), packet))
}

fn udp_in_ipv6(packet: &[u8]) -> Option<&[u8]> {
    let header = Ipv6Packet::new(packet).filter(|header| header.get_next_header() == Udp)?;
    packet.get(Ipv6Packet::minimum_packet_size()..)?.get(..header.get_payload_length().into())
}

fn udp_in_ipv4(packet: &[u8]) -> Option<&[u8]> {
    let header =
        Ipv4Packet::new(packet).filter(|header| header.get_next_level_protocol() == Udp)?;
    let whole =
        header.get_fragment_offset() == 0 && header.get_flags() & Ipv4Flags::MoreFragments == 0;
    let start = usize::from(header.get_header_length()) * 4;
    packet.get(start..header.get_total_length().into()).filter(|_| whole)
}
