//! Downloads that resume, and that are checked.

use reqwest::header::{IF_MATCH, RANGE};
use reqwest::{Method, Response, StatusCode};
use serde::Serialize;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::checksums::Verifier;
use crate::http::object_path;
use crate::objects::{in_time, unreadable};
use crate::{Error, ObjectClient, Summary};

/// What a download brought.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Downloaded {
    /// Its size and its ETag.
    #[serde(flatten)]
    pub object: Summary,
    /// The checksum that it was held to. An object that has been patched has none of its whole contents, nor has one
    /// that another client uploaded in parts without asking for one.
    pub verified: Option<&'static str>,
}

impl ObjectClient {
    /// Writes an object to `sink`. Retries, and goes on from where a broken connection left it. After an error, what
    /// `sink` has been given must not be trusted.
    ///
    /// `on_progress` is told the bytes that have just been written, and the object's size.
    pub async fn download(
        &self,
        bucket: &str,
        key: &str,
        mut sink: impl AsyncWrite + Unpin,
        mut on_progress: impl FnMut(u64, u64),
    ) -> Result<Downloaded, Error> {
        let path = object_path(bucket, key);
        let whole = || self.request(Method::GET, &path).header("x-amz-checksum-mode", "ENABLED");
        let mut response = self.retry(|| in_time(self.send(whole()))).await?;
        let (object, mut verifier) = (Summary::of(&response, "content-length")?, Verifier::of(&response));
        let (mut written, mut retries) = (0, 0);
        while written < object.bytes {
            match in_time(async { Ok(response.chunk().await?) }).await {
                Ok(Some(chunk)) => {
                    verifier.iter_mut().for_each(|verifier| verifier.update(&chunk));
                    sink.write_all(&chunk).await?;
                    (written, retries) = (written + chunk.len() as u64, 0);
                    on_progress(chunk.len() as u64, object.bytes);
                }
                Ok(None) => return Err(unreadable("it is shorter than the object")),
                Err(error) => {
                    self.back_off(error, &mut retries).await?;
                    response = self.retry(|| self.resume(&path, &object, written)).await?;
                }
            }
        }
        sink.flush().await?;
        Ok(Downloaded { object, verified: verifier.map(Verifier::finish).transpose()? })
    }

    async fn resume(&self, path: &str, object: &Summary, offset: u64) -> Result<Response, Error> {
        let rest = self.request(Method::GET, path).header(RANGE, format!("bytes={offset}-"));
        match in_time(self.send(rest.header(IF_MATCH, format!("\"{}\"", object.etag)))).await {
            Err(Error::Refused { status: StatusCode::PRECONDITION_FAILED, .. }) => Err(Error::Replaced),
            Ok(rest) if rest.content_length() != Some(object.bytes - offset) => {
                Err(unreadable("it is not the range that was asked for"))
            }
            outcome => outcome,
        }
    }
}
