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

pub use self::authorizer::Administrator;
use self::authorizer::Authorizer;
#[cfg(any(test, fuzzing))]
pub use self::middleware::fuzz;
use self::middleware::{Admission, Middleware};
use self::operations::Gateway;
use crate::cluster::Cluster;
use crate::config::Access;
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
    access: Arc<Access>,
    limits: Limits,
    is_tls: bool,
    meter: Arc<TrafficMeter>,
    registry: &Registry,
) -> Router {
    let Limits { client_timeout, documents, streams } = limits;
    let authorizer = Authorizer::new(access.clone(), objects.clone());
    let service = Gateway::new(objects.clone(), streams, registry).into_service(authorizer.clone());
    let received_bytes = meter.received_bytes.clone();
    let admission = Admission { access, client_timeout, documents, is_tls, received_bytes };
    let middleware = Middleware::new(admission, authorizer, service, objects, cluster, meter, registry);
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
