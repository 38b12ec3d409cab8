//! Which uploads are being read, written or repaired right now. The collector leaves those alone.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;

use fano_protocol::{UploadId, Version};
use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct Pins(Arc<Mutex<BTreeMap<(UploadId, Version), usize>>>);

/// Keeps an upload's shards from being collected until it is dropped.
pub struct Pin {
    pins: Pins,
    key: (UploadId, Version),
}

impl Pins {
    /// Covers no shard that a patch has replaced.
    pub fn pin(&self, upload: UploadId) -> Pin {
        self.pin_at(upload, Version::LAST)
    }

    /// Also covers the shards that patches after `version` replace.
    pub fn pin_at(&self, upload: UploadId, version: Version) -> Pin {
        *self.0.lock().entry((upload, version)).or_default() += 1;
        Pin { pins: self.clone(), key: (upload, version) }
    }

    /// Each pinned upload, and the oldest of its versions that is.
    pub fn all(&self) -> BTreeMap<UploadId, Version> {
        let mut all = BTreeMap::new();
        all.extend(self.0.lock().keys().rev().copied());
        all
    }
}

impl Pin {
    pub fn upload(&self) -> UploadId {
        self.key.0
    }
}

impl Clone for Pin {
    fn clone(&self) -> Self {
        self.pins.pin_at(self.key.0, self.key.1)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        match self.pins.0.lock().entry(self.key) {
            Entry::Occupied(count) if *count.get() == 1 => _ = count.remove(),
            entry => _ = entry.and_modify(|count| *count -= 1),
        }
    }
}
