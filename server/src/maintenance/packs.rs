//! What the sealer, the compactor and the collector share about the end of a pack.

use crate::catalog::records::{Garbage, Pack, PackId, RecoveryHorizon, Unsealed};
use crate::catalog::{Batch, Catalog, CatalogError, Row};

/// The batch that marks a pack as garbage. The pack must be closed, and no object's record may name it. Its shards stay
/// until its last entry has been collected.
pub fn retiring(pack: &Row<Pack>) -> Batch {
    let (id, batch) = (pack.key, Batch::new().expect_unchanged(pack));
    batch.delete::<Pack>(&id).delete::<Unsealed>(&id).put(&(id.0, None), &Garbage::of_pack())
}

/// Whether a forced recovery may have missed some of the pack's objects. Its lanes and shards are then left to the
/// sweeper, which keeps them until `fano collect`.
pub async fn may_have_been_missed(catalog: &Catalog, pack: PackId) -> Result<bool, CatalogError> {
    Ok(catalog.get::<RecoveryHorizon>(&()).await?.is_some_and(|horizon| pack.0 <= horizon.record.upload))
}
