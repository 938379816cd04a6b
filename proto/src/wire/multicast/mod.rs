//! Sending a chunk once, by multicast, to all the neighbours that want it.
//!
//! The radio sends multicast at a low rate and never repeats it. So it pays only for an audience,
//! and a chunk goes out as RaptorQ symbols (RFC 6330), of which any large enough share will do.

mod coding;

pub use coding::{Block, ChunkId, Cipher, Gathering, LossMeter, ReceivedChunk, SYMBOL, Symbol};

/// What Ethernet, IPv6 and UDP add to a datagram.
pub const HEADERS: usize = 62;
/// The bytes on the air for each byte of a symbol.
const FRAMING: f64 = 1.15;
/// A link's loss is estimated from few datagrams, so none is taken to be better than this.
const LEAST_LOSS: f64 = 0.03;
/// A listener that loses more is better served by unicast.
pub const MOST_LOSS: f64 = 0.5;

/// A neighbour that wants an object.
#[derive(Clone, Copy, Debug)]
pub struct Listener {
    /// The bytes a second of unicast to the listener, if it had the air to itself.
    pub rate: f64,
    /// The share of multicast that it misses.
    pub loss: f64,
}

/// What a sender knows of a listener's loss.
#[derive(Clone, Copy, Debug)]
pub struct Loss {
    reported: f64,
    /// What the chunks that it has missed since its last report suggest on top.
    suspected: f64,
}

impl Loss {
    /// The weight of a report, beside those before it.
    const LATEST: f64 = 0.25;

    pub fn guessed(share: f64) -> Self {
        Self { reported: share, suspected: 0.0 }
    }

    pub fn share(self) -> f64 {
        self.reported + self.suspected
    }

    pub fn suspect(&mut self, more: f64) {
        self.suspected += more;
    }

    /// A listener that was busy has missed whole chunks, though its link is as good as ever. So
    /// the loss in a chunk that it did hear replaces every suspicion.
    pub fn report(&mut self, share: f64) {
        let weight = if self.suspected > 0.0 { 1.0 } else { Self::LATEST };
        *self = Self::guessed(self.reported + (share - self.reported) * weight);
    }
}

/// The loss to provide for, if a multicast at `rate` takes less airtime than unicast to each.
/// Listeners that lose more than that will need a chunk of their own.
pub fn plan(listeners: &[Listener], rate: f64) -> Option<f64> {
    let unicast_beyond = |loss: f64| {
        listeners.iter().filter(|it| it.loss > loss).map(|it| it.rate.max(1.0).recip()).sum::<f64>()
    };
    let is_shared = |loss: &f64| listeners.iter().filter(|it| it.loss <= *loss).count() > 1;
    let losses =
        listeners.iter().map(|it| it.loss.max(LEAST_LOSS)).filter(|&loss| loss <= MOST_LOSS);
    let airtimes = losses
        .filter(is_shared)
        .map(|loss| (loss, FRAMING / (1.0 - loss) / rate + unicast_beyond(loss)));
    let (loss, airtime) = airtimes.min_by(|a, b| a.1.total_cmp(&b.1))?;
    (airtime < unicast_beyond(-1.0)).then_some(loss)
}

#[cfg(test)]
mod tests;
