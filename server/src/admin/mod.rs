//! The admin port: health, metrics, the admin API and the nodes' heartbeats.

mod access;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post, put};
use axum::{Json, Router};
use fano_codes::Spec;
use fano_daemon::metrics::Registry;
use fano_daemon::uncancellable;
use fano_protocol::admin::{
    Drain, Location, NodeState, NodeStatus, Recode, RecodeRequest, Repairs, Scrub, Status, TargetGroup,
};
use fano_protocol::node::{Heartbeat, HeartbeatReply};
use prometheus::{IntGauge, IntGaugeVec};

use crate::Access;
use crate::catalog::CatalogError;
use crate::catalog::records::ObjectName;
use crate::cluster::{Cluster, JoinError};
use crate::objects::{self, Objects, Recoder};
use crate::repair::{DrainError, Repairer, Scrubber, Survey};

/// A scrape waits this long for the stripes to be counted, and then goes with the last count.
const SCRAPE_PATIENCE: Duration = Duration::from_secs(2);

struct Admin {
    cluster: Arc<Cluster>,
    objects: Arc<Objects>,
    repairer: Arc<Repairer>,
    scrubber: Arc<Scrubber>,
    recoder: Arc<Recoder>,
    registry: Registry,
    nodes: IntGaugeVec,
    stripes: IntGauge,
    degraded_stripes: IntGauge,
    lost_stripes: IntGauge,
    exposed_stripes: IntGauge,
    mirrored: IntGauge,
}

type Refusal = (StatusCode, String);

pub fn router(
    cluster: Arc<Cluster>,
    objects: Arc<Objects>,
    repairer: Arc<Repairer>,
    scrubber: Arc<Scrubber>,
    recoder: Arc<Recoder>,
    access: Access,
    registry: Registry,
) -> Router {
    let admin = Admin {
        cluster,
        objects,
        repairer,
        scrubber,
        recoder,
        exposed_stripes: registry
            .gauge("fano_zone_exposed_stripes", "Stripes that the loss of one zone would make unreadable"),
        mirrored: registry.gauge(
            "fano_catalog_mirrored",
            "1 while every record of the catalog has its copies on the nodes",
        ),
        nodes: registry.gauges("fano_nodes", "Nodes in each state", &["state"]),
        stripes: registry.gauge("fano_stripes", "Stripes of objects and of unfinished multipart uploads"),
        degraded_stripes: registry
            .gauge("fano_degraded_stripes", "Stripes with a shard missing, damaged or on a dead node"),
        lost_stripes: registry.gauge("fano_lost_stripes", "Stripes that cannot be read"),
        registry,
    };
    let access = Arc::new(access);
    let api = Router::new()
        .route("/api/v1/status", get(status))
        .route("/api/v1/targets", get(targets))
        .route("/api/v1/locate/{bucket}/{*key}", get(locate))
        .route("/api/v1/repairs", get(repairs))
        .route("/api/v1/scrub", get(scrub).post(start_scrub))
        .route("/api/v1/drains/{node}", put(drain).get(drain_progress).delete(cancel_drain))
        .route("/api/v1/recodes/{bucket}", put(recode).get(recode_progress).delete(cancel_recode))
        .route_layer(from_fn_with_state(access.clone(), access::require_admin));
    Router::new()
        .route("/cluster/v1/heartbeat", post(heartbeat))
        .route_layer(from_fn_with_state(access, access::require_node))
        .merge(api)
        .route("/healthz", get("ok\n"))
        .route("/metrics", get(metrics))
        .with_state(Arc::new(admin))
}

impl Admin {
    /// The count goes on if the caller leaves, so that even a slow one finishes and can be reused.
    async fn count_stripes(self: Arc<Self>) -> Result<Arc<Survey>, CatalogError> {
        uncancellable(async move {
            let survey = self.repairer.census.recent().await?;
            let counts = survey.counts;
            self.repairer.catch_up().await;
            self.stripes.set(counts.total as i64);
            self.degraded_stripes.set(counts.degraded as i64);
            self.lost_stripes.set(counts.lost as i64);
            self.exposed_stripes.set(survey.tolerance.stripes_exposed_to_a_zone as i64);
            Ok(survey)
        })
        .await
    }
}

async fn heartbeat(
    State(admin): State<Arc<Admin>>,
    Json(heartbeat): Json<Heartbeat>,
) -> Result<Json<HeartbeatReply>, Refusal> {
    uncancellable(async move { admin.cluster.heartbeat(heartbeat).await }).await.map(Json).map_err(|error| {
        match error {
            JoinError::OtherCluster { .. } | JoinError::Outdated => (StatusCode::CONFLICT, error.to_string()),
            JoinError::Catalog(_) => unavailable(error),
        }
    })
}

async fn status(State(admin): State<Arc<Admin>>) -> Result<Json<Status>, Refusal> {
    // Nodes first: a node that is shown as dead must be counted as dead.
    let nodes = admin.cluster.nodes().into_iter().map(|node| NodeStatus {
        id: node.address.id,
        address: node.address.address,
        zone: node.zone,
        state: node.state,
        shards: node.usage.shards,
        bytes: node.usage.bytes,
    });
    let mut nodes = Vec::from_iter(nodes);
    // By length first, so that node2 comes before node10.
    nodes.sort_by(|a, b| (a.address.len(), &a.address).cmp(&(b.address.len(), &b.address)));
    let survey = admin.clone().count_stripes().await.map_err(unavailable)?;
    Ok(Json(Status {
        nodes,
        stripes: survey.counts,
        tolerance: survey.tolerance,
        waiting: admin.repairer.waiting(),
    }))
}

async fn targets(State(admin): State<Arc<Admin>>) -> Json<Vec<TargetGroup>> {
    let mut nodes = admin.cluster.nodes();
    // A replaced disk leaves a dead node at the address of a live one, which must not be scraped twice.
    nodes.sort_by_cached_key(|node| (node.address.address.clone(), node.state == NodeState::Dead));
    nodes.dedup_by(|a, b| a.address.address == b.address.address);
    let groups = nodes.into_iter().map(|node| {
        let scheme = if node.address.tls { "https" } else { "http" };
        let labels = [
            ("node", Some(node.address.id.to_string())),
            ("zone", node.zone),
            ("__scheme__", Some(scheme.into())),
        ];
        let labels = labels.into_iter().filter_map(|(name, value)| Some((name.into(), value?)));
        TargetGroup { targets: vec![node.address.address], labels: labels.collect() }
    });
    Json(groups.collect())
}

async fn locate(
    State(admin): State<Arc<Admin>>,
    Path((bucket, key)): Path<(String, String)>,
) -> Result<Json<Location>, Refusal> {
    Ok(Json(admin.objects.locate(&ObjectName { bucket, key }).await.map_err(object_refusal)?))
}

async fn recode(
    State(admin): State<Arc<Admin>>,
    Path(bucket): Path<String>,
    Json(request): Json<RecodeRequest>,
) -> Result<Json<Recode>, Refusal> {
    let spec = request.code.parse::<Spec>().map_err(|error| (StatusCode::BAD_REQUEST, error.to_string()))?;
    admin.recoder.start(&bucket, &spec).await.map(Json).map_err(object_refusal)
}

async fn recode_progress(
    State(admin): State<Arc<Admin>>,
    Path(bucket): Path<String>,
) -> Result<Json<Recode>, Refusal> {
    admin.recoder.progress(&bucket).await.map(Json).map_err(object_refusal)
}

async fn cancel_recode(
    State(admin): State<Arc<Admin>>,
    Path(bucket): Path<String>,
) -> Result<Json<Recode>, Refusal> {
    admin.recoder.cancel(&bucket).await.map(Json).map_err(object_refusal)
}

fn object_refusal(error: objects::Error) -> Refusal {
    use objects::Error::*;
    match error {
        NoSuchBucket | NoSuchObject | NoSuchRecode => (StatusCode::NOT_FOUND, error.to_string()),
        BadCode(_) => (StatusCode::BAD_REQUEST, error.to_string()),
        _ => unavailable(error),
    }
}

async fn repairs(State(admin): State<Arc<Admin>>) -> Json<Repairs> {
    Json(Repairs { repairs: admin.repairer.latest().await })
}

async fn scrub(State(admin): State<Arc<Admin>>) -> Result<Json<Scrub>, Refusal> {
    admin.scrubber.status().await.map(Json).map_err(unavailable)
}

async fn start_scrub(State(admin): State<Arc<Admin>>) -> Result<Json<Scrub>, Refusal> {
    admin.scrubber.start().await.map(Json).map_err(unavailable)
}

async fn drain(State(admin): State<Arc<Admin>>, Path(node): Path<String>) -> Result<Json<Drain>, Refusal> {
    uncancellable(async move { admin.repairer.drain(&node).await }).await.map(Json).map_err(drain_refusal)
}

async fn drain_progress(
    State(admin): State<Arc<Admin>>,
    Path(node): Path<String>,
) -> Result<Json<Drain>, Refusal> {
    admin.repairer.drain_progress(&node).await.map(Json).map_err(drain_refusal)
}

async fn cancel_drain(
    State(admin): State<Arc<Admin>>,
    Path(node): Path<String>,
) -> Result<StatusCode, Refusal> {
    uncancellable(async move { admin.repairer.cancel_drain(&node).await })
        .await
        .map(|()| StatusCode::NO_CONTENT)
        .map_err(drain_refusal)
}

fn drain_refusal(error: DrainError) -> Refusal {
    match error {
        DrainError::NoSuchNode(_) | DrainError::NotDraining(_) => (StatusCode::NOT_FOUND, error.to_string()),
        DrainError::Catalog(_) => unavailable(error),
    }
}

async fn metrics(State(admin): State<Arc<Admin>>) -> Response {
    let nodes = admin.cluster.nodes();
    for state in NodeState::ALL {
        admin
            .nodes
            .with_label_values(&[state.as_str()])
            .set(nodes.iter().filter(|node| node.state == state).count() as i64);
    }
    admin.mirrored.set(admin.objects.stripes.mirror.is_current().into());
    _ = tokio::time::timeout(SCRAPE_PATIENCE, admin.clone().count_stripes()).await;
    admin.registry.render().into_response()
}

fn unavailable(error: impl ToString) -> Refusal {
    (StatusCode::SERVICE_UNAVAILABLE, error.to_string())
}
