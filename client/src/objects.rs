//! A client for the S3 port of Fano, or of any other store.

use std::time::SystemTime;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use reqwest::header::CONTENT_LENGTH;
use reqwest::{Body, Method, RequestBuilder, Response};
use serde::Deserialize;

use crate::Signer;
use crate::http::{Error, Http, accept, object_path};

#[derive(Clone, Debug)]
pub struct ObjectClient {
    http: Http,
    endpoint: String,
    signer: Option<Signer>,
}

/// Up to 1,000 objects, in the order of their keys.
#[derive(Clone, Debug, Deserialize)]
pub struct Page {
    #[serde(rename = "Contents", default)]
    pub objects: Vec<Listed>,
    #[serde(rename = "IsTruncated")]
    pub has_more: bool,
}

#[derive(Clone, Debug, Deserialize)]
pub struct Listed {
    #[serde(rename = "Key")]
    pub key: String,
    #[serde(rename = "Size")]
    pub bytes: u64,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct S3Error {
    code: String,
    message: Option<String>,
}

impl ObjectClient {
    /// Without a signer, its requests are anonymous.
    pub fn new(http: Http, endpoint: &str, signer: Option<Signer>) -> Self {
        Self { http, endpoint: endpoint.trim_end_matches('/').to_owned(), signer }
    }

    /// With `code`, the bucket's objects are stored under that code and not the server's.
    pub async fn create_bucket(&self, bucket: &str, code: Option<&str>) -> Result<(), Error> {
        let request = self.request(Method::PUT, &urlencoding::encode(bucket)).header(CONTENT_LENGTH, 0);
        self.send(code.iter().fold(request, |request, code| request.header("x-fano-code", *code)))
            .await
            .map(drop)
    }

    pub async fn delete_bucket(&self, bucket: &str) -> Result<(), Error> {
        self.send(self.request(Method::DELETE, &urlencoding::encode(bucket))).await.map(drop)
    }

    pub async fn put(
        &self,
        bucket: &str,
        key: &str,
        length: u64,
        body: impl Into<Body>,
    ) -> Result<(), Error> {
        let request = self.request(Method::PUT, &object_path(bucket, key)).header(CONTENT_LENGTH, length);
        self.send(request.body(body)).await.map(drop)
    }

    /// A body that is cut short ends in an error.
    pub async fn get(
        &self,
        bucket: &str,
        key: &str,
    ) -> Result<impl Stream<Item = Result<Bytes, Error>> + use<>, Error> {
        Ok(self.send(self.request(Method::GET, &object_path(bucket, key))).await?.bytes_stream().err_into())
    }

    pub async fn delete(&self, bucket: &str, key: &str) -> Result<(), Error> {
        self.send(self.request(Method::DELETE, &object_path(bucket, key))).await.map(drop)
    }

    /// The objects whose keys start with `prefix` and come after `after`.
    pub async fn list(&self, bucket: &str, prefix: &str, after: &str) -> Result<Page, Error> {
        let [bucket, prefix, after] = [bucket, prefix, after].map(urlencoding::encode);
        let path = format!("{bucket}?list-type=2&encoding-type=url&prefix={prefix}&start-after={after}");
        let text = self.send(self.request(Method::GET, &path)).await?.text().await?;
        let unreadable = |error: &dyn ToString| Error::Unreadable(error.to_string());
        let mut page: Page = quick_xml::de::from_str(&text).map_err(|error| unreadable(&error))?;
        for object in &mut page.objects {
            object.key = urlencoding::decode(&object.key.replace('+', " "))
                .map_err(|error| unreadable(&error))?
                .into();
        }
        Ok(page)
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.0.request(method, format!("{}/{path}", self.endpoint))
    }

    async fn send(&self, request: RequestBuilder) -> Result<Response, Error> {
        let mut request = request.build()?;
        self.signer.iter().for_each(|signer| signer.sign(&mut request, SystemTime::now()));
        accept(self.http.0.execute(request).await?).await.map_err(|error| match error {
            Error::Refused { status, message } => match quick_xml::de::from_str::<S3Error>(&message) {
                Ok(refusal) => Error::Refused { status, message: refusal.message.unwrap_or(refusal.code) },
                Err(_) => Error::Refused { status, message },
            },
            error => error,
        })
    }
}
