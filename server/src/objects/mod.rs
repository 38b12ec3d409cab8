//! What a name means: buckets, objects and multipart uploads. This layer knows nothing of HTTP.
//!
//! Every change reads the records that it depends on, and commits on condition that they are unchanged. If another
//! change got in first, it reads them again, up to [`MAX_ATTEMPTS`] times.

mod bucket_cache;
mod buckets;
mod codes;
mod error;
mod listing;
mod locate;
mod multipart;
mod patch;
mod quota;
mod recode;

use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use fano_protocol::UploadId;
use fano_protocol::node::Purpose;
use futures::future::Either;
use futures::{Stream, TryStreamExt, stream};
use tokio::sync::{Mutex, MutexGuard};

use self::bucket_cache::BucketCache;
pub use self::bucket_cache::{KnownBucket, MAX_STALENESS};
pub use self::codes::Codes;
pub use self::error::ObjectError;
pub use self::listing::{Listing, Page};
pub use self::locate::LostPart;
pub use self::patch::Patch;
use self::quota::Growth;
pub use self::recode::Setback;
use crate::catalog::records::{AccountId, Bucket, Garbage, Object, ObjectName, PackEntry};
use crate::catalog::{Batch, Catalog, Codec, Row};
use crate::commit::{Change, CommitError, Committer, InFlight, Pin, Staged};
use crate::data::{Contents, DataError, Patcher, Reader, Writer};
use crate::encryption::{BlockRun, DataKey, Decrypting, Keyring};
use crate::replication::Replicator;
use crate::runtime::MAX_ATTEMPTS;

/// These two are S3's limits.
pub const MAX_OBJECT_BYTES: u64 = 5 << 40;
pub const MAX_PARTS: u16 = 10_000;
const NAME_LOCKS: usize = 8192;

/// Decides, from the object that is there now, whether a write may go ahead.
pub type Condition<'a> = &'a (dyn Fn(Option<&Object>) -> Result<(), ObjectError> + Sync);

/// The bytes of a read, as clients see them.
pub type Plaintext = Either<Contents, Decrypting<Contents>>;

pub struct Objects {
    catalog: Catalog,
    codes: Codes,
    keyring: Arc<Keyring>,
    buckets: BucketCache,
    in_flight: Arc<InFlight>,
    committer: Arc<Committer>,
    replicator: Arc<Replicator>,
    reader: Arc<Reader>,
    writer: Arc<Writer>,
    patcher: Patcher,
    /// These line up this server's writers of one name, who would otherwise keep overtaking each other. They only save
    /// work: the catalog's checks are what makes a change correct.
    name_locks: Vec<Mutex<()>>,
    hasher: RandomState,
}

/// An object whose contents stay readable for as long as this is held, even if it is deleted or replaced.
pub struct Opened {
    pub object: Arc<Object>,
    pub codec: Arc<Codec>,
    pin: Pin,
}

impl Objects {
    pub fn new(
        catalog: Catalog,
        in_flight: Arc<InFlight>,
        committer: Arc<Committer>,
        replicator: Arc<Replicator>,
        keyring: Arc<Keyring>,
        codes: Codes,
        (reader, writer, patcher): (Arc<Reader>, Arc<Writer>, Patcher),
    ) -> Self {
        let (name_locks, hasher) = ((0..NAME_LOCKS).map(|_| Mutex::default()).collect(), RandomState::new());
        let buckets = BucketCache::new(catalog.clone());
        Self {
            catalog,
            codes,
            keyring,
            buckets,
            in_flight,
            committer,
            replicator,
            reader,
            writer,
            patcher,
            name_locks,
            hasher,
        }
    }

    pub fn codes(&self) -> &Codes {
        &self.codes
    }

    pub fn keyring(&self) -> &Keyring {
        &self.keyring
    }

    pub async fn head(&self, name: &ObjectName) -> Result<Object, ObjectError> {
        self.current(name).await?.map(|row| row.record).ok_or(ObjectError::NoSuchObject)
    }

    pub async fn exists(&self, name: &ObjectName) -> Result<bool, ObjectError> {
        Ok(self.current(name).await?.is_some())
    }

    pub async fn open(&self, name: &ObjectName) -> Result<Opened, ObjectError> {
        self.pin(self.head(name).await?).await
    }

    async fn pin(&self, object: Object) -> Result<Opened, ObjectError> {
        let pin = self.in_flight.pin_at(object.upload, object.generation());
        Ok(Opened { codec: self.codes.get(object.code).await?, object: object.into(), pin })
    }

    /// Reads a range as clients see it. `key` must be there exactly if the object is encrypted.
    pub async fn read(
        &self,
        opened: &Opened,
        key: Option<&DataKey>,
        range: Range<u64>,
    ) -> Result<Plaintext, ObjectError> {
        self.read_plain(Purpose::Client, opened, key, range).await
    }

    async fn read_plain(
        &self,
        purpose: Purpose,
        opened: &Opened,
        key: Option<&DataKey>,
        range: Range<u64>,
    ) -> Result<Plaintext, ObjectError> {
        assert_eq!(key.is_some(), opened.object.encryption.is_some(), "no ciphertext passes for an object");
        let Some(key) = key else { return Ok(Either::Left(self.read_for(purpose, opened, range).await?)) };
        let blocks = BlockRun::covering(&opened.object, range);
        let stored = self.read_for(purpose, opened, blocks.stored()).await?;
        Ok(Either::Right(key.decrypt(blocks, stored)))
    }

    /// The whole of a small object, as it is stored.
    async fn read_whole(&self, purpose: Purpose, opened: &Opened) -> Result<BytesMut, ObjectError> {
        Ok(self.read_for(purpose, opened, 0..opened.object.stored_bytes()).await?.try_collect().await?)
    }

    async fn read_for(
        &self,
        purpose: Purpose,
        opened: &Opened,
        range: Range<u64>,
    ) -> Result<Contents, ObjectError> {
        let Opened { object, codec, pin } = opened;
        Ok(self.reader.read(pin.clone(), codec.clone(), object.clone(), range, purpose).await?)
    }

    /// Writes a client's bytes as a new part of `upload`. Nothing is visible until [`Objects::add_part`] commits it.
    pub async fn stage_part<E: From<DataError>>(
        &self,
        upload: UploadId,
        codec: &Arc<Codec>,
        size_hint: Option<u64>,
        body: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<Staged, E> {
        self.writer.write(upload.random_part(), codec, Purpose::Client, size_hint, body).await
    }

    /// Writes a client's bytes as a new upload. Nothing is visible until [`Objects::put`] commits it.
    pub async fn stage<E: From<DataError>>(
        &self,
        codec: &Arc<Codec>,
        size_hint: Option<u64>,
        body: impl Stream<Item = Result<Bytes, E>>,
    ) -> Result<Staged, E> {
        self.writer.write_whole(UploadId::random(), codec, Purpose::Client, size_hint, body).await
    }

    /// Lets a conditional write fail before its body is sent. [`Objects::put`] checks again.
    pub async fn check(&self, name: &ObjectName, condition: Condition<'_>) -> Result<(), ObjectError> {
        self.current_if(name, condition).await.map(drop)
    }

    /// Makes `object`, whose one part is `staged`, the contents of `name`. Once this returns, the write is durable.
    ///
    /// `bucket_owner` is who owned the bucket when the write was allowed. A body can take long enough for the bucket to be
    /// deleted, and for another account to take its name.
    pub async fn put(
        &self,
        name: &ObjectName,
        bucket_owner: AccountId,
        object: &Object,
        staged: &Staged,
        condition: Condition<'_>,
    ) -> Result<(), ObjectError> {
        let outcome = self.put_as_staged(name, bucket_owner, object, staged, condition).await;
        let has_pack_failed = matches!(
            outcome,
            Err(ObjectError::Data(DataError::Commit(
                CommitError::PackClosed | CommitError::NodesGone { .. }
            )))
        );
        let Some(appended) = staged.appended().filter(|_| has_pack_failed) else { return outcome };
        // Nothing was committed, and the client need not know. The object gets a stripe of its own instead.
        let (codec, body) =
            (self.codes.get(object.code).await?, stream::iter([Ok::<_, DataError>(appended.bytes.clone())]));
        let staged = self.stage_part(object.upload, &codec, Some(object.stored_bytes()), body).await?;
        self.put_as_staged(name, bucket_owner, &staged.as_contents_of(object), &staged, condition).await
    }

    async fn put_as_staged(
        &self,
        name: &ObjectName,
        bucket_owner: AccountId,
        object: &Object,
        staged: &Staged,
        condition: Condition<'_>,
    ) -> Result<(), ObjectError> {
        let names_the_part = (object.upload, object.slot) == (staged.upload(), staged.slot())
            && object.parts.iter().all(|part| part.extent.serial == staged.extent().serial);
        assert!(
            names_the_part && object.stored_bytes() == staged.extent().bytes,
            "invariant 4: an object names what was written"
        );
        let _turn = self.lock(name).await;
        for _ in 0..MAX_ATTEMPTS {
            let (row, bucket) =
                (self.current_if(name, condition).await?, self.bucket_of(&name.bucket, bucket_owner).await?);
            let growth = Growth::of(name, row.as_ref().map(|row| &row.record), Some(object));
            let change = self.replacing(name, row, Some(object)).await?;
            if self.commit_counted(&bucket, growth, change, Some(staged)).await? {
                return Ok(());
            }
        }
        Err(ObjectError::Contended)
    }

    /// Deleting an object that does not exist succeeds, unless `condition` objects.
    pub async fn delete(&self, name: &ObjectName, condition: Condition<'_>) -> Result<(), ObjectError> {
        let _turn = self.lock(name).await;
        for _ in 0..MAX_ATTEMPTS {
            let (row, bucket) =
                (self.current_if(name, condition).await?, self.recent_bucket(&name.bucket).await?);
            let growth = Growth::of(name, row.as_ref().map(|row| &row.record), None);
            if self.commit_counted(&bucket, growth, self.replacing(name, row, None).await?, None).await? {
                return Ok(());
            }
        }
        Err(ObjectError::Contended)
    }

    /// Changes what is recorded about an object. `change` must leave its contents alone.
    pub async fn amend<E: From<ObjectError>>(
        &self,
        name: &ObjectName,
        change: impl Fn(&mut Object) -> Result<(), E>,
    ) -> Result<Object, E> {
        let _turn = self.lock(name).await;
        for _ in 0..MAX_ATTEMPTS {
            let mut row = self.current(name).await?.ok_or(ObjectError::NoSuchObject)?;
            change(&mut row.record)?;
            let distance = self.codes.get(row.record.code).await.map_err(ObjectError::from)?.distance;
            let committing =
                self.committer.commit(Change::new(Batch::new().update(&row)).at_distance(distance));
            if committing.await.map_err(ObjectError::from)? {
                return Ok(row.record);
            }
        }
        Err(ObjectError::Contended.into())
    }

    /// The object's row, or `None` if its bucket has no such object. It fails if there is no such bucket.
    async fn current(&self, name: &ObjectName) -> Result<Option<Row<Object>>, ObjectError> {
        let row = self.catalog.get::<Object>(name).await?;
        if row.is_none() {
            self.bucket(&name.bucket).await?;
        }
        Ok(row)
    }

    async fn current_if(
        &self,
        name: &ObjectName,
        condition: Condition<'_>,
    ) -> Result<Option<Row<Object>>, ObjectError> {
        let row = self.current(name).await?;
        condition(row.as_ref().map(|row| &row.record))?;
        Ok(row)
    }

    /// The change that makes `name` hold `new`, or nothing, provided that it still holds `row`. It also marks the old
    /// contents as garbage, which is the record on which the collector later frees them.
    async fn replacing(
        &self,
        name: &ObjectName,
        row: Option<Row<Object>>,
        new: Option<&Object>,
    ) -> Result<Change, ObjectError> {
        let (old, revision) = row.map(|row| (row.record, row.revision)).unzip();
        let batch = Batch::new().expect_present::<Bucket>(&name.bucket).expect::<Object>(name, revision);
        let batch = match new {
            Some(new) => batch.put(name, new),
            None => batch.delete::<Object>(name),
        };
        let batch = match new.and_then(|new| new.slot) {
            Some(slot) => {
                let ObjectName { bucket, key } = name.clone();
                batch.put(&slot.entry_key(), &PackEntry { bucket, key, bytes: slot.bytes, crc: slot.crc })
            }
            None => batch,
        };
        let change = Change::new(batch).at_distance(self.distance_to_replace(old.as_ref(), new).await?);
        let Some(old) = old else { return Ok(change) };
        assert!(
            new.is_none_or(|new| new.upload != old.upload),
            "invariant 7: no live object is marked as garbage"
        );
        Ok(change
            .and(|batch| batch.put(&(old.upload, None), &Garbage::of_object(&old)))
            .holding(self.in_flight.pin(old.upload)))
    }

    /// The distance that a record's replacement is replicated for. It gets at least as many replicas as the old record
    /// has, since one of those could otherwise outlive all of its own, and bring the old object back.
    async fn distance_to_replace(
        &self,
        old: Option<&Object>,
        new: Option<&Object>,
    ) -> Result<usize, ObjectError> {
        // Deleting nothing may be the retry of a deletion that left too few tombstones, of an object whose code is no
        // longer known. Only a lone server whose replicas are current can rule that out.
        if old.is_none() && new.is_none() && (self.catalog.is_shared() || !self.replicator.is_current()) {
            return Ok(self.codes.greatest_distance().await?);
        }
        let mut distance = 0;
        for object in old.into_iter().chain(new) {
            distance = self.codes.get(object.code).await?.distance.max(distance);
        }
        Ok(distance)
    }

    async fn lock(&self, name: &ObjectName) -> MutexGuard<'_, ()> {
        self.name_locks[self.hasher.hash_one(name) as usize % NAME_LOCKS].lock().await
    }
}
