//! Passes a request on to the repair daemon on duty, so that any server can be asked anything.

use std::sync::Arc;

use axum::body::Body;
use axum::extract::{Request, State};
use axum::middleware::Next;
use axum::response::Response;

use crate::stripes::Stripes;

/// If no other server is on duty and answers, this one does what it can.
pub async fn to_daemon(State(stripes): State<Arc<Stripes>>, request: Request, next: Next) -> Response {
    let (method, path) = (request.method().clone(), request.uri().path().to_owned());
    match stripes.peers.ask_daemon(async |daemon| daemon.relay(method, &path).await).await {
        Some(answer) => http::Response::from(answer).map(Body::new),
        None => next.run(request).await,
    }
}
