//! The client of a server's admin port.

use std::time::Duration;

use fano_protocol::Secret;
use fano_protocol::admin::{Location, Repairs, Status};
use fano_protocol::node::{Heartbeat, HeartbeatReply};
use reqwest::{Method, RequestBuilder};

use crate::http::{Error, Http, json, object_path};

const HEARTBEAT_TIMEOUT: Duration = Duration::from_secs(3);
/// Status may have to count every stripe.
const TIMEOUT: Duration = Duration::from_secs(600);

#[derive(Clone, Debug)]
pub struct AdminClient {
    http: Http,
    endpoint: String,
    token: Option<Secret>,
}

impl AdminClient {
    /// `token` is the admin token, or the cluster secret for a node that sends heartbeats.
    pub fn new(http: Http, endpoint: &str, token: Option<Secret>) -> Self {
        Self { http, endpoint: endpoint.trim_end_matches('/').to_owned(), token }
    }

    pub fn endpoint(&self) -> &str {
        &self.endpoint
    }

    pub async fn status(&self) -> Result<Status, Error> {
        json(self.request(Method::GET, "/api/v1/status")).await
    }

    pub async fn locate(&self, bucket: &str, key: &str) -> Result<Location, Error> {
        json(self.request(Method::GET, &format!("/api/v1/locate/{}", object_path(bucket, key)))).await
    }

    pub async fn repairs(&self) -> Result<Repairs, Error> {
        json(self.request(Method::GET, "/api/v1/repairs")).await
    }

    pub async fn heartbeat(&self, heartbeat: &Heartbeat) -> Result<HeartbeatReply, Error> {
        json(self.request(Method::POST, "/cluster/v1/heartbeat").json(heartbeat).timeout(HEARTBEAT_TIMEOUT))
            .await
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.0.request(method, format!("{}{path}", self.endpoint)).timeout(TIMEOUT);
        self.token.iter().fold(request, |request, token| request.bearer_auth(token.expose()))
    }
}
