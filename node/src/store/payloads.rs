//! The files that hold large shards and lanes: `payloads/XX/SHARD-ID`, each just its cells, end to end. A patched
//! shard may share its file with earlier versions, under a name of its own.
//!
//! A file means nothing until a record in sled owns it. It is durable before that record is written,
//! and is removed after the record is, so a crash can leave a stray file but never a dangling record.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};

use fano_daemon::folder;
use fano_protocol::ShardId;

/// Every method blocks.
pub struct Payloads {
    root: PathBuf,
    durable_subfolders: [AtomicBool; 256],
}

impl Payloads {
    pub fn open(dir: &Path) -> io::Result<Self> {
        let root = dir.join("payloads");
        folder::create_dir(&root)?;
        Ok(Self { root, durable_subfolders: [const { AtomicBool::new(false) }; 256] })
    }

    /// Whether the node's folder `dir` holds any.
    pub fn any_in(dir: &Path) -> bool {
        let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
        entries(dir.join("payloads")).any(|subfolder| entries(subfolder.path()).next().is_some())
    }

    pub fn create(&self, id: ShardId) -> io::Result<File> {
        let made = &self.durable_subfolders[usize::from(subfolder_of(id))];
        if !made.load(Ordering::Acquire) {
            create_subfolder(&self.subfolder(subfolder_of(id)))?;
            made.store(true, Ordering::Release);
        }
        File::create(self.path(id)).inspect_err(|_| made.store(false, Ordering::Release))
    }

    /// Gives the file of `base` a second name, and opens it for writing.
    pub fn link(&self, base: ShardId, id: ShardId) -> io::Result<File> {
        let file = self.write(base)?;
        // Both are of one upload, and so in one subfolder.
        fs::hard_link(self.path(base), self.path(id)).map(|()| file)
    }

    pub fn length(&self, id: ShardId) -> io::Result<u64> {
        Ok(fs::metadata(self.path(id))?.len())
    }

    /// Makes the names of these shards' files durable.
    pub fn sync_names(&self, ids: impl Iterator<Item = ShardId>) -> io::Result<()> {
        BTreeSet::from_iter(ids.map(subfolder_of))
            .into_iter()
            .try_for_each(|number| File::open(self.subfolder(number))?.sync_all())
    }

    pub fn write(&self, id: ShardId) -> io::Result<File> {
        File::options().write(true).open(self.path(id))
    }

    /// A file that stays behind is a stray, and is removed at the next start.
    pub fn remove(&self, id: ShardId) {
        match fs::remove_file(self.path(id)) {
            Err(error) if error.kind() != ErrorKind::NotFound => {
                tracing::warn!("cannot remove shard {id}: {error}")
            }
            _ => {}
        }
    }

    /// The shards with a file in one of the 256 subfolders.
    pub fn list(&self, subfolder: u8) -> Vec<ShardId> {
        let entries = fs::read_dir(self.subfolder(subfolder)).into_iter().flatten().flatten();
        entries.filter_map(|entry| entry.file_name().to_str()?.parse().ok()).collect()
    }

    fn subfolder(&self, number: u8) -> PathBuf {
        self.root.join(format!("{number:02x}"))
    }

    pub fn path(&self, id: ShardId) -> PathBuf {
        self.subfolder(subfolder_of(id)).join(id.to_string())
    }
}

/// Durably, and without the folders above it. A node whose folder has been removed must not make half a new one.
pub fn create_subfolder(path: &Path) -> io::Result<()> {
    match fs::create_dir(path) {
        Err(error) if error.kind() != ErrorKind::AlreadyExists => Err(error),
        _ => folder::sync_parent(path),
    }
}

/// The byte of the upload's time that changes about four times a second. Shards that are written together
/// share the sync of their folder, and over a minute they spread over all.
fn subfolder_of(id: ShardId) -> u8 {
    id.as_bytes()[4]
}
