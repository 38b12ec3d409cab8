//! The ids and the messages that cross a Fano cluster's network.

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
