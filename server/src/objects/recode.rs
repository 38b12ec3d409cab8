//! Moves a bucket's objects to another code while it serves.
//!
//! Each object is read and written again as a new upload, which takes its place only if nobody has changed its
//! bytes meanwhile. An object's own record says whether it has been moved, so a restart repeats nothing.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fano_codes::Spec;
use fano_daemon::metrics::Registry;
use fano_protocol::node::Purpose;
use fano_protocol::{UploadId, admin};
use futures::{Stream, TryStreamExt, future};
use prometheus::IntCounter;

use super::{Error, MAX_ATTEMPTS, Objects, Opened};
use crate::catalog::records::{Garbage, Object, ObjectName, Part, Recode, Tally};
use crate::catalog::{Batch, CatalogError, Row, Span};
use crate::stripes::{self, Change, Codec, Staged};
use crate::throttle::Throttle;

const CONCURRENCY: usize = 8;
/// Between looks for work, and between reports of progress.
const PAUSE: Duration = Duration::from_millis(500);

/// Why an object has to be tried again.
#[derive(Debug, thiserror::Error)]
enum Setback {
    #[error("a client changed it meanwhile")]
    Overtaken,
    #[error("too few nodes are up to take all of its new shards")]
    Degraded,
    #[error(transparent)]
    Failed(#[from] Error),
}

impl From<stripes::Error> for Setback {
    fn from(error: stripes::Error) -> Self {
        Self::Failed(error.into())
    }
}

pub struct Recoder {
    objects: Arc<Objects>,
    throttle: Throttle,
    recoded_objects: IntCounter,
    recoded_bytes: IntCounter,
}

impl Recoder {
    pub fn new(objects: Arc<Objects>, bytes_per_second: Option<u64>, registry: &Registry) -> Self {
        Self {
            objects,
            throttle: Throttle::new(bytes_per_second),
            recoded_objects: registry.counter("fano_recoded_objects_total", "Objects moved to another code"),
            recoded_bytes: registry
                .counter("fano_recoded_bytes_total", "Bytes of the objects moved to another code"),
        }
    }

    /// New objects get the code at once. This takes the place of any recode of the bucket that is running.
    pub async fn start(&self, bucket: &String, spec: &Spec) -> Result<admin::Recode, Error> {
        let objects = &self.objects;
        objects.bucket(bucket).await?;
        let code = objects.requested_code(spec).await?.id;
        let mut recode =
            Recode { code, running: true, done: Tally::default(), left: Tally::default(), waiting: None };
        recode.left = self.count(bucket, &recode).await?;
        for _ in 0..MAX_ATTEMPTS {
            let mut row = objects.bucket_row(bucket).await?;
            row.record.code = Some(code);
            if objects.publish_bucket(Batch::new().update(&row).put(bucket, &recode)).await? {
                return self.describe(bucket, recode).await;
            }
        }
        Err(Error::Contended)
    }

    pub async fn progress(&self, bucket: &String) -> Result<admin::Recode, Error> {
        self.describe(bucket, self.load(bucket).await?.record).await
    }

    pub async fn cancel(&self, bucket: &String) -> Result<admin::Recode, Error> {
        for _ in 0..MAX_ATTEMPTS {
            let mut row = self.load(bucket).await?;
            row.record.running = false;
            if self.objects.publish_bucket(Batch::new().update(&row)).await? {
                return self.describe(bucket, row.record).await;
            }
        }
        Err(Error::Contended)
    }

    /// Never returns.
    pub async fn run(&self) {
        loop {
            tokio::time::sleep(PAUSE).await;
            let running = self.objects.catalog.scan(Span::<Recode>::all()).err_into();
            let running = running.try_filter(|row| future::ready(row.record.running));
            if let Err(error) = running.try_for_each(|row| self.pass(row)).await {
                tracing::warn!("cannot recode: {error}");
            }
        }
    }

    /// Tries every object once. Stops early if the recode is cancelled or replaced.
    async fn pass(&self, mut row: Row<Recode>) -> Result<(), Error> {
        self.objects.stripes.cluster.until_heard_from(usize::MAX).await;
        let codec = self.objects.stripes.codecs.get(row.record.code).await?;
        row.record.left = self.count(&row.key, &row.record).await?;
        if row.record.left.objects == 0 {
            (row.record.running, row.record.waiting) = (false, None);
            if self.objects.publish_bucket(Batch::new().update(&row)).await? {
                tracing::info!("every object of the bucket {} is under {}", row.key, codec.spec);
            }
            return Ok(());
        }
        let outcomes = self.pending(&row.key, &row.record).map_ok(async |object| {
            Ok((object.record.bytes(), self.recode(&object.key, &codec).await, object.key))
        });
        let (mut outcomes, mut reported) =
            (std::pin::pin!(outcomes.try_buffer_unordered(CONCURRENCY)), Instant::now());
        loop {
            let Recode { done, left, waiting, .. } = &mut row.record;
            match tokio::time::timeout(PAUSE, outcomes.try_next()).await.map(Result::transpose) {
                Ok(None) => return self.report(&mut row).await.map(drop),
                Ok(Some(Err(error))) => return Err(Error::from(error)),
                Ok(Some(Ok((bytes, Ok(()), _)))) => {
                    *done = Tally { objects: done.objects + 1, bytes: done.bytes + bytes };
                    *left = Tally {
                        objects: left.objects.saturating_sub(1),
                        bytes: left.bytes.saturating_sub(bytes),
                    };
                }
                Ok(Some(Ok((_, Err(setback), name)))) => {
                    *waiting = Some(format!("{:?} will be tried again: {setback}", name.key))
                }
                Err(_) => {}
            }
            if reported.elapsed() >= PAUSE {
                reported = Instant::now();
                if !self.report(&mut row).await? {
                    return Ok(());
                }
            }
        }
    }

    /// False if someone else has written the record.
    async fn report(&self, row: &mut Row<Recode>) -> Result<bool, Error> {
        let revision = self.objects.catalog.commit(Batch::new().update(row)).await?;
        Ok(revision.map(|revision| row.revision = revision).is_some())
    }

    async fn recode(&self, name: &ObjectName, codec: &Arc<Codec>) -> Result<(), Setback> {
        let objects = &self.objects;
        let source = match objects.open(name).await {
            Ok(source) if source.object.code != codec.id => source,
            Ok(_) | Err(Error::NoSuchObject | Error::NoSuchBucket) => return Ok(()),
            Err(error) => return Err(error.into()),
        };
        let pin = objects.stripes.pins.pin(UploadId::random());
        let mark_key = (pin.upload(), None);
        // Parts before the last are recorded under a mark, which the final commit lifts.
        let mut mark = None;
        if source.object.parts.len() > 1 {
            mark = objects
                .catalog
                .commit(Batch::new().put(&mark_key, &Garbage::whole()))
                .await
                .map_err(Error::from)?;
        }
        let (mut staged, mut start) = (Vec::<Staged>::new(), 0);
        for part in &source.object.parts {
            if let Some(previous) = staged.last()
                && !previous.commit(Change::new(Batch::new().expect::<Garbage>(&mark_key, mark), 0)).await?
            {
                return Err(stripes::Error::Abandoned.into());
            }
            staged.push(self.copy(&source, start..start + part.extent.bytes, pin.upload(), codec).await?);
            start += part.extent.bytes;
        }
        let parts = source.object.parts.iter().zip(&staged);
        let parts =
            Vec::from_iter(parts.map(|(part, staged)| Part { extent: staged.extent, ..part.clone() }));

        let _turn = objects.lock(name).await;
        for _ in 0..MAX_ATTEMPTS {
            let Some(row) = objects.current(name).await? else { return Ok(()) };
            // Tags and metadata may have changed, and are taken as they are now.
            if (row.record.upload, &row.record.etag) != (source.object.upload, &source.object.etag) {
                return if row.record.code == codec.id { Ok(()) } else { Err(Setback::Overtaken) };
            }
            // Sound shards are never given up for a stripe that is short of one.
            if !staged.iter().all(Staged::is_whole) {
                return Err(Setback::Degraded);
            }
            let (upload, parts, patched) = (pin.upload(), parts.clone(), Default::default());
            let object = Object { upload, code: codec.id, parts, patched, ..row.record.clone() };
            let change = objects.replacing_row(name, Some(row), Some(&object)).await?;
            let change =
                change.and(|batch| batch.expect::<Garbage>(&mark_key, mark).delete::<Garbage>(&mark_key));
            if staged.last().expect("an object has a part").commit(change).await? {
                self.recoded_objects.inc();
                self.recoded_bytes.inc_by(start);
                return Ok(());
            }
        }
        Err(Error::Contended.into())
    }

    async fn copy(
        &self,
        source: &Opened,
        range: std::ops::Range<u64>,
        upload: UploadId,
        codec: &Arc<Codec>,
    ) -> Result<Staged, Setback> {
        let (stripes, length) = (&self.objects.stripes, range.end - range.start);
        if length > 0 && stripes.cluster.placement(1).len() < codec.code().n() {
            return Err(Setback::Degraded);
        }
        let paced = self.objects.read_for(Purpose::Move, source, range).await?.and_then(async |bytes| {
            self.throttle.admit(bytes.len() as u64).await;
            Ok(bytes)
        });
        Ok(stripes.write(upload.random_part(), codec, Purpose::Move, Some(length), paced).await?)
    }

    /// The bucket's objects that have another code.
    fn pending(
        &self,
        bucket: &String,
        recode: &Recode,
    ) -> impl Stream<Item = Result<Row<Object>, CatalogError>> + use<> {
        let (objects, code) = (self.objects.catalog.scan(Span::<Object>::under(bucket)), recode.code);
        objects.try_filter(move |row| future::ready(row.record.code != code))
    }

    async fn count(&self, bucket: &String, recode: &Recode) -> Result<Tally, CatalogError> {
        let add = |tally: Tally, row: Row<Object>| {
            future::ok(Tally { objects: tally.objects + 1, bytes: tally.bytes + row.record.bytes() })
        };
        self.pending(bucket, recode).try_fold(Tally::default(), add).await
    }

    async fn load(&self, bucket: &String) -> Result<Row<Recode>, Error> {
        self.objects.bucket(bucket).await?;
        self.objects.catalog.get(bucket).await?.ok_or(Error::NoSuchRecode)
    }

    async fn describe(&self, bucket: &str, recode: Recode) -> Result<admin::Recode, Error> {
        Ok(admin::Recode {
            bucket: bucket.into(),
            code: self.objects.stripes.codecs.get(recode.code).await?.spec.clone(),
            running: recode.running,
            objects_done: recode.done.objects,
            bytes_done: recode.done.bytes,
            objects_left: recode.left.objects,
            bytes_left: recode.left.bytes,
            waiting: recode.waiting.into_iter().collect(),
        })
    }
}
