//! Uploads of any size, from a source that is read once.

use std::pin::pin;
use std::time::Duration;

use bytes::Bytes;
use fano_protocol::{CODE_HEADER, ETAG_HEADER};
use futures::{StreamExt, TryStreamExt, stream};
use reqwest::header::{CONTENT_LENGTH, CONTENT_TYPE};
use reqwest::{Body, Method, RequestBuilder};
use serde::Deserialize;
use tokio::io::{AsyncRead, AsyncReadExt};
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use crate::checksums::{CRC64_HEADER, Crc64};
use crate::http::object_path;
use crate::objects::{header, in_time};
use crate::{Attributes, Error, ObjectClient, Summary};

/// One stripe of the default code.
const MIN_PART_BYTES: u64 = 24 << 20;
/// Parts double in size after each so many, which takes 10,000 of them past the largest object.
const PARTS_OF_ONE_SIZE: usize = 1000;
const PARTS_AT_ONCE: usize = 3;
/// A part is given up on if the server stalls between two such slices.
const SLICE_BYTES: usize = 64 << 10;
const ABORT_TIMEOUT: Duration = Duration::from_secs(3);

/// Start from the default, and set what differs.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct UploadOptions {
    /// A spec such as `rs:6,2`, if not the bucket's.
    pub code: Option<String>,
    /// What a GET will give as `Content-Type`.
    pub content_type: Option<String>,
    /// Further headers, and tags.
    pub attributes: Attributes,
    /// The ETag to give the object in place of its own. Only Fano takes one.
    pub etag: Option<String>,
    /// Stops the upload, and frees its parts at once. Those of one that is merely dropped stay until they expire.
    pub cancel: CancellationToken,
}

#[derive(Deserialize)]
struct Started {
    #[serde(rename = "UploadId")]
    id: String,
}

#[derive(Deserialize)]
struct Completed {
    #[serde(rename = "ETag")]
    etag: String,
}

impl ObjectClient {
    /// Stores all of `source` as one object, whole or not at all. Past 24 MiB it goes in parts, three at a time. The
    /// server holds each to a checksum, and keeps the whole object's for [`ObjectClient::download`]. Retries.
    ///
    /// `on_progress` is told the bytes that have just become durable.
    pub async fn upload(
        &self,
        bucket: &str,
        key: &str,
        mut source: impl AsyncRead + Unpin,
        options: &UploadOptions,
        mut on_progress: impl FnMut(u64),
    ) -> Result<Summary, Error> {
        let path = object_path(bucket, key);
        let first = options.unless_cancelled(read_part(&mut source, 0)).await?;
        if (first.len() as u64) < MIN_PART_BYTES {
            let request = || options.label(options.describe(self.request(Method::PUT, &path)));
            let (etag, crc) = options.unless_cancelled(self.send_part(request, first)).await?;
            on_progress(crc.bytes);
            return Ok(Summary { bytes: crc.bytes, etag });
        }

        let start = || {
            let request = options.describe(self.request(Method::POST, &format!("{path}?uploads=")));
            self.xml::<Started>(
                request.header(CONTENT_LENGTH, 0).header("x-amz-checksum-algorithm", "CRC64NVME"),
            )
        };
        let upload = format!(
            "{path}?uploadId={}",
            urlencoding::encode(&options.unless_cancelled(self.retry(start)).await?.id)
        );
        // A file that grows meanwhile ends where it was first found to, since only the last part may be short.
        let rest = stream::try_unfold((Some(source), 1), |(source, index)| async move {
            let Some(mut source) = source else { return Ok(None) };
            let part = read_part(&mut source, index).await?;
            let source = Some(source).filter(|_| part.len() as u64 == part_bytes(index));
            Ok((!part.is_empty()).then_some((part, (source, index + 1))))
        });
        let send = |(index, part): (usize, Result<Bytes, Error>)| {
            let path = format!("{upload}&partNumber={}", index + 1);
            async move { self.send_part(|| self.request(Method::PUT, &path), part?).await }
        };
        let parts = stream::iter([Ok(first)]).chain(rest).enumerate().map(send).buffered(PARTS_AT_ONCE);
        let parts = parts.inspect_ok(|(_, crc)| on_progress(crc.bytes)).try_collect();
        let outcome =
            options.unless_cancelled(async { self.complete(&upload, parts.await?, options).await }).await;
        if outcome.is_err() {
            _ = self.send(self.request(Method::DELETE, &upload).timeout(ABORT_TIMEOUT)).await;
        }
        outcome
    }

    /// Returns its ETag and its checksum.
    async fn send_part(
        &self,
        request: impl Fn() -> RequestBuilder,
        part: Bytes,
    ) -> Result<(String, Crc64), Error> {
        let crc = Crc64::of(&part);
        let attempt = || async {
            let (taken, mut progress) = watch::channel(());
            let slices =
                Vec::from_iter(part.chunks(SLICE_BYTES).map(|slice| Ok::<_, Error>(part.slice_ref(slice))));
            let body = Body::wrap_stream(stream::iter(slices).inspect(move |_| taken.send_replace(())));
            let request = request().header(CONTENT_LENGTH, crc.bytes).header(CRC64_HEADER, crc.text());
            let mut sending = pin!(self.send(request.body(body)));
            loop {
                let step = async {
                    tokio::select! {
                        response = &mut sending => response.map(Some),
                        Ok(()) = progress.changed() => Ok(None),
                    }
                };
                if let Some(response) = in_time(step).await? {
                    return Ok(response);
                }
            }
        };
        Ok((header(&self.retry(attempt).await?, "etag")?.trim_matches('"').into(), crc))
    }

    async fn complete(
        &self,
        upload: &str,
        parts: Vec<(String, Crc64)>,
        options: &UploadOptions,
    ) -> Result<Summary, Error> {
        let whole = parts.iter().map(|(_, crc)| *crc).fold(Crc64::default(), Crc64::followed_by);
        let list = String::from_iter((1..).zip(parts).map(|(number, (etag, crc))| {
            let checksum = format!("<ChecksumCRC64NVME>{}</ChecksumCRC64NVME>", crc.text());
            format!("<Part><PartNumber>{number}</PartNumber><ETag>\"{etag}\"</ETag>{checksum}</Part>")
        }));
        let attempt = || {
            let request =
                options.label(self.request(Method::POST, upload)).header(CRC64_HEADER, whole.text());
            self.xml::<Completed>(
                request.body(format!("<CompleteMultipartUpload>{list}</CompleteMultipartUpload>")),
            )
        };
        Ok(Summary { bytes: whole.bytes, etag: self.retry(attempt).await?.etag.trim_matches('"').into() })
    }
}

impl UploadOptions {
    fn describe(&self, request: RequestBuilder) -> RequestBuilder {
        let request = self.code.iter().fold(request, |request, code| request.header(CODE_HEADER, code));
        let request =
            self.content_type.iter().fold(request, |request, kind| request.header(CONTENT_TYPE, kind));
        self.attributes.describe(request)
    }

    fn label(&self, request: RequestBuilder) -> RequestBuilder {
        self.etag.iter().fold(request, |request, etag| request.header(ETAG_HEADER, etag))
    }

    async fn unless_cancelled<T>(&self, step: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
        self.cancel.run_until_cancelled(step).await.unwrap_or(Err(Error::Cancelled))
    }
}

/// It is short only at the end of the source.
async fn read_part(source: impl AsyncRead + Unpin, index: usize) -> Result<Bytes, Error> {
    let mut part = Vec::new();
    source.take(part_bytes(index)).read_to_end(&mut part).await?;
    Ok(part.into())
}

fn part_bytes(index: usize) -> u64 {
    MIN_PART_BYTES << (index / PARTS_OF_ONE_SIZE)
}
