//! Wraps and unwraps with the master keys, and keeps the record of which of those are in use.

use std::collections::HashSet;
use std::sync::Arc;

use fano_protocol::access::{self as json, MasterKeyState};
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::blocks::DataKey;
use super::master_keys::{MasterKey, MasterKeys};
use super::wrapping::{WrappingKey, random_bytes};
use crate::catalog::records::{
    Bucket, Encryption, EncryptionMethod, MasterKeyId, MasterKeyInUse, StoredSecret, Wrapped,
};
use crate::catalog::{Batch, Catalog, CatalogError, Row, Span};
use crate::cluster::Peers;
use crate::commit::{Change, CommitError, Committer};
use crate::runtime::MAX_ATTEMPTS;

/// The key of an SSE-C request.
pub type CustomerKey = WrappingKey;

#[derive(Debug, thiserror::Error)]
pub enum KeyError {
    #[error("this server has no master key to encrypt with; start it with FANO_MASTER_KEYS")]
    NoMasterKeys,
    #[error("this server has no master key called `{0}`")]
    NoSuchName(String),
    #[error(
        "the master key `{0}` is needed, and this server lacks it; put that same key back in FANO_MASTER_KEYS"
    )]
    Missing(String),
    #[error("a key that the master key `{0}` wraps has been altered")]
    Altered(String),
    #[error("the object is encrypted with a customer's key, which the request must bring")]
    NeedsCustomerKey,
    #[error("the customer's key is not the one that the object is encrypted with")]
    WrongCustomerKey,
    #[error("the request brings a customer's key, and the object is not encrypted with one")]
    NeedlessCustomerKey,
    #[error("a patch or an append cannot change how an object is encrypted")]
    OtherMethod,
    #[error(transparent)]
    Commit(#[from] CommitError),
}

pub struct Keyring {
    catalog: Catalog,
    peers: Arc<Peers>,
    committer: Arc<Committer>,
    keys: MasterKeys,
    /// The fingerprints of the keys that this session is on record as a writer of.
    announced: Mutex<HashSet<u64>>,
    announcing: tokio::sync::Mutex<()>,
}

impl Keyring {
    pub fn new(catalog: Catalog, peers: Arc<Peers>, committer: Arc<Committer>, keys: MasterKeys) -> Self {
        Self { catalog, peers, committer, keys, announced: Mutex::default(), announcing: Default::default() }
    }

    /// This server's master keys, in their order.
    pub fn listed(&self) -> impl Iterator<Item = &MasterKeyId> {
        self.keys.0.iter().map(|key| &key.id)
    }

    pub async fn in_use(&self) -> Result<Vec<Row<MasterKeyInUse>>, CatalogError> {
        self.catalog.scan(Span::all()).try_collect().await
    }

    /// This server's keys, and then those that it lacks.
    pub async fn describe(&self) -> Result<Vec<json::MasterKey>, CatalogError> {
        let (mut in_use, missing) = (self.named_by_buckets().await?, self.missing().await?);
        in_use.extend(self.in_use().await?.iter().map(|row| row.key));
        let listed = self.listed().enumerate().map(|(place, MasterKeyId { name, fingerprint })| {
            let state = match in_use.contains(fingerprint) {
                _ if place == 0 => MasterKeyState::Default,
                true => MasterKeyState::InUse,
                false => MasterKeyState::Unused,
            };
            (name, *fingerprint, state)
        });
        let keys =
            listed.chain(missing.iter().map(|row| (&row.record.name, row.key, MasterKeyState::Missing)));
        let describe = |(name, fingerprint, state): (&String, u64, _)| json::MasterKey {
            name: name.clone(),
            fingerprint: format!("{fingerprint:016x}"),
            state,
        };
        Ok(keys.map(describe).collect())
    }

    /// Fails unless this server can encrypt in this way, and records that it may do so at any time from now on.
    pub async fn prepare(&self, method: &EncryptionMethod) -> Result<(), KeyError> {
        match self.master_key_for(method)? {
            Some(master) => Ok(self.announce(&master.id).await?),
            None => Ok(()),
        }
    }

    /// The keys that buckets name as their defaults. Even one that wraps nothing yet must not be removed.
    pub async fn named_by_buckets(&self) -> Result<HashSet<u64>, CatalogError> {
        let (mut named, mut buckets) = (HashSet::new(), self.catalog.cursor(Span::<Bucket>::all()));
        while let Some(bucket) = buckets.next().await? {
            let master = bucket
                .record
                .default_encryption
                .and_then(|default| self.master_key_for(&default.method).ok()?);
            named.extend(master.map(|master| master.id.fingerprint));
        }
        Ok(named)
    }

    /// The keys that are in use, and that this server lacks.
    pub async fn missing(&self) -> Result<Vec<Row<MasterKeyInUse>>, CatalogError> {
        let mut in_use = self.in_use().await?;
        in_use.retain(|row| self.keys.with_fingerprint(row.key).is_none());
        Ok(in_use)
    }

    /// Makes the key of a new object. `customer_key` is for SSE-C alone.
    pub async fn new_data_key(
        &self,
        method: EncryptionMethod,
        customer_key: Option<&CustomerKey>,
    ) -> Result<(Encryption, DataKey), KeyError> {
        let bytes = random_bytes::<32>();
        let data_key = match self.master_key_for(&method)? {
            Some(master) => self.wrap(master, &bytes).await?,
            None => customer_key.ok_or(KeyError::NeedsCustomerKey)?.wrap(&bytes),
        };
        Ok((Encryption { method, data_key }, DataKey::new(&bytes)))
    }

    /// The key of an object or an upload, if it is encrypted.
    pub fn unlock(
        &self,
        encryption: &Option<Encryption>,
        customer_key: Option<&CustomerKey>,
    ) -> Result<Option<DataKey>, KeyError> {
        let bytes = match (encryption, customer_key) {
            (None, None) => return Ok(None),
            (Some(Encryption { method: EncryptionMethod::Customer, data_key }), key) => {
                key.ok_or(KeyError::NeedsCustomerKey)?.unwrap(data_key).ok_or(KeyError::WrongCustomerKey)?
            }
            (Some(Encryption { data_key, .. }), None) => self.unwrap(data_key)?,
            (_, Some(_)) => return Err(KeyError::NeedlessCustomerKey),
        };
        Ok(Some(DataKey::new(&bytes)))
    }

    /// The same data key under the master key that its method now stands for. `None` if it is under that one already, or
    /// this server lacks either.
    pub async fn rewrapped(&self, encryption: &Encryption) -> Result<Option<Wrapped>, KeyError> {
        match self.master_key_for(&encryption.method) {
            Ok(Some(master)) => self.moved_to(master, &encryption.data_key).await,
            Ok(None) | Err(_) => Ok(None),
        }
    }

    /// Wraps the secret if there is a master key.
    pub async fn store_secret(&self, secret: &[u8]) -> Result<StoredSecret, KeyError> {
        Ok(match self.keys.current(None) {
            Some(master) => StoredSecret::Wrapped(self.wrap(master, secret).await?),
            None => StoredSecret::Plain(secret.into()),
        })
    }

    pub fn reveal_secret(&self, secret: &StoredSecret) -> Result<Vec<u8>, KeyError> {
        match secret {
            StoredSecret::Plain(bytes) => Ok(bytes.clone()),
            StoredSecret::Wrapped(wrapped) => self.unwrap(wrapped),
        }
    }

    /// Like [`Keyring::rewrapped`]. It also wraps a secret that was stored before there was a master key.
    pub async fn rewrapped_secret(&self, secret: &StoredSecret) -> Result<Option<StoredSecret>, KeyError> {
        Ok(match (self.keys.current(None), secret) {
            (None, _) => None,
            (Some(_), StoredSecret::Plain(bytes)) => Some(self.store_secret(bytes).await?),
            (Some(master), StoredSecret::Wrapped(wrapped)) => {
                self.moved_to(master, wrapped).await?.map(StoredSecret::Wrapped)
            }
        })
    }

    async fn moved_to(&self, master: &MasterKey, wrapped: &Wrapped) -> Result<Option<Wrapped>, KeyError> {
        let is_there = wrapped.master_key.as_ref().is_some_and(|id| id.fingerprint == master.id.fingerprint);
        match (!is_there).then(|| self.unwrap(wrapped)) {
            Some(Ok(secret)) => self.wrap(master, &secret).await.map(Some),
            Some(Err(_)) | None => Ok(None),
        }
    }

    fn master_key_for(&self, method: &EncryptionMethod) -> Result<Option<&MasterKey>, KeyError> {
        match method {
            EncryptionMethod::Customer => Ok(None),
            EncryptionMethod::Kms(Some(name)) if !self.keys.0.is_empty() => {
                self.keys.current(Some(name)).map(Some).ok_or_else(|| KeyError::NoSuchName(name.clone()))
            }
            _ => self.keys.current(None).map(Some).ok_or(KeyError::NoMasterKeys),
        }
    }

    fn unwrap(&self, wrapped: &Wrapped) -> Result<Vec<u8>, KeyError> {
        let id = wrapped.master_key.as_ref().ok_or(KeyError::NeedsCustomerKey)?;
        let master = self.keys.with_fingerprint(id.fingerprint);
        let master = master.ok_or_else(|| KeyError::Missing(id.name.clone()))?;
        master.key.unwrap(wrapped).ok_or_else(|| KeyError::Altered(id.name.clone()))
    }

    async fn wrap(&self, master: &MasterKey, secret: &[u8]) -> Result<Wrapped, KeyError> {
        if !self.announced.lock().contains(&master.id.fingerprint) {
            self.announce(&master.id).await?;
        }
        Ok(Wrapped { master_key: Some(master.id.clone()), ..master.key.wrap(secret) })
    }

    /// Records that this session wraps with the key. So a later start can name the key if it is missing, and the leader
    /// does not call it unused while this session runs.
    async fn announce(&self, id: &MasterKeyId) -> Result<(), CommitError> {
        let _turn = self.announcing.lock().await;
        for _ in 0..MAX_ATTEMPTS {
            if self.announced.lock().contains(&id.fingerprint) {
                return Ok(());
            }
            let row = self.catalog.get::<MasterKeyInUse>(&id.fingerprint).await?;
            let (mut writers, revision) =
                row.map_or((Vec::new(), None), |row| (row.record.writers, Some(row.revision)));
            let running = self.peers.running_sessions().await?;
            writers.retain(|writer| running.contains(writer));
            writers.push(self.peers.session());
            let batch = Batch::new().expect::<MasterKeyInUse>(&id.fingerprint, revision);
            let batch = batch.put(&id.fingerprint, &MasterKeyInUse { name: id.name.clone(), writers });
            if self.committer.commit(Change::new(batch)).await? {
                self.announced.lock().insert(id.fingerprint);
                return Ok(());
            }
        }
        Err(CatalogError::contended().into())
    }
}
