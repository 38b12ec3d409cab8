//! The fsyncs that sled leaves out. Its own flush stops at `sync_file_range` on Linux, and it never syncs
//! its blob files.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::time::Duration;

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

impl Disk {
    pub fn open(path: &Path, reserve: Reserve) -> io::Result<Self> {
        // What a killed process wrote may still be in the page cache alone.
        for entry in fs::read_dir(path)? {
            File::open(entry?.path())?.sync_all()?;
        }
        File::open(path)?.sync_all()?;
        // Where the file system can, it syncs each blob as it is written, before sled's log can name it.
        #[cfg(target_os = "linux")]
        {
            use rustix::fs::{IFlags, ioctl_getflags, ioctl_setflags};
            let blobs = File::open(path.join("blobs"))?;
            _ = ioctl_getflags(&blobs).and_then(|flags| ioctl_setflags(&blobs, flags | IFlags::SYNC));
        }
        let disk =
            Self { log: File::open(path.join("db"))?, blobs: path.join("blobs"), settled: None, reserve };
        disk.sync_blobs().map(|_| disk)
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
