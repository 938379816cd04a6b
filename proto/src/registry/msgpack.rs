//! Looking a key up in MessagePack, with no memory beside the bytes themselves.

/// The bytes from the start of a value on.
#[derive(Clone, Copy)]
pub(super) struct Value<'a>(pub &'a [u8]);

enum Head<'a> {
    /// So many keys follow, each with its value.
    Map(usize),
    Array(usize),
    /// A string or binary data.
    Bytes(&'a [u8]),
    Other,
}

impl<'a> Value<'a> {
    fn head(self) -> Option<(Head<'a>, Self)> {
        let (&marker, mut rest) = self.0.split_first()?;
        let mut number = |width: usize| {
            let digits = rest.split_off(..width)?;
            Some(digits.iter().fold(0, |number, &digit| number << 8 | usize::from(digit)))
        };
        let (is_bytes, length) = match marker {
            0x80..=0x8f => return Some((Head::Map(usize::from(marker & 0xf)), Self(rest))),
            0x90..=0x9f => return Some((Head::Array(usize::from(marker & 0xf)), Self(rest))),
            0xdc | 0xdd => return Some((Head::Array(number(2 << (marker & 1))?), Self(rest))),
            0xde | 0xdf => return Some((Head::Map(number(2 << (marker & 1))?), Self(rest))),
            0xa0..=0xbf => (true, usize::from(marker & 0x1f)),
            0xc4..=0xc6 => (true, number(1 << (marker - 0xc4))?),
            0xd9..=0xdb => (true, number(1 << (marker - 0xd9))?),
            0xc7..=0xc9 => (false, number(1 << (marker - 0xc7))?.checked_add(1)?),
            0xca | 0xcb => (false, 4 << (marker & 1)),
            0xcc..=0xd3 => (false, 1 << (marker & 3)),
            0xd4..=0xd8 => (false, 1 + (1 << (marker - 0xd4))),
            _ => (false, 0),
        };
        let bytes = rest.split_off(..length)?;
        Some((if is_bytes { Head::Bytes(bytes) } else { Head::Other }, Self(rest)))
    }

    /// The value that follows this one.
    fn next(mut self) -> Option<Self> {
        let mut left: usize = 1;
        while left > 0 {
            let (head, rest) = self.head()?;
            let inner = match head {
                Head::Map(pairs) => pairs.checked_mul(2)?,
                Head::Array(items) => items,
                _ => 0,
            };
            (self, left) = (rest, (left - 1).checked_add(inner)?);
        }
        Some(self)
    }

    pub(super) fn bytes(self) -> Option<&'a [u8]> {
        if let (Head::Bytes(bytes), _) = self.head()? { Some(bytes) } else { None }
    }

    pub(super) fn get(self, wanted: &str) -> Option<Self> {
        let (Head::Map(pairs), mut key) = self.head()? else { return None };
        for _ in 0..pairs {
            let value = key.next()?;
            if key.bytes() == Some(wanted.as_bytes()) {
                return Some(value);
            }
            key = value.next()?;
        }
        None
    }
}
