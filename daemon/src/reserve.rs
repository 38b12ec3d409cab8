//! Disk space held back for the database.
//!
//! sled takes no more writes, deletions included, once one has failed. So a file holds some space, and is
//! given up when the disk runs out; and a write for which there is still no room never reaches sled.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

const RESERVE_BYTES: u64 = 8 << 20;
/// What sled may write besides the records themselves: a few of its segments.
const HEADROOM_BYTES: u64 = 2 << 20;

/// The bytes that this process may still write to the file system of `path`, and its whole size.
pub fn disk_space(path: &Path) -> (u64, u64) {
    let bytes = |blocks: u64, size| blocks.saturating_mul(size);
    rustix::fs::statvfs(path)
        .map_or((0, 0), |disk| (bytes(disk.f_bavail, disk.f_frsize), bytes(disk.f_blocks, disk.f_frsize)))
}

/// Whether the disk has room for more than tidying up.
pub fn has_room(dir: &Path) -> bool {
    disk_space(dir).0 > RESERVE_BYTES + HEADROOM_BYTES
}

pub struct Reserve {
    dir: PathBuf,
    is_held: bool,
}

impl Reserve {
    pub fn new(dir: &Path) -> Self {
        Self { dir: dir.into(), is_held: dir.join("reserve").exists() }
    }

    /// Makes room for `bytes` if it can, and takes the reserve back when there is plenty.
    pub fn make_room(&mut self, bytes: u64) -> bool {
        let (path, needed) = (self.dir.join("reserve"), 2 * bytes + HEADROOM_BYTES);
        let available = disk_space(&self.dir).0;
        if available < needed && std::mem::take(&mut self.is_held) {
            tracing::warn!("the disk of {} is full, so its reserve is being used", self.dir.display());
            _ = fs::remove_file(&path);
            return disk_space(&self.dir).0 >= needed;
        }
        if !self.is_held && available > needed + 3 * RESERVE_BYTES {
            self.is_held = true;
            _ = File::create(&path).and_then(|mut file| {
                rustix::fs::fallocate(&file, rustix::fs::FallocateFlags::empty(), 0, RESERVE_BYTES)
                    .or_else(|_| file.write_all(&vec![0xFF; RESERVE_BYTES as usize]))
            });
        }
        available >= needed
    }
}
