//! A client for the S3 port of a server that allows anonymous requests.

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use reqwest::Body;
use reqwest::header::CONTENT_LENGTH;

use crate::http::{Error, Http, object_path, send};

#[derive(Clone, Debug)]
pub struct ObjectClient {
    http: Http,
    endpoint: String,
}

impl ObjectClient {
    pub fn new(http: Http, endpoint: &str) -> Self {
        Self { http, endpoint: endpoint.trim_end_matches('/').to_owned() }
    }

    pub async fn create_bucket(&self, bucket: &str) -> Result<(), Error> {
        send(self.http.0.put(format!("{}/{}", self.endpoint, urlencoding::encode(bucket)))).await.map(drop)
    }

    pub async fn put(
        &self,
        bucket: &str,
        key: &str,
        length: u64,
        body: impl Into<Body>,
    ) -> Result<(), Error> {
        send(self.http.0.put(self.url(bucket, key)).header(CONTENT_LENGTH, length).body(body)).await.map(drop)
    }

    /// A body that is cut short ends in an error.
    pub async fn get(
        &self,
        bucket: &str,
        key: &str,
    ) -> Result<impl Stream<Item = Result<Bytes, Error>> + use<>, Error> {
        Ok(send(self.http.0.get(self.url(bucket, key))).await?.bytes_stream().err_into())
    }

    fn url(&self, bucket: &str, key: &str) -> String {
        format!("{}/{}", self.endpoint, object_path(bucket, key))
    }
}
