//! Classic BPF programs that leave in the kernel every frame but the mesh's datagrams between others.
//!
//! A load beyond the end of a frame drops that frame.

use libc::{
    BPF_ABS, BPF_ADD, BPF_ALU, BPF_AND, BPF_B, BPF_H, BPF_IMM, BPF_IND, BPF_JA, BPF_JEQ, BPF_JMP,
    BPF_JSET, BPF_K, BPF_LD, BPF_LDX, BPF_LSH, BPF_MISC, BPF_RET, BPF_TAX, BPF_W, BPF_X,
};
use socket2::SockFilter;

use super::{Framing, frame};

/// Offsets in an 802.11 header.
const RECEIVER: u32 = 4;
const TRANSMITTER: u32 = 10;
/// Where the final destination is named in a frame that may be forwarded.
const THIRD_ADDRESS: u32 = 16;

pub(super) fn between_others(framing: Framing, own_mac: [u8; 6], port: u16) -> Vec<SockFilter> {
    let link = match framing {
        Framing::Ethernet => ethernet(),
        Framing::Radiotap => radiotap(own_mac),
    };
    let program = [link, udp_to(port)].concat().into_iter();
    program.map(|Op(code, yes, no, k)| SockFilter::new(code as u16, yes, no, k)).collect()
}

/// Ends with X at the EtherType.
fn ethernet() -> Vec<Op> {
    let packet_type = (libc::SKF_AD_OFF + libc::SKF_AD_PKTTYPE).cast_unsigned();
    [
        vec![op(BPF_LD | BPF_W | BPF_ABS, packet_type)],
        require(BPF_JEQ, libc::PACKET_OTHERHOST.into()),
        vec![op(BPF_LDX | BPF_W | BPF_IMM, 12)],
    ]
    .concat()
}

/// Ends with X at the EtherType.
fn radiotap(own_mac: [u8; 6]) -> Vec<Op> {
    // Loads are big-endian, and the header's length is not.
    let skip_radiotap = vec![
        op(BPF_LD | BPF_B | BPF_ABS, 3),
        op(BPF_ALU | BPF_LSH | BPF_K, 8),
        A_TO_X,
        op(BPF_LD | BPF_B | BPF_ABS, 2),
        ADD_X,
        A_TO_X,
    ];
    [
        skip_radiotap,
        vec![load(BPF_B, 0), op(BPF_ALU | BPF_AND | BPF_K, frame::KIND_MASK.into())],
        require(BPF_JEQ, frame::KIND_DATA.into()),
        vec![load(BPF_B, RECEIVER)],
        when(BPF_JSET, 1, vec![DROP]),
        drop_if_address(TRANSMITTER, own_mac),
        vec![load(BPF_B, 1)],
        when(BPF_JSET, frame::UNREADABLE.into(), vec![DROP]),
        // What an 802.11s node only forwards is between others too.
        either(
            BPF_JSET,
            frame::TO_DS.into(),
            drop_if_address(THIRD_ADDRESS, own_mac),
            drop_if_address(RECEIVER, own_mac),
        ),
        skip_snap(),
    ]
    .concat()
}

fn skip_snap() -> Vec<Op> {
    let [a, b, c, d, ..] = frame::SNAP;
    let offsets: Vec<_> = frame::snap_offsets().collect();
    let find = offsets.into_iter().rev().fold(vec![DROP], |try_further, offset| {
        let found = vec![op(BPF_LD | BPF_IMM, (offset + frame::SNAP.len()) as u32)];
        let test = either(BPF_JEQ, u32::from_be_bytes([a, b, c, d]), found, try_further);
        [vec![load(BPF_W, offset as u32)], test].concat()
    });
    [find, vec![ADD_X, A_TO_X]].concat()
}

fn drop_if_address(offset: u32, [a, b, c, d, e, f]: [u8; 6]) -> Vec<Op> {
    let end = when(BPF_JEQ, u16::from_be_bytes([e, f]).into(), vec![DROP]);
    let rest = [vec![load(BPF_H, offset + 4)], end].concat();
    [vec![load(BPF_W, offset)], when(BPF_JEQ, u32::from_be_bytes([a, b, c, d]), rest)].concat()
}

/// Starts with X at the EtherType.
fn udp_to(port: u16) -> Vec<Op> {
    const IP: u32 = 2;
    const DESTINATION_PORT: u32 = 2;
    let udp = libc::IPPROTO_UDP.cast_unsigned();
    let ipv6 = [
        vec![load(BPF_B, IP + 6)],
        require(BPF_JEQ, udp),
        vec![load(BPF_H, IP + 40 + DESTINATION_PORT)],
    ];
    let header_length =
        vec![load(BPF_B, IP), op(BPF_ALU | BPF_AND | BPF_K, 0xf), op(BPF_ALU | BPF_LSH | BPF_K, 2)];
    let ipv4 = [
        require(BPF_JEQ, libc::ETH_P_IP.cast_unsigned()),
        vec![load(BPF_B, IP + 9)],
        require(BPF_JEQ, udp),
        header_length,
        vec![ADD_X, A_TO_X, load(BPF_H, IP + DESTINATION_PORT)],
    ];
    [
        vec![load(BPF_H, 0)],
        either(BPF_JEQ, libc::ETH_P_IPV6.cast_unsigned(), ipv6.concat(), ipv4.concat()),
        require(BPF_JEQ, port.into()),
        vec![op(BPF_RET | BPF_K, frame::LONGEST as u32)],
    ]
    .concat()
}

/// An instruction: its code, how many to skip if a test holds and if not, and its constant.
#[derive(Clone, Copy)]
struct Op(u32, u8, u8, u32);

const DROP: Op = op(BPF_RET | BPF_K, 0);
const ADD_X: Op = op(BPF_ALU | BPF_ADD | BPF_X, 0);
const A_TO_X: Op = op(BPF_MISC | BPF_TAX, 0);

const fn op(code: u32, k: u32) -> Op {
    Op(code, 0, 0, k)
}

/// Loads A from the frame, `offset` bytes after X.
fn load(size: u32, offset: u32) -> Op {
    op(BPF_LD | size | BPF_IND, offset)
}

/// Runs `then` if A passes the test.
fn when(test: u32, k: u32, then: Vec<Op>) -> Vec<Op> {
    let skip = u8::try_from(then.len()).expect("the branches here are a few instructions long");
    [vec![Op(BPF_JMP | test | BPF_K, 0, skip, k)], then].concat()
}

fn either(test: u32, k: u32, mut then: Vec<Op>, otherwise: Vec<Op>) -> Vec<Op> {
    then.push(op(BPF_JMP | BPF_JA, otherwise.len() as u32));
    [when(test, k, then), otherwise].concat()
}

/// Drops the frame unless A passes the test.
fn require(test: u32, k: u32) -> Vec<Op> {
    vec![Op(BPF_JMP | test | BPF_K, 1, 0, k), DROP]
}
