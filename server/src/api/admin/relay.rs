//! Passes a request on to the leader, so that any server can be asked anything.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;

use crate::cluster::Peers;

/// If this server leads, or no leader answers, this server does what it can.
pub async fn to_leader(State(peers): State<Arc<Peers>>, request: Request, next: Next) -> Response {
    let (method, path) = (request.method().clone(), request.uri().path().to_owned());
    match peers.ask_leader(async |leader| leader.relay(method, &path).await).await {
        Some(answer) => http::Response::from(answer).map(Body::new),
        None => next.run(request).await,
    }
}
