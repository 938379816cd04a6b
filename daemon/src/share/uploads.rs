//! Keeping a machine usable while it serves: a few chunks at a time, at a bounded rate.

use std::io;
use std::pin::pin;
use std::time::{Duration, Instant};

use coopcache_proto::Budget;
use coopcache_proto::transfer::Reply;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::timeout;

use crate::config;
use crate::ledger::Credit;
use crate::peer::{Channel, GIVE_UP_AFTER, PIECE};
use crate::store::Chunk;
use crate::sys::clock;

pub(super) const SAY_QUEUED_EVERY: Duration = Duration::from_secs(1);
const LOOK_FOR_A_LULL_EVERY: Duration = Duration::from_millis(50);
/// A reader that takes no bytes for this long loses its slot to the others.
const SLOT_HELD_IDLE: Duration = Duration::from_secs(1);

pub(crate) struct Uploads {
    slots: Semaphore,
    slot_count: usize,
    budget: Mutex<Option<Budget>>,
}

impl Uploads {
    pub(crate) fn new(config: &config::Mesh) -> Self {
        let slot_count = config.upload_slots.get().into();
        Self { slots: Semaphore::new(slot_count), slot_count, budget: Mutex::default() }
    }

    pub(crate) fn set_limit(&self, rate: Option<u64>) {
        *self.budget.lock() = rate.map(|rate| Budget::new(rate, (rate / 10).max(PIECE as u64)));
    }

    /// How long `mesh.upload_limit` holds back these bytes.
    pub(crate) fn delay_for(&self, bytes: usize) -> Duration {
        let mut budget = self.budget.lock();
        budget.as_mut().map_or(Duration::ZERO, |it| it.borrow(clock::now(), bytes as u64))
    }

    /// Lets the readers that have or await a slot go first, for a while.
    pub(super) async fn make_way(&self) {
        let deadline = Instant::now() + SAY_QUEUED_EVERY;
        while self.slots.available_permits() < self.slot_count && Instant::now() < deadline {
            tokio::time::sleep(LOOK_FOR_A_LULL_EVERY).await;
        }
    }

    /// Sends what has come of a chunk so far. That takes no slot, since the uplink paces it.
    pub(super) async fn send_part(
        &self,
        channel: &mut Channel,
        part: &[u8],
        credit: &Credit,
    ) -> io::Result<()> {
        for piece in part.chunks(PIECE) {
            let for_limit = self.delay_for(piece.len());
            clock::pause(for_limit.max(credit.delay_for(channel.peer, piece.len()))).await;
            let announcement = Reply::Part { length: piece.len() as u32 };
            timeout(GIVE_UP_AFTER, channel.send_with(&announcement, piece)).await??;
        }
        Ok(())
    }

    /// Sends a chunk but for the `sent` bytes that went in parts. A slot is held for one chunk, so
    /// that readers take turns.
    pub(super) async fn send(
        &self,
        channel: &mut Channel,
        chunk: &Chunk,
        sent: usize,
        credit: &Credit,
    ) -> io::Result<()> {
        let announcement = Reply::Chunk { seal: chunk.seal, length: chunk.data.len() as u32 };
        let rest = chunk.data.get(sent..).unwrap_or_default();
        if rest.is_empty() {
            return timeout(GIVE_UP_AFTER, channel.send(&announcement)).await?;
        }
        let mut turn = pin!(self.slots.acquire());
        let mut slot = loop {
            match timeout(SAY_QUEUED_EVERY, &mut turn).await {
                Ok(slot) => break slot.ok(),
                Err(_) => timeout(SLOT_HELD_IDLE, channel.send(&Reply::Queued)).await??,
            }
        };
        for (position, piece) in rest.chunks(PIECE).enumerate() {
            let for_receipts = credit.delay_for(channel.peer, piece.len());
            // A reader that does not sign must not hold up those that do.
            slot.take_if(|_| !for_receipts.is_zero());
            clock::pause(self.delay_for(piece.len()).max(for_receipts)).await;
            let mut sending = pin!(async {
                match position {
                    0 => channel.send_with(&announcement, piece).await,
                    _ => channel.send_bytes(piece).await,
                }
            });
            match timeout(SLOT_HELD_IDLE, &mut sending).await {
                Ok(sent) => sent?,
                Err(_) => {
                    slot.take();
                    timeout(GIVE_UP_AFTER, sending).await??;
                }
            }
        }
        Ok(())
    }
}
