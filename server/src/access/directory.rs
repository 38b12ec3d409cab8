//! Keeps a snapshot of the accounts and their users that is never more than a moment old, and commits changes to them.
//!
//! A request that finds the snapshot too old first reads the directory's version. So a server that cannot reach the
//! catalog refuses requests, and does not go on honouring a key that may have been revoked.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64_simd::URL_SAFE_NO_PAD as BASE64;
use fano_protocol::{Secret, now_ms};
use futures::TryStreamExt;
use parking_lot::RwLock;

use super::edits::{Edits, random_id};
use super::error::AccessError;
use super::snapshot::Snapshot;
use crate::catalog::records::{AccessKey, DirectoryVersion, Entity};
use crate::catalog::{Batch, Catalog, CatalogError, Span};
use crate::commit::{Change, Committer};
use crate::encryption::{Keyring, random_bytes};
use crate::objects::MAX_STALENESS;
use crate::runtime::MAX_ATTEMPTS;

const PATIENCE: Duration = Duration::from_secs(30);

pub struct Directory {
    catalog: Catalog,
    committer: Arc<Committer>,
    keyring: Arc<Keyring>,
    /// The snapshot, and a time at which it was current.
    latest: RwLock<Option<(Arc<Snapshot>, Instant)>>,
    /// Requests that find the snapshot too old share one read of the catalog.
    reading: tokio::sync::Mutex<()>,
    /// This only saves this server's changes from overtaking each other.
    changing: tokio::sync::Mutex<()>,
}

/// A secret key has 240 random bits. It starts with a letter, so that no command takes it for a flag.
pub(super) fn random_secret() -> Secret {
    Secret::new(&format!("s{}", &BASE64.encode_to_string(random_bytes::<30>())[1..]))
}

impl Directory {
    pub fn new(catalog: Catalog, committer: Arc<Committer>, keyring: Arc<Keyring>) -> Self {
        let (latest, reading, changing) = Default::default();
        Self { catalog, committer, keyring, latest, reading, changing }
    }

    pub async fn recent(&self) -> Result<Arc<Snapshot>, AccessError> {
        let now = Instant::now();
        self.as_of(now.checked_sub(MAX_STALENESS).unwrap_or(now)).await
    }

    pub async fn fresh(&self) -> Result<Arc<Snapshot>, AccessError> {
        self.as_of(Instant::now()).await
    }

    /// Runs `edit` on the directory as it is, and commits what it writes. If another change gets in first, it runs again.
    pub async fn change<T>(
        &self,
        edit: impl Fn(&mut Edits) -> Result<T, AccessError>,
    ) -> Result<T, AccessError> {
        let _turn = tokio::time::timeout(PATIENCE, self.changing.lock())
            .await
            .map_err(|_| CatalogError::contended())?;
        for _ in 0..MAX_ATTEMPTS {
            let snapshot = self.fresh().await?;
            let mut edits = Edits { snapshot: &snapshot, writes: Vec::new() };
            let outcome = edit(&mut edits)?;
            if edits.writes.is_empty() {
                return Ok(outcome);
            }
            let batch =
                Batch::new().expect::<DirectoryVersion>(&(), snapshot.version).put(&(), &DirectoryVersion);
            let batch = edits.writes.iter().fold(batch, |batch, (id, entity)| match entity {
                Some(entity) => batch.put(id, entity),
                None => batch.delete::<Entity>(id),
            });
            if self.committer.commit(Change::new(batch)).await? {
                // This makes the change count here at once. If it fails, so will the next request.
                _ = self.fresh().await;
                return Ok(outcome);
            }
        }
        Err(CatalogError::contended().into())
    }

    /// A key pair that no entity has yet.
    pub async fn new_key(&self) -> Result<(AccessKey, Secret), AccessError> {
        let secret = random_secret();
        let stored = self.keyring.store_secret(secret.expose().as_bytes()).await?;
        let key = AccessKey {
            id: random_id("AKIA"),
            secret: stored,
            is_active: true,
            created_ms: now_ms(),
            expires_ms: None,
        };
        Ok((key, secret))
    }

    /// Brings the secrets of one entity under the first master key.
    pub async fn rewrap(&self, id: &str) -> Result<(), AccessError> {
        let (snapshot, mut replacements) = (self.recent().await?, Vec::new());
        for old in snapshot.get(id).into_iter().flat_map(|entry| entry.entity.secrets()) {
            replacements.extend(self.keyring.rewrapped_secret(old).await?.map(|new| (old, new)));
        }
        let replace = |entity: &mut Entity| {
            for secret in entity.secrets_mut() {
                if let Some((_, new)) = replacements.iter().find(|(old, _)| *old == secret) {
                    secret.clone_from(new);
                }
            }
            Ok(())
        };
        if replacements.is_empty() {
            return Ok(());
        }
        self.change(|edits| edits.snapshot.get(id).map_or(Ok(()), |entry| edits.update(entry, replace))).await
    }

    /// A snapshot that has every change which was committed before `time`.
    async fn as_of(&self, time: Instant) -> Result<Arc<Snapshot>, AccessError> {
        let known = || self.latest.read().clone().filter(|(_, current_at)| *current_at >= time);
        if let Some((snapshot, _)) = known() {
            return Ok(snapshot);
        }
        let reading = async {
            let _turn = self.reading.lock().await;
            match known() {
                Some((snapshot, _)) => Ok(snapshot),
                None => self.read().await,
            }
        };
        Ok(tokio::time::timeout(PATIENCE, reading).await.map_err(|_| AccessError::Stale)??)
    }

    async fn read(&self) -> Result<Arc<Snapshot>, CatalogError> {
        let mut snapshot = self.latest.read().clone().map(|(snapshot, _)| snapshot);
        for _ in 0..MAX_ATTEMPTS {
            let asked_at = Instant::now();
            let version = self.catalog.get::<DirectoryVersion>(&()).await?.map(|row| row.revision);
            // A scan is no snapshot, so it counts only once the version is seen to be the same after it as before.
            if let Some(snapshot) = snapshot.clone().filter(|snapshot| snapshot.version == version) {
                *self.latest.write() = Some((snapshot.clone(), asked_at));
                return Ok(snapshot);
            }
            let rows = self.catalog.scan(Span::all()).try_collect().await?;
            snapshot = Some(Arc::new(Snapshot::new(version, rows, &snapshot.unwrap_or_default())));
        }
        Err(CatalogError::contended())
    }
}
