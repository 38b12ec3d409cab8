//! The commits under way. They run on after their callers have given up, so when a disk hangs they must
//! be kept few, and the node must stop looking well.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use fano_daemon::uncancellable;
use parking_lot::Mutex;
use tokio::sync::Semaphore;
use tokio::time::Instant;

const MAX_COMMITS: usize = 256;
const STALLED_AFTER: Duration = Duration::from_secs(60);

pub struct Commits {
    slots: Arc<Semaphore>,
    /// When each began, and a number that tells it from others.
    running: Arc<Mutex<BTreeSet<(Instant, u64)>>>,
}

impl Commits {
    pub fn new() -> Self {
        Self { slots: Arc::new(Semaphore::new(MAX_COMMITS)), running: Arc::default() }
    }

    /// Waits for a turn, and from then on runs `commit` to its end.
    pub async fn run<T: Send + 'static>(&self, commit: impl Future<Output = T> + Send + 'static) -> T {
        let slot = self.slots.clone().acquire_owned().await;
        let (running, entry) = (self.running.clone(), (Instant::now(), fastrand::u64(..)));
        running.lock().insert(entry);
        uncancellable(async move {
            let outcome = commit.await;
            running.lock().remove(&entry);
            drop(slot);
            outcome
        })
        .await
    }

    pub fn are_stalled(&self) -> bool {
        self.running.lock().first().is_some_and(|(began, _)| began.elapsed() > STALLED_AFTER)
    }
}

#[tokio::test(start_paused = true)]
async fn a_disk_that_hangs_holds_a_bounded_number_of_commits_and_is_noticed_until_it_recovers() {
    let (commits, disk) = (Commits::new(), Arc::new(Semaphore::new(0)));
    let abandoned = (0..2 * MAX_COMMITS).map(|_| {
        let disk = disk.clone();
        tokio::time::timeout(STALLED_AFTER / 2, commits.run(async move { drop(disk.acquire().await) }))
    });
    futures::future::join_all(abandoned).await;
    assert_eq!((Arc::strong_count(&disk) - 1, commits.are_stalled()), (MAX_COMMITS, false));
    tokio::time::sleep(STALLED_AFTER).await;
    assert!(commits.are_stalled());
    disk.close();
    tokio::time::sleep(STALLED_AFTER).await;
    assert!(!commits.are_stalled());
}
