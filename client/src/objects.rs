//! A client for the S3 port of Fano, or of any other store.

use std::time::SystemTime;

use bytes::Bytes;
use futures::{Stream, TryStreamExt};
use reqwest::header::{CONTENT_LENGTH, CONTENT_RANGE, IF_MATCH};
use reqwest::{Body, Method, RequestBuilder, Response};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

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

/// What there is to know of an object without reading it.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Summary {
    pub bytes: u64,
    /// Without its quotes.
    pub etag: String,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all(deserialize = "PascalCase"))]
#[non_exhaustive]
pub struct Bucket {
    pub name: String,
    /// In RFC 3339.
    #[serde(rename(deserialize = "CreationDate"))]
    pub created: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct BucketPage {
    buckets: Buckets,
    continuation_token: Option<String>,
}

#[derive(Deserialize)]
struct Buckets {
    #[serde(rename = "Bucket", default)]
    entries: Vec<Bucket>,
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

    pub async fn buckets(&self) -> Result<Vec<Bucket>, Error> {
        let (mut buckets, mut path) = (Vec::new(), Some(String::new()));
        while let Some(next) = path {
            let page: BucketPage = self.xml(self.request(Method::GET, &next)).await?;
            buckets.extend(page.buckets.entries);
            path = page
                .continuation_token
                .map(|token| format!("?continuation-token={}", urlencoding::encode(&token)));
        }
        Ok(buckets)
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

    /// Overwrites or appends `bytes` at `offset`, atomically. With `etag`, only if the object still has it.
    pub async fn patch(
        &self,
        bucket: &str,
        key: &str,
        offset: u64,
        bytes: Bytes,
        etag: Option<&str>,
    ) -> Result<Summary, Error> {
        let range =
            format!("bytes {offset}-{}/*", offset.saturating_add(bytes.len() as u64).saturating_sub(1));
        let request =
            self.request(Method::PATCH, &object_path(bucket, key)).header(CONTENT_RANGE, range).body(bytes);
        let request = etag.iter().fold(request, |request, etag| {
            request.header(IF_MATCH, format!("\"{}\"", etag.trim_matches('"')))
        });
        Summary::of(&self.send(request).await?, "x-amz-object-size")
    }

    pub async fn head(&self, bucket: &str, key: &str) -> Result<Summary, Error> {
        Summary::of(
            &self.send(self.request(Method::HEAD, &object_path(bucket, key))).await?,
            "content-length",
        )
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
        let mut page: Page = self.xml(self.request(Method::GET, &path)).await?;
        for object in &mut page.objects {
            object.key = urlencoding::decode(&object.key.replace('+', " ")).map_err(unreadable)?.into();
        }
        Ok(page)
    }

    fn request(&self, method: Method, path: &str) -> RequestBuilder {
        self.http.0.request(method, format!("{}/{path}", self.endpoint))
    }

    async fn xml<T: DeserializeOwned>(&self, request: RequestBuilder) -> Result<T, Error> {
        quick_xml::de::from_str(&self.send(request).await?.text().await?).map_err(unreadable)
    }

    async fn send(&self, request: RequestBuilder) -> Result<Response, Error> {
        let mut request = request.build()?;
        self.signer.iter().for_each(|signer| signer.sign(&mut request, SystemTime::now()));
        accept(self.http.0.execute(request).await?).await.map_err(|error| match error {
            Error::Refused { status, message } => match quick_xml::de::from_str::<S3Error>(&message) {
                Ok(refusal) => Error::Refused { status, message: refusal.message.unwrap_or(refusal.code) },
                // The answer to a HEAD has no body to say more.
                Err(_) if message.is_empty() && status == reqwest::StatusCode::NOT_FOUND => {
                    Error::Refused { status, message: "the object or its bucket does not exist".into() }
                }
                Err(_) => Error::Refused { status, message },
            },
            error => error,
        })
    }
}

impl Summary {
    fn of(response: &Response, size_header: &str) -> Result<Self, Error> {
        let header = |name| {
            let value = response.headers().get(name).and_then(|value| value.to_str().ok());
            value.ok_or_else(|| unreadable(format_args!("it has no {name}")))
        };
        Ok(Self {
            bytes: header(size_header)?.parse().map_err(unreadable)?,
            etag: header("etag")?.trim_matches('"').into(),
        })
    }
}

fn unreadable(error: impl ToString) -> Error {
    Error::Unreadable(error.to_string())
}
