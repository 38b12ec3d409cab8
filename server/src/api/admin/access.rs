//! Who may use the admin port's routes.

use std::net::IpAddr;
use std::sync::Arc;

use axum::extract::{OriginalUri, Request, State};
use axum::http::HeaderMap;
use axum::http::header::{AUTHORIZATION, HOST, ORIGIN, REFERER};
use axum::http::uri::Authority;
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use fano_protocol::Secret;

use super::refusal::Refusal;
use crate::access::{AccessError, AuditEntry, Caller};
use crate::api::guards::Guards;
use crate::cluster::{Cluster, JoinError};
use crate::config::Access;
use crate::policy::Facts;

/// The actions by which a policy opens the admin port's routes.
pub const VIEW: &str = "fano:ViewCluster";
pub const OPERATE: &str = "fano:OperateCluster";
pub const MANAGE_USERS: &str = "fano:ManageUsers";

const CLOSED: &str = "the admin API is closed; start the server with FANO_ADMIN_TOKEN set";

/// What a group of routes asks of its callers.
#[derive(Clone, Copy, PartialEq)]
pub enum Door {
    /// Nothing, since it is where they sign in.
    Open,
    /// A valid token.
    SignedIn,
    /// The same. S3 then authorizes the request, and writes it to the audit log.
    S3,
    /// [`VIEW`] to read, and [`OPERATE`] to change anything.
    Cluster,
    Needs(&'static str),
}

/// A request that has been let in. It is an extension of the request.
#[derive(Clone)]
pub struct Visit {
    pub caller: Arc<Caller>,
    pub facts: Arc<Facts>,
    pub audit: Arc<AuditEntry>,
}

pub async fn require_node(State(access): State<Arc<Access>>, request: Request, next: Next) -> Response {
    match carries(request.headers(), &access.cluster_secret) {
        true => next.run(request).await,
        false => Refusal::unauthorized(
            "the cluster secret is wrong; give servers and nodes the same FANO_CLUSTER_SECRET",
        )
        .into_response(),
    }
}

/// The one place where a request to the admin API is allowed or refused.
pub async fn admit(State((guards, door)): State<(Guards, Door)>, request: Request, next: Next) -> Response {
    let (mut parts, body) = request.into_parts();
    let (origin, is_a_read) = (guards.origins.of(&parts), parts.method.is_safe());
    let is_closed = guards.access.admin_token.is_none() && !guards.access.anonymous;
    let caller = match door {
        Door::Open if is_closed => Err(Refusal::unauthorized(CLOSED)),
        Door::Open => Ok(Caller::anonymous()),
        _ => identify(&guards, &parts.headers).await,
    };
    let action = match door {
        Door::Open | Door::SignedIn | Door::S3 => None,
        Door::Cluster => Some(if is_a_read { VIEW } else { OPERATE }),
        Door::Needs(action) => Some(action),
    };
    let name = caller.as_ref().ok().map(|caller| caller.name.clone());
    let admitted = caller.and_then(|caller| {
        let facts = origin.facts(&caller, &parts.headers);
        action.map_or(Ok(()), |action| caller.check_on_cluster(action, &facts))?;
        Ok((caller, facts))
    });

    // The dashboard reads twice a second, which would drown out the rest.
    let is_audited = admitted.is_err() || (!is_a_read && door != Door::S3);
    let audit =
        Arc::new(AuditEntry::begin(if is_audited { &guards.audit_log } else { &None }, "admin", origin));
    let path = parts.extensions.get::<OriginalUri>().map_or(parts.uri.path(), |uri| uri.path());
    audit.set("operation", || format!("{} {path}", parts.method));
    audit.set("caller", || name);
    let response = match admitted {
        Ok((caller, facts)) => {
            parts.extensions.insert(Visit { caller, facts: facts.into(), audit: audit.clone() });
            next.run(Request::from_parts(parts, body)).await
        }
        Err(refusal) => refusal.into_response(),
    };
    audit.finish(response.status().as_u16());
    response
}

async fn identify(
    Guards { access, authenticator, .. }: &Guards,
    headers: &HeaderMap,
) -> Result<Arc<Caller>, Refusal> {
    if access.admin_token.as_ref().is_some_and(|token| carries(headers, token)) {
        return Ok(Caller::administrator());
    }
    let token = headers.get(AUTHORIZATION).and_then(|header| header.to_str().ok()?.split_once(' '));
    if let Some((_, token)) = token.filter(|(scheme, _)| scheme.eq_ignore_ascii_case("bearer")) {
        match authenticator.bearer(token).await {
            Err(AccessError::InvalidToken) => {}
            outcome => return Ok(outcome?),
        }
    }
    match (access.anonymous, &access.admin_token) {
        (true, _) if !is_from_another_site(headers, access.domain.as_deref()) => Ok(Caller::administrator()),
        (true, _) => Err(Refusal::forbidden(
            "an anonymous admin port answers only its own pages, at an IP address, a local name or its --domain",
        )),
        (false, Some(_)) => {
            Err(Refusal::unauthorized("this route needs the admin token, as `Authorization: Bearer TOKEN`"))
        }
        (false, None) => Err(Refusal::unauthorized(CLOSED)),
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
