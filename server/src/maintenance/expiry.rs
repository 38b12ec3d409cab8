//! Aborts the multipart uploads that have had no new part for `--upload-expiry`.
//!
//! Their times come from wall clocks, which jump. So the wall clock alone gives up no upload: this server must also
//! have watched it lie idle, by a clock that cannot be set.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fano_protocol::{UploadId, now_ms};
use futures::TryStreamExt;

use crate::catalog::records::{Upload, UploadName};
use crate::catalog::{Catalog, Span};
use crate::commit::Activities;
use crate::objects::{ObjectError, Objects};
use crate::runtime::{Pause, Progress, Worker};

/// Watching for the whole expiry would let no upload expire where servers restart more often than that.
const ENOUGH_WATCHING: Duration = Duration::from_secs(12 * 3600);
const MAX_PAUSE: Duration = Duration::from_secs(3600);

pub struct UploadExpirer {
    catalog: Catalog,
    objects: Arc<Objects>,
    activities: Arc<Activities>,
    expiry: Duration,
    watched: HashMap<UploadId, Watch>,
}

#[derive(Clone, Copy)]
struct Watch {
    /// The sum of the times of the upload's parts, which changes with every new part even if the clock goes back.
    fingerprint: u64,
    idle_since: Instant,
}

impl Worker for UploadExpirer {
    const NAME: &'static str = "upload-expiry";
    type Error = ObjectError;

    async fn step(&mut self, progress: &Progress) -> Result<Pause, ObjectError> {
        let (mut uploads, mut watched) = (self.catalog.scan(Span::<Upload>::all()), HashMap::new());
        while let Some(row) = uploads.try_next().await? {
            let id = row.key.1;
            let parts = self.objects.parts(id, 0, usize::MAX).await?;
            let times_ms = parts.iter().map(|part| part.modified_ms).chain([row.record.started_ms]);
            let fingerprint = times_ms.clone().fold(0, u64::wrapping_add);
            let unchanged = self.watched.get(&id).copied().filter(|watch| watch.fingerprint == fingerprint);
            let watch = unchanged.unwrap_or(Watch { fingerprint, idle_since: Instant::now() });
            watched.insert(id, watch);

            let by_wall_clock = Duration::from_millis(now_ms().saturating_sub(times_ms.max().unwrap_or(0)));
            if is_abandoned(by_wall_clock, watch.idle_since.elapsed(), self.expiry) {
                self.abort_unless_in_use(&row.key).await?;
            }
        }
        progress.report(format!("watching {} unfinished uploads", watched.len()));
        self.watched = watched;
        Ok(self.pause_after_error())
    }

    fn pause_after_error(&self) -> Pause {
        Pause::of((self.expiry / 4).min(MAX_PAUSE))
    }
}

impl UploadExpirer {
    pub fn new(
        catalog: Catalog,
        objects: Arc<Objects>,
        activities: Arc<Activities>,
        expiry: Duration,
    ) -> Self {
        Self { catalog, objects, activities, expiry, watched: HashMap::new() }
    }

    /// An upload is in use while a part of it is on its way, which the catalog does not show yet.
    async fn abort_unless_in_use(&self, name: &UploadName) -> Result<(), ObjectError> {
        let (object, id) = name;
        if self.activities.pinned_anywhere().await?.is_none_or(|pinned| pinned.contains_key(id)) {
            return Ok(());
        }
        match self.objects.abort_upload(name).await {
            Ok(()) => {
                tracing::info!("aborted the abandoned upload {id} of {}/{:?}", object.bucket, object.key)
            }
            Err(ObjectError::NoSuchUpload | ObjectError::NoSuchBucket) => {}
            Err(error) => return Err(error),
        }
        Ok(())
    }
}

/// The wall clock may shorten the watch, but never to less than [`ENOUGH_WATCHING`].
fn is_abandoned(idle_by_wall_clock: Duration, watched_idle: Duration, expiry: Duration) -> bool {
    watched_idle >= expiry || (idle_by_wall_clock >= expiry && watched_idle >= ENOUGH_WATCHING)
}

#[test]
fn a_step_of_the_wall_clock_gives_up_no_live_upload_and_keeps_no_abandoned_one() {
    let hours = |count: u64| Duration::from_secs(count * 3600);
    for (by_wall_clock, watched, expiry, abandoned) in [
        (9000, 0, 168, false),
        (9000, 1, 2, false),
        (168, 12, 168, true),
        (100, 100, 168, false),
        (0, 168, 168, true),
    ] {
        assert_eq!(is_abandoned(hours(by_wall_clock), hours(watched), hours(expiry)), abandoned);
    }
}
