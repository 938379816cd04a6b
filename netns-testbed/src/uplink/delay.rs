//! Slow and far lines, for a kernel that has no netem: a thread carries the packets between an
//! interface in each node and one at the origin.

use std::fs::File;
use std::io::{Read, Write};
use std::os::fd::AsFd;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use coopcache_control::line::Lines;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::queue::Queue;
use crate::addresses;

/// The thread looks this often whether it is to stop.
const LONGEST_SLEEP: Duration = Duration::from_millis(50);
const LARGEST_PACKET: usize = 2048;
/// Where an IPv4 header has its destination.
const DESTINATION: std::ops::Range<usize> = 16..20;

/// Dropping it stops the thread.
pub(crate) struct DelayLines {
    shared: Arc<Shared>,
    thread: Option<JoinHandle<()>>,
}

struct Shared {
    lines: Lines,
    /// From when the outages count.
    start: Mutex<Option<Instant>>,
    is_cut: Vec<AtomicBool>,
    delivered: AtomicU64,
    stopping: AtomicBool,
}

struct Carrier {
    shared: Arc<Shared>,
    origin: File,
    nodes: Vec<File>,
    /// For each line: towards the origin, and from it.
    queues: Vec<[Queue; 2]>,
}

impl DelayLines {
    pub(super) fn start(lines: Lines, origin: File, nodes: Vec<File>, seed: u64) -> Self {
        let (now, mut seeds) = (Instant::now(), fastrand::Rng::with_seed(seed));
        let queues = lines.models.iter().map(|_| [(); 2].map(|()| Queue::new(now, seeds.u64(..))));
        let queues = queues.collect();
        let shared = Arc::new(Shared {
            is_cut: lines.models.iter().map(|_| false.into()).collect(),
            lines,
            start: Mutex::default(),
            delivered: 0.into(),
            stopping: false.into(),
        });
        let carrier = Carrier { shared: Arc::clone(&shared), origin, nodes, queues };
        Self { shared, thread: Some(thread::spawn(move || carrier.run())) }
    }

    pub(crate) fn start_the_clock(&self) {
        *self.shared.start.lock().unwrap() = Some(Instant::now());
    }

    pub(crate) fn set_cut(&self, node: usize, is_cut: bool) {
        self.shared.is_cut[self.shared.lines.of_node[node]].store(is_cut, SeqCst);
    }

    pub(crate) fn delivered_bytes(&self) -> u64 {
        self.shared.delivered.load(SeqCst)
    }
}

impl Drop for DelayLines {
    fn drop(&mut self) {
        self.shared.stopping.store(true, SeqCst);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

impl Carrier {
    fn run(mut self) {
        while !self.shared.stopping.load(SeqCst) {
            for interface in self.wait() {
                self.take_in(interface);
            }
            self.deliver();
        }
    }

    /// Returns the interfaces that have packets. The origin's is numbered after the nodes'.
    fn wait(&self) -> Vec<usize> {
        let next = self.queues.iter().flatten().filter_map(Queue::next_arrival).min();
        let sleep = next.map_or(LONGEST_SLEEP, |due| due - Instant::now()).min(LONGEST_SLEEP);
        let files = self.nodes.iter().chain([&self.origin]);
        let mut files = Vec::from_iter(files.map(|it| PollFd::new(it.as_fd(), PollFlags::POLLIN)));
        let _ = ppoll(&mut files, Some(sleep.into()), None);
        (0..files.len()).filter(|&at| files[at].any() == Some(true)).collect()
    }

    fn take_in(&mut self, interface: usize) {
        let (lines, mut buffer) = (&self.shared.lines, [0; LARGEST_PACKET]);
        let is_from_origin = interface == self.nodes.len();
        let mut file = self.nodes.get(interface).unwrap_or(&self.origin);
        while let Ok(length @ 1..) = file.read(&mut buffer) {
            let packet = &buffer[..length];
            let node = if is_from_origin { addressee(packet) } else { Some(interface) };
            if let Some(&line) = node.and_then(|node| lines.of_node.get(node)) {
                let queue = &mut self.queues[line][usize::from(is_from_origin)];
                queue.push(Instant::now(), &lines.models[line], packet);
            }
        }
    }

    /// An interface that is down takes no packets, which is no error here.
    fn deliver(&mut self) {
        let (now, start) = (Instant::now(), *self.shared.start.lock().unwrap());
        for (line, [up, down]) in self.queues.iter_mut().enumerate() {
            let works = !self.shared.is_cut[line].load(SeqCst)
                && !start
                    .is_some_and(|start| self.shared.lines.models[line].is_out_at(now - start));
            for packet in std::iter::from_fn(|| up.pop(now)).filter(|_| works) {
                let _ = self.origin.write(&packet);
            }
            for packet in std::iter::from_fn(|| down.pop(now)).filter(|_| works) {
                self.shared.delivered.fetch_add(packet.len() as u64, SeqCst);
                let node = addressee(&packet).and_then(|node| self.nodes.get_mut(node));
                let _ = node.map(|node| node.write(&packet));
            }
        }
    }
}

fn addressee(packet: &[u8]) -> Option<usize> {
    addresses::node_behind_uplink(<[u8; 4]>::try_from(packet.get(DESTINATION)?).ok()?.into())
}
