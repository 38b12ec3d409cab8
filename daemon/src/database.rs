//! sled, with commits that survive power loss and reads that see only what is durable.
//!
//! One thread applies all writes. Whatever has queued up goes into one frame of the journal, and shares one fsync.

use std::io::{self, ErrorKind};
use std::ops::Range;
use std::panic::{self, AssertUnwindSafe};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
pub use sled::IVec;
use tokio::sync::{mpsc, oneshot};

use crate::disk::{self, Disk};
use crate::folder;
use crate::journal::{self, Journal, Writes};
use crate::reserve::{Reserve, Room};
use crate::stored::{DecodeError, Stored};

const QUEUE_LENGTH: usize = 1024;
const MAX_GROUP: usize = 256;
const QUICK_READ: Duration = Duration::from_micros(500);
/// After a slow read, reads leave the async threads for this many times as long. So the disk holds those threads up for
/// at most a tenth of the time.
const SLOW_READ_PENALTY: u32 = 10;

#[derive(Clone, Debug, thiserror::Error)]
pub enum DatabaseError {
    #[error("the database failed: {0}")]
    Failed(Arc<sled::Error>),
    #[error("the disk is full")]
    Full,
    #[error(transparent)]
    Decode(#[from] DecodeError),
}

impl DatabaseError {
    /// Whether what is stored is at fault, so that trying again cannot help.
    pub fn is_damage(&self) -> bool {
        match self {
            Self::Failed(error) => match &**error {
                sled::Error::Io(error) => {
                    matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::InvalidData)
                }
                _ => true,
            },
            Self::Full => false,
            Self::Decode(error) => matches!(error, DecodeError::Corrupt { .. }),
        }
    }
}

impl From<sled::Error> for DatabaseError {
    fn from(error: sled::Error) -> Self {
        Self::Failed(Arc::new(error))
    }
}

impl From<io::Error> for DatabaseError {
    fn from(error: io::Error) -> Self {
        sled::Error::Io(error).into()
    }
}

type Result<T> = std::result::Result<T, DatabaseError>;
type Reply = Box<dyn FnOnce(Result<()>) + Send>;

struct Job {
    change: Box<dyn FnOnce(&mut Transaction) -> Reply + Send>,
    needs_sync: bool,
}

/// A handle on an open database. Clones share it.
#[derive(Clone)]
pub struct Database {
    shared: Arc<Shared>,
    jobs: mpsc::Sender<Job>,
}

struct Shared {
    path: PathBuf,
    room: Room,
    db: sled::Db,
    unsynced: Mutex<Unsynced>,
    synced: Condvar,
    slow_until: Mutex<Instant>,
}

/// The writes that sled may show already, but that a crash would undo.
#[derive(Default)]
struct Unsynced {
    group: u64,
    writes: Arc<Writes>,
    /// After a failed write or fsync nobody knows what is on the disk, so nothing more is written.
    failure: Option<DatabaseError>,
}

/// Sees every earlier commit, and none of its own writes.
pub struct Transaction<'a> {
    shared: &'a Shared,
    earlier: &'a Writes,
    own: Writes,
}

impl Database {
    /// Disk space is kept free for rewriting many values of `large_value_bytes`.
    pub fn open(path: &Path, cache_bytes: u64, large_value_bytes: u64) -> Result<Self> {
        folder::create_dir(path)?;
        // Opening writes a snapshot, which a full disk must not prevent.
        let room = Room::new(path, large_value_bytes);
        let mut reserve = Reserve::new(room.clone());
        reserve.make_room(0);
        disk::prepare(path)?;
        let config = sled::Config::new().path(path).cache_capacity(cache_bytes).flush_every_ms(Some(2000));
        let (mut journal, db) = unless_it_panics(|| {
            let db = config.open()?;
            Ok((Journal::open(path, &db)?, db))
        })?;
        if room.is_ample() && journal.is_empty() {
            journal.grow();
        }
        let mut disk = Disk::open(path, reserve)?;
        disk.sync(&db)?;

        let shared = Arc::new(Shared {
            path: path.into(),
            room,
            db,
            unsynced: Mutex::default(),
            synced: Condvar::new(),
            slow_until: Mutex::new(Instant::now()),
        });
        let (jobs, queue) = mpsc::channel(QUEUE_LENGTH);
        let committer = shared.clone();
        std::thread::Builder::new()
            .name("commit".into())
            .spawn(move || committer.commit_until_closed(queue, journal, disk))?;
        Ok(Self { shared, jobs })
    }

    /// The folders and files that must stay what they are for as long as the database is open.
    pub fn files(&self) -> Vec<PathBuf> {
        let path = &self.shared.path;
        // On a full disk the journal may be empty still, which would look as if it had been emptied.
        let journal =
            Some(path.join(journal::FILE)).filter(|file| file.metadata().is_ok_and(|file| file.len() > 0));
        [path.clone(), path.join("blobs"), path.join("conf"), path.join("db")]
            .into_iter()
            .chain(journal)
            .collect()
    }

    /// Whether there is room for more than tidying up, and no write has failed.
    pub fn has_room(&self) -> bool {
        self.shared.unsynced.lock().failure.is_none() && self.shared.room.is_ample()
    }

    /// Why it takes no more writes until it is opened again.
    pub fn failure(&self) -> Option<DatabaseError> {
        self.shared.unsynced.lock().failure.clone()
    }

    /// Blocks.
    pub fn get(&self, key: &[u8]) -> Result<Option<IVec>> {
        let value = self.shared.read(|db| Ok(db.get(key)?))?;
        self.shared.wait_until_synced(|writes| writes.contains_key(key))?;
        Ok(value)
    }

    /// Like [`Database::get`], for async code. Waking another thread costs several times what a read from memory does,
    /// so the read is made right here for as long as such reads turn out quick, and none has to wait for a commit.
    pub async fn lookup(&self, key: Vec<u8>) -> Result<Option<IVec>> {
        let started = Instant::now();
        if *self.shared.slow_until.lock() <= started {
            let value = self.shared.read(|db| Ok(db.get(&key)?))?;
            let took = started.elapsed();
            if took > QUICK_READ {
                *self.shared.slow_until.lock() = started + took * SLOW_READ_PENALTY;
            }
            if !self.shared.unsynced.lock().writes.contains_key(&key) {
                return Ok(value);
            }
        }
        let db = self.clone();
        crate::blocking(move || db.get(&key)).await
    }

    /// Up to `limit` entries in key order, each passed through `keep` so that large values need not
    /// pile up. Not a snapshot: a commit may land halfway through. Blocks.
    pub fn scan<T>(
        &self,
        range: Range<Vec<u8>>,
        limit: usize,
        mut keep: impl FnMut(IVec, IVec) -> Result<T>,
    ) -> Result<Vec<T>> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let entries = self.shared.read(|db| {
            let entries = db.range(range.clone()).take(limit);
            entries.map(|entry| entry.map_err(Into::into).and_then(|(key, value)| keep(key, value))).collect()
        });
        self.shared.wait_until_synced(|writes| writes.range(range).next().is_some())?;
        entries
    }

    /// The same, but it also asks for each key and for the one before it by a lookup, and fails if that disagrees.
    ///
    /// sled passes over a damaged stretch of its log, which can take a page back to before a split. Scans, which follow
    /// the leaves, then show other entries than lookups, which follow the index.
    pub fn scan_checked<T>(
        &self,
        range: Range<Vec<u8>>,
        limit: usize,
        mut keep: impl FnMut(IVec, IVec) -> Result<T>,
    ) -> Result<Vec<T>> {
        let mut attempt = || {
            let (db, mut disagreement, mut previous) = (&self.shared.db, None, None);
            let mut step = |scanned: Option<IVec>| {
                let until = scanned.as_ref().map_or(&range.end[..], |key| key);
                let looked_up = db.range(&range.start[..]..until).keys().next_back().transpose()?;
                if looked_up != previous || !scanned.as_ref().map_or(Ok(true), |key| db.contains_key(key))? {
                    disagreement.get_or_insert((previous.clone(), looked_up, scanned.clone()));
                }
                previous = scanned;
                Result::Ok(())
            };
            let entries = self.scan(range.clone(), limit, |key, value| {
                step(Some(key.clone())).and_then(|()| keep(key, value))
            })?;
            if entries.len() < limit && !range.is_empty() {
                self.shared.read(|_| step(None))?;
            }
            Result::Ok((entries, disagreement))
        };
        // A commit that comes between the two makes them disagree as well, but not twice in the same way.
        match attempt()? {
            (entries, None) => Ok(entries),
            (_, first) => match attempt()? {
                (_, second) if second == first => self.shared.read(|_| Err(senseless())),
                (entries, _) => Ok(entries),
            },
        }
    }

    /// Runs `change` alone, and returns once its writes are durable. They land together, or, if it
    /// fails, not at all. A caller that stops waiting does not stop the commit.
    pub async fn commit<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(change, true).await
    }

    /// Like [`Database::commit`], for writes that the caller can work out again from what is durable elsewhere. They
    /// survive a kill, and the next commit makes them durable. Until then a power cut may take them, or leave only
    /// those with the lower keys.
    pub async fn commit_unsynced<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.submit(change, false).await
    }

    async fn submit<T: Send + 'static>(
        &self,
        change: impl FnOnce(&mut Transaction) -> Result<T> + Send + 'static,
        needs_sync: bool,
    ) -> Result<T> {
        let (reply, outcome) = oneshot::channel();
        let change = Box::new(move |transaction: &mut Transaction| -> Reply {
            let result = change(transaction).inspect_err(|_| transaction.own.clear());
            Box::new(move |synced| _ = reply.send(synced.and(result)))
        });
        let stopped = || io::Error::other("the commit thread has stopped");
        self.jobs.send(Job { change, needs_sync }).await.map_err(|_| stopped())?;
        outcome.await.map_err(|_| stopped())?
    }
}

impl Transaction<'_> {
    pub fn get(&self, key: &[u8]) -> Result<Option<IVec>> {
        self.earlier
            .get(key)
            .map_or_else(|| self.shared.read(|db| Ok(db.get(key)?)), |value| Ok(value.clone()))
    }

    pub fn load<T: Stored>(&self, key: &[u8]) -> Result<Option<T>> {
        Ok(self.get(key)?.map(|bytes| T::decode(&bytes)).transpose()?)
    }

    pub fn has_any(&self, range: Range<Vec<u8>>) -> Result<bool> {
        let is_untouched =
            |key: &sled::Result<IVec>| !key.as_ref().is_ok_and(|key| self.earlier.contains_key(&**key));
        if self
            .shared
            .read(|db| Ok(db.range(range.clone()).keys().find(is_untouched).transpose()?))?
            .is_some()
        {
            return Ok(true);
        }
        Ok(self.earlier.range(range).any(|(_, value)| value.is_some()))
    }

    pub fn put(&mut self, key: impl Into<Vec<u8>>, value: Vec<u8>) {
        self.own.insert(key.into(), Some(value.into()));
    }

    pub fn remove(&mut self, key: impl Into<Vec<u8>>) {
        self.own.insert(key.into(), None);
    }
}

impl Shared {
    /// A page that has rotted takes an unknown set of records with it, so the database then counts as failed.
    fn read<T>(&self, read: impl FnOnce(&sled::Db) -> Result<T>) -> Result<T> {
        unless_it_panics(|| read(&self.db)).inspect_err(|error| {
            if matches!(error, DatabaseError::Failed(_)) && error.is_damage() {
                self.unsynced.lock().failure.get_or_insert_with(|| error.clone());
            }
        })
    }

    fn wait_until_synced(&self, overlaps: impl FnOnce(&Writes) -> bool) -> Result<()> {
        let mut unsynced = self.unsynced.lock();
        if !overlaps(&unsynced.writes) {
            return Ok(());
        }
        let group = unsynced.group;
        self.synced
            .wait_while(&mut unsynced, |unsynced| unsynced.group == group && unsynced.failure.is_none());
        unsynced.failure.clone().filter(|_| unsynced.group == group).map_or(Ok(()), Err)
    }

    fn commit_until_closed(&self, mut queue: mpsc::Receiver<Job>, mut journal: Journal, mut disk: Disk) {
        let mut jobs = Vec::<Job>::new();
        while queue.blocking_recv_many(&mut jobs, MAX_GROUP) > 0 {
            let (mut writes, sync) = (Writes::new(), jobs.iter().any(|job| job.needs_sync));
            let replies = Vec::from_iter(jobs.drain(..).map(|job| {
                let mut transaction = Transaction { shared: self, earlier: &writes, own: Writes::new() };
                let reply = (job.change)(&mut transaction);
                let own = transaction.own;
                writes.extend(own);
                reply
            }));
            let outcome = self.write_group(Arc::new(writes), sync, &mut journal, &mut disk);
            replies.into_iter().for_each(|reply| reply(outcome.clone()));
        }
    }

    fn write_group(
        &self,
        writes: Arc<Writes>,
        sync: bool,
        journal: &mut Journal,
        disk: &mut Disk,
    ) -> Result<()> {
        if !writes.is_empty() && !disk.reserve.make_room(journal::bytes(&writes) as u64) {
            return Err(DatabaseError::Full);
        }
        {
            let mut unsynced = self.unsynced.lock();
            unsynced.failure.clone().map_or(Ok(()), Err)?;
            unsynced.writes = writes.clone();
        }
        let outcome = match writes.is_empty() {
            true => Ok(()),
            false => unless_it_panics(|| self.write(&writes, sync, journal, disk)),
        };
        let mut unsynced = self.unsynced.lock();
        match &outcome {
            Ok(()) => (unsynced.group, unsynced.writes) = (unsynced.group + 1, Arc::default()),
            Err(error) => {
                tracing::error!("{error}; no more writes are taken until a restart");
                unsynced.failure = Some(error.clone());
            }
        }
        self.synced.notify_all();
        outcome
    }

    fn write(&self, writes: &Writes, sync: bool, journal: &mut Journal, disk: &mut Disk) -> Result<()> {
        let mut checkpoint = |journal: &mut Journal| disk.sync(&self.db).map(|()| journal.start_over());
        if let Some(frame) = journal.frame(writes) {
            if !journal.has_room_for(&frame) && self.room.is_ample() {
                journal.grow();
            }
            if !journal.has_room_for(&frame) {
                checkpoint(journal)?;
            }
            if journal.has_room_for(&frame) {
                return journal.append(frame, sync, &self.db);
            }
        }
        journal::bypass(&self.db, writes)?;
        Ok(checkpoint(journal)?)
    }
}

/// sled meets some kinds of damage with a failed assertion.
fn unless_it_panics<T>(call: impl FnOnce() -> Result<T>) -> Result<T> {
    panic::catch_unwind(AssertUnwindSafe(call)).unwrap_or_else(|_| Err(senseless()))
}

fn senseless() -> DatabaseError {
    io::Error::new(ErrorKind::InvalidData, "its pages make no sense").into()
}
