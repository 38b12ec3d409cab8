//! Encryption at rest. Each object has a key of its own, which a master key or a customer's key wraps.
//!
//! Bytes are encrypted before they are coded, so nothing that works on shards needs a key. The primitives are ring's.

mod blocks;
mod keyring;
mod master_keys;
mod wrapping;

pub use self::blocks::{Altered, BlockRun, DataKey, Decrypting};
pub use self::keyring::{CustomerKey, KeyError, Keyring};
pub use self::master_keys::{InvalidMasterKeys, MasterKeys};
pub use self::wrapping::{WrappingKey, random_bytes};
