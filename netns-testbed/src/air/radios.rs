//! The radio medium: the kernel's whole 802.11 stack, with a thread of ours as the air.

use std::sync::{Arc, Mutex, Weak};
use std::thread;

use fastrand::Rng;

use super::hwsim::Hwsim;
use super::{Air, Capture, Frames, INTERFACE, propagation};
use crate::error::{Context, Result};
use crate::host::kernel::Module;
use crate::host::namespace::Namespace;
use crate::topology::Topology;

/// How `iw` makes an interface of one kind, and joins the network with it.
#[derive(Clone, Copy)]
pub(super) struct Mode {
    kind: &'static str,
    join: &'static str,
}

/// With a fixed BSSID and channel there is no scan, and no second cell that has to merge.
pub(super) const IBSS: Mode =
    Mode { kind: "ibss", join: "ibss join testbed 2412 fixed-freq 02:c0:0b:ca:c4:e0" };
pub(super) const MESH: Mode = Mode { kind: "mp", join: "mesh join testbed freq 2412" };

pub(super) struct Radios {
    mode: Mode,
    ether: Arc<Mutex<Ether>>,
    thread: Option<thread::JoinHandle<()>>,
}

/// What the medium's thread shares with the testbed.
struct Ether {
    topology: Topology,
    recordings: Vec<Weak<Mutex<Frames>>>,
    closed: bool,
}

impl Radios {
    pub(super) fn new(mode: Mode, home: Namespace, nodes: &[Namespace], seed: u64) -> Result<Self> {
        Module::HWSIM.load()?;
        let tag = home.id()?;
        let hwsim = home.enter(|| Hwsim::register(tag)).while_trying_to("become hwsim's medium")?;
        for (index, node) in nodes.iter().enumerate() {
            let radio = hwsim.add_radio(index).while_trying_to("make a radio")?;
            home.run(&format!("iw phy {radio} set netns name {}", node.path()))?;
            node.run(&format!("iw phy {radio} interface add {INTERFACE} type {}", mode.kind))?;
        }

        let ether = Ether { topology: Topology::full(0), recordings: Vec::new(), closed: false };
        let ether = Arc::new(Mutex::new(ether));
        let shared = Arc::clone(&ether);
        let thread = thread::spawn(move || carry_frames(&hwsim, &shared, Rng::with_seed(seed)));
        Ok(Self { mode, ether, thread: Some(thread) })
    }
}

impl Air for Radios {
    fn join(&self, node: &Namespace) -> Result<()> {
        node.run(&format!("iw dev {INTERFACE} {}", self.mode.join)).map(drop)
    }

    fn apply(&self, topology: &Topology) -> Result<()> {
        self.ether.lock().unwrap().topology = topology.clone();
        Ok(())
    }

    fn capture(&self) -> Result<Capture> {
        let frames = Arc::new(Mutex::new(Frames::new()));
        self.ether.lock().unwrap().recordings.push(Arc::downgrade(&frames));
        Ok(Capture(Box::new(move || Ok(std::mem::take(&mut frames.lock().unwrap())))))
    }
}

impl Drop for Radios {
    fn drop(&mut self) {
        self.ether.lock().unwrap().closed = true;
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

fn carry_frames(hwsim: &Hwsim, ether: &Mutex<Ether>, mut rng: Rng) {
    while !ether.lock().unwrap().closed {
        let Some(sent) = hwsim.next_transmission() else {
            continue;
        };
        let outcome = {
            let ether = ether.lock().unwrap();
            for frames in ether.recordings.iter().filter_map(Weak::upgrade) {
                frames.lock().unwrap().push(sent.frame().to_vec());
            }
            propagation::transmit(&ether.topology, &mut rng, sent.sender, sent.frame())
        };
        // A message that the kernel has no memory for is one more lost frame.
        for &radio in &outcome.hearers {
            let _ = hwsim.deliver(&sent, radio);
        }
        let _ = hwsim.report(&sent, outcome.tries, outcome.acknowledged);
    }
}
