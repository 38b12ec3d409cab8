//! Overwrites or appends a range of an object, in one commit.
//!
//! Bytes within the object change in their stripes. Bytes past its end become a part of their own.

use std::time::Duration;

use bytes::Bytes;
use fano_protocol::node::Purpose;
use fano_protocol::{PartId, now_ms};
use futures::stream;

use super::{Condition, Error, MAX_ATTEMPTS, MAX_OBJECT_BYTES, MAX_PARTS, Objects};
use crate::catalog::records::{Garbage, Object, ObjectName, Part};
use crate::catalog::{Batch, Row};
use crate::stripes::{self, Staged};

/// With this many and the most parts, an object's record stays within what etcd takes.
const MAX_PATCHED_SHARDS: usize = 25_000;

pub struct Patch<'a> {
    pub offset: u64,
    /// Never none.
    pub bytes: Bytes,
    /// It must start at the object's end.
    pub is_append: bool,
    pub condition: Condition<'a>,
}

impl Patch<'_> {
    fn check(&self, object: &Object) -> Result<(), Error> {
        (self.condition)(Some(object))?;
        let (size, end) = (object.bytes(), self.offset.saturating_add(self.bytes.len() as u64));
        match () {
            () if self.is_append && self.offset != size => Err(Error::NotTheEnd(size)),
            () if self.offset > size => Err(Error::Hole(size)),
            () if end > MAX_OBJECT_BYTES => Err(Error::TooLarge),
            () if end > size && object.parts.len() >= MAX_PARTS.into() => Err(Error::Fragmented("parts")),
            () => Ok(()),
        }
    }
}

impl Objects {
    /// `relabel` gives the patched object its ETag.
    pub async fn patch(
        &self,
        name: &ObjectName,
        patch: &Patch<'_>,
        relabel: impl Fn(&mut Object),
    ) -> Result<Object, Error> {
        let _turn = self.lock(name).await;
        for attempt in 0..MAX_ATTEMPTS as u64 {
            let row = self.current(name).await?.ok_or(Error::NoSuchObject)?;
            patch.check(&row.record)?;
            if let Some(object) = self.try_patch(row, patch, &relabel).await? {
                return Ok(object);
            }
            // Servers that patch one object in step would keep overtaking the same one.
            tokio::time::sleep(Duration::from_millis(fastrand::u64(..=2 * attempt))).await;
        }
        Err(Error::Contended)
    }

    /// `None` if the object or one of its stripes has changed meanwhile.
    async fn try_patch(
        &self,
        mut row: Row<Object>,
        patch: &Patch<'_>,
        relabel: &impl Fn(&mut Object),
    ) -> Result<Option<Object>, Error> {
        let object = &mut row.record;
        let mut beyond = patch.bytes.clone();
        let within = beyond.split_to(beyond.len().min((object.bytes() - patch.offset) as usize));
        let Some(change) = self.stripes.patch(object, patch.offset, within).await? else { return Ok(None) };
        if object.patched.values().map(|data| data.len()).sum::<usize>() > MAX_PATCHED_SHARDS {
            return Err(Error::Fragmented("patched places"));
        }
        let appended = if beyond.is_empty() { None } else { Some(self.stage_tail(object, beyond).await?) };

        object.parts.retain(|part| part.extent.bytes > 0);
        object.parts.extend(appended.iter().map(|staged| Part {
            number: 0,
            extent: staged.extent,
            checksum: None,
        }));
        for (number, part) in (1..).zip(&mut object.parts) {
            (part.number, part.checksum) = (number, None);
        }
        (object.checksum, object.modified_ms) = (None, now_ms());
        relabel(object);

        let change = change.and(|batch| batch.update(&row));
        let committed = match appended {
            Some(staged) => staged.commit(change).await?,
            None => self.stripes.publish(change).await?,
        };
        Ok(committed.then_some(row.record))
    }

    async fn stage_tail(&self, object: &Object, bytes: Bytes) -> Result<Staged, Error> {
        let (id, codec) = (object.upload.random_part(), self.stripes.codecs.get(object.code).await?);
        self.spare(id).await?;
        let (length, body) = (bytes.len() as u64, stream::iter([Ok::<_, stripes::Error>(bytes)]));
        Ok(self.stripes.write(id, &codec, Purpose::Update, Some(length), body).await?)
    }

    /// A multipart upload ends with a mark over every part that it does not name, which would take in this one.
    async fn spare(&self, part: PartId) -> Result<(), Error> {
        for _ in 0..MAX_ATTEMPTS {
            let Some(mut mark) = self.catalog.get::<Garbage>(&(part.upload(), None)).await? else {
                return Ok(());
            };
            mark.record.spared.push(part.serial());
            mark.record.spared.sort_unstable();
            if self.catalog.commit(Batch::new().update(&mark)).await?.is_some() {
                return Ok(());
            }
        }
        Err(Error::Contended)
    }
}
