//! The ids and the messages that cross a Fano cluster's network.

pub mod access;
pub mod admin;
pub mod batch;
pub mod derive;
pub mod frames;
mod ids;
pub mod lanes;
pub mod mirror;
pub mod node;
pub mod peer;
mod secret;

pub use ids::{
    ClusterId, CodeId, IncarnationId, InvalidId, NodeId, PartId, SessionId, ShardId, StripeId, UploadId,
    Version,
};
pub use secret::Secret;

/// Names the code of a bucket or an object, on the S3 port.
pub const CODE_HEADER: &str = "x-fano-code";
/// Gives a new object this ETag in place of its own, so that a copy from another store keeps the original's.
pub const ETAG_HEADER: &str = "x-fano-etag";
/// On a HEAD, this names a checksum for the server to compute over the range. In the answer, it is the value.
pub const RANGE_CHECKSUM_HEADER: &str = "x-fano-range-checksum";
/// The longest range that [`RANGE_CHECKSUM_HEADER`] may ask for.
pub const MAX_CHECKSUMMED_BYTES: u64 = 64 << 20;
/// The size that a patch has left an object with.
pub const OBJECT_SIZE_HEADER: &str = "x-amz-object-size";

/// The most that a gateway puts in a data shard.
pub const MAX_DATA_SHARD_BYTES: usize = 4 << 20;
/// A patch is held in memory, so that it can be applied again if another write gets in first.
pub const MAX_PATCH_BYTES: u64 = 64 << 20;

/// Milliseconds since the Unix epoch, the form in which every time is stored and sent.
pub fn now_ms() -> u64 {
    std::time::UNIX_EPOCH.elapsed().map_or(0, |elapsed| elapsed.as_millis() as u64)
}

/// Whether `text` is 32 hexadecimal digits, with or without a count of parts after them.
pub fn is_etag(text: &str) -> bool {
    let (digest, parts) = text.split_once('-').unwrap_or((text, "1"));
    let is_count = (1..=5).contains(&parts.len()) && parts.bytes().all(|byte| byte.is_ascii_digit());
    digest.len() == 32 && digest.bytes().all(|byte| byte.is_ascii_hexdigit()) && is_count
}
