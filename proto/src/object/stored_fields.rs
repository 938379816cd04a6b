//! The header fields of a stored reply.

use bytes::Bytes;
use serde::ser::SerializeSeq;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::codec::{self, Malformed, Reader};

/// A list of names and values. It stays encoded, so that opening an object copies none of them.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct StoredFields {
    count: usize,
    encoded: Bytes,
}

impl StoredFields {
    /// `reader` is somewhere in `source`.
    pub(super) fn read(reader: &mut Reader, source: &Bytes) -> Result<Self, Malformed> {
        let (count, start) = (reader.length()?, reader.rest());
        for _ in 0..count {
            reader.text()?;
            reader.bytes()?;
        }
        Ok(Self { count, encoded: source.slice_ref(&start[..start.len() - reader.rest().len()]) })
    }

    pub fn count(&self) -> usize {
        self.count
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut reader = Reader::new(&self.encoded);
        std::iter::from_fn(move || Some((reader.bytes().ok()?, reader.bytes().ok()?)))
    }

    /// A value from [`Self::iter`], without a copy.
    pub(crate) fn share(&self, value: &[u8]) -> Bytes {
        self.encoded.slice_ref(value)
    }
}

impl<N: AsRef<str>, V: AsRef<[u8]>> FromIterator<(N, V)> for StoredFields {
    fn from_iter<I: IntoIterator<Item = (N, V)>>(fields: I) -> Self {
        let (mut count, mut encoded) = (0, Vec::with_capacity(512));
        for (name, value) in fields {
            codec::append_bytes(&mut encoded, name.as_ref().as_bytes());
            codec::append_bytes(&mut encoded, value.as_ref());
            count += 1;
        }
        Self { count, encoded: encoded.into() }
    }
}

impl Serialize for StoredFields {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        struct Raw<'a>(&'a [u8]);

        impl Serialize for Raw<'_> {
            fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_bytes(self.0)
            }
        }

        let mut list = serializer.serialize_seq(Some(self.count))?;
        self.iter()
            .try_for_each(|(name, value)| list.serialize_element(&(Raw(name), Raw(value))))?;
        list.end()
    }
}

impl<'de> Deserialize<'de> for StoredFields {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Vec::<(String, Vec<u8>)>::deserialize(deserializer).map(Self::from_iter)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::object::{Head, Version};
    use crate::{Identity, ObjectKey, Seal, Signed};

    proptest! {
        /// Some values are long enough to need more than a byte for their length.
        #[test]
        fn what_is_read_and_written_by_hand_is_what_serde_has(
            fields in prop::collection::vec((".{0,9}", prop::collection::vec(any::<u8>(), 0..300)), 0..9),
            (url, length, status, age, vary_marker) in any::<(String, Option<u64>, u16, u64, bool)>(),
            cut in any::<prop::sample::Index>(),
        ) {
            let (key, identity) = (ObjectKey::of(&url), Identity::from_secret(&[1; 32]));
            let (version, headers) = (Version::new(&key, b""), StoredFields::from_iter(fields.clone()));
            prop_assert_eq!(codec::encode(&headers), codec::encode(&fields));
            let head = Head { key, url, version, length, status, headers, age, vary_marker };
            let (signed, seal) = (identity.draft(&head), Seal::draft(&identity, b"x"));
            prop_assert_eq!(signed.unverified().unwrap(), head.clone());
            prop_assert_eq!(codec::decode::<Head>(&codec::encode(&head)).unwrap(), head);

            let mut bytes = Vec::new();
            signed.append_to(&mut bytes);
            prop_assert_eq!(&bytes, &codec::encode(&signed));
            let read = |bytes: Bytes| Signed::<Head>::read(&mut Reader::new(&bytes), &bytes);
            prop_assert_eq!(read(bytes.clone().into()), Ok(signed));
            prop_assert_eq!(read(bytes[..cut.index(bytes.len())].to_vec().into()), Err(Malformed));
            prop_assert_eq!(&seal.to_bytes()[..], codec::encode(&seal));
            prop_assert_eq!(Seal::from_bytes(&seal.to_bytes()), seal);
        }
    }
}
