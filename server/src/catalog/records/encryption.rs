//! The records of encryption at rest, and the sizes of its stored form.

use fano_protocol::SessionId;
use serde::{Deserialize, Serialize};

/// Each part of an encrypted object is cut into blocks of this size, of which the last may be shorter.
pub const BLOCK_BYTES: u64 = 16 << 10;
/// A block is stored between a nonce of 12 bytes and a tag of 16.
pub const BLOCK_OVERHEAD_BYTES: u64 = 28;

/// What a part of this size takes once it is encrypted.
pub fn encrypted_bytes(plain: u64) -> u64 {
    plain.saturating_add(plain.div_ceil(BLOCK_BYTES) * BLOCK_OVERHEAD_BYTES)
}

/// The size of a part as its client sees it.
pub fn plain_bytes(stored: u64, encryption: &Option<Encryption>) -> u64 {
    let blocks = if encryption.is_some() { stored.div_ceil(BLOCK_BYTES + BLOCK_OVERHEAD_BYTES) } else { 0 };
    stored.saturating_sub(blocks * BLOCK_OVERHEAD_BYTES)
}

/// An object's own key, and what that is wrapped by.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Encryption {
    pub method: EncryptionMethod,
    pub data_key: Wrapped,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum EncryptionMethod {
    /// SSE-S3: the first master key.
    Server,
    /// SSE-KMS: the first master key of this name, or of any.
    Kms(Option<String>),
    /// SSE-C: a key that comes with each request, and is never stored.
    Customer,
}

/// A secret that is encrypted under another key.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Wrapped {
    /// `None` if that is no master key.
    pub master_key: Option<MasterKeyId>,
    pub salt: [u8; 24],
    pub ciphertext: Vec<u8>,
}

/// The fingerprint tells keys apart. The name is for people, who may give it to several keys in turn.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct MasterKeyId {
    pub name: String,
    pub fingerprint: u64,
}

/// How a bucket encrypts the objects whose requests ask for nothing.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DefaultEncryption {
    pub method: EncryptionMethod,
    /// At Amazon this saves calls to the key service. There is none here, so it is only reported.
    pub has_bucket_key: bool,
}

/// Says that something may be wrapped by the master key with this fingerprint. It is written before anything is.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MasterKeyInUse {
    pub name: String,
    /// While one of these sessions runs, it may wrap more.
    pub writers: Vec<SessionId>,
}
