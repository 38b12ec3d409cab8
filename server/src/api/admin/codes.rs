//! What `fano codes show` and `fano codes plan` say, for the dashboard's code explorer.

use axum::Json;
use axum::extract::Query;
use fano_codes::{Spec, report};
use fano_daemon::blocking;
use serde::Deserialize;
use serde_json::Value;
use tokio::sync::Semaphore;

use super::refusal::Refusal;

/// A search can take seconds, and must leave the other cores to the gateway.
static SEARCHES: Semaphore = Semaphore::const_new(1);

#[derive(Deserialize)]
pub struct Question {
    spec: String,
    /// The indices of the lost shards, as in `0,3`.
    #[serde(default)]
    lost: String,
}

pub async fn describe(Query(question): Query<Question>) -> Result<Json<Value>, Refusal> {
    let spec: Spec = question.spec.parse().map_err(Refusal::bad_request)?;
    Ok(Json(search(move || report::code(&spec)).await))
}

pub async fn plan(Query(question): Query<Question>) -> Result<Json<Value>, Refusal> {
    let spec: Spec = question.spec.parse().map_err(Refusal::bad_request)?;
    let lost = question.lost.split(',').map(|shard| shard.trim().parse()).collect::<Result<Vec<_>, _>>();
    let lost = lost.map_err(|_| Refusal::bad_request("write the lost shards as in lost=0,3"))?;
    search(move || report::Losses::new(&spec, &lost, &[]).map(|losses| Json(losses.json())))
        .await
        .map_err(Refusal::bad_request)
}

async fn search<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    let turn = SEARCHES.acquire().await;
    // The turn goes with the work, which runs on even if the client hangs up.
    blocking(move || (work(), turn).0).await
}
