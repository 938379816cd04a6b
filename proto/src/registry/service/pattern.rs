//! Patterns for a URL's path, such as `/updates/**_{sha1}.cab`.

use std::str::FromStr;

use crate::registry::{Algorithm, Digest};

/// Matching takes the product of these in time and in memory, whatever the pattern.
const MAX_PATTERN: usize = 256;
const MAX_PATH: usize = 2048;

#[derive(Clone, Debug)]
pub struct PathPattern(Vec<Part>);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Part {
    Byte(u8),
    /// `*`
    InSegment,
    /// `**`
    Anything,
    /// `{token}`: like `*`, but no part of the file's name.
    Token,
    /// So many hexadecimal digits.
    Digest(Algorithm, usize),
}

const WORDS: [(&str, Part); 6] = [
    ("**", Part::Anything),
    ("*", Part::InSegment),
    ("{token}", Part::Token),
    ("{sha1}", Part::Digest(Algorithm::Sha1, 40)),
    ("{sha256}", Part::Digest(Algorithm::Sha256, 64)),
    ("{sha512}", Part::Digest(Algorithm::Sha512, 128)),
];

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadPattern {
    #[error("a path starts with a slash, and has no scheme or host")]
    NoPath,
    #[error("a pattern may have {MAX_PATTERN} bytes")]
    TooLong,
    #[error("between braces stands token, sha1, sha256 or sha512")]
    UnknownWord,
    #[error("a pattern is for the path alone; list the query's parameters in `tokens`")]
    Query,
    #[error("write {0:?} as a URL does, with a % and its code")]
    Unescaped(char),
    #[error("a file has one digest")]
    TwoDigests,
}

impl FromStr for PathPattern {
    type Err = BadPattern;

    fn from_str(text: &str) -> Result<Self, BadPattern> {
        let (mut rest, mut parts) = (text.trim(), Vec::new());
        if !rest.starts_with('/') {
            return Err(BadPattern::NoPath);
        } else if rest.len() > MAX_PATTERN {
            return Err(BadPattern::TooLong);
        }
        while let Some(first) = rest.chars().next() {
            let (length, part) = match WORDS.iter().find(|(word, _)| rest.starts_with(word)) {
                Some((word, part)) => (word.len(), *part),
                None if "{}".contains(first) => return Err(BadPattern::UnknownWord),
                None if "?#".contains(first) => return Err(BadPattern::Query),
                None if first.is_ascii_graphic() => (1, Part::Byte(first as u8)),
                None => return Err(BadPattern::Unescaped(first)),
            };
            parts.push(part);
            rest = &rest[length..];
        }
        match parts.iter().filter(|part| matches!(part, Part::Digest(..))).count() {
            0 | 1 => Ok(Self(parts)),
            _ => Err(BadPattern::TwoDigests),
        }
    }
}

impl Part {
    /// How many bytes of `rest` it takes in one step, if it can take any.
    fn step(self, rest: &[u8]) -> Option<usize> {
        let first = rest.first()?;
        match self {
            Self::Byte(byte) => byte.eq_ignore_ascii_case(first).then_some(1),
            Self::InSegment | Self::Token => (*first != b'/').then_some(1),
            Self::Anything => Some(1),
            Self::Digest(_, digits) => {
                rest.get(..digits)?.iter().all(u8::is_ascii_hexdigit).then_some(digits)
            }
        }
    }

    fn repeats(self) -> bool {
        matches!(self, Self::InSegment | Self::Anything | Self::Token)
    }
}

impl PathPattern {
    pub(super) fn has_token(&self) -> bool {
        self.0.contains(&Part::Token)
    }

    /// If the path matches: the path without its tokens, and the digest in it.
    pub(super) fn read(&self, path: &str) -> Option<(String, Option<Digest>)> {
        let bytes = Some(path.as_bytes()).filter(|it| it.len() <= MAX_PATH && it.is_ascii())?;
        // `fits[i][at]` says whether the parts from `i` on match the path from `at` on.
        let mut fits = vec![vec![false; bytes.len() + 1]; self.0.len() + 1];
        fits[self.0.len()][bytes.len()] = true;
        for (i, part) in self.0.iter().enumerate().rev() {
            let next = if part.repeats() { i } else { i + 1 };
            for at in (0..=bytes.len()).rev() {
                fits[i][at] = (part.repeats() && fits[i + 1][at])
                    || part.step(&bytes[at..]).is_some_and(|taken| fits[next][at + taken]);
            }
        }
        let (mut name, mut digest, mut start) = (String::new(), None, 0);
        fits[0][0].then_some(())?;
        for (part, rest_fits) in self.0.iter().zip(&fits[1..]) {
            let end = match part.repeats() {
                true => (start..=bytes.len()).find(|&end| rest_fits[end])?,
                false => start + part.step(&bytes[start..])?,
            };
            if let Part::Digest(algorithm, _) = part {
                digest = Digest::from_hex(*algorithm, &path[start..end]);
            }
            name += if *part == Part::Token { "-" } else { &path[start..end] };
            start = end;
        }
        Some((name, digest))
    }
}
