//! Proves, every second, that a folder is still the one that was opened, and that its disk works.
//!
//! An open descriptor outlives a wipe and an unmount, and the page cache outlives a dead disk. So each check goes
//! through the folder's path, and writes, syncs and reads back a block.

use std::cell::Cell;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::fs::SeekFrom;
use rustix::io::Errno;

pub const PERIOD: Duration = Duration::from_secs(1);
/// A busy disk can take seconds over a sync.
const HUNG_AFTER: Duration = Duration::from_secs(10);
const PROBE_FILE: &str = ".probe";
const BLOCK_BYTES: usize = 4 << 10;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DiskFault {
    #[error("{} was removed, replaced or unmounted under the running process", .0.display())]
    Replaced(PathBuf),
    #[error("{} cannot be written: {reason}", .path.display())]
    ReadOnly { path: PathBuf, reason: String },
    #[error("the disk of {} has failed: {reason}", .path.display())]
    Failed { path: PathBuf, reason: String },
    #[error("the disk has not finished a write in {HUNG_AFTER:?}")]
    Hung,
}

/// Checks in a thread of its own, until it is dropped.
pub struct DiskProbe(Arc<Mutex<Findings>>);

#[derive(Default)]
struct Findings {
    fault: Option<DiskFault>,
    checking_since: Option<Instant>,
}

/// A file or a folder as it was at the start. It is kept open, so that its inode cannot be given to another.
struct Anchor {
    path: PathBuf,
    opened: File,
    /// One folder on each file system takes the test write.
    is_written: bool,
    /// Where a file's data begins, after any hole. `None` for good once it has been emptied.
    data_from: Cell<Option<u64>>,
}

impl DiskProbe {
    /// `paths` are the folders and files that must stay what they are.
    pub fn start(paths: impl IntoIterator<Item = PathBuf>) -> io::Result<Self> {
        let (mut anchors, mut devices) = (Vec::new(), Vec::new());
        for path in paths {
            let opened = File::open(&path)?;
            let metadata = opened.metadata()?;
            let is_written = metadata.is_dir() && !devices.contains(&metadata.dev());
            devices.extend(is_written.then_some(metadata.dev()));
            anchors.push(Anchor { path, opened, is_written, data_from: Cell::new(Some(u64::MAX)) });
        }
        let findings = Arc::new(Mutex::new(Findings { fault: check(&anchors), checking_since: None }));
        let shared = Arc::downgrade(&findings);
        std::thread::Builder::new().name("probe".into()).spawn(move || {
            loop {
                std::thread::sleep(PERIOD);
                let Some(findings) = shared.upgrade() else { return };
                findings.lock().checking_since = Some(Instant::now());
                let fault = check(&anchors);
                *findings.lock() = Findings { fault, checking_since: None };
            }
        })?;
        Ok(Self(findings))
    }

    /// What the latest check found wrong. A full disk is no fault.
    pub fn fault(&self) -> Option<DiskFault> {
        let findings = self.0.lock();
        let has_hung = findings.checking_since.is_some_and(|since| since.elapsed() > HUNG_AFTER);
        has_hung.then_some(DiskFault::Hung).or_else(|| findings.fault.clone())
    }
}

fn check(anchors: &[Anchor]) -> Option<DiskFault> {
    // Identities first, so that nothing is written to a bare mount point.
    let moved = anchors.iter().find_map(|anchor| anchor.diagnose(anchor.check_identity()));
    moved.or_else(|| anchors.iter().find_map(|anchor| anchor.diagnose(anchor.check_writing())))
}

impl Anchor {
    fn check_identity(&self) -> io::Result<()> {
        let (then, now) = (self.opened.metadata()?, fs::metadata(&self.path)?);
        match (then.dev(), then.ino()) == (now.dev(), now.ino()) && !(now.is_file() && self.was_emptied()?) {
            true => Ok(()),
            false => Err(ErrorKind::NotFound.into()),
        }
    }

    /// Truncation keeps the inode, and the next write brings the length back. But it leaves a hole where data was.
    fn was_emptied(&self) -> io::Result<bool> {
        let now = match rustix::fs::seek(&self.opened, SeekFrom::Data(0)) {
            Err(Errno::NXIO) => None,
            offset => Some(offset?),
        };
        self.data_from.set(self.data_from.get().and_then(|then| now.filter(|&now| now <= then)));
        Ok(self.data_from.get().is_none())
    }

    fn check_writing(&self) -> io::Result<()> {
        rustix::fs::access(&self.path, rustix::fs::Access::WRITE_OK)?;
        if self.is_written { write_and_read_back(&self.path.join(PROBE_FILE)) } else { Ok(()) }
    }

    fn diagnose(&self, outcome: io::Result<()>) -> Option<DiskFault> {
        let error = outcome.err()?;
        let (path, reason) = (self.path.clone(), error.to_string());
        match (error.kind(), Errno::from_io_error(&error)) {
            (ErrorKind::StorageFull | ErrorKind::QuotaExceeded, _) => None,
            // The process is short of something, which says nothing about the disk.
            (_, Some(Errno::MFILE | Errno::NFILE | Errno::NOMEM)) => None,
            (ErrorKind::NotFound | ErrorKind::NotADirectory, _) => Some(DiskFault::Replaced(path)),
            (ErrorKind::ReadOnlyFilesystem | ErrorKind::PermissionDenied, _) => {
                Some(DiskFault::ReadOnly { path, reason })
            }
            _ => Some(DiskFault::Failed { path, reason }),
        }
    }
}

/// In place, so that it takes no new space.
fn write_and_read_back(path: &Path) -> io::Result<()> {
    let file = File::options().read(true).write(true).create(true).truncate(false).open(path)?;
    let (mut written, mut read) = ([0; BLOCK_BYTES], [0; BLOCK_BYTES]);
    fastrand::fill(&mut written);
    file.write_all_at(&written, 0)?;
    file.sync_data()?;
    #[cfg(target_os = "linux")]
    rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed)?;
    file.read_exact_at(&mut read, 0)?;
    if read == written {
        Ok(())
    } else {
        Err(io::Error::other("it reads back other bytes than were written"))
    }
}

/// Where the file system that holds `path` is mounted.
pub fn mount_point(path: &Path) -> io::Result<PathBuf> {
    let path = fs::canonicalize(path)?;
    let own = mount_id(&path)?;
    let same_mount = path.ancestors().take_while(|above| mount_id(above).is_ok_and(|id| id == own));
    Ok(same_mount.last().unwrap_or(&path).into())
}

/// Names the file system that holds `path`, alike in every container of a machine, and differently on any other.
pub fn file_system_id(path: &Path) -> Option<String> {
    let boot = fs::read_to_string("/proc/sys/kernel/random/boot_id").ok()?;
    Some(format!("{}/{}", boot.trim(), fs::metadata(path).ok()?.dev()))
}

fn mount_id(path: &Path) -> io::Result<u64> {
    // Unlike a device number, this also tells a bind mount from the file system around it.
    #[cfg(target_os = "linux")]
    {
        use rustix::fs::{AtFlags, CWD, StatxFlags, statx};
        if let Ok(found) = statx(CWD, path, AtFlags::empty(), StatxFlags::MNT_ID)
            && found.stx_mask & StatxFlags::MNT_ID.bits() != 0
        {
            return Ok(found.stx_mnt_id);
        }
    }
    Ok(fs::metadata(path)?.dev())
}

/// Whether the file system at `old` would be mounted on the one at `new`.
pub fn lies_under(old: &str, new: &str) -> bool {
    old != new && !new.is_empty() && Path::new(old).starts_with(new)
}

#[test]
fn only_a_folder_that_has_fallen_through_to_the_file_system_below_is_taken_for_unmounted() {
    for (old, new, is_unmounted) in [
        ("/mnt/a", "/", true),
        ("/srv/disks/a", "/srv", true),
        ("/mnt/a", "/mnt/a", false),
        ("/mnt/a", "/mnt/b", false),
        ("/mnt/ab", "/mnt/a", false),
        ("/", "/", false),
        ("/", "/mnt/a", false),
        ("/mnt/a", "", false),
    ] {
        assert_eq!(lies_under(old, new), is_unmounted, "{old} {new}");
    }
}
