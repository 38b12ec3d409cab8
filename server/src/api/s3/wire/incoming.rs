//! Takes in a body: counts it, hashes it, and holds it to everything that the request said about it.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use base64_simd::STANDARD as BASE64;
use bytes::Bytes;
use fast_md5::Md5;
use futures::{Stream, StreamExt, TryStreamExt};
use http::HeaderMap;
use s3s::{S3Error, S3Request, S3Result, s3_error};

use super::checksums::Hasher;
use super::errors::{self, Detailed};
use super::headers::{declared_length, header_text};
use super::request::{Chunks, Exchange, Extras};
use crate::catalog::records::{Algorithm, Checksum};
use crate::data::DataError;

/// What a request says about its body.
#[derive(Default)]
pub struct Claims {
    pub length: Option<u64>,
    pub md5: Option<[u8; 16]>,
    /// The checksum to compute and keep.
    pub algorithm: Option<Algorithm>,
    expected: Expected,
    /// The payload hash, through which a signature covers the body.
    sha256: Option<Vec<u8>>,
}

#[derive(Default)]
enum Expected {
    #[default]
    Nothing,
    Value(String),
    Trailer,
}

impl Claims {
    /// The claims about a body that is not stored, such as XML. With `only_md5`, the other checksum headers describe
    /// something else, and are left out.
    pub fn of_document(headers: &HeaderMap, has_body: bool, only_md5: bool) -> S3Result<Self> {
        if !has_body {
            return Ok(Self { sha256: payload_hash(headers), ..Self::default() });
        }
        let claims = Self::from_headers(headers)?;
        Ok(if only_md5 { Self { md5: claims.md5, sha256: claims.sha256, ..Self::default() } } else { claims })
    }

    pub fn from_headers(headers: &HeaderMap) -> S3Result<Self> {
        let mut claims =
            Self { length: declared_length(headers), sha256: payload_hash(headers), ..Self::default() };
        if let Some(md5) = headers.get("content-md5") {
            claims.expect_md5(md5.as_bytes())?;
        }
        for (name, value) in headers {
            match name.as_str().strip_prefix("x-amz-checksum-") {
                None | Some("algorithm" | "mode" | "type") => {}
                Some(name) => {
                    claims.expect_value(Algorithm::named(name)?, value.to_str().unwrap_or_default())?
                }
            }
        }
        if let Some(trailer) = headers.get("x-amz-trailer") {
            let trailer = trailer.to_str().unwrap_or_default().to_ascii_lowercase();
            claims.expect(
                Algorithm::named(trailer.trim_start_matches("x-amz-checksum-"))?,
                Expected::Trailer,
            )?;
        }
        for name in ["x-amz-sdk-checksum-algorithm", "x-amz-checksum-algorithm"] {
            header_text(headers, name).map(|name| claims.compute(Algorithm::named(name)?)).transpose()?;
        }
        Ok(claims)
    }

    fn expect_md5(&mut self, base64: &[u8]) -> S3Result {
        let md5 = BASE64.decode_to_vec(base64).ok().and_then(|md5| md5.try_into().ok());
        self.md5 =
            Some(md5.ok_or_else(|| s3_error!(InvalidDigest, "Content-MD5 must be 16 bytes in base64"))?);
        Ok(())
    }

    fn expect_value(&mut self, algorithm: Algorithm, value: &str) -> S3Result {
        self.expect(algorithm, Expected::Value(value.into()))
    }

    /// Asks for a checksum to be kept, whether or not one was sent.
    pub fn compute(&mut self, algorithm: Algorithm) -> S3Result {
        match *self.algorithm.get_or_insert(algorithm) {
            other if other != algorithm => Err(s3_error!(
                InvalidRequest,
                "the checksum is {}, but {} is expected",
                other.name(),
                algorithm.name()
            )),
            _ => Ok(()),
        }
    }

    fn expect(&mut self, algorithm: Algorithm, expected: Expected) -> S3Result {
        if !matches!(std::mem::replace(&mut self.expected, expected), Expected::Nothing) {
            return Err(s3_error!(InvalidRequest, "a request may carry one x-amz-checksum- value only"));
        }
        self.compute(algorithm)
    }

    /// Passes the chunks on, and ends in an error if they are not as claimed.
    pub fn verifying(self, chunks: Chunks, exchange: Arc<Exchange>) -> Chunks {
        Verified { chunks, verifier: Verifier::new(self, u64::MAX, Some(exchange)) }.boxed()
    }
}

/// What a body came to.
pub struct Digests {
    pub md5: [u8; 16],
    pub checksum: Option<Checksum>,
}

/// A body's chunks, which end in an error unless they are as the request claimed.
pub struct Verified {
    chunks: Chunks,
    verifier: Verifier,
}

impl Verified {
    /// `None` unless the body has been read to its end.
    pub fn into_digests(self) -> Option<Digests> {
        self.verifier.outcome
    }
}

impl Stream for Verified {
    type Item = S3Result<Bytes>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        if self.verifier.outcome.is_some() {
            return Poll::Ready(None);
        }
        let chunk = ready!(self.chunks.poll_next_unpin(context)).transpose();
        Poll::Ready(chunk.and_then(|chunk| self.verifier.pass(chunk)).transpose())
    }
}

struct Verifier {
    claims: Claims,
    max_bytes: u64,
    exchange: Option<Arc<Exchange>>,
    bytes: u64,
    md5: Md5,
    hasher: Option<Hasher>,
    sha256: Option<Hasher>,
    outcome: Option<Digests>,
}

impl Verifier {
    fn new(claims: Claims, max_bytes: u64, exchange: Option<Arc<Exchange>>) -> Self {
        let (hasher, sha256) = (
            claims.algorithm.map(Hasher::new),
            claims.sha256.as_ref().map(|_| Hasher::new(Algorithm::Sha256)),
        );
        Self { claims, max_bytes, exchange, bytes: 0, md5: Md5::new(), hasher, sha256, outcome: None }
    }

    /// Takes each chunk in turn, and then `None`.
    fn pass(&mut self, chunk: Option<Bytes>) -> S3Result<Option<Bytes>> {
        let Some(chunk) = chunk else { return self.finish().map(|()| None) };
        self.bytes += chunk.len() as u64;
        if self.bytes > self.max_bytes {
            return Err(too_large(self.max_bytes));
        }
        if self.claims.length.is_some_and(|length| self.bytes > length) {
            return Err(s3_error!(IncompleteBody, "the body is longer than its declared length"));
        }
        self.md5.update(&chunk);
        self.hasher.iter_mut().chain(&mut self.sha256).for_each(|hasher| hasher.update(&chunk));
        Ok(Some(chunk))
    }

    fn finish(&mut self) -> S3Result {
        if self.claims.length.is_some_and(|length| self.bytes != length) {
            return Err(s3_error!(
                IncompleteBody,
                "the body is shorter than its declared length, so nothing was stored"
            ));
        }
        let md5 = std::mem::replace(&mut self.md5, Md5::new()).finalize();
        if self.claims.md5.is_some_and(|claimed| claimed != md5) {
            return Err(s3_error!(BadDigest, "the Content-MD5 that was sent does not match the data"));
        }
        if self.sha256.take().map(|hasher| hasher.finish().value) != self.claims.sha256 {
            return Err(sha256_mismatch());
        }
        let checksum = self.hasher.take().map(Hasher::finish);
        match (&checksum, &self.claims.expected) {
            (Some(checksum), Expected::Value(value)) => checksum.verify(value)?,
            (Some(checksum), Expected::Trailer) => {
                let name = checksum.kind.algorithm.header();
                let value =
                    self.exchange.as_ref().and_then(|exchange| header_text(exchange.trailers.get()?, &name));
                checksum.verify(value.ok_or_else(|| {
                    s3_error!(InvalidRequest, "the trailer {name} was announced but not sent")
                })?)?;
            }
            _ => {}
        }
        self.outcome = Some(Digests { md5, checksum });
        Ok(())
    }
}

/// A body to be stored.
pub struct Incoming {
    pub chunks: Chunks,
    pub claims: Claims,
    pub exchange: Option<Arc<Exchange>>,
}

impl Incoming {
    pub fn of_request<T>(request: &S3Request<T>) -> S3Result<Self> {
        let (extras, claims) = (Extras::of(request), Claims::from_headers(&request.headers)?);
        Ok(Self { chunks: extras.take_contents(), claims, exchange: Some(extras.exchange.clone()) })
    }

    /// Refuses at once a body that is declared to be too long.
    pub fn verified(self, max_bytes: u64) -> S3Result<Verified> {
        if self.claims.length > Some(max_bytes) {
            return Err(too_large(max_bytes));
        }
        Ok(Verified { chunks: self.chunks, verifier: Verifier::new(self.claims, max_bytes, self.exchange) })
    }

    /// The whole body, held to its claims.
    pub async fn collect(self, max_bytes: u64) -> S3Result<Bytes> {
        let mut bytes = Vec::with_capacity(self.claims.length.unwrap_or(0).min(max_bytes) as usize);
        let mut chunks = self.verified(max_bytes)?;
        while let Some(chunk) = chunks.try_next().await? {
            bytes.extend_from_slice(&chunk);
        }
        Ok(bytes.into())
    }

    pub fn copy(
        contents: impl Stream<Item = Result<Bytes, DataError>> + Send + 'static,
        length: u64,
        algorithm: Option<Algorithm>,
    ) -> Self {
        let claims = Claims { length: Some(length), algorithm, ..Claims::default() };
        Self { chunks: contents.err_into().boxed(), claims, exchange: None }
    }
}

fn too_large(max_bytes: u64) -> S3Error {
    s3_error!(EntityTooLarge, "the upload is larger than the limit of {} GiB", max_bytes >> 30)
        .with("MaxSizeAllowed", max_bytes)
}

fn sha256_mismatch() -> S3Error {
    errors::custom(
        "XAmzContentSHA256Mismatch",
        http::StatusCode::BAD_REQUEST,
        "x-amz-content-sha256 does not match the data",
    )
}

fn payload_hash(headers: &HeaderMap) -> Option<Vec<u8>> {
    hex_simd::decode_to_vec(header_text(headers, "x-amz-content-sha256")?)
        .ok()
        .filter(|hash| !hash.is_empty())
}
