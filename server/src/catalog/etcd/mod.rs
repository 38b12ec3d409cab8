//! The engine for several servers: etcd, through its JSON gateway. A session is a lease.
//!
//! Every commit goes through a slot: a key under the lease that no other commit is using. The transaction
//! requires the slot to be as it was left, and writes its own outcome there. So it can be sent again and again
//! until an answer arrives, and takes effect once; and once the lease is gone, it cannot take effect at all.
//!
//! Leases survive the restore of a backup. So a session also ends when it sees the revision go back.

mod members;
mod upkeep;
mod wire;

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use async_trait::async_trait;
use fano_client::Http;
use fano_daemon::uncancellable;
use fano_protocol::Secret;
use parking_lot::Mutex;
use serde::de::IgnoredAny;
use serde_json::{Value, json};
use tokio::sync::Semaphore;
use tokio_util::sync::{CancellationToken, DropGuard};

use self::members::{Members, RETRY_PAUSE, Tries};
use self::upkeep::Upkeep;
use self::wire::{Keys, Lease, Pair, Pairs, Streamed, Transacted};
use super::CatalogError;
use super::engine::{Batch, Check, Engine, Entry, Revision, Space};
use crate::runtime::{Pause, Progress, Worker};

const LEASE_SECONDS: u64 = 5;
const RENEWAL_PAUSE: Duration = Duration::from_millis(750);
const MAX_SLOTS: usize = 128;
/// Every commit that is not transient writes this key, so its revision is that of the latest such commit.
const REVISION_KEY: &[u8] = b"\0revision";
/// What a slot says of its last commit.
const APPLIED: &[u8] = b"y";
const CHECK_FAILED: &[u8] = b"n";

#[derive(Clone)]
pub struct EtcdConfig {
    /// The URLs of etcd's members. There is at least one.
    pub urls: Vec<String>,
    /// Every key starts with `/NAME/`.
    pub name: String,
    pub login: Option<(String, Secret)>,
    /// The authorities that sign the members' certificates, if not the system's.
    pub ca_pem: Option<Vec<u8>>,
    /// A client certificate and its key.
    pub identity_pem: Option<Vec<u8>>,
}

#[derive(Clone, Debug, thiserror::Error)]
pub enum EtcdError {
    #[error("no member of etcd answers: {0}")]
    Unreachable(String),
    #[error("etcd did not answer in time, so it is unknown whether the change was made: {0}")]
    Unknown(String),
    #[error("etcd refused the login ({0}); check FANO_CATALOG_USER and FANO_CATALOG_PASSWORD")]
    Login(String),
    #[error("etcd refused the request: {0}")]
    Refused(String),
    #[error("etcd is full; raise its --quota-backend-bytes")]
    Full,
    #[error("this server's lease in etcd has run out")]
    Ended,
}

pub struct Etcd {
    session: Arc<Session>,
    workers: Vec<Progress>,
    _ends_the_session: DropGuard,
}

struct Session {
    members: Arc<Members>,
    keys: Keys,
    lease: u64,
    /// Cancelling this ends the session: the lease is no longer renewed, and no further commit is sent.
    ended: CancellationToken,
    turns: Semaphore,
    idle_slots: Mutex<Vec<Slot>>,
    slots_made: AtomicU64,
    /// The latest revision of [`REVISION_KEY`] that this session has seen.
    seen: AtomicU64,
    space: Arc<Mutex<Space>>,
}

struct Slot {
    key: Vec<u8>,
    /// How many commits have gone through the slot.
    version: u64,
}

impl Etcd {
    pub async fn open(config: &EtcdConfig, http: Http) -> Result<Self, EtcdError> {
        let members = Arc::new(Members::new(config, http));
        members.check_root_role().await?;
        let space = upkeep::measure(&members).await?;
        let request = json!({ "TTL": LEASE_SECONDS.to_string() });
        let lease: Lease = match members.ask("lease/grant", &request).await {
            Err(EtcdError::Full) => {
                upkeep::make_room(&members).await?;
                members.ask("lease/grant", &request).await?
            }
            granted => granted?,
        };
        let session = Arc::new(Session {
            members,
            keys: Keys::named(&config.name),
            lease: lease.id.0,
            ended: CancellationToken::new(),
            turns: Semaphore::new(MAX_SLOTS),
            idle_slots: Mutex::default(),
            slots_made: AtomicU64::default(),
            seen: AtomicU64::default(),
            space: Arc::new(Mutex::new(space)),
        });
        let (lease, renewing) = Progress::track(LeaseRenewer(session.clone()));
        let (upkeep, tending) = Progress::track(Upkeep::new(session.members.clone(), session.space.clone()));
        tokio::spawn(
            session.ended.clone().run_until_cancelled_owned(futures::future::join(renewing, tending)),
        );
        Ok(Self {
            _ends_the_session: session.ended.clone().drop_guard(),
            session,
            workers: vec![lease, upkeep],
        })
    }
}

#[async_trait]
impl Engine for Etcd {
    async fn get(&self, key: Vec<u8>) -> Result<Option<Entry>, CatalogError> {
        Ok(self.session.read(self.session.keys.get(&key)).await?.pop())
    }

    async fn scan(&self, range: Range<Vec<u8>>, limit: usize) -> Result<Vec<Entry>, CatalogError> {
        self.scan_at(Revision(0), range, limit).await
    }

    async fn scan_at(
        &self,
        at: Revision,
        range: Range<Vec<u8>>,
        limit: usize,
    ) -> Result<Vec<Entry>, CatalogError> {
        if range.is_empty() {
            return Ok(Vec::new());
        }
        Ok(self.session.read(self.session.keys.scan(&range, limit, at.0)).await?)
    }

    async fn commit(&self, batch: Batch) -> Result<Option<Revision>, CatalogError> {
        let session = self.session.clone();
        Ok(uncancellable(async move { session.commit(&batch).await }).await?)
    }

    fn has_room(&self) -> bool {
        upkeep::has_room(self.space())
    }

    async fn revision(&self) -> Result<Revision, CatalogError> {
        Ok(self.moment().await?.1)
    }

    async fn moment(&self) -> Result<(Revision, Revision), CatalogError> {
        let found = self.session.range(&self.session.keys.get(REVISION_KEY)).await?;
        let latest = found.kvs.first().map_or(0, |pair| pair.mod_revision.0);
        self.session.seen.fetch_max(latest, Ordering::SeqCst);
        Ok((Revision(found.header.revision.0), Revision(latest)))
    }

    fn space(&self) -> Space {
        *self.session.space.lock()
    }

    fn workers(&self) -> Vec<Progress> {
        self.workers.clone()
    }

    fn is_shared(&self) -> bool {
        true
    }

    async fn ended(&self) {
        self.session.ended.cancelled().await;
    }

    async fn end(&self) {
        self.session.ended.cancel();
        self.session.revoke(self.session.lease).await;
    }

    async fn evict(&self, key: Vec<u8>) -> Result<(), CatalogError> {
        for pair in self.session.range(&self.session.keys.get(&key)).await?.kvs {
            self.session.revoke(pair.lease.0).await;
        }
        Ok(())
    }
}

impl Session {
    /// Tries once to end a lease. If that fails, the lease runs out by itself.
    async fn revoke(&self, lease: u64) {
        let request = json!({ "ID": lease.to_string() }).to_string().into();
        _ = self.members.try_next::<IgnoredAny>("lease/revoke", &request, RENEWAL_PAUSE).await;
    }

    async fn range(&self, request: &Value) -> Result<Pairs, EtcdError> {
        let seen = self.seen.load(Ordering::SeqCst);
        let found: Pairs = self.members.ask("kv/range", request).await?;
        if found.header.revision.0 < seen {
            tracing::error!("etcd has gone back from revision {seen} to {}", found.header.revision.0);
            self.ended.cancel();
            return Err(EtcdError::Ended);
        }
        Ok(found)
    }

    async fn read(&self, request: Value) -> Result<Vec<Entry>, EtcdError> {
        let entry = |pair: Pair| Entry {
            key: self.keys.strip(pair.key.0),
            value: pair.value.0,
            revision: Revision(pair.mod_revision.0),
        };
        Ok(self.range(&request).await?.kvs.into_iter().map(entry).collect())
    }

    async fn commit(&self, batch: &Batch) -> Result<Option<Revision>, EtcdError> {
        let _turn = self.ended.run_until_cancelled(self.turns.acquire()).await.ok_or(EtcdError::Ended)?;
        let mut slot = self.idle_slots.lock().pop().unwrap_or_else(|| {
            let number = self.slots_made.fetch_add(1, Ordering::Relaxed);
            Slot { key: format!("\0{:x}/{number}", self.lease).into(), version: 0 }
        });
        match self.send_until_settled(batch, &slot).await {
            Ok(outcome) => {
                slot.version += 1;
                self.idle_slots.lock().push(slot);
                let revision = (outcome.value.0 == APPLIED).then_some(outcome.mod_revision.0);
                if let Some(revision) = revision.filter(|_| !batch.is_transient) {
                    self.seen.fetch_max(revision, Ordering::SeqCst);
                    upkeep::charge(&mut self.space.lock(), batch);
                }
                Ok(revision.map(Revision))
            }
            Err(error) => {
                match error {
                    EtcdError::Unknown(_) | EtcdError::Ended => self.ended.cancel(),
                    _ => self.idle_slots.lock().push(slot),
                }
                Err(error)
            }
        }
    }

    /// Returns the slot as the commit left it. After any error but `Unknown`, the commit can never take effect.
    async fn send_until_settled(&self, batch: &Batch, slot: &Slot) -> Result<Pair, EtcdError> {
        let (request, mut tries) = (self.transaction(batch, slot).to_string().into(), Tries::new());
        let is_used = |pair: &Pair| pair.version.0 == slot.version + 1;
        let mut is_in_doubt = false;
        loop {
            let error = match self
                .members
                .try_next::<Transacted>("kv/txn", &request, tries.timeout(&self.members))
                .await
            {
                Ok(mut answer) => {
                    match answer.responses.pop().and_then(|mut last| last.response_range.kvs.pop()) {
                        Some(pair) if is_used(&pair) => return Ok(pair),
                        _ => EtcdError::Ended,
                    }
                }
                // etcd also says this of the very transaction that filled it, which it has applied.
                Err(EtcdError::Full) => {
                    match self.members.ask::<Pairs>("kv/range", &self.keys.get(&slot.key)).await {
                        Ok(mut found) => match found.kvs.pop() {
                            Some(pair) if is_used(&pair) => return Ok(pair),
                            None if slot.version > 0 => {
                                return Err(EtcdError::Unknown(EtcdError::Ended.to_string()));
                            }
                            _ => EtcdError::Full,
                        },
                        Err(error) => return Err(EtcdError::Unknown(error.to_string())),
                    }
                }
                Err(error) => error,
            };
            is_in_doubt |= matches!(error, EtcdError::Unreachable(_));
            match error {
                error if !is_in_doubt => return Err(error),
                EtcdError::Unreachable(_) | EtcdError::Full if tries.pause().await => {}
                error => return Err(EtcdError::Unknown(error.to_string())),
            }
        }
    }

    /// Builds the request for a commit. Whether or not its checks hold, its last response is the slot.
    fn transaction(&self, batch: &Batch, slot: &Slot) -> Value {
        let keys = &self.keys;
        let checks = batch.checks.iter().map(|check| match check {
            Check::Revision(key, revision) => keys.has_revision(key, revision.unwrap_or_default().0),
            Check::Exists(key) => keys.exists(key),
            Check::Empty(range) => keys.is_empty(range),
        });
        let mut writes = Vec::from_iter(batch.writes.iter().map(|(key, value)| match value {
            Some(value) => keys.put(key, value, if batch.is_transient { self.lease } else { 0 }),
            None => keys.delete(key),
        }));
        writes.extend((!batch.is_transient).then(|| keys.put(REVISION_KEY, b"", 0)));
        writes.push(keys.put(&slot.key, APPLIED, self.lease));
        let failure = [keys.put(&slot.key, CHECK_FAILED, self.lease)];
        let change = json!({ "request_txn": { "compare": Vec::from_iter(checks), "success": writes, "failure": failure } });
        let report = json!({ "request_range": keys.get(&slot.key) });
        let guards = [
            keys.has_version(&slot.key, slot.version),
            keys.has_reached(REVISION_KEY, self.seen.load(Ordering::SeqCst)),
        ];
        json!({ "compare": guards, "success": [change, report], "failure": [report] })
    }
}

struct LeaseRenewer(Arc<Session>);

impl Worker for LeaseRenewer {
    const NAME: &'static str = "etcd-lease";
    type Error = EtcdError;

    /// Only etcd can say that the lease has run out. While etcd is silent, the session may yet go on.
    async fn step(&mut self, _: &Progress) -> Result<Pause, EtcdError> {
        let (session, started) = (&self.0, Instant::now());
        let request = json!({ "ID": session.lease.to_string() }).to_string().into();
        let renewed: Streamed<Lease> =
            session.members.try_next("lease/keepalive", &request, RENEWAL_PAUSE).await?;
        if renewed.result.ttl.0 == 0 {
            session.ended.cancel();
        }
        Ok(Pause::of(RENEWAL_PAUSE.saturating_sub(started.elapsed())))
    }

    fn pause_after_error(&self) -> Pause {
        Pause::of(RETRY_PAUSE)
    }
}
