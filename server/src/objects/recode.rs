//! Moves one object to another code, or to another pack, while it is being served.
//!
//! The object is read and written again as a new upload, which takes its place only if nobody has changed its bytes
//! meanwhile. `maintenance/recoder.rs` goes through a bucket.

use std::ops::Range;
use std::sync::Arc;

use fano_protocol::node::Purpose;
use fano_protocol::{CodeId, UploadId};
use futures::TryStreamExt;

use super::{ObjectError, Objects, Opened};
use crate::catalog::records::{Garbage, Object, ObjectName, PackId, Part};
use crate::catalog::{Batch, Codec, Revision};
use crate::commit::{Change, CommitError, Staged};
use crate::runtime::{MAX_ATTEMPTS, Throttle};

/// Why an object has to be tried again.
#[derive(Debug, thiserror::Error)]
pub enum Setback {
    #[error("a client changed it meanwhile")]
    Overtaken,
    #[error("too few nodes are up to take all of its new shards")]
    Degraded,
    #[error(transparent)]
    Failed(ObjectError),
}

impl<E: Into<ObjectError>> From<E> for Setback {
    fn from(error: E) -> Self {
        Self::Failed(error.into())
    }
}

/// An object's parts, written again under the new code.
struct Rewritten {
    parts: Vec<Staged>,
    /// All parts but the last are committed already, under a garbage mark with this revision over the whole upload.
    mark: Option<Revision>,
}

impl Objects {
    /// Whether a recode has to move the object: it has another code, or belongs in a pack and is in none.
    pub fn needs_recoding(&self, object: &Object, code: CodeId) -> bool {
        object.code != code || (object.slot.is_none() && self.belongs_in_a_pack(object))
    }

    fn belongs_in_a_pack(&self, object: &Object) -> bool {
        object.parts.len() == 1 && self.writer.should_pack(object.stored_bytes())
    }

    /// Returns the bytes that were moved, or `None` if the object is gone or needs no recoding.
    pub async fn recode(
        &self,
        name: &ObjectName,
        codec: &Arc<Codec>,
        throttle: &Throttle,
    ) -> Result<Option<u64>, Setback> {
        let source = match self.open(name).await {
            Ok(source) if self.needs_recoding(&source.object, codec.id) => source,
            Ok(_) | Err(ObjectError::NoSuchObject | ObjectError::NoSuchBucket) => return Ok(None),
            Err(error) => return Err(error.into()),
        };
        let pin = self.in_flight.pin(UploadId::random());
        let rewritten = match self.belongs_in_a_pack(&source.object) {
            true => {
                throttle.admit(source.object.bytes()).await;
                self.rewrite_into_a_pack(&source, pin.upload(), codec).await?
            }
            false => self.rewrite_parts(&source, pin.upload(), codec, throttle).await?,
        };
        self.switch_over(name, &source, codec, rewritten).await
    }

    /// Moves the object to a new pack, if it is still in this one.
    pub async fn repack(&self, name: &ObjectName, from: PackId) -> Result<(), Setback> {
        let source = self.open(name).await?;
        if source.object.slot.is_some_and(|slot| slot.pack == from) {
            let rewritten = self.rewrite_into_a_pack(&source, UploadId::random(), &source.codec).await?;
            self.switch_over(name, &source, &source.codec, rewritten).await?;
        }
        Ok(())
    }

    /// Commits the new contents, if the object still has the bytes of `source`.
    async fn switch_over(
        &self,
        name: &ObjectName,
        source: &Opened,
        codec: &Codec,
        Rewritten { parts: staged, mark }: Rewritten,
    ) -> Result<Option<u64>, Setback> {
        let last = staged.last().expect("an object has a part");
        let (upload, mark_key) = (last.upload(), (last.upload(), None));
        let parts = source.object.parts.iter().zip(&staged);
        let parts =
            Vec::from_iter(parts.map(|(part, staged)| Part { extent: staged.extent(), ..part.clone() }));

        let _turn = self.lock(name).await;
        for _ in 0..MAX_ATTEMPTS {
            let Some(row) = self.current(name).await? else { return Ok(None) };
            let has_the_same_bytes =
                row.record.upload == source.object.upload && row.record.etag == source.object.etag;
            if !has_the_same_bytes {
                return if self.needs_recoding(&row.record, codec.id) {
                    Err(Setback::Overtaken)
                } else {
                    Ok(None)
                };
            }
            // Sound shards are never given up for a stripe that is short of one.
            if !staged.iter().all(|part| self.committer.is_whole(part)) {
                return Err(Setback::Degraded);
            }
            // Tags and metadata may have changed meanwhile, and are taken as they are now.
            let object = Object {
                upload,
                code: codec.id,
                parts: parts.clone(),
                patched: Default::default(),
                slot: last.slot(),
                ..row.record.clone()
            };
            let change = self.replacing(name, Some(row), Some(&object)).await?;
            let change =
                change.and(|batch| batch.expect::<Garbage>(&mark_key, mark).delete::<Garbage>(&mark_key));
            if self.committer.commit_staged(last, change).await? {
                return Ok(Some(object.bytes()));
            }
        }
        Err(ObjectError::Contended.into())
    }

    async fn rewrite_into_a_pack(
        &self,
        source: &Opened,
        upload: UploadId,
        codec: &Arc<Codec>,
    ) -> Result<Rewritten, Setback> {
        if !self.codes.has_nodes_for_a_move(codec) {
            return Err(Setback::Degraded);
        }
        let bytes = self.read_whole(Purpose::Move, source).await?.freeze();
        let staged = self.writer.pack(upload, codec, Purpose::Move, bytes).await.ok_or(Setback::Degraded)?;
        Ok(Rewritten { parts: vec![staged], mark: None })
    }

    /// The parts keep their sizes, so that ETags and checksums stay true.
    async fn rewrite_parts(
        &self,
        source: &Opened,
        upload: UploadId,
        codec: &Arc<Codec>,
        throttle: &Throttle,
    ) -> Result<Rewritten, Setback> {
        let (mark_key, mut mark) = ((upload, None), None);
        if source.object.parts.len() > 1 {
            mark = self.catalog.commit(Batch::new().put(&mark_key, &Garbage::whole())).await?;
        }
        let (mut parts, mut start) = (Vec::<Staged>::new(), 0);
        for part in &source.object.parts {
            let under_the_mark = Change::new(Batch::new().expect::<Garbage>(&mark_key, mark));
            if let Some(previous) = parts.last()
                && !self.committer.commit_staged(previous, under_the_mark).await?
            {
                return Err(CommitError::Abandoned.into());
            }
            parts
                .push(self.rewrite(source, start..start + part.extent.bytes, upload, codec, throttle).await?);
            start += part.extent.bytes;
        }
        Ok(Rewritten { parts, mark })
    }

    async fn rewrite(
        &self,
        source: &Opened,
        range: Range<u64>,
        upload: UploadId,
        codec: &Arc<Codec>,
        throttle: &Throttle,
    ) -> Result<Staged, Setback> {
        let length = range.end - range.start;
        if length > 0 && !self.codes.has_nodes_for(codec) {
            return Err(Setback::Degraded);
        }
        let throttled = self.read_for(Purpose::Move, source, range).await?.and_then(async |bytes| {
            throttle.admit(bytes.len() as u64).await;
            Ok(bytes)
        });
        Ok(self.writer.write(upload.random_part(), codec, Purpose::Move, Some(length), throttled).await?)
    }
}
