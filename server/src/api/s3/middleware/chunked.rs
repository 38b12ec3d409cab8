//! Takes the aws-chunked framing off a body, and checks the chunks' signatures.
//!
//! No chunk is held back for its signature. A bad one fails the body, and nothing is committed before a body's end.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::{StreamExt, TryStreamExt, stream};
use http::header::CONTENT_LENGTH;
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Error, S3Result, s3_error};
use sha2::{Digest, Sha256};

use super::auth::ChunkChain;
use crate::api::s3::wire::headers::header_text;
use crate::api::s3::wire::request::{Chunks, Exchange};

const MAX_LINE_BYTES: usize = 1024;
const MAX_TRAILER_LINES: usize = 16;

/// Leaves the request as if it had brought the contents alone. Any other body is passed on as it is.
pub fn decode(
    headers: &mut HeaderMap,
    body: Chunks,
    chain: Option<ChunkChain>,
    exchange: &Arc<Exchange>,
) -> S3Result<Chunks> {
    let decoded_length = headers.get("x-amz-decoded-content-length").cloned();
    let is_streaming =
        header_text(headers, "x-amz-content-sha256").is_some_and(|hash| hash.starts_with("STREAMING-"));
    let has_coding =
        |codings: &HeaderValue| codings.to_str().is_ok_and(|codings| codings.contains("aws-chunked"));
    let says_so = decoded_length.is_some() && headers.get_all("content-encoding").iter().any(has_coding);
    if !is_streaming && !says_so {
        return Ok(body);
    }
    // This header must be signed, so the holder of a URL cannot turn the framing on to get round a signed length.
    let length = decoded_length
        .ok_or_else(|| s3_error!(MissingContentLength, "x-amz-decoded-content-length is missing"))?;
    headers.insert(CONTENT_LENGTH, length);
    let decoder = Decoder { body, pending: Bytes::new(), chunk: None, chain, exchange: exchange.clone() };
    let step = async |mut decoder: Decoder| Ok(decoder.next().await?.map(|data| (data, decoder)));
    Ok(stream::try_unfold(decoder, step).boxed())
}

struct Decoder {
    body: Chunks,
    pending: Bytes,
    chunk: Option<Chunk>,
    chain: Option<ChunkChain>,
    exchange: Arc<Exchange>,
}

struct Chunk {
    remaining: u64,
    signature: String,
    hash: Sha256,
}

impl Decoder {
    async fn next(&mut self) -> S3Result<Option<Bytes>> {
        let mut chunk = match self.chunk.take() {
            Some(chunk) => chunk,
            None => self.begin_chunk().await?,
        };
        if chunk.remaining == 0 {
            self.verify(chunk)?;
            return self.read_trailers().await.map(|()| None);
        }
        if !self.fill().await? {
            return Err(malformed());
        }
        let data = self.pending.split_to(chunk.remaining.min(self.pending.len() as u64) as usize);
        chunk.remaining -= data.len() as u64;
        if self.chain.is_some() {
            chunk.hash.update(&data);
        }
        if chunk.remaining > 0 {
            self.chunk = Some(chunk);
        } else {
            self.line().await?.filter(|line| &line[..] == b"\r\n").ok_or_else(malformed)?;
            self.verify(chunk)?;
        }
        Ok(Some(data))
    }

    async fn begin_chunk(&mut self) -> S3Result<Chunk> {
        let line = self.line().await?.filter(|line| line.ends_with(b"\n")).ok_or_else(malformed)?;
        let mut fields = str::from_utf8(&line).map_err(|_| malformed())?.split(';').map(str::trim);
        let size = fields.next().and_then(|digits| u64::from_str_radix(digits, 16).ok());
        let signature = fields.find_map(|field| field.strip_prefix("chunk-signature=")).unwrap_or_default();
        Ok(Chunk { remaining: size.ok_or_else(malformed)?, signature: signature.into(), hash: Sha256::new() })
    }

    fn verify(&mut self, chunk: Chunk) -> S3Result {
        self.chain
            .as_mut()
            .map_or(Ok(()), |chain| chain.verify_chunk(&chunk.hash.finalize(), &chunk.signature))
    }

    async fn read_trailers(&mut self) -> S3Result {
        let mut trailers = HeaderMap::new();
        for _ in 0..MAX_TRAILER_LINES {
            let Some(line) = self.line().await? else {
                self.chain.iter_mut().try_for_each(|chain| chain.verify_trailers(&trailers))?;
                _ = self.exchange.trailers.set(trailers);
                return Ok(());
            };
            if !line.trim_ascii().is_empty() {
                trailers.extend([trailer(&line).ok_or_else(malformed)?]);
            }
        }
        Err(malformed())
    }

    /// The next line, with its line break if it has one, or `None` at the end of the body.
    async fn line(&mut self) -> S3Result<Option<Bytes>> {
        let mut line = BytesMut::new();
        while !line.ends_with(b"\n") && self.fill().await? {
            let length = memchr::memchr(b'\n', &self.pending).map_or(self.pending.len(), |end| end + 1);
            if line.len() + length > MAX_LINE_BYTES {
                return Err(malformed());
            }
            line.extend_from_slice(&self.pending.split_to(length));
        }
        Ok((!line.is_empty()).then(|| line.freeze()))
    }

    /// Waits until some bytes are pending. Returns false at the end of the body.
    async fn fill(&mut self) -> S3Result<bool> {
        while self.pending.is_empty() {
            let Some(chunk) = self.body.try_next().await? else { return Ok(false) };
            self.pending = chunk;
        }
        Ok(true)
    }
}

fn trailer(line: &[u8]) -> Option<(HeaderName, HeaderValue)> {
    let (name, value) = line.split_at(memchr::memchr(b':', line)?);
    Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?))
}

fn malformed() -> S3Error {
    s3_error!(IncompleteBody, "the aws-chunked body is malformed or cut short")
}
