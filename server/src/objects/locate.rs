//! Goes from an object's name to its shards, and from lost stripes back to names. Only operators ask for either.

use std::collections::HashMap;

use fano_codes::ShardSet;
use fano_protocol::PartId;
use fano_protocol::admin::{Location, Lost, LostObject, PackedLocation, ShardLocation, StripeLocation};
use futures::TryStreamExt;

use super::{ObjectError, Objects};
use crate::catalog::records::{Object, ObjectName, Slot, Stripe};
use crate::catalog::{Codec, Span};
use crate::data::Layout;

const PAGE_OBJECTS: usize = 10_000;

/// A part that has stripes which cannot be read in full.
#[derive(Default)]
pub struct LostPart {
    pub stripes: u64,
    /// The shards that the last of those lacks. In a pack, they say which lanes can still be read.
    pub gone: ShardSet,
    pub is_unsealed: bool,
}

impl LostPart {
    fn has_lost(&self, codec: &Codec, slot: Slot) -> bool {
        let (code, lane) = (codec.code(), usize::from(slot.lane));
        if self.is_unsealed {
            return codec.holders_of(lane).all(|holder| self.gone.contains(holder));
        }
        // A missing shard can be rebuilt exactly if its column of the checks is independent of the other missing ones.
        let others = self.gone.difference(&ShardSet::from_iter([lane]));
        self.gone.contains(lane) && code.recoverable_losses(&self.gone) == code.recoverable_losses(&others)
    }
}

impl Objects {
    pub async fn locate(&self, name: &ObjectName) -> Result<Location, ObjectError> {
        let opened = self.open(name).await?;
        let (code, mut stripes, mut packed) = (opened.codec.code(), Vec::new(), None);
        for part in opened.object.part_ids() {
            let mut rows = self.catalog.scan(Span::<Stripe>::under(&part));
            while let Some(row) = rows.try_next().await? {
                packed = opened.object.slot.map(|slot| PackedLocation {
                    lane: slot.lane.into(),
                    offset: slot.offset.into(),
                    bytes: slot.bytes.into(),
                    lane_bytes: slot.in_lane().end.max(row.record.bytes / code.k() as u64),
                    sealed: !row.record.is_unsealed,
                    holders: opened.codec.holders_of(slot.lane.into()).collect(),
                });
                let layout = Layout::of(&row.record, code);
                let shard =
                    |(index, node)| ShardLocation { index, node, bytes: layout.shard_bytes(code, index) };
                stripes.push(StripeLocation {
                    id: row.key,
                    shards: row.record.nodes().into_iter().enumerate().map(shard).collect(),
                });
            }
        }
        Ok(Location { code: opened.codec.spec.clone(), stripes, packed })
    }

    /// One page of the objects that have one of the `lost` parts.
    pub async fn name_the_lost(
        &self,
        lost: &HashMap<PartId, LostPart>,
        bucket: Option<&String>,
        after: Option<&ObjectName>,
    ) -> Result<Lost, ObjectError> {
        let mut span = Span::<Object>::all();
        if let Some(bucket) = bucket {
            self.bucket(bucket).await?;
            span = Span::under(bucket);
        }
        if let Some(after) = after {
            span = span.after(after);
        }
        let (mut rows, mut page) = (self.catalog.scan(span), Lost::default());
        while !lost.is_empty()
            && let Some(row) = rows.try_next().await?
        {
            let codec = self.codes.get(row.record.code).await?;
            let parts = row.record.part_ids().filter_map(|part| lost.get(&part));
            let parts = parts.filter(|part| row.record.slot.is_none_or(|slot| part.has_lost(&codec, slot)));
            let stripes_lost = parts.map(|part| part.stripes).sum();
            if stripes_lost == 0 {
                continue;
            }
            if page.objects.len() == PAGE_OBJECTS {
                return Ok(Lost { truncated: true, ..page });
            }
            let ObjectName { bucket, key } = row.key;
            page.objects.push(LostObject { bucket, key, bytes: row.record.bytes(), stripes_lost });
        }
        Ok(page)
    }
}
