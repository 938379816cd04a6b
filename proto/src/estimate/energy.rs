//! What the radio costs a battery, and how much of the battery is left for others.

/// The energy that a message costs, in microjoules.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Toll {
    pub per_byte: f64,
    pub per_message: f64,
}

impl Toll {
    pub fn of(&self, bytes: u64) -> f64 {
        self.per_byte * bytes as f64 + self.per_message
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Energy {
    pub send: Toll,
    pub receive: Toll,
}

impl Energy {
    /// About the bytes of an HTTP request, and of the reply that confirms a copy.
    pub const HEAD: u64 = 256;
}

/// Feeney and Nilsson's measurements of unicast on a 2 Mbit/s card. Only the ratios matter.
impl Default for Energy {
    fn default() -> Self {
        Self {
            send: Toll { per_byte: 1.9, per_message: 454.0 },
            receive: Toll { per_byte: 0.5, per_message: 356.0 },
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Power {
    Ample,
    /// The node serves and relays only as a last resort, and takes nothing in unasked.
    Low,
    /// The node neither serves nor relays.
    Critical,
}

impl Power {
    /// The state of a draining battery. Both arguments are shares of its capacity.
    pub fn of_battery(charge: f64, low_below: f64) -> Self {
        match charge {
            _ if charge < low_below / 4.0 => Self::Critical,
            _ if charge < low_below => Self::Low,
            _ => Self::Ample,
        }
    }

    /// Whether to answer or forward a query. An asker insists once others have had their chance.
    pub(crate) fn helps(self, asker_insists: bool) -> bool {
        self == Self::Ample || (self == Self::Low && asker_insists)
    }
}
