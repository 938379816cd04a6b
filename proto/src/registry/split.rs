//! Finding the entries of an index as it streams by, so that one of any size takes little memory.

const MAX_ENTRY: usize = 1 << 20;
/// Keys are followed this deep and this long, which is more than any pattern needs.
const MAX_DEPTH: usize = 4;
const MAX_KEY: usize = 32;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Syntax {
    /// An entry is a tag.
    Html,
    /// An entry is an object at one of these paths of keys, in which `*` is any key or position.
    Json(&'static [&'static [&'static str]]),
    /// An entry is a line.
    Lines,
}

pub enum Token<'a> {
    Entry(&'a [u8]),
    Between(&'a [u8]),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("an entry is longer than {MAX_ENTRY} bytes")]
pub struct EntryTooLong;

pub struct Splitter {
    syntax: Syntax,
    /// The bytes of the current entry so far; `None` between entries.
    entry: Option<Vec<u8>>,
    quote: Option<u8>,
    previous: u8,
    depth: usize,
    entry_depth: usize,
    keys: [Vec<u8>; MAX_DEPTH],
    last_string: Vec<u8>,
}

/// What a byte means for the entries.
#[derive(PartialEq)]
enum Boundary {
    None,
    Opens,
    Closes,
}

impl Splitter {
    pub fn new(syntax: Syntax) -> Self {
        let entry = (syntax == Syntax::Lines).then(Vec::new);
        Self {
            syntax,
            entry,
            quote: None,
            previous: 0,
            depth: 0,
            entry_depth: 0,
            keys: Default::default(),
            last_string: Vec::new(),
        }
    }

    /// The pieces given to `take`, in their order, make up all that was fed.
    pub fn feed(&mut self, bytes: &[u8], mut take: impl FnMut(Token)) -> Result<(), EntryTooLong> {
        let mut start = 0;
        for (position, &byte) in bytes.iter().enumerate() {
            let edge = match self.syntax {
                Syntax::Html => self.html(byte),
                Syntax::Json(paths) => self.json(byte, paths),
                Syntax::Lines if byte == b'\n' => Boundary::Closes,
                Syntax::Lines => Boundary::None,
            };
            if edge == Boundary::Opens {
                take(Token::Between(&bytes[start..position]));
                (self.entry, start) = (Some(Vec::new()), position);
            } else if let Some(mut entry) = self.entry.take_if(|_| edge == Boundary::Closes) {
                entry.extend_from_slice(&bytes[start..=position]);
                take(Token::Entry(&entry));
                entry.clear();
                (self.entry, start) =
                    ((self.syntax == Syntax::Lines).then_some(entry), position + 1);
            }
        }
        match &mut self.entry {
            Some(entry) if entry.len() + bytes.len() - start > MAX_ENTRY => {
                return Err(EntryTooLong);
            }
            Some(entry) => entry.extend_from_slice(&bytes[start..]),
            None => take(Token::Between(&bytes[start..])),
        }
        Ok(())
    }

    /// The memory that an unfinished entry holds.
    pub fn buffered(&self) -> usize {
        self.entry.as_ref().map_or(0, Vec::capacity)
    }

    /// Emits what is left of an entry that never ended.
    pub fn finish(&mut self, mut take: impl FnMut(Token)) {
        match self.entry.take() {
            Some(line) if self.syntax == Syntax::Lines => take(Token::Entry(&line)),
            rest => take(Token::Between(&rest.unwrap_or_default())),
        }
    }

    fn html(&mut self, byte: u8) -> Boundary {
        let after_equals = self.previous == b'=';
        if !byte.is_ascii_whitespace() {
            self.previous = byte;
        }
        match (byte, self.quote) {
            (b'<', _) if self.entry.is_none() => return Boundary::Opens,
            _ if self.entry.is_none() => {}
            (_, Some(quote)) => self.quote = Some(quote).filter(|&quote| quote != byte),
            (b'"' | b'\'', None) if after_equals => self.quote = Some(byte),
            (b'>', None) => return Boundary::Closes,
            _ => {}
        }
        Boundary::None
    }

    fn json(&mut self, byte: u8, paths: &[&[&str]]) -> Boundary {
        let escaped = self.previous == b'\\';
        self.previous = if escaped { 0 } else { byte };
        match (byte, self.quote) {
            (b'"', Some(_)) if !escaped => self.quote = None,
            (_, Some(_)) if self.last_string.len() < MAX_KEY => self.last_string.push(byte),
            (_, Some(_)) => {}
            (b'"', None) => {
                self.quote = Some(byte);
                self.last_string.clear();
            }
            (b':', None) if (1..=MAX_DEPTH).contains(&self.depth) => {
                self.keys[self.depth - 1].clone_from(&self.last_string)
            }
            (b'{' | b'[', None) => {
                let matches =
                    |(step, key): (&&str, &Vec<u8>)| *step == "*" || step.as_bytes() == key;
                let fits = |path: &&[&str]| {
                    path.len() == self.depth && path.iter().zip(&self.keys).all(matches)
                };
                let opens = byte == b'{' && self.entry.is_none() && paths.iter().any(fits);
                self.keys.get_mut(self.depth).map(Vec::clear);
                self.depth += 1;
                if opens {
                    self.entry_depth = self.depth;
                    return Boundary::Opens;
                }
            }
            (b'}' | b']', None) => {
                let closes = self.entry.is_some() && self.depth == self.entry_depth;
                self.depth = self.depth.saturating_sub(1);
                if closes {
                    return Boundary::Closes;
                }
            }
            _ => {}
        }
        Boundary::None
    }
}

/// A JSON entry with the string under `key` replaced by what `replace` makes of it.
pub(super) fn with_string(
    entry: &[u8],
    key: &str,
    replace: impl FnOnce(&str) -> Option<String>,
) -> Option<Vec<u8>> {
    let mut object: serde_json::Value = serde_json::from_slice(entry).ok()?;
    let value = object.get_mut(key)?;
    *value = replace(value.as_str()?)?.into();
    serde_json::to_vec(&object).ok()
}
