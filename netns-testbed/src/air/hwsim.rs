//! The netlink interface of `mac80211_hwsim`.
//!
//! Once a socket registers as the medium, the radios that were made in its namespace hand it every
//! frame, wherever they have moved since. They receive only what it hands back.

use std::io;
use std::os::fd::AsRawFd;
use std::time::Duration;

use coopcache_control::netlink::{self, Family, Netlink};
use nix::sys::socket::{self, NetlinkAddr, SockProtocol, sockopt};
use socket2::SockRef;

/// The numbers are those of `mac80211_hwsim.h` in the kernel's source.
mod command {
    pub(super) const REGISTER: u8 = 1;
    pub(super) const FRAME: u8 = 2;
    pub(super) const TX_INFO_FRAME: u8 = 3;
    pub(super) const NEW_RADIO: u8 = 4;
}

mod attribute {
    pub(super) const RECEIVER: u16 = 1;
    pub(super) const TRANSMITTER: u16 = 2;
    pub(super) const FRAME: u16 = 3;
    pub(super) const FLAGS: u16 = 4;
    pub(super) const RX_RATE: u16 = 5;
    pub(super) const SIGNAL: u16 = 6;
    pub(super) const TX_INFO: u16 = 7;
    pub(super) const COOKIE: u16 = 8;
    pub(super) const DESTROY_RADIO_ON_CLOSE: u16 = 16;
    pub(super) const RADIO_NAME: u16 = 17;
    pub(super) const NO_VIF: u16 = 18;
    pub(super) const FREQUENCY: u16 = 19;
    pub(super) const PERMANENT_ADDRESS: u16 = 22;
}

const FLAG_ACKNOWLEDGED: u32 = 1 << 2;
const SIGNAL_DBM: i32 = -50;
const RATE_INDEX: u32 = 1;

/// What does not fit is lost, and that loss would not be the topology's.
const KERNEL_BUFFER: usize = 32 << 20;
/// How long the medium's thread takes to notice that it should stop.
const RECEIVE_TIMEOUT: Duration = Duration::from_millis(50);

/// The medium's end of the interface. Its radios vanish with it.
pub(super) struct Hwsim {
    family: Family,
    tag: u32,
}

/// A frame that a radio wants to send.
pub(super) struct Transmission {
    pub(super) sender: usize,
    attributes: Vec<u8>,
}

impl Transmission {
    /// The 802.11 frame, from its header on.
    pub(super) fn frame(&self) -> &[u8] {
        self.field(attribute::FRAME)
    }

    fn field(&self, attribute: u16) -> &[u8] {
        netlink::attribute(&self.attributes, attribute).unwrap_or_default()
    }
}

impl Hwsim {
    /// Becomes the medium of the calling thread's namespace.
    ///
    /// The low 24 bits of `tag` must be unique on this machine. The kernel tells radios' names and
    /// addresses, and their owners' netlink ports, apart with no regard to namespaces.
    pub(super) fn register(tag: u32) -> io::Result<Self> {
        const ABOVE_ANY_PID: u32 = 1 << 30;
        let tag = tag & 0xff_ffff;
        let kernel = Netlink::open(SockProtocol::NetlinkGeneric)?;
        socket::bind(kernel.0.as_raw_fd(), &NetlinkAddr::new(ABOVE_ANY_PID | tag, 0))?;
        socket::setsockopt(&kernel.0, sockopt::RcvBufForce, &KERNEL_BUFFER)?;
        SockRef::from(&kernel.0).set_read_timeout(Some(RECEIVE_TIMEOUT))?;
        let family = Family::resolve(kernel, c"MAC80211_HWSIM")?;
        family.request(command::REGISTER, &[])?;
        Ok(Self { family, tag })
    }

    /// Makes a radio with no interface, and returns its name.
    pub(super) fn add_radio(&self, index: usize) -> io::Result<String> {
        let name = format!("bed{:x}n{index}", self.tag);
        self.family.request(
            command::NEW_RADIO,
            &[
                (attribute::RADIO_NAME, format!("{name}\0").as_bytes()),
                (attribute::PERMANENT_ADDRESS, &self.radio_address(index)),
                (attribute::NO_VIF, &[]),
                (attribute::DESTROY_RADIO_ON_CLOSE, &[]),
            ],
        )?;
        Ok(name)
    }

    /// The next frame, or `None` if there was none for a moment.
    pub(super) fn next_transmission(&self) -> Option<Transmission> {
        // The kernel also reports here each frame that a radio was in no state to receive.
        let attributes = self.family.receive(command::FRAME)?;
        let sender = netlink::attribute(&attributes, attribute::TRANSMITTER)?.last_chunk()?;
        Some(Transmission { sender: u16::from_be_bytes(*sender).into(), attributes })
    }

    pub(super) fn deliver(&self, transmission: &Transmission, radio: usize) -> io::Result<()> {
        let frequency = transmission.field(attribute::FREQUENCY);
        let all = [
            (attribute::RECEIVER, &self.radio_address(radio)[..]),
            (attribute::FRAME, transmission.frame()),
            (attribute::RX_RATE, &RATE_INDEX.to_ne_bytes()),
            (attribute::SIGNAL, &SIGNAL_DBM.to_ne_bytes()),
            (attribute::FREQUENCY, frequency),
        ];
        self.family.send(command::FRAME, &all[..all.len() - usize::from(frequency.is_empty())])
    }

    /// Tells the sender how it went, which feeds its rate control and the 802.11s link metric.
    pub(super) fn report(&self, sent: &Transmission, tries: u8, acked: bool) -> io::Result<()> {
        // Four pairs of a rate and the tries made at it.
        const UNUSED: u8 = 0xff;
        let rate = sent.field(attribute::TX_INFO).first().copied().unwrap_or_default();
        let attempts = [rate, tries, UNUSED, 0, UNUSED, 0, UNUSED, 0];
        let flags = if acked { FLAG_ACKNOWLEDGED } else { 0 };
        self.family.send(
            command::TX_INFO_FRAME,
            &[
                (attribute::TRANSMITTER, sent.field(attribute::TRANSMITTER)),
                (attribute::COOKIE, sent.field(attribute::COOKIE)),
                (attribute::FLAGS, &flags.to_ne_bytes()),
                (attribute::SIGNAL, &SIGNAL_DBM.to_ne_bytes()),
                (attribute::TX_INFO, &attempts),
            ],
        )
    }

    /// Names a radio to the kernel. It never appears on the air.
    fn radio_address(&self, index: usize) -> [u8; 6] {
        let [_, a, b, c] = self.tag.to_be_bytes();
        let [high, low] = (index as u16).to_be_bytes();
        [0x46, a, b, c, high, low]
    }
}
