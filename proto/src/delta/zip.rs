//! Where a zip file's members lie, by its central directory (PKWARE's APPNOTE, §4.3). Nothing is
//! unpacked, and whatever is odd gives `None`.

use std::ops::Range;

/// A file's last so many bytes hold the records that locate its directory.
pub const LONGEST_END: u64 = (END + u16::MAX as usize + LOCATOR + END_64) as u64;

const END: usize = 22;
const LOCATOR: usize = 20;
const END_64: usize = 56;
pub(super) const ENTRY: usize = 46;
pub(super) const LOCAL_HEADER: u64 = 30;
const ZIP64_FIELD: u64 = 1;
const TIMES_FIELD: u64 = 0x5455;
/// The older Unix field, whose local form has more in it than the directory's.
const OLD_UNIX_FIELD: u64 = 0x5855;
const HAS_DESCRIPTOR: u64 = 8;

/// The last bytes of a file.
#[derive(Clone, Copy)]
pub struct Tail<'a> {
    /// Where in the file they begin.
    pub start: u64,
    pub bytes: &'a [u8],
}

/// One member: its local header, its data and any descriptor.
#[derive(Clone, Copy)]
pub(super) struct Member<'a> {
    pub offset: u64,
    /// The bytes up to the next member.
    pub span: u64,
    pub packed_size: u64,
    size: u64,
    /// Its entry in the directory, and where in the file that is.
    entry: &'a [u8],
    pub entry_offset: u64,
}

fn number(bytes: &[u8], at: usize, width: usize) -> Option<u64> {
    let bytes = bytes.get(at..at.checked_add(width)?)?;
    Some(bytes.iter().rev().fold(0, |number, &byte| number << 8 | u64::from(byte)))
}

impl<'a> Tail<'a> {
    /// The bytes from an offset in the file on.
    fn at(&self, offset: u64) -> Option<&'a [u8]> {
        self.bytes.get(usize::try_from(offset.checked_sub(self.start)?).ok()?..)
    }

    /// Where the central directory is. It may begin before these bytes do.
    pub fn directory(&self) -> Option<Range<u64>> {
        let is_end = |&at: &usize| {
            let record = &self.bytes[at..];
            record.starts_with(b"PK\x05\x06")
                && number(record, 20, 2) == Some((record.len() - END) as u64)
        };
        let at = (0..=self.bytes.len().checked_sub(END)?)
            .rev()
            .take(u16::MAX as usize + 1)
            .find(is_end)?;
        let locator = at.checked_sub(LOCATOR).map(|at| &self.bytes[at..]);
        let (size, offset) = match locator.filter(|it| it.starts_with(b"PK\x06\x07")) {
            Some(locator) => {
                let end =
                    self.at(number(locator, 8, 8)?).filter(|it| it.starts_with(b"PK\x06\x06"))?;
                (number(end, 40, 8)?, number(end, 48, 8)?)
            }
            None => (number(self.bytes, at + 12, 4)?, number(self.bytes, at + 16, 4)?),
        };
        Some(offset..offset.checked_add(size)?)
            .filter(|it| it.end <= self.start.saturating_add(at as u64))
    }

    /// The members in the order of their offsets, if the directory is all within these bytes.
    pub(super) fn members(&self) -> Option<Vec<Member<'a>>> {
        let directory = self.directory()?;
        let mut rest = self
            .at(directory.start)?
            .get(..usize::try_from(directory.end - directory.start).ok()?)?;
        let mut members = Vec::new();
        while !rest.is_empty() {
            let member = Member::read(rest, directory.end - rest.len() as u64)?;
            rest = &rest[member.entry.len()..];
            members.push(member);
        }
        members.sort_unstable_by_key(|member| member.offset);
        let mut next = directory.start;
        for member in members.iter_mut().rev() {
            let least =
                member.packed_size.checked_add(LOCAL_HEADER + member.name().len() as u64)?;
            member.span = next.checked_sub(member.offset).filter(|&span| span >= least)?;
            next = member.offset;
        }
        Some(members)
    }
}

impl<'a> Member<'a> {
    fn read(bytes: &'a [u8], entry_offset: u64) -> Option<Self> {
        let lengths = number(bytes, 28, 2)? + number(bytes, 30, 2)? + number(bytes, 32, 2)?;
        let entry =
            bytes.get(..ENTRY + lengths as usize).filter(|it| it.starts_with(b"PK\x01\x02"))?;
        let mut member = Self { offset: 0, span: 0, packed_size: 0, size: 0, entry, entry_offset };
        let wide = member.extra_fields().find(|(id, _)| *id == ZIP64_FIELD).unwrap_or_default().1;
        let mut wide = wide.chunks_exact(8);
        let mut widened = |at| match number(entry, at, 4)? {
            0xffff_ffff => number(wide.next()?, 0, 8),
            narrow => Some(narrow),
        };
        (member.size, member.packed_size, member.offset) =
            (widened(24)?, widened(20)?, widened(42)?);
        Some(member)
    }

    fn field(&self, at: usize, width: usize) -> u64 {
        number(self.entry, at, width).unwrap_or_default()
    }

    pub(super) fn name(&self) -> &'a [u8] {
        &self.entry[ENTRY..][..self.field(28, 2) as usize]
    }

    /// The time and date of its last change.
    pub(super) fn time(&self) -> u64 {
        self.field(12, 4)
    }

    /// Two members with the same of these are taken to have the same packed bytes.
    pub(super) fn content(&self) -> [u64; 4] {
        let (flags_and_method, crc) = (self.field(8, 4), self.field(16, 4));
        [crc, self.size, self.packed_size, flags_and_method]
    }

    pub(super) fn has_descriptor(&self) -> bool {
        self.field(8, 2) & HAS_DESCRIPTOR != 0
    }

    fn extra_fields(&self) -> impl Iterator<Item = (u64, &'a [u8])> + use<'a> {
        let mut rest = &self.entry[ENTRY + self.name().len()..][..self.field(30, 2) as usize];
        std::iter::from_fn(move || {
            let id = number(rest, 0, 2)?;
            let (data, after) = rest.get(4..)?.split_at_checked(number(rest, 2, 2)? as usize)?;
            rest = after;
            Some((id, data))
        })
    }

    /// Whether its local header must be the other's, but for the name and the time.
    pub(super) fn has_header_like(&self, other: &Self) -> bool {
        let extras = |it: &Self| it.extra_fields().filter(|(id, _)| *id != ZIP64_FIELD);
        // Only the local header has the time at which the file was last read.
        let hides_a_time = |(id, data): (u64, &[u8])| {
            id == OLD_UNIX_FIELD
                || (id == TIMES_FIELD && data.first().is_some_and(|flags| flags & !1 != 0))
        };
        let beside_name = |it: &Self| it.span - it.name().len() as u64;
        beside_name(self) == beside_name(other)
            && extras(self).eq(extras(other))
            && !extras(self).any(hides_a_time)
    }
}
