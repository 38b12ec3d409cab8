//! The admin port: the dashboard, health, metrics, the admin API, and the routes that nodes and other servers call.

mod access;
mod codes;
mod dashboard;
mod handlers;
mod objects;
mod refusal;
mod relay;

use std::sync::Arc;

use axum::Router;
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::routing::{delete, get, post};
use fano_daemon::metrics::Registry;
use tokio_util::sync::CancellationToken;

use self::handlers::*;
use crate::cluster::{Cluster, Peers};
use crate::commit::Activities;
use crate::config::Access;
use crate::maintenance::{Drains, Recodes, Scrubs, UnexplainedShards};
use crate::objects::Objects;
use crate::repair::Journal;
use crate::status::{LostObjects, Reporter};

const NO_SUCH_ROUTE: &str =
    "this is a server's admin port, which has no such route; S3 has a port of its own";

/// The arguments of [`router`], which hands each route the one that it calls.
pub struct Backends {
    pub cluster: Arc<Cluster>,
    pub peers: Arc<Peers>,
    pub activities: Arc<Activities>,
    pub objects: Arc<Objects>,
    pub journal: Arc<Journal>,
    pub scrubs: Arc<Scrubs>,
    pub drains: Arc<Drains>,
    pub recodes: Arc<Recodes>,
    pub unexplained: Arc<UnexplainedShards>,
    pub lost_objects: Arc<LostObjects>,
    pub reporter: Arc<Reporter>,
    pub opening: Option<CancellationToken>,
}

pub fn router(backends: Backends, s3: Router, access: Arc<Access>, registry: Registry) -> Router {
    let Backends {
        cluster,
        peers,
        activities,
        objects,
        journal,
        scrubs,
        drains,
        recodes,
        unexplained,
        lost_objects,
        reporter,
        opening,
    } = backends;
    let of_the_leader = Router::new()
        .route("/api/v1/repairs", get(repairs).with_state(journal))
        .route("/api/v1/scrub", get(scrub).post(start_scrub).with_state(scrubs))
        .route("/api/v1/drains/{node}", get(drain).put(start_drain).delete(cancel_drain).with_state(drains));

    let for_operators = Router::new()
        .route("/api/v1/status", get(status).with_state(reporter.clone()))
        .route("/api/v1/lost", get(lost).with_state(lost_objects))
        .route("/api/v1/unexplained", delete(free_unexplained).with_state(unexplained))
        .route("/api/v1/targets", get(targets).with_state(cluster.clone()))
        .route("/api/v1/code", get(codes::describe))
        .route("/api/v1/plan", get(codes::plan))
        .route("/api/v1/locate/{bucket}/{*key}", get(locate).with_state(objects))
        .route(
            "/api/v1/recodes/{bucket}",
            get(recode).put(start_recode).delete(cancel_recode).with_state(recodes),
        )
        .merge(of_the_leader.clone().route_layer(from_fn_with_state(peers.clone(), relay::to_leader)))
        .route_layer(from_fn_with_state(cluster.clone(), access::require_a_writable_catalog))
        .route_layer(from_fn_with_state(access.clone(), access::require_admin));

    let for_the_cluster = Router::new()
        .route("/cluster/v1/heartbeat", post(heartbeat).with_state((cluster, peers)))
        .route("/cluster/v1/activity", get(activity).with_state(activities))
        .route("/cluster/v1/health", get(own_health).with_state(reporter.clone()))
        .nest("/cluster", of_the_leader)
        .route_layer(from_fn_with_state(access.clone(), access::require_node));

    dashboard::router()
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness).with_state((reporter.clone(), opening)))
        .route("/metrics", get(metrics).with_state((reporter, Arc::new(registry))))
        .merge(for_operators)
        .merge(for_the_cluster)
        .fallback(async || (StatusCode::NOT_FOUND, NO_SUCH_ROUTE))
        .merge(objects::router(s3, access))
}

/// Turns every request away for now, but shows that the process lives.
pub fn unavailable(reason: &'static str) -> Router {
    Router::new().route("/healthz", get("ok\n")).fallback(async move || refusal::Refusal::unavailable(reason))
}
