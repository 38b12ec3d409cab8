//! The routes for signing in, users, quotas and master keys.

use std::sync::Arc;

use axum::extract::{Path, State};
use axum::http::StatusCode;
use axum::{Extension, Json};
use fano_protocol::access::{self as json, IssuedKey, Limits, NewUser, Rotation, SignedIn};
use serde::Deserialize;
use serde_json::{Value, json};

use super::access::{MANAGE_USERS, OPERATE, VIEW, Visit};
use super::refusal::Refusal;
use crate::access::{AccessError, SessionKind, SessionRequest, Users, format_time};
use crate::api::guards::Guards;
use crate::catalog::records::Quota;
use crate::objects::Objects;

type Answer<T> = Result<Json<T>, Refusal>;

/// A key pair, or a token of the OpenID Connect issuer.
#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Proof {
    access_key: String,
    secret_key: String,
    web_identity_token: Option<String>,
    role_arn: Option<String>,
}

pub async fn sign_in(
    State(guards): State<Guards>,
    Extension(visit): Extension<Visit>,
    Json(proof): Json<Proof>,
) -> Answer<Value> {
    let (authenticator, kind) = (&guards.authenticator, SessionKind::Dashboard);
    let grant = match &proof.web_identity_token {
        Some(token) => {
            let session = SessionRequest {
                kind,
                seconds: None,
                name: "dashboard",
                policy: None,
                policy_arns: Vec::new(),
            };
            let (role, facts) = (proof.role_arn.as_deref(), visit.facts.as_ref().clone());
            let (grant, subject) =
                authenticator.assume_role_with_web_identity(token, role, session, facts).await?;
            visit.audit.set("web_identity", || subject);
            grant
        }
        None => {
            let credential =
                authenticator.find(&*guards.directory.recent().await?, &proof.access_key, None)?;
            visit.audit.set("access_key", || &*proof.access_key);
            if !credential.secret.matches(proof.secret_key.as_bytes()) {
                return Err(AccessError::WrongSecret.into());
            }
            authenticator.session_of_key(&proof.access_key, kind, None).await?
        }
    };
    visit.audit.set("caller", || &*grant.caller.name);
    Ok(Json(json!({"token": grant.token.expose(), "expires": format_time(grant.expires_ms)})))
}

pub async fn signed_in(Extension(Visit { caller, facts, .. }): Extension<Visit>) -> Json<SignedIn> {
    let [views_cluster, operates_cluster, manages_users] =
        [VIEW, OPERATE, MANAGE_USERS].map(|action| caller.check_on_cluster(action, &facts).is_ok());
    Json(SignedIn { name: caller.name.clone(), views_cluster, operates_cluster, manages_users })
}

pub async fn list(
    State(users): State<Arc<Users>>,
    Extension(visit): Extension<Visit>,
) -> Answer<json::Users> {
    Ok(Json(json::Users { users: users.list(&visit.caller).await? }))
}

pub async fn add(
    State(users): State<Arc<Users>>,
    Extension(visit): Extension<Visit>,
    Json(new): Json<NewUser>,
) -> Answer<IssuedKey> {
    visit.audit.set("parameters", || json!(new));
    Ok(issued(&visit, users.add(&visit.caller, &new).await?))
}

pub async fn rotate(
    State(users): State<Arc<Users>>,
    Extension(visit): Extension<Visit>,
    Path(name): Path<String>,
    Json(rotation): Json<Rotation>,
) -> Answer<IssuedKey> {
    visit.audit.set("parameters", || json!(rotation));
    Ok(issued(&visit, users.rotate(&visit.caller, &name, &rotation).await?))
}

pub async fn remove(
    State(users): State<Arc<Users>>,
    Extension(visit): Extension<Visit>,
    Path(name): Path<String>,
) -> Result<StatusCode, Refusal> {
    fano_daemon::uncancellable(async move { users.remove(&visit.caller, &name).await }).await?;
    Ok(StatusCode::NO_CONTENT)
}

fn issued(visit: &Visit, key: IssuedKey) -> Json<IssuedKey> {
    visit.audit.set("issued_key", || &*key.access_key);
    Json(key)
}

pub async fn quota(State(objects): State<Arc<Objects>>, Path(bucket): Path<String>) -> Answer<json::Quota> {
    let (quota, used) = objects.quota(&bucket).await?.unzip();
    let Quota { bytes, objects } = quota.unwrap_or_default();
    let (used_bytes, used_objects) = used.map(|used| (used.bytes, used.objects)).unzip();
    Ok(Json(json::Quota { bucket, limits: Limits { bytes, objects }, used_bytes, used_objects }))
}

pub async fn set_quota(
    State(objects): State<Arc<Objects>>,
    Extension(visit): Extension<Visit>,
    Path(bucket): Path<String>,
    Json(limits): Json<Limits>,
) -> Answer<json::Quota> {
    visit.audit.set("parameters", || json!(limits));
    let wanted = Quota { bytes: limits.bytes, objects: limits.objects };
    objects.set_quota(&bucket, (wanted != Quota::default()).then_some(wanted)).await?;
    quota(State(objects), Path(bucket)).await
}

pub async fn master_keys(State(objects): State<Arc<Objects>>) -> Answer<json::MasterKeys> {
    Ok(Json(json::MasterKeys { keys: objects.keyring().describe().await? }))
}
