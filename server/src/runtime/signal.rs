//! A signal tells a worker that there is something to do.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::Notify;

/// Clones share the signal.
#[derive(Clone, Default)]
pub struct Signal {
    count: Arc<AtomicU64>,
    notify: Arc<Notify>,
}

impl Signal {
    pub fn raise(&self) {
        self.count.fetch_add(1, Ordering::SeqCst);
        self.notify.notify_one();
    }

    /// How often the signal has been raised. Comparing two counts shows whether anything happened between them.
    pub fn count(&self) -> u64 {
        self.count.load(Ordering::SeqCst)
    }

    /// Waits for the signal. If it was raised while nobody waited, this returns at once, so no work is missed.
    pub async fn raised(&self) {
        self.notify.notified().await;
    }
}
