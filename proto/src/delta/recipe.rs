//! How to put a zip file together from an older one, its own directory, and ranges from the origin.

use std::ops::Range;
use std::time::Duration;

use super::zip::{ENTRY, LOCAL_HEADER, Member, Tail};

/// A request and its reply's head take about 1 KiB, and a turn on a connection.
const LEAST_SAVING: u64 = 16 * 1024;
const MAX_REQUESTS: usize = 1024;
/// On a line with a longer round trip, waiting for the directory is what a rebuild costs.
const FAR: Duration = Duration::from_millis(150);

/// Where a stretch of the new file is to be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ingredient {
    Origin,
    /// At this offset of the old file.
    Base(u64),
    /// At this offset of the new file, which is within its tail.
    Tail(u64),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    pub bytes: Range<u64>,
    pub from: Ingredient,
}

/// Steps that cover the new file, in its order.
#[derive(Default)]
pub struct Recipe(Vec<Step>);

/// How many bytes are worth how much waiting, on this node's line.
#[derive(Clone, Copy)]
pub struct Pacing {
    pub round_trip: Option<Duration>,
    pub rate: Option<f64>,
}

impl Pacing {
    /// The ranges that are asked for at once.
    pub const PARALLEL: usize = 16;

    fn is_far(&self) -> bool {
        self.round_trip.is_some_and(|round_trip| round_trip > FAR)
    }

    /// Whether a file of about this length could come any sooner in pieces.
    pub fn is_worth_trying(&self, length: u64) -> bool {
        length >= if self.is_far() { 1 << 20 } else { 128 << 10 }
    }

    /// The bytes to ask for first. They keep the line and the client busy until the directory is here.
    pub fn lead(&self, length: u64) -> u64 {
        (length / if self.is_far() { 50 } else { 400 }).clamp(4 << 10, 512 << 10)
    }

    /// In how many ranges to ask for a directory. A new connection begins slowly, so on a far line
    /// several are quicker, and they are then open for the ranges that follow.
    pub fn ranges_for_directory(&self, length: usize) -> usize {
        if self.is_far() { (length / (32 << 10)).clamp(1, Self::PARALLEL / 2) } else { 1 }
    }

    fn bytes_in_a_round_trip(&self) -> Option<u64> {
        Some((self.rate? * self.round_trip?.as_secs_f64()) as u64)
    }

    /// Fewer bytes than this are fetched rather than cut a range in two.
    pub fn least_saving(&self) -> u64 {
        LEAST_SAVING.max(self.bytes_in_a_round_trip().unwrap_or(0) / Self::PARALLEL as u64)
    }

    /// How far to read ahead of the client. All of that is lost if the line breaks.
    pub fn read_ahead(&self) -> u64 {
        self.bytes_in_a_round_trip()
            .map_or(4 << 20, |bytes| bytes.saturating_mul(8))
            .clamp(1 << 20, 8 << 20)
    }
}

impl Ingredient {
    fn advanced(self, by: u64) -> Self {
        match self {
            Self::Origin => self,
            Self::Base(offset) => Self::Base(offset + by),
            Self::Tail(offset) => Self::Tail(offset + by),
        }
    }
}

impl Recipe {
    /// If either file is no zip, all but the new one's tail comes from the origin.
    pub fn new(old: Tail, new: Tail, least_saving: u64) -> Self {
        let mut recipe = Self::default();
        if let Some((mut old, members)) = old.members().zip(new.members()) {
            old.sort_unstable_by(|a, b| order(a).cmp(&order(b)));
            for member in members.iter().filter(|it| it.offset < new.start) {
                likest(&old, member).inspect(|old| recipe.reuse(old, member));
            }
        }
        recipe.end_at(new.start);
        let mut least = least_saving.max(1);
        recipe.fetch_what_saves_less_than(least);
        while recipe.0.iter().filter(|step| step.from == Ingredient::Origin).count() > MAX_REQUESTS
        {
            least = least.saturating_mul(2);
            recipe.fetch_what_saves_less_than(least);
        }
        recipe.push(new.bytes.len() as u64, Ingredient::Tail(new.start));
        recipe.0.shrink_to_fit();
        recipe
    }

    /// The steps for these bytes, cut to fit them.
    pub fn steps(&self, bytes: Range<u64>) -> impl Iterator<Item = Step> {
        let first = self.0.partition_point(|step| step.bytes.end <= bytes.start);
        self.0[first..].iter().map_while(move |step| {
            let within = step.bytes.start.max(bytes.start)..step.bytes.end.min(bytes.end);
            let from = step.from.advanced(within.start - step.bytes.start);
            (!within.is_empty()).then_some(Step { bytes: within, from })
        })
    }

    pub fn memory(&self) -> usize {
        self.0.capacity() * size_of::<Step>()
    }

    fn end(&self) -> u64 {
        self.0.last().map_or(0, |step| step.bytes.end)
    }

    fn push(&mut self, length: u64, from: Ingredient) {
        let start = self.end();
        match self.0.last_mut() {
            _ if length == 0 => {}
            Some(last) if last.from.advanced(start - last.bytes.start) == from => {
                last.bytes.end += length
            }
            _ => self.0.push(Step { bytes: start..start + length, from }),
        }
    }

    /// Cuts off what lies beyond `offset`, or fetches what is missing up to there.
    fn end_at(&mut self, offset: u64) {
        while self.0.pop_if(|step| step.bytes.start >= offset).is_some() {}
        self.0.last_mut().into_iter().for_each(|last| last.bytes.end = last.bytes.end.min(offset));
        self.push(offset - self.end(), Ingredient::Origin);
    }

    fn reuse(&mut self, old: &Member, new: &Member) {
        let base = |at: u64| Ingredient::Base(old.offset + at);
        if new.has_header_like(old) {
            // Where the header differs from the old one, the directory has the same field.
            let [old_name, name] = [old, new].map(|it| it.name().len() as u64);
            let field = |is_same: bool, local, central| {
                if is_same { base(local) } else { Ingredient::Tail(new.entry_offset + central) }
            };
            self.end_at(new.offset);
            self.push(10, base(0));
            self.push(4, field(old.time() == new.time(), 10, 12));
            self.push(12, base(14));
            self.push(2, field(old_name == name, 26, 28));
            self.push(2, base(28));
            self.push(name, field(old.name() == new.name(), LOCAL_HEADER, ENTRY as u64));
            self.push(new.span - LOCAL_HEADER - name, base(LOCAL_HEADER + old_name));
        } else if !new.has_descriptor() {
            self.end_at(new.offset + new.span - new.packed_size);
            self.push(new.packed_size, base(old.span - old.packed_size));
        }
    }

    /// Joins the ranges from the origin that have less than `least` bytes between them.
    fn fetch_what_saves_less_than(&mut self, least: u64) {
        let mut last_fetched = None;
        for Step { bytes, from } in std::mem::take(&mut self.0) {
            if from == Ingredient::Origin
                && let Some(end) =
                    last_fetched.replace(bytes.end).filter(|end| bytes.start - end < least)
            {
                self.end_at(end);
            }
            self.push(bytes.end - self.end(), from);
        }
    }
}

fn order<'a>(member: &Member<'a>) -> ([u64; 4], &'a [u8]) {
    (member.content(), member.name())
}

/// An old member with the same content, and if there is one, the same name too.
fn likest<'a, 'b>(sorted: &'a [Member<'b>], new: &Member) -> Option<&'a Member<'b>> {
    let at = sorted.partition_point(|old| order(old) < order(new));
    let around = [Some(at), at.checked_sub(1)].into_iter().filter_map(|at| sorted.get(at?));
    around.into_iter().find(|old| old.content() == new.content())
}
