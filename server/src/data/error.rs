//! Why bytes could not be written or read.

use fano_protocol::StripeId;

use crate::catalog::CatalogError;
use crate::commit::CommitError;
use crate::encryption::Altered;
use crate::runtime::Busy;

#[derive(Debug, thiserror::Error)]
pub enum DataError {
    #[error(
        "only {reached} of the {needed} nodes that {spec} needs can take a shard, which is too few to keep the \
         data safe; the others are down or full"
    )]
    TooFewNodes { spec: String, needed: usize, reached: usize },
    #[error(
        "stripe {stripe} cannot be read: its shards {unavailable:?} are unavailable, which is more than {spec} can bear"
    )]
    Unreadable { stripe: StripeId, spec: String, unavailable: Vec<usize> },
    #[error("the object was replaced and its stripe {0} collected; read it again")]
    Collected(StripeId),
    #[error("a patch may cross at most {0} stripes, and every append ends one; send it in pieces")]
    TooManyStripes(usize),
    #[error("the server's catalog is full; reads and deletes still work")]
    CatalogFull,
    #[error(transparent)]
    Altered(#[from] Altered),
    #[error(transparent)]
    Busy(#[from] Busy),
    #[error(transparent)]
    Commit(#[from] CommitError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}
