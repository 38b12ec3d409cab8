//! The admin port: health, metrics, the admin API and the nodes' heartbeats.

mod access;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::middleware::from_fn_with_state;
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Json, Router};
use fano_daemon::metrics::Registry;
use fano_daemon::uncancellable;
use fano_protocol::admin::{Location, NodeState, NodeStatus, Repairs, Status, StripeCounts, TargetGroup};
use fano_protocol::node::{Heartbeat, HeartbeatReply};
use prometheus::{IntGauge, IntGaugeVec};

use crate::Access;
use crate::catalog::CatalogError;
use crate::catalog::records::ObjectName;
use crate::cluster::{Cluster, JoinError};
use crate::objects::{self, Objects};
use crate::repair::Repairer;

/// A scrape waits this long for the stripes to be counted, and then goes with the last count.
const SCRAPE_PATIENCE: Duration = Duration::from_secs(2);

struct Admin {
    cluster: Arc<Cluster>,
    objects: Arc<Objects>,
    repairer: Arc<Repairer>,
    registry: Registry,
    nodes: IntGaugeVec,
    stripes: IntGauge,
    degraded_stripes: IntGauge,
    lost_stripes: IntGauge,
}

type Refusal = (StatusCode, String);

pub fn router(
    cluster: Arc<Cluster>,
    objects: Arc<Objects>,
    repairer: Arc<Repairer>,
    access: Access,
    registry: Registry,
) -> Router {
    let admin = Admin {
        cluster,
        objects,
        repairer,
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
    async fn count_stripes(self: Arc<Self>) -> Result<StripeCounts, CatalogError> {
        uncancellable(async move {
            let counts = self.repairer.census.recent().await?.counts;
            self.repairer.catch_up().await;
            self.stripes.set(counts.total as i64);
            self.degraded_stripes.set(counts.degraded as i64);
            self.lost_stripes.set(counts.lost as i64);
            Ok(counts)
        })
        .await
    }
}

async fn heartbeat(
    State(admin): State<Arc<Admin>>,
    Json(heartbeat): Json<Heartbeat>,
) -> Result<Json<HeartbeatReply>, Refusal> {
    admin.cluster.heartbeat(heartbeat).await.map(Json).map_err(|error| match error {
        JoinError::OtherCluster { .. } => (StatusCode::CONFLICT, error.to_string()),
        JoinError::Catalog(_) => unavailable(error),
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
    Ok(Json(Status { nodes, stripes: admin.count_stripes().await.map_err(unavailable)? }))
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
    admin.objects.locate(&ObjectName { bucket, key }).await.map(Json).map_err(|error| match error {
        objects::Error::NoSuchBucket | objects::Error::NoSuchObject => {
            (StatusCode::NOT_FOUND, error.to_string())
        }
        _ => unavailable(error),
    })
}

async fn repairs(State(admin): State<Arc<Admin>>) -> Json<Repairs> {
    Json(Repairs { repairs: admin.repairer.latest().await })
}

async fn metrics(State(admin): State<Arc<Admin>>) -> Response {
    let nodes = admin.cluster.nodes();
    for state in NodeState::ALL {
        admin
            .nodes
            .with_label_values(&[state.as_str()])
            .set(nodes.iter().filter(|node| node.state == state).count() as i64);
    }
    _ = tokio::time::timeout(SCRAPE_PATIENCE, admin.clone().count_stripes()).await;
    admin.registry.render().into_response()
}

fn unavailable(error: impl ToString) -> Refusal {
    (StatusCode::SERVICE_UNAVAILABLE, error.to_string())
}
