//! Bytes to shards and back. This layer knows parts and stripes, but no object's name.
//!
//! The [`Writer`] and the [`Patcher`] make shards durable and commit nothing: they hand back what the layer above
//! commits together with the object's record.

mod deltas;
mod error;
mod layout;
mod pack;
mod patch;
mod pieces;
mod read;
mod write;

pub use self::error::DataError;
pub use self::layout::Layout;
pub use self::pack::{MAX_PACK_ENTRIES, PackPolicy, Packer};
pub use self::patch::Patcher;
pub use self::read::{Contents, Fetcher, HedgePolicy, Reader, Router};
pub use self::write::Writer;
