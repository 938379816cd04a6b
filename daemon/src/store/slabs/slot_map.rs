//! Which slots of a slab are taken.

#[derive(Default)]
pub(super) struct SlotMap {
    /// A bit for each slot.
    words: Vec<u64>,
    length: u32,
    taken: u32,
    /// No slot before this one is free.
    first_free: u32,
}

impl SlotMap {
    pub(super) fn of_length(length: u32) -> Self {
        Self { words: vec![0; length.div_ceil(64) as usize], length, ..Self::default() }
    }

    pub(super) fn length(&self) -> u32 {
        self.length
    }

    pub(super) fn taken(&self) -> u32 {
        self.taken
    }

    fn is_taken(&self, slot: u32) -> bool {
        slot < self.length && self.words[slot as usize / 64] >> (slot % 64) & 1 == 1
    }

    pub(super) fn claim(&mut self, slot: u32) -> bool {
        let is_free = slot < self.length && !self.is_taken(slot);
        if is_free {
            self.words[slot as usize / 64] |= 1 << (slot % 64);
            self.taken += 1;
        }
        is_free
    }

    pub(super) fn release(&mut self, slot: u32) {
        if self.is_taken(slot) {
            self.words[slot as usize / 64] &= !(1 << (slot % 64));
            (self.taken, self.first_free) = (self.taken - 1, self.first_free.min(slot));
        }
    }

    pub(super) fn next_free(&self, from: u32) -> Option<u32> {
        let mut slot = from;
        while slot < self.length {
            match (self.words[slot as usize / 64] >> (slot % 64)).trailing_ones() {
                0 => return Some(slot),
                taken => slot += taken,
            }
        }
        None
    }

    /// Adds a slot at the end if none is free, and there are fewer than `most`.
    pub(super) fn take_lowest(&mut self, most: u32) -> Option<u32> {
        let slot =
            self.next_free(self.first_free).or((self.length < most).then_some(self.length))?;
        (self.length, self.first_free) = (self.length.max(slot + 1), slot + 1);
        self.words.resize(self.length.div_ceil(64) as usize, 0);
        self.claim(slot).then_some(slot)
    }

    /// Drops the free slots at the end. Returns the new length, if there were any.
    pub(super) fn shorten(&mut self) -> Option<u32> {
        let length = (0..self.length).rfind(|&slot| self.is_taken(slot)).map_or(0, |last| last + 1);
        (length < std::mem::replace(&mut self.length, length)).then_some(length)
    }

    /// The taken slots for which a lower one is free, the last first.
    pub(super) fn stragglers(&self) -> impl Iterator<Item = u32> {
        (self.taken..self.length).rev().filter(|&slot| self.is_taken(slot))
    }
}
