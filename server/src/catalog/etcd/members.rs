//! Gets a request to some member of etcd, logged in, and says what a failure means.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use bytes::Bytes;
use fano_client::Http;
use fano_daemon::uncancellable;
use fano_protocol::Secret;
use reqwest::StatusCode;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::sync::Mutex;
use tokio::time::Instant;

use super::wire::{Login, Refusal, User};
use super::{EtcdConfig, EtcdError};

/// A request is tried for this long, which is enough for etcd to elect a leader after one has frozen.
const PATIENCE: Duration = Duration::from_secs(8);
/// Each member's first try is short, since a member that says nothing may be frozen or cut off.
const FIRST_TRY: Duration = Duration::from_millis(1500);
const LOGIN_TIMEOUT: Duration = Duration::from_secs(3);
pub const RETRY_PAUSE: Duration = Duration::from_millis(50);
const NO_GATEWAY: &str = "has no JSON gateway; start etcd with --enable-grpc-gateway, or put \
                          `enable-grpc-gateway: true` in its --config-file, and check that this is its client port";

pub struct Members {
    http: Http,
    pub urls: Vec<String>,
    /// The member that is asked first. This moves on to the next when that one fails.
    preferred: AtomicUsize,
    login: Option<(String, Secret)>,
    /// A login costs etcd a bcrypt, so all requests share one token. The lock is held for the length of a login.
    token: Arc<Mutex<Option<String>>>,
}

/// The tries of one request.
pub struct Tries {
    deadline: Instant,
    made: usize,
}

impl Members {
    pub fn new(config: &EtcdConfig, http: Http) -> Self {
        Self {
            http,
            urls: config.urls.clone(),
            preferred: fastrand::usize(..config.urls.len()).into(),
            login: config.login.clone(),
            token: Arc::default(),
        }
    }

    /// Tries the members in turn until one answers. The request must do no harm if it arrives twice.
    pub async fn ask<T: DeserializeOwned>(&self, route: &str, request: &Value) -> Result<T, EtcdError> {
        let (mut tries, request) = (Tries::new(), request.to_string().into());
        loop {
            match self.try_next(route, &request, tries.timeout(self)).await {
                Err(EtcdError::Unreachable(_)) if tries.pause().await => {}
                outcome => return outcome,
            }
        }
    }

    /// Makes one try, at the member that answered last.
    pub async fn try_next<T: DeserializeOwned>(
        &self,
        route: &str,
        request: &Bytes,
        timeout: Duration,
    ) -> Result<T, EtcdError> {
        let member = self.preferred.load(Ordering::Relaxed);
        let outcome = self.try_at(&self.urls[member], route, request, timeout).await;
        if let Err(EtcdError::Unreachable(reason)) = &outcome {
            tracing::debug!("etcd at {} failed: {reason}", self.urls[member]);
            let next = (member + 1) % self.urls.len();
            _ = self.preferred.compare_exchange(member, next, Ordering::Relaxed, Ordering::Relaxed);
        }
        outcome
    }

    pub async fn try_at<T: DeserializeOwned>(
        &self,
        url: &str,
        route: &str,
        request: &Bytes,
        timeout: Duration,
    ) -> Result<T, EtcdError> {
        if self.login.is_none() {
            return post(&self.http, url, route, request.clone(), None, timeout).await;
        }
        let token = self.token(url, None).await?;
        match post(&self.http, url, route, request.clone(), Some(&token), timeout).await {
            Err(EtcdError::Login(_)) => {
                let token = self.token(url, Some(token)).await?;
                post(&self.http, url, route, request.clone(), Some(&token), timeout).await
            }
            outcome => outcome,
        }
    }

    /// Logs in, unless another request has done so since `expired` was taken.
    async fn token(&self, url: &str, expired: Option<String>) -> Result<String, EtcdError> {
        let asked_at = Instant::now();
        let mut held = self.token.clone().lock_owned().await;
        if let Some(token) = held.clone().filter(|token| Some(token) != expired.as_ref()) {
            return Ok(token);
        }
        // The requests that queued up behind a login which got no answer must not each wait as long again.
        if asked_at.elapsed() >= LOGIN_TIMEOUT {
            return Err(EtcdError::Unreachable(format!("{url} does not answer a login")));
        }
        let login = self
            .login
            .as_ref()
            .map(|(name, password)| json!({ "name": name, "password": password.expose() }));
        let (http, url, request) = (self.http.clone(), url.to_owned(), json!(login).to_string().into());
        uncancellable(async move {
            let Login { token } =
                post(&http, &url, "auth/authenticate", request, None, LOGIN_TIMEOUT).await?;
            Ok(held.insert(token).clone())
        })
        .await
    }

    /// Refuses a user without etcd's root role. The server would otherwise start, and then fill etcd for want of
    /// compaction.
    pub async fn check_root_role(&self) -> Result<(), EtcdError> {
        let Some((name, _)) = &self.login else { return Ok(()) };
        match self
            .ask::<User>("auth/user/get", &json!({ "name": name }))
            .await?
            .roles
            .contains(&"root".into())
        {
            true => Ok(()),
            false => Err(EtcdError::Refused(format!(
                "the user {name} needs the root role, to see etcd's size and to compact it; \
                 run `etcdctl user grant-role {name} root`"
            ))),
        }
    }

    /// Reads a gauge of the member that answered last.
    pub async fn metric(&self, name: &str) -> Option<f64> {
        let url = &self.urls[self.preferred.load(Ordering::Relaxed)];
        let text = self
            .http
            .client()
            .get(format!("{url}/metrics"))
            .timeout(PATIENCE)
            .send()
            .await
            .ok()?
            .text()
            .await
            .ok()?;
        text.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' ')?.parse().ok())
    }
}

async fn post<T: DeserializeOwned>(
    http: &Http,
    url: &str,
    route: &str,
    body: Bytes,
    token: Option<&str>,
    timeout: Duration,
) -> Result<T, EtcdError> {
    let unreachable = |error| EtcdError::Unreachable(fano_client::Error::from(error).to_string());
    // A member without a leader then says so at once, instead of waiting for one.
    let request = http.client().post(format!("{url}/v3/{route}")).header("grpc-metadata-hasleader", "true");
    let request = token.into_iter().fold(request, |request, token| request.header("authorization", token));
    let response = request.body(body).timeout(timeout).send().await.map_err(unreachable)?;
    let (status, answer) = (response.status(), response.bytes().await.map_err(unreachable)?);
    let parsed = match status.is_success() {
        true => serde_json::from_slice(&answer).map(Ok),
        false => serde_json::from_slice::<Refusal>(&answer).map(|refusal| Err(refusal.into())),
    };
    parsed.unwrap_or_else(|_| {
        if status == StatusCode::NOT_FOUND {
            return Err(EtcdError::Refused(format!("{url} {NO_GATEWAY}")));
        }
        let answer = String::from_utf8_lossy(&answer);
        Err(EtcdError::Unreachable(format!("{url} answered {status}: {:.200}", answer.trim())))
    })
}

impl Tries {
    pub fn new() -> Self {
        Self { deadline: Instant::now() + PATIENCE, made: 0 }
    }

    /// The time limit of the next try. If every member has been slow, the request itself must take long, so it gets more.
    pub fn timeout(&mut self, members: &Members) -> Duration {
        self.made += 1;
        if self.made <= members.urls.len() { FIRST_TRY } else { 2 * FIRST_TRY }
    }

    /// Waits before another try. Returns false if there is no time for one.
    pub async fn pause(&self) -> bool {
        tokio::time::sleep(RETRY_PAUSE).await;
        Instant::now() < self.deadline
    }
}

impl From<Refusal> for EtcdError {
    fn from(Refusal { code, message }: Refusal) -> Self {
        const INVALID_ARGUMENT: u32 = 3;
        const PERMISSION_DENIED: u32 = 7;
        const OUT_OF_RANGE: u32 = 11;
        let says = |words| message.contains(words);
        match code {
            _ if says("database space exceeded") => Self::Full,
            _ if says("lease not found") => Self::Ended,
            _ if ["auth token", "auth store", "user name is empty", "authentication"]
                .into_iter()
                .any(says) =>
            {
                Self::Login(message)
            }
            _ if says("larger than max") => Self::Refused(message),
            INVALID_ARGUMENT | PERMISSION_DENIED | OUT_OF_RANGE => Self::Refused(message),
            _ => Self::Unreachable(message),
        }
    }
}
