//! The records of what clients name: buckets, objects and multipart uploads.

use std::collections::BTreeMap;

use fano_protocol::{CodeId, PartId, StripeId, UploadId};
use serde::{Deserialize, Serialize};

use super::packs::Slot;
use super::stripes::{DataGenerations, Generation};
use crate::catalog::keys::{Key, Prefix};

/// Names sort as their keys in the catalog do.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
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

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Bucket {
    pub created_ms: u64,
    /// With `None`, new objects get the server's code.
    pub code: Option<CodeId>,
    pub acl: Acl,
    pub cors: Vec<CorsRule>,
    pub tags: Tags,
    /// The location constraint that the bucket was made with. It is reported, and places nothing.
    pub region: Option<String>,
}

impl Bucket {
    /// Whether version 1 of the record can say all that this one does.
    pub(in crate::catalog) fn is_plain(&self) -> bool {
        self.region.is_none() && self.acl != Acl::Empty
    }
}

/// What anonymous requests may do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Acl {
    #[default]
    Private,
    PublicRead,
    PublicReadWrite,
    /// With one key pair this allows no more than `Private`. It is kept so that it reads back.
    AuthenticatedRead,
    /// A bucket with no grants at all, which its owner may still use. It too is kept so that it reads back.
    Empty,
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

/// What a client says about an object, as opposed to its contents. `api/s3/wire/opaque.rs` says how the values of
/// headers are written.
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
    /// The generation of each data shard that has been patched, by its part's serial and its stripe's position. With
    /// these, this one record names every shard of the object, for a reader and for recovery alike.
    pub patched: BTreeMap<(u64, u32), DataGenerations>,
    /// A packed object has this in place of stripes of its own, and has one part.
    pub slot: Option<Slot>,
}

impl Object {
    pub(in crate::catalog) fn is_plain(&self) -> bool {
        self.slot.is_none()
    }

    /// The generation of the object's latest patch.
    pub fn generation(&self) -> Generation {
        self.patched.values().flat_map(BTreeMap::values).copied().max().unwrap_or_default()
    }

    pub fn data_generations(&self, stripe: StripeId) -> Option<&DataGenerations> {
        self.patched.get(&(stripe.part().serial(), stripe.position()))
    }

    /// Whether the two records hold the same write of a client, even if one has been recoded since.
    pub fn is_same_write(&self, other: &Self) -> bool {
        self.etag == other.etag && (self.upload == other.upload || self.modified_ms == other.modified_ms)
    }

    pub fn bytes(&self) -> u64 {
        self.parts.iter().map(|part| part.extent.bytes).sum()
    }

    /// The ids of the parts whose stripes hold the object. An empty part has none, and a packed one has its pack's.
    pub fn part_ids(&self) -> impl Iterator<Item = PartId> {
        let stored = self.parts.iter().filter(|part| part.extent.bytes > 0);
        stored.map(|part| {
            self.slot.map_or_else(|| self.upload.part(part.extent.serial), |slot| slot.pack.part())
        })
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Part {
    /// The part's number in its multipart upload, or 0 for an object that was sent whole.
    pub number: u16,
    pub extent: Extent,
    pub checksum: Option<Checksum>,
}

/// The run of stripes that holds a part.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Extent {
    pub serial: u64,
    pub bytes: u64,
    /// Every stripe but the last holds this many bytes.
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
    /// A composite checksum is computed over the parts' checksums, and not over the bytes.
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

/// A multipart upload is named by the object that it will become, and by its own id.
pub type UploadName = (ObjectName, UploadId);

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
