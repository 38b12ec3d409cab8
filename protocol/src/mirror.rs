//! The replicas of catalog records that nodes keep. These messages call a replica a copy, its sequence number a stamp,
//! and the low watermark a floor.
//!
//! A replica's sequence number is a moment in the catalog's history at which it was current. Of two replicas of one
//! key, the one with the higher number wins. Nodes never look inside keys or values.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

/// A message of copies stops growing here, so with its last record it stays within [`MAX_MESSAGE_BYTES`].
pub const PAGE_BYTES: usize = 1 << 20;
pub const MAX_MESSAGE_BYTES: usize = 16 << 20;

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct RecordCopy {
    pub key: bytes::Bytes,
    pub stamp: u64,
    /// `None` records that the key was deleted.
    pub value: Option<bytes::Bytes>,
}

impl RecordCopy {
    pub fn bytes(&self) -> usize {
        self.key.len() + self.value.as_ref().map_or(0, |value| value.len()) + size_of::<Self>()
    }
}

/// What a node knows of the catalog's history.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct Stamps {
    /// The low watermark. Every record was replicated anew at it, so any replica below it, on any node, is obsolete.
    pub floor: u64,
    pub highest: u64,
}

/// These messages are mostly raw bytes, so they travel in postcard and not in JSON.
pub fn encode(message: &(impl Serialize + ?Sized)) -> Vec<u8> {
    postcard::to_stdvec(message).expect("messages are plain data")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::from_bytes(bytes).ok()
}
