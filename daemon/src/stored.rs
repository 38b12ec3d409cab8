//! How a record is written down: one byte of format version, then its fields in postcard.
//!
//! Postcard names no fields, so any change to a stored type is a new version. The old type stays, and
//! [`Stored::upgrade`] turns it into the new one when it is read.

use serde::Serialize;
use serde::de::DeserializeOwned;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("a stored {kind} has format {found}, which only a newer Fano can read")]
    Newer { kind: &'static str, found: u8 },
    #[error("a stored {kind} is corrupt")]
    Corrupt { kind: &'static str },
}

pub trait Stored: Serialize + DeserializeOwned {
    /// What to call it in an error.
    const KIND: &'static str;
    const VERSION: u8;

    /// Reads the fields of an earlier version.
    fn upgrade(_version: u8, _fields: &[u8]) -> Option<Self> {
        None
    }

    /// Whether its last field is empty, and the version before this one differs only in lacking that.
    fn fits_previous_version(&self) -> bool {
        false
    }

    /// How many of its last fields are empty, where each version has added one field at the end.
    fn unused_fields(&self) -> u8 {
        self.fits_previous_version().into()
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = postcard::to_extend(self, vec![Self::VERSION]).expect("stored types are plain data");
        for _ in 0..self.unused_fields() {
            assert_eq!(bytes.pop(), Some(0));
            bytes[0] -= 1;
        }
        bytes
    }

    fn decode(bytes: &[u8]) -> Result<Self, DecodeError> {
        let value = match bytes.split_first() {
            Some((&found, _)) if found > Self::VERSION => {
                return Err(DecodeError::Newer { kind: Self::KIND, found });
            }
            Some((&version, fields)) if version == Self::VERSION => postcard::from_bytes(fields).ok(),
            Some((&version, fields)) => Self::upgrade(version, fields),
            None => None,
        };
        value.ok_or(DecodeError::Corrupt { kind: Self::KIND })
    }
}

/// Reads the fields of a version that lacked the last `count`. Each must be of a type that postcard writes as one
/// zero byte when it is empty: a number, an option or a collection.
pub fn with_empty_fields<T: DeserializeOwned>(fields: &[u8], count: usize) -> Option<T> {
    postcard::from_bytes(&[fields, &vec![0; count]].concat()).ok()
}
