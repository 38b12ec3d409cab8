//! Who may use the admin port's routes.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN, REFERER, WWW_AUTHENTICATE};
use axum::http::uri::Authority;
use axum::http::{HeaderMap, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use fano_protocol::Secret;

use super::refusal::Refusal;
use crate::cluster::{Cluster, JoinError};
use crate::config::Access;

pub async fn require_node(State(access): State<Arc<Access>>, request: Request, next: Next) -> Response {
    match carries(request.headers(), &access.cluster_secret) {
        true => next.run(request).await,
        false => {
            unauthorized("the cluster secret is wrong; give servers and nodes the same FANO_CLUSTER_SECRET")
        }
    }
}

pub async fn require_admin(State(access): State<Arc<Access>>, request: Request, next: Next) -> Response {
    let headers = request.headers();
    match &access.admin_token {
        Some(token) if carries(headers, token) => next.run(request).await,
        _ if access.anonymous && !is_from_another_site(headers, access.domain.as_deref()) => {
            next.run(request).await
        }
        _ if access.anonymous => {
            let reason = "an anonymous admin port answers only its own pages, at an IP address, a local name or its --domain";
            (StatusCode::FORBIDDEN, reason).into_response()
        }
        Some(_) => unauthorized("this route needs the admin token, as `Authorization: Bearer TOKEN`"),
        None => unauthorized("the admin API is closed; start the server with FANO_ADMIN_TOKEN set"),
    }
}

/// Holds back the requests that would write, for as long as [`Cluster::may_commit`] says to.
pub async fn require_a_writable_catalog(
    State(cluster): State<Arc<Cluster>>,
    request: Request,
    next: Next,
) -> Result<Response, Refusal> {
    if request.method().is_safe() || cluster.may_commit().await {
        Ok(next.run(request).await)
    } else {
        Err(JoinError::Unheard.into())
    }
}

fn carries(headers: &HeaderMap, secret: &Secret) -> bool {
    headers.get(AUTHORIZATION).is_some_and(|header| secret.authorizes(header.as_bytes()))
}

fn unauthorized(reason: &'static str) -> Response {
    (StatusCode::UNAUTHORIZED, [(WWW_AUTHENTICATE, "Bearer")], reason).into_response()
}

/// Whether a page of another site made a browser send this request. A browser says where a request comes from, but a
/// page can also point its own DNS name at this port and
/// so pass for the same origin, which is why the host must be a name that no stranger can own.
fn is_from_another_site(headers: &HeaderMap, domain: Option<&str>) -> bool {
    let text = |name: &str| headers.get(name).map(|value| value.to_str().unwrap_or("?"));
    let host = text(HOST.as_str()).unwrap_or("localhost");
    let is_own_name = host.parse::<Authority>().is_ok_and(|authority| {
        let name = authority.host().trim_matches(['[', ']']).to_ascii_lowercase();
        name.parse::<IpAddr>().is_ok()
            || !name.contains('.')
            || name.ends_with(".localhost")
            || Some(&*name) == domain
    });
    let pages = [ORIGIN, REFERER].map(|name| text(name.as_str()));
    let is_own_origin = pages.iter().flatten().all(|page| page.split('/').nth(2) == Some(host));
    !is_own_name || !is_own_origin || text("sec-fetch-site").is_some_and(|site| site.ends_with("-site"))
}
