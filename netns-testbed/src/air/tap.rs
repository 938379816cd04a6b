//! Recording the frames that enter the hub.

use std::io::{self, Read};
use std::sync::mpsc::{self, TryRecvError};
use std::thread;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt};
use socket2::{Domain, Protocol, SockFilter, Socket, Type};

use super::hub::FIRST_PORT;
use super::{Capture, Frames};
use crate::error::{Context, Result};
use crate::host::namespace::Namespace;

/// Room for whole transfers, so that nothing is lost while the recorder waits for a processor.
const KERNEL_BUFFER: usize = 1 << 29;
/// Above the largest merged TCP segment.
const LARGEST_FRAME: usize = 1 << 17;
const QUIET: Duration = Duration::from_millis(20);

pub(super) fn start(hub: &Namespace) -> Result<Capture> {
    let socket = hub.enter(open).while_trying_to("open a packet socket on the hub")?;
    let (recording, stop) = mpsc::channel::<()>();
    let recorder = thread::spawn(move || record(&socket, &stop));
    Ok(Capture(Box::new(move || {
        drop(recording);
        recorder.join().expect("the recorder does not panic").while_trying_to("record the air")
    })))
}

fn open() -> io::Result<Socket> {
    let every_protocol = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
    let socket = Socket::new(Domain::PACKET, Type::RAW, Some(every_protocol))?;
    socket.attach_filter(&arrivals_at_ports())?;
    socket.set_read_timeout(Some(QUIET))?;
    setsockopt(&socket, sockopt::RcvBufForce, &KERNEL_BUFFER)?;
    Ok(socket)
}

/// Passes a frame as it enters a port, and none of the copies that the bridge then makes.
fn arrivals_at_ports() -> [SockFilter; 6] {
    use libc::{BPF_ABS, BPF_JEQ, BPF_JGE, BPF_JMP, BPF_LD, BPF_RET};
    let op = |code: u32, yes, no, operand| SockFilter::new(code as u16, yes, no, operand);
    let load = |field: i32| op(BPF_LD | BPF_ABS, 0, 0, (libc::SKF_AD_OFF + field).cast_unsigned());
    [
        load(libc::SKF_AD_PKTTYPE),
        op(BPF_JMP | BPF_JEQ, 3, 0, libc::PACKET_OUTGOING.into()),
        load(libc::SKF_AD_IFINDEX),
        op(BPF_JMP | BPF_JGE, 0, 1, FIRST_PORT as u32),
        op(BPF_RET, 0, 0, u32::MAX),
        op(BPF_RET, 0, 0, 0),
    ]
}

fn record(mut socket: &Socket, stop: &mpsc::Receiver<()>) -> io::Result<Frames> {
    let mut frames = Frames::new();
    let mut buffer = vec![0; LARGEST_FRAME];
    let mut draining = false;
    loop {
        if !draining && stop.try_recv() == Err(TryRecvError::Disconnected) {
            // Admit no more, or a busy mesh would keep the queue from ever running dry.
            socket.attach_filter(&[SockFilter::new(libc::BPF_RET as u16, 0, 0, 0)])?;
            socket.set_nonblocking(true)?;
            draining = true;
        }
        match socket.read(&mut buffer) {
            Ok(length) => frames.push(buffer[..length].to_vec()),
            Err(error) => match error.kind() {
                io::ErrorKind::WouldBlock if draining => return Ok(frames),
                io::ErrorKind::WouldBlock | io::ErrorKind::Interrupted => {}
                _ => return Err(error),
            },
        }
    }
}
