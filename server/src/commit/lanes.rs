//! What the catalog says that the lanes of a pack hold. That alone counts: a node's copy may be longer after a failed
//! append, or shorter after its disk was restored.

use fano_protocol::lanes::{Entry, Lane};
use futures::TryStreamExt;

use crate::catalog::records::{PackEntry, PackId};
use crate::catalog::{Catalog, CatalogError, Codec, Row, Span};

pub struct Lanes(Vec<Lane>);

impl Lanes {
    pub async fn read(catalog: &Catalog, pack: PackId, codec: &Codec) -> Result<Self, CatalogError> {
        let empty = |lane| Lane { id: pack.stripe().lane(lane), entries: Vec::new() };
        let mut lanes = Vec::from_iter((0..codec.code().k()).map(empty));
        let mut rows = catalog.scan(Span::<PackEntry>::under(&pack));
        while let Some(Row { key: (_, (lane, offset)), record, .. }) = rows.try_next().await? {
            lanes[usize::from(lane)].entries.push(Entry { offset, bytes: record.bytes, crc: record.crc });
        }
        Ok(Self(lanes))
    }

    pub fn all(&self) -> &[Lane] {
        &self.0
    }

    /// The lanes that the node of this shard has copies of.
    pub fn feeding(&self, codec: &Codec, shard: usize) -> Vec<Lane> {
        codec.lanes_feeding(shard).map(|lane| self.0[lane].clone()).collect()
    }
}
