//! The one place that knows how values become bytes, on the wire and on disk.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// No length inside a value makes the decoder allocate more than this.
const DECODE_LIMIT: usize = 1 << 20;
/// Spares most values a vector that grows from nothing.
const USUAL_LENGTH: usize = 128;
/// A larger number has a byte before it that tells its width.
const LARGEST_IN_A_BYTE: u8 = 250;

/// The bytes are cut short, or are not a value of the expected type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed data")]
pub struct Malformed;

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(USUAL_LENGTH);
    bincode::serde::encode_into_std_write(value, &mut bytes, bincode::config::standard())
        .expect("plain data always encodes into a vector");
    bytes
}

/// Bytes after the value are ignored, so a later version can append fields.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    Reader::new(bytes).value()
}

/// Appends what [`encode`] makes of a string or a vector of bytes.
pub(crate) fn append_bytes(encoded: &mut Vec<u8>, bytes: &[u8]) {
    match u8::try_from(bytes.len()) {
        Ok(length @ ..=LARGEST_IN_A_BYTE) => encoded.push(length),
        _ => encoded.extend(encode(&bytes.len())),
    }
    encoded.extend_from_slice(bytes);
}

/// Decodes a value field by field, for the few that are read at every hit or a million times at a
/// start. serde takes an array a byte at a time, which would be most of that work.
pub struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(bytes)
    }

    pub fn rest(&self) -> &'a [u8] {
        self.0
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        let (array, rest) = self.0.split_first_chunk().ok_or(Malformed)?;
        self.0 = rest;
        Ok(*array)
    }

    pub fn value<T: DeserializeOwned>(&mut self) -> Result<T, Malformed> {
        let config = bincode::config::standard().with_limit::<DECODE_LIMIT>();
        let (value, length) =
            bincode::serde::decode_from_slice(self.0, config).map_err(|_| Malformed)?;
        self.0 = &self.0[length..];
        Ok(value)
    }

    pub(crate) fn length(&mut self) -> Result<usize, Malformed> {
        match self.0 {
            [length @ ..=LARGEST_IN_A_BYTE, rest @ ..] => {
                self.0 = rest;
                Ok(usize::from(*length))
            }
            _ => self.value(),
        }
    }

    /// A string or a vector of bytes.
    pub(crate) fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.length()?;
        self.0.split_off(..length).ok_or(Malformed)
    }

    pub(crate) fn text(&mut self) -> Result<&'a str, Malformed> {
        str::from_utf8(self.bytes()?).map_err(|_| Malformed)
    }
}

/// The first `N` bytes of a hash or key.
pub(crate) fn prefix<const N: usize>(bytes: &[u8; 32]) -> [u8; N] {
    std::array::from_fn(|i| bytes[i])
}
