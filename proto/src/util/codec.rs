//! The one place that knows how values become bytes, on the wire and on disk.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// No length inside a value makes the decoder allocate more than this.
const DECODE_LIMIT: usize = 1 << 20;

/// The bytes are cut short, or are not a value of the expected type.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("malformed data")]
pub struct Malformed;

pub fn encode<T: Serialize + ?Sized>(value: &T) -> Vec<u8> {
    bincode::serde::encode_to_vec(value, bincode::config::standard())
        .expect("plain data always encodes into a vector")
}

/// Bytes after the value are ignored, so a later version can append fields.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, Malformed> {
    let config = bincode::config::standard().with_limit::<DECODE_LIMIT>();
    let (value, _) = bincode::serde::decode_from_slice(bytes, config).map_err(|_| Malformed)?;
    Ok(value)
}

/// The first `N` bytes of a hash or key.
pub(crate) fn prefix<const N: usize>(bytes: &[u8; 32]) -> [u8; N] {
    std::array::from_fn(|i| bytes[i])
}
