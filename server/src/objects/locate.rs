//! Goes from an object's name to its shards, and from lost stripes back to names. Only operators ask for either.

use std::collections::HashMap;

use fano_protocol::PartId;
use fano_protocol::admin::{Location, Lost, LostObject, ShardLocation, StripeLocation};
use futures::TryStreamExt;

use super::{ObjectError, Objects};
use crate::catalog::Span;
use crate::catalog::records::{Object, ObjectName, Stripe};
use crate::data::Layout;

const PAGE_OBJECTS: usize = 10_000;

impl Objects {
    pub async fn locate(&self, name: &ObjectName) -> Result<Location, ObjectError> {
        let opened = self.open(name).await?;
        let (code, mut stripes) = (opened.codec.code(), Vec::new());
        for part in opened.object.part_ids() {
            let mut rows = self.catalog.scan(Span::<Stripe>::under(&part));
            while let Some(row) = rows.try_next().await? {
                let layout = Layout::of(&row.record, code);
                let shard =
                    |(index, node)| ShardLocation { index, node, bytes: layout.shard_bytes(code, index) };
                stripes.push(StripeLocation {
                    id: row.key,
                    shards: row.record.nodes().into_iter().enumerate().map(shard).collect(),
                });
            }
        }
        Ok(Location { code: opened.codec.spec.clone(), stripes })
    }

    /// One page of the objects that have one of the `lost` parts. Each part comes with its count of lost stripes.
    pub async fn name_the_lost(
        &self,
        lost: &HashMap<PartId, u64>,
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
            let stripes_lost = row.record.part_ids().filter_map(|part| lost.get(&part)).sum();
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
