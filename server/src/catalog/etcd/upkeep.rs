//! Keeps etcd within its quota: drops its history, holds writes back short of the limit, and lifts the alarm that
//! it raises there. Every server does this, and none minds the others.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::time::Instant;

use super::EtcdError;
use super::members::Members;
use super::wire::{Alarms, Status};
use crate::catalog::{Batch, Space};
use crate::runtime::{Pause, Progress, Worker};

const PAUSE: Duration = Duration::from_millis(350);
/// The size that etcd reports leaves out the writes of up to its last 100 ms.
const SIZE_LAG: Duration = Duration::from_millis(150);
/// History is kept at least this long while there is room, so that a copy of the catalog can finish.
const HISTORY: Duration = Duration::from_secs(300);
const QUOTA_CHECK_PAUSE: Duration = Duration::from_secs(10);
/// A compaction reads the whole database, so those that may well free nothing are spaced by its size.
const COMPACTED_BYTES_PER_MS: u64 = 64 << 10;
const DEFAULT_QUOTA_BYTES: u64 = 2 << 30;
const DEFRAGMENT_TIMEOUT: Duration = Duration::from_secs(120);

/// A delete needs room too, so the last tenth of the quota is kept for deletes.
pub fn has_room(space: Space) -> bool {
    space.used_bytes <= space.limit_bytes / 10 * 9
}

/// etcd does not hold a nested transaction to its quota, and a burst could pass the limit between two looks at its
/// size. So each commit counts at once, until a look has taken it in.
pub fn charge(space: &mut Space, batch: &Batch) {
    // Pages are left half empty when they split.
    space.used_bytes += 2 * batch.bytes() as u64;
}

pub async fn measure(members: &Members) -> Result<Space, EtcdError> {
    let status: Status = members.ask("maintenance/status", &json!({})).await?;
    Ok(Space {
        used_bytes: status.db_size_in_use.0,
        limit_bytes: quota(members).await.unwrap_or(DEFAULT_QUOTA_BYTES),
    })
}

async fn quota(members: &Members) -> Option<u64> {
    match members.metric("etcd_server_quota_backend_bytes").await? {
        ..0.0 => Some(i64::MAX as u64),
        quota @ 1.0.. => Some(quota as u64),
        _ => None,
    }
}

pub struct Upkeep {
    members: Arc<Members>,
    space: Arc<Mutex<Space>>,
    /// A revision, and when it was the latest.
    landmark: (u64, Instant),
    compacted_to: u64,
    compacted_at: Instant,
    /// The least that has been in use since the last compaction.
    settled_bytes: u64,
    next_quota_check: Instant,
}

impl Worker for Upkeep {
    const NAME: &'static str = "etcd-upkeep";
    type Error = EtcdError;

    async fn step(&mut self, progress: &Progress) -> Result<Pause, EtcdError> {
        let is_check_due = Instant::now() >= self.next_quota_check;
        let (revision, space) = self.measure_again(is_check_due).await?;
        progress.report(format!("{} of {} MiB in use", space.used_bytes >> 20, space.limit_bytes >> 20));

        self.settled_bytes = self.settled_bytes.min(space.used_bytes);
        let (growth, headroom) =
            (space.used_bytes - self.settled_bytes, space.limit_bytes.saturating_sub(self.settled_bytes));
        let rest = Duration::from_millis(space.used_bytes / COMPACTED_BYTES_PER_MS);
        if growth > headroom / 4 || (!has_room(space) && self.compacted_at.elapsed() >= rest) {
            self.compact(revision).await?;
        } else if self.landmark.1.elapsed() >= HISTORY {
            let (old, _) = std::mem::replace(&mut self.landmark, (revision, Instant::now()));
            self.compact(old).await?;
        }
        // Defragmenting holds a member up, so it is done only when it can help.
        if is_check_due && space.used_bytes < space.limit_bytes && !alarms(&self.members).await?.is_empty() {
            make_room(&self.members).await?;
        }
        Ok(Pause::of(PAUSE))
    }

    fn pause_after_error(&self) -> Pause {
        Pause::of(PAUSE)
    }
}

impl Upkeep {
    pub fn new(members: Arc<Members>, space: Arc<Mutex<Space>>) -> Self {
        let now = Instant::now();
        Self {
            members,
            space,
            landmark: (0, now),
            compacted_to: 0,
            compacted_at: now,
            settled_bytes: u64::MAX,
            next_quota_check: now,
        }
    }

    /// Replaces the session's estimate of the space in use by what etcd reports. Returns that, and etcd's revision.
    async fn measure_again(&mut self, with_quota: bool) -> Result<(u64, Space), EtcdError> {
        let estimated_bytes = self.space.lock().used_bytes;
        tokio::time::sleep(SIZE_LAG).await;
        let status: Status = self.members.ask("maintenance/status", &json!({})).await?;
        let mut measured = Space { used_bytes: status.db_size_in_use.0, ..*self.space.lock() };
        if with_quota {
            self.next_quota_check = Instant::now() + QUOTA_CHECK_PAUSE;
            measured.limit_bytes = quota(&self.members).await.unwrap_or(measured.limit_bytes);
        }
        let mut shared = self.space.lock();
        let charged_meanwhile = shared.used_bytes - estimated_bytes;
        *shared = Space { used_bytes: measured.used_bytes + charged_meanwhile, ..measured };
        Ok((status.header.revision.0, measured))
    }

    async fn compact(&mut self, revision: u64) -> Result<(), EtcdError> {
        if revision > self.compacted_to {
            compact(&self.members, revision).await?;
            (self.compacted_to, self.compacted_at, self.settled_bytes) = (revision, Instant::now(), u64::MAX);
        }
        Ok(())
    }
}

/// Once etcd has raised its alarm, it takes no write until its files have shrunk and the alarm is lifted.
pub async fn make_room(members: &Members) -> Result<(), EtcdError> {
    tracing::warn!("etcd has run out of space, so it is being compacted and defragmented");
    let status: Status = members.ask("maintenance/status", &json!({})).await?;
    compact(members, status.header.revision.0).await?;
    for url in &members.urls {
        if let Err(error) = members
            .try_at::<IgnoredAny>(url, "maintenance/defragment", &"{}".into(), DEFRAGMENT_TIMEOUT)
            .await
        {
            tracing::warn!("cannot defragment {url}: {error}");
        }
    }
    for mut alarm in alarms(members).await? {
        alarm["action"] = "DEACTIVATE".into();
        members.ask::<IgnoredAny>("maintenance/alarm", &alarm).await?;
    }
    Ok(())
}

async fn compact(members: &Members, revision: u64) -> Result<(), EtcdError> {
    match members
        .ask::<IgnoredAny>("kv/compaction", &json!({ "revision": revision.to_string(), "physical": true }))
        .await
    {
        Err(EtcdError::Refused(reason)) if reason.contains("has been compacted") => Ok(()),
        outcome => outcome.map(drop),
    }
}

/// The alarms that etcd has raised for want of space.
async fn alarms(members: &Members) -> Result<Vec<serde_json::Value>, EtcdError> {
    let Alarms { mut alarms } = members.ask("maintenance/alarm", &json!({ "action": "GET" })).await?;
    alarms.retain(|alarm| alarm["alarm"] == "NOSPACE");
    Ok(alarms)
}
