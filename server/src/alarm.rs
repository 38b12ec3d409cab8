//! Tells a worker that there is something to do, and counts how often.

use std::sync::atomic::{AtomicU64, Ordering};

use tokio::sync::Notify;

#[derive(Default)]
pub struct Alarm {
    count: AtomicU64,
    notify: Notify,
}

impl Alarm {
    pub fn raise(&self) {
        self.count.fetch_add(1, Ordering::SeqCst);
        self.notify.notify_one();
    }

    pub fn count(&self) -> u64 {
        self.count.load(Ordering::SeqCst)
    }

    /// Returns at once if it has been raised since the last wait.
    pub async fn raised(&self) {
        self.notify.notified().await;
    }
}
