//! What `fano serve` remembers from one start to the next. Every folder has a copy, and the newest counts.

use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Result, ensure};
use fano_codes::Spec;
use fano_daemon::folder::write_atomically;
use serde::{Deserialize, Serialize};

const FILE: &str = "serve.json";
const VERSION: u32 = 1;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Layout {
    /// Grows with every change.
    pub generation: u64,
    pub code: Option<String>,
    pub tolerate: Option<usize>,
    /// Empty for a lone machine.
    pub peers: Vec<String>,
    /// With peers, the port that those of etcd follow from.
    #[serde(default)]
    pub base_port: u16,
    /// The name of the subfolder, on whichever disk, that holds the catalog or this machine's member of etcd. Each new
    /// one gets a new name, so that one on a disk that comes back is not taken for it.
    pub catalog: Option<String>,
    /// That subfolder failed while in use, so it is not used again, even if it should open.
    #[serde(default)]
    pub is_abandoned: bool,
    /// The catalog was rebuilt by force, and lacks what only the missing disks had.
    #[serde(default)]
    pub is_partial: bool,
    /// Those that were listed at the last start.
    pub folders: Vec<KnownFolder>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct KnownFolder {
    pub path: String,
    /// A new disk in the folder takes the port over, which tells the server that the old one is gone for good.
    pub port: u16,
    pub mount_point: String,
}

/// One folder's file.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Manifest {
    version: u32,
    /// That of the folder's own node, wherever the folder is moved.
    pub port: u16,
    #[serde(flatten)]
    pub layout: Layout,
}

#[derive(Deserialize)]
struct AnyVersion {
    version: u32,
}

impl Layout {
    pub fn spec(&self) -> Option<Spec> {
        self.code.as_ref()?.parse().ok()
    }

    pub fn folder(&self, path: &Path) -> Option<&KnownFolder> {
        self.folders.iter().find(|known| known.path == path.to_string_lossy())
    }
}

impl Manifest {
    pub fn new(port: u16, layout: Layout) -> Self {
        Self { version: VERSION, port, layout }
    }

    /// A copy that cannot be read counts as none, since the other folders have theirs.
    pub fn read(folder: &Path) -> Result<Option<Self>> {
        let path = folder.join(FILE);
        let pass_over =
            |error: &dyn std::error::Error| tracing::warn!("passing over {}: {error}", path.display());
        let bytes = match std::fs::read(&path) {
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
                return Ok(None);
            }
            bytes => bytes.inspect_err(|error| pass_over(error)),
        };
        let Ok(bytes) = bytes else { return Ok(None) };
        if let Ok(AnyVersion { version }) = serde_json::from_slice(&bytes) {
            ensure!(
                version <= VERSION,
                "{} has version {version}, which is newer than this program's {VERSION}; upgrade Fano",
                path.display()
            );
        }
        Ok(serde_json::from_slice(&bytes).inspect_err(|error| pass_over(error)).ok())
    }

    pub fn write(&self, folder: &Path) -> std::io::Result<()> {
        write_atomically(&folder.join(FILE), &serde_json::to_vec_pretty(self)?)
    }
}

#[test]
fn version_1_is_read_as_it_was_written() {
    let folder = tempfile::tempdir().unwrap();
    let text = r#"{"version": 1, "port": 9010, "generation": 3, "code": "rs:2,2", "tolerate": null, "peers": ["a"],
        "catalog": "etcd-01", "folders": [{"path": "/mnt/a", "port": 9011, "mount_point": "/mnt"}]}"#;
    std::fs::write(folder.path().join(FILE), text).unwrap();
    let Manifest { port, layout, .. } = Manifest::read(folder.path()).unwrap().unwrap();
    assert_eq!((port, layout.generation, layout.spec().unwrap().to_string()), (9010, 3, "rs:2,2".into()));
    assert_eq!(
        (layout.folder("/mnt/a".as_ref()).unwrap().port, layout.catalog.unwrap()),
        (9011, "etcd-01".into())
    );
}
