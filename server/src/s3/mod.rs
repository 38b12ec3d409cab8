//! The S3 protocol. s3s parses requests and checks signatures; what they mean, and every guard that s3s
//! leaves to its user, is here.

mod access;
mod acl;
mod attributes;
mod buckets;
mod checksums;
mod chunked;
mod conditions;
mod cors;
mod deletes;
mod errors;
mod forms;
mod front;
mod guards;
mod incoming;
mod listings;
mod multipart;
mod patches;
mod reads;
mod service;
mod tagging;
mod touch_up;
mod writes;

use std::sync::Arc;
use std::time::{Duration, UNIX_EPOCH};

use axum::Router;
use fano_daemon::metrics::Registry;
use fano_protocol::CODE_HEADER;
use prometheus::IntCounter;
use s3s::config::{S3Config, StaticConfigProvider};
use s3s::dto::Timestamp;
use s3s::service::S3ServiceBuilder;
use s3s::{S3Result, s3_error};

pub use self::access::Administrator;
use crate::Access;
use crate::budget::Budget;
use crate::catalog::records::ObjectName;
use crate::objects::Objects;

const REGION: &str = "us-east-1";
/// The only version of an object in a bucket without versioning.
const NULL_VERSION: &str = "null";
const MAX_PARTS_PER_PAGE: i32 = 1000;

/// s3s holds these bodies in memory whole.
const MAX_XML_BYTES: usize = 8 << 20;
const MAX_FORM_FILE_BYTES: u64 = 64 << 20;
const MAX_FORM_FIELDS_BYTES: usize = 64 << 10;

pub struct Limits {
    pub client_timeout: Duration,
    /// For bodies that are buffered and not streamed.
    pub buffered: Budget,
}

/// Carries out the operations.
#[derive(Clone)]
struct Gateway {
    objects: Arc<Objects>,
    patches: IntCounter,
    patched_bytes: IntCounter,
}

pub fn router(objects: Arc<Objects>, access: Access, limits: Limits, registry: &Registry) -> Router {
    let mut config = S3Config::default();
    // The guards check the clock instead.
    config.presigned_url_max_skew_time_secs = u32::MAX;
    config.xml_max_body_size = MAX_XML_BYTES;
    config.post_object_max_file_size = MAX_FORM_FILE_BYTES;
    (config.form_max_field_size, config.form_max_fields_size) =
        (MAX_FORM_FIELDS_BYTES, MAX_FORM_FIELDS_BYTES);

    let gateway = Gateway {
        objects,
        patches: registry.counter("fano_patches_total", "Patches and appends committed"),
        patched_bytes: registry.counter("fano_patched_bytes_total", "Bytes of those patches and appends"),
    };
    let doorkeeper = access::Doorkeeper { access: Arc::new(access), objects: gateway.objects.clone() };
    let mut service = S3ServiceBuilder::new(gateway.clone());
    service.set_config(Arc::new(StaticConfigProvider::new(Arc::new(config))));
    service.set_auth(doorkeeper.clone());
    service.set_access(doorkeeper.clone());
    service.set_route(patches::PatchRoute { gateway: gateway.clone(), doorkeeper: doorkeeper.clone() });
    if doorkeeper.access.domain.is_some() {
        service.set_host(doorkeeper.clone());
    }
    let front = front::Front::new(service.build(), gateway, doorkeeper.access, limits, registry);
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
