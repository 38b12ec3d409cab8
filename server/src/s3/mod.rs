//! The S3 protocol. A request passes through `front`, and s3s then picks its operation. What each means is here.

mod access;
mod acl;
mod attributes;
mod buckets;
mod checksums;
mod conditions;
mod cors;
mod dates;
mod deletes;
mod errors;
mod front;
mod incoming;
mod listings;
mod multipart;
mod opaque;
mod patches;
mod ranges;
mod reads;
mod service;
mod tagging;
mod writes;

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use axum::Router;
use fano_daemon::metrics::Registry;
use fano_protocol::CODE_HEADER;
use prometheus::IntCounter;
use s3s::auth::SimpleAuth;
use s3s::dto::Timestamp;
use s3s::service::S3ServiceBuilder;
use s3s::{S3Result, s3_error};

pub use self::access::Administrator;
#[cfg(any(test, fuzzing))]
pub use self::front::fuzz;
use crate::Access;
use crate::budget::MemoryBudget;
use crate::catalog::records::ObjectName;
use crate::objects::Objects;

const REGION: &str = "us-east-1";
/// The only version of an object in a bucket without versioning.
const NULL_VERSION: &str = "null";
const MAX_PARTS_PER_PAGE: i32 = 1000;

pub struct Limits {
    pub client_timeout: Duration,
    /// For bodies that are buffered and not streamed.
    pub buffered: MemoryBudget,
}

/// Carries out the operations.
#[derive(Clone)]
struct Gateway {
    objects: Arc<Objects>,
    patches: IntCounter,
    patched_bytes: IntCounter,
}

pub fn router(
    objects: Arc<Objects>,
    access: Access,
    limits: Limits,
    is_tls: bool,
    registry: &Registry,
) -> Router {
    let gateway = Gateway {
        objects,
        patches: registry.counter("fano_patches_total", "Patches and appends committed"),
        patched_bytes: registry.counter("fano_patched_bytes_total", "Bytes of those patches and appends"),
    };
    let access = Arc::new(access);
    let doorkeeper = access::Doorkeeper { access: access.clone(), objects: gateway.objects.clone() };
    let mut service = S3ServiceBuilder::new(gateway.clone());
    // s3s sees no signature, but asks about access only if it has somewhere to look up keys.
    service.set_auth(SimpleAuth::new());
    service.set_access(doorkeeper.clone());
    service.set_route(patches::PatchRoute { gateway: gateway.clone(), doorkeeper: doorkeeper.clone() });
    let received_bytes = registry.counter("fano_s3_received_bytes_total", "Bytes of request bodies");
    let admission = front::Admission { access, limits, is_tls, received_bytes };
    let front = front::Front::new(admission, service.build(), gateway, doorkeeper, registry);
    Router::new().fallback(front::handle).with_state(Arc::new(front))
}

/// Turns every request away, for now.
pub fn unavailable(reason: &'static str) -> Router {
    Router::new().fallback(async move || {
        let refusal =
            s3_error!(ServiceUnavailable, "{reason}").to_http_response().expect("an error is plain text");
        ([(http::header::CONNECTION, "close")], refusal.map(axum::body::Body::new))
    })
}

/// An object, or with a version id the one version that it has.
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

fn header_text<'a>(headers: &'a http::HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).and_then(|value| value.to_str().ok())
}

fn declared_length(headers: &http::HeaderMap) -> Option<u64> {
    header_text(headers, "content-length")?.parse().ok()
}
