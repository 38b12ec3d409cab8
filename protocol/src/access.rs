//! The JSON of the admin API's routes for users, signing in, quotas and master keys. Times are in RFC 3339.

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct NewUser {
    pub name: String,
    /// Each is `BUCKET` or `BUCKET/PREFIX`.
    pub read: Vec<String>,
    /// Likewise. It includes reading.
    pub write: Vec<String>,
    /// An identity policy, in JSON.
    pub policy: Option<String>,
    /// How long the first key lasts.
    pub expires_seconds: Option<u64>,
    /// Makes an account of its own instead, which creates and owns buckets.
    pub tenant: bool,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
#[non_exhaustive]
pub struct Rotation {
    /// How long the old keys go on working, at most.
    pub overlap_seconds: u64,
    /// How long the new key lasts. By default that is as long as the last one was made for.
    pub expires_seconds: Option<u64>,
}

/// This is the only time that a secret key is shown. It has no `Debug`, so that it is not logged by mistake.
#[derive(Clone, Serialize, Deserialize)]
pub struct IssuedKey {
    pub name: String,
    pub access_key: String,
    pub secret_key: String,
    pub expires: Option<String>,
    pub account: String,
    pub arn: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Users {
    pub users: Vec<User>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct User {
    pub name: String,
    pub tenant: bool,
    pub account: String,
    pub arn: String,
    pub created: String,
    /// What gives the user its access, as in `write photos/`, `policy NAME` or `group NAME`.
    pub access: Vec<String>,
    /// Those that have not expired.
    pub keys: Vec<Key>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Key {
    pub access_key: String,
    pub active: bool,
    pub created: String,
    pub expires: Option<String>,
}

/// Whom a token of the admin port stands for, and what they may do there.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SignedIn {
    pub name: String,
    pub views_cluster: bool,
    pub operates_cluster: bool,
    pub manages_users: bool,
}

/// A limit that is `None` does not apply.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Limits {
    pub bytes: Option<u64>,
    pub objects: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Quota {
    pub bucket: String,
    pub limits: Limits,
    /// These two are counted only while there is a limit.
    pub used_bytes: Option<u64>,
    pub used_objects: Option<u64>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MasterKeys {
    pub keys: Vec<MasterKey>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct MasterKey {
    pub name: String,
    /// Tells keys of one name apart.
    pub fingerprint: String,
    pub state: MasterKeyState,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum MasterKeyState {
    /// It is the first, which encrypts whatever names no key.
    Default,
    /// Something may be wrapped by it.
    InUse,
    /// Nothing is, so it can be removed.
    Unused,
    /// It is in use, and this server lacks it.
    Missing,
}
