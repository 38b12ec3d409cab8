//! What sled leaves out: real fsyncs, and tidying up after a start that was cut short.
//!
//! sled's flush stops at `sync_file_range` on Linux, and it never syncs its blob files. Yet once it has flushed a
//! page to a new place, it reuses the old one. Where the file system can, its files are therefore made synchronous,
//! which puts that housekeeping in order too.

use std::fs::{self, File, TryLockError};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use rustix::io::Errno;

use crate::reserve::Reserve;

/// sled's files.
pub struct Disk {
    log: File,
    /// Holds a file for each log record too large for the log, named by its position there.
    blobs: PathBuf,
    /// The blobs up to here are whole and durable.
    settled: Option<u64>,
    pub reserve: Reserve,
}

/// Readies sled's folder, before sled opens it.
pub fn prepare(path: &Path) -> io::Result<()> {
    until_released(&path.join("db"));
    let is_unused = !fs::metadata(path.join("db")).is_ok_and(|log| log.len() > 0);
    for entry in fs::read_dir(path)? {
        let file = entry?.path();
        // sled would take half a snapshot for its latest, and refuses half a file of settings.
        let is_half_snapshot = file.extension().is_some_and(|extension| extension == "generating");
        if is_half_snapshot || (is_unused && file.ends_with("conf")) {
            fs::remove_file(file)?;
        }
    }
    fs::create_dir_all(path.join("blobs"))?;
    let log = File::options().append(true).create(true).open(path.join("db"))?;
    make_synchronous(&log);
    make_synchronous(&File::open(path.join("blobs"))?);
    // What a killed process wrote may still be in the page cache alone, and sled is about to take a snapshot of it.
    sync_all_in(&path.join("blobs"))?;
    sync_all_in(path)
}

/// sled's threads hold its lock for a moment after the last handle has gone, and a catalog that has just been rebuilt is
/// opened again at once. If the lock stays held, sled says so.
fn until_released(log: &Path) {
    let is_locked =
        || File::open(log).is_ok_and(|log| matches!(log.try_lock(), Err(TryLockError::WouldBlock)));
    let began = Instant::now();
    while is_locked() && began.elapsed() < Duration::from_secs(10) {
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn make_synchronous(_file: &File) {
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
        _ = ioctl_getflags(_file).and_then(|flags| ioctl_setflags(_file, flags | IFlags::SYNC));
    }
}

fn sync_all_in(folder: &Path) -> io::Result<()> {
    for entry in fs::read_dir(folder)? {
        File::open(entry?.path())?.sync_all()?;
    }
    File::open(folder)?.sync_all()
}

impl Disk {
    /// For a folder that sled has just opened, and written a new snapshot to.
    pub fn open(path: &Path, reserve: Reserve) -> io::Result<Self> {
        sync_all_in(path)?;
        Ok(Self { log: File::open(path.join("db"))?, blobs: path.join("blobs"), settled: None, reserve })
    }

    /// Makes all that has been written to `db` durable.
    pub fn sync(&mut self, db: &sled::Db) -> sled::Result<()> {
        // Blobs first: the log must never point at one that is not there.
        let begun = self.sync_blobs()?;
        db.flush()?;
        // A reader or sled's own thread may have been halfway through one. The flush has waited for it.
        self.sync_blobs()?;
        self.settled = self.settled.max(begun);
        Ok(self.log.sync_data()?)
    }

    /// Returns the newest that was not settled.
    fn sync_blobs(&self) -> io::Result<Option<u64>> {
        let mut newest = None;
        for entry in patiently(|| fs::read_dir(&self.blobs))? {
            let entry = entry?;
            let position = entry.file_name().to_str().and_then(|name| name.parse().ok());
            if position > self.settled {
                match patiently(|| File::open(entry.path())) {
                    // sled has replaced it already.
                    Err(error) if error.kind() == ErrorKind::NotFound => {}
                    file => file?.sync_all()?,
                }
                newest = newest.max(position);
            }
        }
        if newest.is_some() {
            patiently(|| File::open(&self.blobs))?.sync_all()?;
        }
        Ok(newest)
    }
}

/// Running out of descriptors passes, and says nothing about the disk.
fn patiently<T>(open: impl Fn() -> io::Result<T>) -> io::Result<T> {
    for _ in 0..6000 {
        match open() {
            Err(error) if matches!(Errno::from_io_error(&error), Some(Errno::MFILE | Errno::NFILE)) => {
                std::thread::sleep(Duration::from_millis(50));
            }
            outcome => return outcome,
        }
    }
    open()
}
