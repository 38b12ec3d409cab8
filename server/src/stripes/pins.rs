//! Which uploads are being read, written or repaired right now. The collector leaves those alone.

use std::collections::HashMap;
use std::sync::Arc;

use fano_protocol::UploadId;
use parking_lot::Mutex;

#[derive(Clone, Default)]
pub struct Pins(Arc<Mutex<HashMap<UploadId, usize>>>);

/// Keeps an upload's shards from being collected until it is dropped.
pub struct Pin {
    pins: Pins,
    upload: UploadId,
}

impl Pins {
    pub fn pin(&self, upload: UploadId) -> Pin {
        *self.0.lock().entry(upload).or_default() += 1;
        Pin { pins: self.clone(), upload }
    }

    pub fn is_pinned(&self, upload: UploadId) -> bool {
        self.0.lock().contains_key(&upload)
    }
}

impl Pin {
    pub fn upload(&self) -> UploadId {
        self.upload
    }
}

impl Clone for Pin {
    fn clone(&self) -> Self {
        self.pins.pin(self.upload)
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut counts = self.pins.0.lock();
        match counts.get_mut(&self.upload) {
            Some(count) if *count > 1 => *count -= 1,
            _ => _ = counts.remove(&self.upload),
        }
    }
}
