//! Checks the tokens of an OpenID Connect issuer. The server only ever calls the issuer that its operator has named.

use std::sync::Arc;
use std::time::{Duration, Instant};

use fano_client::Http;
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::jwk::Jwk;
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use serde_json::Value;
use tokio::sync::Mutex;

use super::error::AccessError;
use crate::policy::CLAIMS;

/// A key that the issuer has withdrawn is trusted for this long at most.
const KEYS_LIFETIME: Duration = Duration::from_secs(300);
/// Anyone can send a token with an unknown key, so the issuer is not asked more often than this.
const MIN_PAUSE: Duration = Duration::from_secs(2);
const TIMEOUT: Duration = Duration::from_secs(10);
const MAX_ANSWER_BYTES: usize = 1 << 20;
const CLOCK_SKEW_SECONDS: u64 = 30;

/// An issuer whose tokens are accepted.
#[derive(Clone, Debug)]
pub struct Issuer {
    url: String,
    audience: String,
    http: Http,
    keys: Arc<Mutex<Option<Fetched>>>,
}

#[derive(Debug)]
struct Fetched {
    at: Instant,
    keys: Result<Vec<Jwk>, String>,
}

/// Whom a token stands for.
pub struct WebIdentity {
    pub subject: String,
    /// Its claims, as condition keys.
    pub facts: Vec<(String, String)>,
}

impl Issuer {
    /// A token must have `url` as its `iss`, and `audience` among its `aud`. The issuer's keys are fetched through `http`.
    pub fn new(url: &str, audience: &str, http: Http) -> Self {
        Self { url: url.trim_end_matches('/').into(), audience: audience.into(), http, keys: Arc::default() }
    }

    /// What policies call it: its URL without the scheme.
    pub fn name(&self) -> &str {
        self.url.split_once("://").map_or(&self.url, |(_, name)| name)
    }

    pub(crate) fn audience(&self) -> &str {
        &self.audience
    }

    pub(super) async fn verify(&self, token: &str) -> Result<WebIdentity, AccessError> {
        let invalid = |error: jsonwebtoken::errors::Error| match error.kind() {
            ErrorKind::ExpiredSignature => AccessError::ExpiredIdentity,
            ErrorKind::InvalidAudience => {
                AccessError::InvalidIdentity(format!("it is not for {}", self.audience))
            }
            ErrorKind::InvalidIssuer => AccessError::InvalidIdentity(format!("it is not from {}", self.url)),
            _ => AccessError::InvalidIdentity(error.to_string()),
        };
        let header = jsonwebtoken::decode_header(token).map_err(invalid)?;
        // The issuer's keys are public, so whoever could sign with one as a shared secret could be anyone.
        if matches!(header.alg, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512) {
            return Err(AccessError::InvalidIdentity("it must be signed with a private key".into()));
        }
        let key = DecodingKey::from_jwk(&self.key(header.kid.as_deref()).await?).map_err(invalid)?;
        let mut rules = Validation::new(header.alg);
        rules.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        rules.set_issuer(&[self.url.clone(), format!("{}/", self.url)]);
        rules.set_audience(&[&self.audience]);
        (rules.validate_nbf, rules.leeway) = (true, CLOCK_SKEW_SECONDS);
        let claims = jsonwebtoken::decode::<Value>(token, &key, &rules).map_err(invalid)?.claims;

        let mut facts = vec![("aws:FederatedProvider".into(), self.name().into())];
        // With some issuers, anyone may claim an address that they have not shown to be theirs.
        for claim in CLAIMS.into_iter().filter(|&claim| claim != "email" || claims["email_verified"] == true)
        {
            let values = claims[claim].as_array().map_or(std::slice::from_ref(&claims[claim]), Vec::as_slice);
            let values = values.iter().filter_map(Value::as_str);
            facts.extend(values.map(|value| (format!("{}:{claim}", self.name()), value.into())));
        }
        Ok(WebIdentity { subject: claims["sub"].as_str().unwrap_or_default().into(), facts })
    }

    async fn key(&self, id: Option<&str>) -> Result<Jwk, AccessError> {
        let find = |fetched: &Fetched| {
            let keys =
                fetched.keys.as_ref().map_err(|reason| AccessError::IssuerUnreachable(reason.clone()))?;
            let is_it = |key: &&Jwk| id.map_or(keys.len() == 1, |_| key.common.key_id.as_deref() == id);
            let unknown = || AccessError::InvalidIdentity("the issuer has no such key".into());
            keys.iter().find(is_it).cloned().ok_or_else(unknown)
        };
        let mut latest = self.keys.lock().await;
        if let Some(fetched) = &*latest
            && fetched.at.elapsed() < if find(fetched).is_ok() { KEYS_LIFETIME } else { MIN_PAUSE }
        {
            return find(fetched);
        }
        let keys = tokio::time::timeout(TIMEOUT, self.fetch_keys()).await;
        let keys = keys.unwrap_or_else(|_| Err(format!("{} did not answer in {TIMEOUT:?}", self.url)));
        if let Err(reason) = &keys {
            tracing::warn!("cannot fetch the keys of the issuer {}: {reason}", self.url);
        }
        find(latest.insert(Fetched { at: Instant::now(), keys }))
    }

    async fn fetch_keys(&self) -> Result<Vec<Jwk>, String> {
        let discovery = self.fetch(&format!("{}/.well-known/openid-configuration", self.url)).await?;
        let is_as_secure = |url: &&str| url.starts_with("https://") || !self.url.starts_with("https://");
        let url =
            discovery["jwks_uri"].as_str().filter(is_as_secure).ok_or("it names no jwks_uri under TLS")?;
        let set = self.fetch(url).await?;
        // A key of a kind that is not known must not spoil the others.
        Ok(set["keys"].as_array().into_iter().flatten().cloned().flat_map(serde_json::from_value).collect())
    }

    async fn fetch(&self, url: &str) -> Result<Value, String> {
        let describe = |error: reqwest::Error| fano_client::Error::from(error).to_string();
        let response = self.http.client().get(url).send().await;
        let mut response = response.and_then(reqwest::Response::error_for_status).map_err(describe)?;
        let mut body = Vec::new();
        while body.len() <= MAX_ANSWER_BYTES
            && let Some(chunk) = response.chunk().await.map_err(describe)?
        {
            body.extend_from_slice(&chunk);
        }
        serde_json::from_slice(&body).map_err(|error| format!("{url} is not JSON: {error}"))
    }
}
