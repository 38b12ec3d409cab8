//! Everything that the catalog stores. These types are a stored format: see [`Stored`] before changing
//! one.

use std::collections::BTreeMap;

use fano_daemon::stored::Stored;
use fano_protocol::{ClusterId, CodeId, NodeId, ShardId, StripeId, UploadId};
use serde::{Deserialize, Serialize};

use super::Table;
use super::keys::{Key, Prefix};

macro_rules! tables {
    ($($letter:literal: $key:ty => $record:ident, $kind:literal, version $version:literal;)*) => {$(
        impl Stored for $record {
            const KIND: &'static str = $kind;
            const VERSION: u8 = $version;
        }

        impl Table for $record {
            const LETTER: u8 = $letter;
            type Key = $key;
        }
    )*};
}

tables! {
    b'b': String => Bucket, "bucket", version 1;
    b'c': CodeId => CodeRecord, "code", version 1;
    b'g': (UploadId, Option<u64>) => Garbage, "garbage mark", version 1;
    b'i': () => Identity, "cluster identity", version 1;
    b'n': NodeId => NodeRecord, "node", version 1;
    b'o': ObjectName => Object, "object", version 1;
    b'p': (UploadId, u16) => UploadedPart, "uploaded part", version 1;
    b'r': () => Scrub, "scrub", version 1;
    b's': StripeId => Stripe, "stripe", version 1;
    b'u': (ObjectName, UploadId) => Upload, "multipart upload", version 1;
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct ObjectName {
    pub bucket: String,
    pub key: String,
}

impl Prefix for ObjectName {
    fn write(&self, key: &mut Vec<u8>) {
        (&self.bucket, &self.key).write(key);
    }
}

impl Key for ObjectName {
    fn read(key: &mut &[u8]) -> Option<Self> {
        Key::read(key).map(|(bucket, key)| Self { bucket, key })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Identity {
    pub cluster: ClusterId,
    /// Added to a revision to make the stamp of a copy, so that stamps keep rising across a recovery.
    pub stamp_base: u64,
    /// The nodes that this catalog was recovered from, and the highest stamp that each had then.
    pub recovered_from: Vec<(NodeId, u64)>,
    /// A node has shown a stamp from after this catalog's time, so it is an old backup.
    pub is_outdated: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct NodeRecord {
    pub address: String,
    pub tls: bool,
    pub zone: Option<String>,
    /// Kept so that a restart of the server does not bring the node back to life.
    pub dead: bool,
    pub duty: Duty,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Duty {
    #[default]
    Serving,
    /// New to a cluster that holds data, and still taking its share.
    Filling,
    Draining,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Scrub {
    pub number: u64,
    pub running: bool,
    pub started_ms: u64,
    /// The last stripe that has been checked.
    pub after: Option<StripeId>,
    pub shards_checked: u64,
    pub shards_damaged: u64,
    pub shards_skipped: u64,
    pub bytes_checked: u64,
}

/// A code as it was when stripes were written with it, whatever its spec builds today.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CodeRecord {
    pub spec: String,
    pub field_order: u16,
    pub packing: u8,
    pub n: u16,
    pub k: u16,
    /// The generator's columns after the identity, row by row.
    pub parity: Vec<u8>,
    /// Any fewer losses are survived.
    pub distance: u16,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Bucket {
    pub created_ms: u64,
    /// `None` follows the server's code.
    pub code: Option<CodeId>,
    pub acl: Acl,
    pub cors: Vec<CorsRule>,
    pub tags: Tags,
}

/// What anonymous requests may do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Acl {
    #[default]
    Private,
    PublicRead,
    PublicReadWrite,
    /// No more than `Private`, while there is one key pair; kept so that it reads back.
    AuthenticatedRead,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct CorsRule {
    pub id: Option<String>,
    pub origins: Vec<String>,
    pub methods: Vec<String>,
    pub request_headers: Vec<String>,
    pub exposed_headers: Vec<String>,
    pub max_age_seconds: Option<i32>,
}

pub type Tags = BTreeMap<String, String>;

/// What a client says about an object, as opposed to its contents.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Attributes {
    /// Content headers, by their names in lower case.
    pub headers: BTreeMap<String, String>,
    pub metadata: BTreeMap<String, String>,
    pub tags: Tags,
    pub acl: Acl,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Object {
    /// Every stripe of the object has an id that starts with this.
    pub upload: UploadId,
    pub code: CodeId,
    pub modified_ms: u64,
    pub etag: String,
    pub checksum: Option<Checksum>,
    pub attributes: Attributes,
    pub parts: Vec<Part>,
}

impl Object {
    pub fn bytes(&self) -> u64 {
        self.parts.iter().map(|part| part.extent.bytes).sum()
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    /// 0 unless it came from a multipart upload.
    pub number: u16,
    pub extent: Extent,
    pub checksum: Option<Checksum>,
}

/// The run of stripes that holds a part.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Extent {
    pub serial: u64,
    pub bytes: u64,
    /// What every stripe but the last holds.
    pub stripe_bytes: u64,
    pub cell_bytes: u32,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checksum {
    pub kind: ChecksumKind,
    pub value: Vec<u8>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChecksumKind {
    pub algorithm: Algorithm,
    /// Computed over the parts' checksums, not over the bytes.
    pub composite: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Algorithm {
    Crc32,
    Crc32c,
    Crc64Nvme,
    Sha1,
    Sha256,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Upload {
    pub started_ms: u64,
    pub code: CodeId,
    pub checksum: Option<ChecksumKind>,
    pub attributes: Attributes,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct UploadedPart {
    pub part: Part,
    pub md5: [u8; 16],
    pub modified_ms: u64,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stripe {
    pub code: CodeId,
    /// Of the object, without padding or parity.
    pub bytes: u64,
    pub cell_bytes: u32,
    pub shards: Vec<Shard>,
}

impl Stripe {
    /// Each shard that is somewhere, and where.
    pub fn homes(&self) -> impl Iterator<Item = (usize, Home)> {
        self.shards.iter().enumerate().filter_map(|(index, shard)| Some((index, shard.home?)))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Shard {
    /// Known even for a shard that was never stored, so that its rebuilding can be checked. `None` only
    /// for one that was missing when the catalog was recovered.
    pub digest: Option<u32>,
    pub home: Option<Home>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Home {
    pub node: NodeId,
    /// The last piece of the shard's id.
    pub attempt: u64,
    /// Found missing or corrupt. It is kept until it is replaced, since some of it may still be needed.
    pub damaged: bool,
}

impl Home {
    pub fn of(node: NodeId, shard: ShardId) -> Self {
        Self { node, attempt: shard.attempt(), damaged: false }
    }
}

/// Marks the stripes of an upload, or of one part of it, as belonging to no object.
///
/// A part that is being written is marked until it commits, so a crash leaves nothing unaccounted for.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Garbage {
    pub since_ms: u64,
    /// The serials of the parts that are not garbage, ascending.
    pub spared: Vec<u64>,
}

impl Garbage {
    pub fn sparing(mut spared: Vec<u64>) -> Self {
        spared.sort_unstable();
        Self { since_ms: fano_protocol::now_ms(), spared }
    }

    pub fn whole() -> Self {
        Self::sparing(Vec::new())
    }

    /// Whether this mark, stored under `key`, takes in `stripe`.
    pub fn covers(&self, key: &(UploadId, Option<u64>), stripe: StripeId) -> bool {
        let serial = stripe.part().serial();
        key.0 == stripe.upload()
            && key.1.is_none_or(|only| only == serial)
            && self.spared.binary_search(&serial).is_err()
    }
}
