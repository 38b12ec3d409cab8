//! The admin port: the dashboard, health, metrics, the admin API and the nodes' heartbeats.

mod access;
mod codes;
mod dashboard;
mod gauges;
mod objects;
mod relay;

use std::sync::Arc;
use std::time::Duration;

use axum::extract::{Path, Request, State};
use axum::http::StatusCode;
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::{get, post, put};
use axum::{Json, Router};
use fano_codes::Spec;
use fano_daemon::metrics::Registry;
use fano_daemon::uncancellable;
use fano_protocol::admin::{
    Drain, Location, NodeState, NodeStatus, Recode, RecodeRequest, Repairs, Scrub, Status, TargetGroup,
};
use fano_protocol::node::{Heartbeat, HeartbeatReply};
use fano_protocol::peer::{Activity, Health};

use self::gauges::Gauges;
use crate::Access;
use crate::catalog::records::ObjectName;
use crate::cluster::{JoinError, UNHEARD};
use crate::objects::Error as ObjectError;
use crate::repair::DrainError;
use crate::session::Parts;

/// A scrape waits this long for the stripes to be counted, and then goes with the last count.
const SCRAPE_PATIENCE: Duration = Duration::from_secs(2);

struct Admin {
    parts: Parts,
    registry: Registry,
    gauges: Gauges,
}

type Refusal = (StatusCode, String);

pub fn router(parts: Parts, s3: Router, access: Access, registry: Registry) -> Router {
    let (admin, access) =
        (Arc::new(Admin { parts, gauges: Gauges::new(&registry), registry }), Arc::new(access));
    let of_the_daemon = Router::new()
        .route("/api/v1/repairs", get(repairs))
        .route("/api/v1/scrub", get(scrub).post(start_scrub))
        .route("/api/v1/drains/{node}", put(drain).get(drain_progress).delete(cancel_drain));
    let api = Router::new()
        .route("/api/v1/status", get(status))
        .route("/api/v1/targets", get(targets))
        .route("/api/v1/code", get(codes::describe))
        .route("/api/v1/plan", get(codes::plan))
        .route("/api/v1/locate/{bucket}/{*key}", get(locate))
        .route("/api/v1/recodes/{bucket}", put(recode).get(recode_progress).delete(cancel_recode))
        .merge(
            of_the_daemon
                .clone()
                .route_layer(from_fn_with_state(admin.parts.stripes.clone(), relay::to_daemon)),
        )
        .route_layer(from_fn_with_state(admin.clone(), hold_changes_back))
        .route_layer(from_fn_with_state(access.clone(), access::require_admin));
    Router::new()
        .route("/cluster/v1/heartbeat", post(heartbeat))
        .route("/cluster/v1/activity", get(activity))
        .route(
            "/cluster/v1/health",
            get(async |State(admin): State<Arc<Admin>>| admin.own_health().await.map(Json)),
        )
        .nest("/cluster", of_the_daemon)
        .route_layer(from_fn_with_state(access.clone(), access::require_node))
        .merge(api)
        .merge(dashboard::router())
        .route("/healthz", get("ok\n"))
        .route("/readyz", get(readiness))
        .route("/metrics", get(metrics))
        .fallback(async || {
            (
                StatusCode::NOT_FOUND,
                "this is a server's admin port, which has no such route; S3 has a port of its own",
            )
        })
        .with_state(admin)
        .merge(objects::router(s3, access))
}

impl Admin {
    /// From the repair daemon on duty, so that only one server scans the catalog. It goes on if the caller leaves,
    /// so that even a slow count finishes and is of use.
    async fn health(self: Arc<Self>) -> Result<Health, Refusal> {
        uncancellable(async move {
            let health = match self.parts.stripes.peers.ask_daemon(async |daemon| daemon.health().await).await
            {
                Some(health) => health,
                None => self.own_health().await?,
            };
            self.gauges.show_health(&health);
            Ok(health)
        })
        .await
    }

    async fn own_health(&self) -> Result<Health, Refusal> {
        let Parts { stripes, repairer, .. } = &self.parts;
        let survey = repairer.census.recent().await.map_err(unavailable)?;
        let mut waiting = repairer.waiting();
        if !stripes.peers.is_on_duty() {
            waiting.push("no repair daemon answers; start a server with --roles repair".into());
        }
        Ok(Health {
            stripes: survey.counts,
            tolerance: survey.tolerance,
            waiting,
            is_mirrored: stripes.mirror.is_complete(),
            repair: repairer.round().await,
        })
    }
}

async fn hold_changes_back(
    State(admin): State<Arc<Admin>>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    match request.method().is_safe() || admin.parts.stripes.cluster.may_commit().await {
        true => Ok(next.run(request).await),
        false => Err(unavailable(UNHEARD)),
    }
}

async fn readiness(State(admin): State<Arc<Admin>>) -> Result<&'static str, Refusal> {
    let Parts { stripes, .. } = &admin.parts;
    match (stripes.cluster.is_outdated(), stripes.peers.is_ready()) {
        (true, _) => Err(unavailable(JoinError::Outdated)),
        (_, false) => Err(unavailable("the catalog is out of reach")),
        _ => Ok("ok\n"),
    }
}

async fn activity(State(admin): State<Arc<Admin>>) -> Result<Json<Activity>, Refusal> {
    let Parts { stripes, .. } = &admin.parts;
    // A commit that was given up on has let go of its pins, and may land until the lease has run out.
    let activity = Some(stripes.activity()).filter(|_| !stripes.catalog.has_ended());
    activity.map(Json).ok_or_else(|| unavailable("this server's session has ended"))
}

async fn heartbeat(
    State(admin): State<Arc<Admin>>,
    Json(heartbeat): Json<Heartbeat>,
) -> Result<Json<HeartbeatReply>, Refusal> {
    let servers = admin.parts.stripes.peers.others();
    let reply = uncancellable(async move { admin.parts.stripes.cluster.heartbeat(heartbeat).await }).await;
    reply.map(|reply| Json(HeartbeatReply { servers, ..reply })).map_err(|error| match error {
        JoinError::OtherCluster { .. } | JoinError::Outdated => (StatusCode::CONFLICT, error.to_string()),
        JoinError::TooEarly | JoinError::Catalog(_) => unavailable(error),
    })
}

async fn status(State(admin): State<Arc<Admin>>) -> Result<Json<Status>, Refusal> {
    // Nodes first: a node that is shown as dead must be counted as dead.
    let nodes = admin.parts.stripes.cluster.nodes().into_iter().map(|node| NodeStatus {
        id: node.address.id,
        address: node.address.address,
        zone: node.zone,
        state: node.state,
        shards: node.usage.shards,
        bytes: node.usage.bytes,
        free_bytes: node.usage.free_bytes,
    });
    let mut nodes = Vec::from_iter(nodes);
    // By length first, so that node2 comes before node10.
    nodes.sort_by(|a, b| (a.address.len(), &a.address).cmp(&(b.address.len(), &b.address)));
    let Health { stripes, tolerance, mut waiting, repair, .. } = admin.clone().health().await?;
    waiting.splice(..0, admin.parts.stripes.cluster.refusal().map(|refusal| refusal.to_string()));
    Ok(Json(Status {
        nodes,
        stripes,
        tolerance,
        waiting,
        repair,
        servers: admin.parts.stripes.peers.describe(),
    }))
}

async fn targets(State(admin): State<Arc<Admin>>) -> Json<Vec<TargetGroup>> {
    let mut nodes = admin.parts.stripes.cluster.nodes();
    // A replaced disk leaves a dead node at the address of a live one, which must not be scraped twice.
    nodes.sort_by_cached_key(|node| (node.address.address.clone(), node.state == NodeState::Dead));
    nodes.dedup_by(|a, b| a.address.address == b.address.address);
    let groups = nodes.into_iter().map(|node| {
        let scheme = node.address.scheme();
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
    Ok(Json(admin.parts.objects.locate(&ObjectName { bucket, key }).await.map_err(object_refusal)?))
}

async fn recode(
    State(admin): State<Arc<Admin>>,
    Path(bucket): Path<String>,
    Json(request): Json<RecodeRequest>,
) -> Result<Json<Recode>, Refusal> {
    let spec = request.code.parse::<Spec>().map_err(bad_request)?;
    admin.parts.recoder.start(&bucket, &spec).await.map(Json).map_err(object_refusal)
}

async fn recode_progress(
    State(admin): State<Arc<Admin>>,
    Path(bucket): Path<String>,
) -> Result<Json<Recode>, Refusal> {
    admin.parts.recoder.progress(&bucket).await.map(Json).map_err(object_refusal)
}

async fn cancel_recode(
    State(admin): State<Arc<Admin>>,
    Path(bucket): Path<String>,
) -> Result<Json<Recode>, Refusal> {
    admin.parts.recoder.cancel(&bucket).await.map(Json).map_err(object_refusal)
}

fn object_refusal(error: ObjectError) -> Refusal {
    use ObjectError::*;
    match error {
        NoSuchBucket | NoSuchObject | NoSuchRecode => (StatusCode::NOT_FOUND, error.to_string()),
        BadCode(_) => bad_request(error),
        _ => unavailable(error),
    }
}

async fn repairs(State(admin): State<Arc<Admin>>) -> Json<Repairs> {
    Json(Repairs { repairs: admin.parts.repairer.latest().await })
}

async fn scrub(State(admin): State<Arc<Admin>>) -> Result<Json<Scrub>, Refusal> {
    admin.parts.scrubber.status().await.map(Json).map_err(unavailable)
}

async fn start_scrub(State(admin): State<Arc<Admin>>) -> Result<Json<Scrub>, Refusal> {
    admin.parts.scrubber.start().await.map(Json).map_err(unavailable)
}

async fn drain(State(admin): State<Arc<Admin>>, Path(node): Path<String>) -> Result<Json<Drain>, Refusal> {
    uncancellable(async move { admin.parts.repairer.drain(&node).await })
        .await
        .map(Json)
        .map_err(drain_refusal)
}

async fn drain_progress(
    State(admin): State<Arc<Admin>>,
    Path(node): Path<String>,
) -> Result<Json<Drain>, Refusal> {
    admin.parts.repairer.drain_progress(&node).await.map(Json).map_err(drain_refusal)
}

async fn cancel_drain(
    State(admin): State<Arc<Admin>>,
    Path(node): Path<String>,
) -> Result<StatusCode, Refusal> {
    uncancellable(async move { admin.parts.repairer.cancel_drain(&node).await })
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
    admin.gauges.show(&admin.parts.stripes);
    _ = tokio::time::timeout(SCRAPE_PATIENCE, admin.clone().health()).await;
    admin.registry.render()
}

fn unavailable(error: impl ToString) -> Refusal {
    (StatusCode::SERVICE_UNAVAILABLE, error.to_string())
}

fn bad_request(error: impl ToString) -> Refusal {
    (StatusCode::BAD_REQUEST, error.to_string())
}
