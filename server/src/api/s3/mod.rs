//! The S3 protocol. A request passes through `middleware/`, and s3s then picks one of `operations/`, after asking the
//! authorizer. All three build on `wire/`, which knows S3's formats and nothing of the store.

mod authorizer;
mod middleware;
mod operations;
mod wire;

use std::sync::Arc;
use std::time::Duration;

use axum::Router;
use fano_daemon::metrics::Registry;
use s3s::s3_error;

use self::authorizer::Authorizer;
#[cfg(any(test, fuzzing))]
pub use self::middleware::fuzz;
use self::middleware::{Admission, Middleware};
use self::operations::Gateway;
pub use self::wire::request::SignedIn;
use super::guards::Guards;
use super::iam;
use crate::cluster::Cluster;
use crate::objects::Objects;
use crate::runtime::{MemoryBudget, TrafficMeter};

pub struct Limits {
    pub client_timeout: Duration,
    /// XML bodies are held whole, and draw on this.
    pub documents: MemoryBudget,
    /// Patches draw on this, as reads and writes do.
    pub streams: MemoryBudget,
}

pub fn router(
    objects: Arc<Objects>,
    cluster: Arc<Cluster>,
    guards: Guards,
    limits: Limits,
    meter: Arc<TrafficMeter>,
    registry: &Registry,
) -> Router {
    let Limits { client_timeout, documents, streams } = limits;
    let Guards { access, directory, authenticator, origins, audit_log } = guards;
    let (authorizer, received_bytes) = (Authorizer::new(objects.clone()), meter.received_bytes.clone());
    let middleware = Middleware {
        admission: Admission { access, client_timeout, documents, origins, received_bytes },
        service: Gateway::new(objects.clone(), streams, registry).into_service(authorizer.clone()),
        iam: iam::Api::new(directory.clone(), authenticator.clone()),
        requests: registry.requests("fano_s3"),
        directory,
        authenticator,
        authorizer,
        audit_log,
        objects,
        cluster,
        meter,
    };
    Router::new().fallback(middleware::handle).with_state(Arc::new(middleware))
}

/// Turns every request away, for now.
pub fn unavailable(reason: &'static str) -> Router {
    Router::new().fallback(async move || {
        let refusal =
            s3_error!(ServiceUnavailable, "{reason}").to_http_response().expect("an error is plain text");
        ([(http::header::CONNECTION, "close")], refusal.map(axum::body::Body::new))
    })
}
