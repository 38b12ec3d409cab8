//! Typed HTTP clients for Fano's object, admin and node APIs.

mod admin;
mod batcher;
mod batches;
mod http;
mod node;
mod objects;
mod signer;

pub use admin::AdminClient;
pub use http::{Error, Http};
pub use node::{NodeClient, NodeError, ShardReader, until_end};
pub use objects::{Bucket, Listed, ObjectClient, Page, Summary};
pub use signer::Signer;
