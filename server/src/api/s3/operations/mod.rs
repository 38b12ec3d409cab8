//! What each of S3's operations means, in one file for each family of them.
//!
//! To add an operation, give it a row in `table.rs`, and write its method in the file of its family. The method reads
//! s3s's input, calls [`Objects`], and builds s3s's output. If unsigned requests may use it, add it to `authorizer.rs`.

mod acl;
mod buckets;
mod cors;
mod deletes;
mod listings;
mod multipart;
mod patches;
mod reads;
mod table;
mod tagging;
mod writes;

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use fano_daemon::metrics::Registry;
use fano_protocol::UploadId;
use prometheus::IntCounter;
use s3s::auth::SimpleAuth;
use s3s::dto::Timestamp;
use s3s::service::{S3Service, S3ServiceBuilder};
use s3s::{S3Result, s3_error};

use self::patches::PatchRoute;
use super::authorizer::Authorizer;
use super::wire::incoming::{Digests, Incoming};
use crate::catalog::Codec;
use crate::catalog::records::{ObjectName, Part};
use crate::commit::Staged;
use crate::objects::Objects;
use crate::runtime::MemoryBudget;

const REGION: &str = "us-east-1";
/// This is the id of the only version of an object in a bucket without versioning.
const NULL_VERSION: &str = "null";
const MAX_PARTS_PER_PAGE: i32 = 1000;

/// Carries out the operations.
#[derive(Clone)]
pub struct Gateway {
    objects: Arc<Objects>,
    memory: MemoryBudget,
    patches: IntCounter,
    patched_bytes: IntCounter,
}

/// A body whose shards are durable, and that is as its request said.
struct Received {
    staged: Staged,
    digests: Digests,
}

impl Received {
    fn part(&self, number: u16) -> Part {
        Part { number, extent: self.staged.extent(), checksum: self.digests.checksum.clone() }
    }
}

impl Gateway {
    pub fn new(objects: Arc<Objects>, memory: MemoryBudget, registry: &Registry) -> Self {
        let patches = registry.counter("fano_patches_total", "Patches and appends committed");
        let patched_bytes =
            registry.counter("fano_patched_bytes_total", "Bytes of those patches and appends");
        Self { objects, memory, patches, patched_bytes }
    }

    pub fn into_service(self, authorizer: Authorizer) -> S3Service {
        let mut service = S3ServiceBuilder::new(self.clone());
        // s3s sees no signature, but asks about access only if it has somewhere to look up keys.
        service.set_auth(SimpleAuth::new());
        service.set_access(authorizer.clone());
        service.set_route(PatchRoute { gateway: self, authorizer });
        service.build()
    }

    /// Streams a body to the nodes as a new part of `upload` or else as a whole object, and checks it on the way.
    async fn receive(
        &self,
        upload: Option<UploadId>,
        codec: &Arc<Codec>,
        incoming: Incoming,
        max_bytes: u64,
    ) -> S3Result<Received> {
        let length = incoming.claims.length;
        let mut body = incoming.verified(max_bytes)?;
        let staged = match upload {
            Some(upload) => self.objects.stage_part(upload, codec, length, &mut body).await?,
            None => self.objects.stage(codec, length, &mut body).await?,
        };
        Ok(Received { staged, digests: body.into_digests().expect("the writer reads the body to its end") })
    }
}

/// The name of an object. A version id may only name the one version that the object has.
fn object_name(bucket: String, key: String, version_id: Option<&str>) -> S3Result<ObjectName> {
    match version_id {
        None | Some(NULL_VERSION) => Ok(ObjectName { bucket, key }),
        Some(_) => {
            Err(s3_error!(InvalidArgument, "buckets have no versioning, so the only version id is `null`"))
        }
    }
}

fn parts_per_page(asked: Option<i32>) -> i32 {
    asked.unwrap_or(i32::MAX).clamp(0, MAX_PARTS_PER_PAGE)
}

fn timestamp(ms: u64) -> Timestamp {
    (UNIX_EPOCH + Duration::from_millis(ms)).into()
}
