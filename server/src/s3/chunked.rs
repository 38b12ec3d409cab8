//! aws-chunked bodies, before s3s sees them.
//!
//! s3s keeps each chunk in memory whole, and decodes only signed requests. So signed chunks are capped,
//! unsigned ones are cut into smaller ones as they arrive, and an anonymous body is decoded here.

use std::sync::Arc;

use bytes::{Bytes, BytesMut};
use futures::{StreamExt, TryStreamExt, stream};
use http::header::CONTENT_LENGTH;
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Error, S3Result, s3_error};

use super::front::{Chunks, Exchange};
use super::header_text;
use crate::budget::Budget;

const MAX_SIGNED_CHUNK_BYTES: u64 = 16 << 20;
const MAX_LINE_BYTES: usize = 1024;
const MAX_TRAILERS: usize = 16;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Cap,
    Recut,
    Decode,
}

pub fn is_chunked(headers: &HeaderMap) -> bool {
    header_text(headers, "x-amz-content-sha256").is_some_and(|hash| hash.starts_with("STREAMING-"))
}

pub fn adapt(
    parts: &mut Parts,
    is_signed: bool,
    body: Chunks,
    exchange: &Arc<Exchange>,
    budget: &Budget,
) -> S3Result<Chunks> {
    let headers = &mut parts.headers;
    let decoded_length = headers.get("x-amz-decoded-content-length").cloned();
    let says_so = decoded_length.is_some()
        && header_text(headers, "content-encoding").is_some_and(|codings| codings.contains("aws-chunked"));
    let signs_header = header_text(headers, "authorization").is_some_and(|value| value.starts_with("AWS4-"));
    let mode = match header_text(headers, "x-amz-content-sha256") {
        _ if !is_chunked(headers) && !says_so => return Ok(body),
        _ if !is_signed => Mode::Decode,
        Some("STREAMING-UNSIGNED-PAYLOAD-TRAILER") if signs_header => Mode::Recut,
        _ if is_chunked(headers) && signs_header => Mode::Cap,
        // s3s would hand on the framing as if it were content.
        _ => {
            return Err(s3_error!(
                InvalidRequest,
                "a signed aws-chunked body needs a STREAMING- x-amz-content-sha256, under SigV4"
            ));
        }
    };
    if mode == Mode::Decode {
        let length = decoded_length
            .ok_or_else(|| s3_error!(MissingContentLength, "x-amz-decoded-content-length is missing"))?;
        headers.insert(CONTENT_LENGTH, length);
    }
    let parser = Parser {
        body,
        pending: Bytes::new(),
        mode,
        state: State::Size,
        exchange: exchange.clone(),
        budget: budget.clone(),
        held_bytes: 0,
    };
    let pieces = stream::try_unfold(parser, async |mut parser| {
        Ok::<_, S3Error>(parser.next().await?.map(|pieces| (pieces, parser)))
    });
    Ok(pieces.map_ok(|pieces| stream::iter(pieces).map(Ok)).try_flatten().boxed())
}

enum State {
    Size,
    Data { remaining: u64 },
    Done,
}

struct Parser {
    body: Chunks,
    pending: Bytes,
    mode: Mode,
    state: State,
    exchange: Arc<Exchange>,
    budget: Budget,
    held_bytes: u64,
}

impl Parser {
    /// What to pass on for the next step of the body.
    async fn next(&mut self) -> S3Result<Option<Vec<Bytes>>> {
        let pieces = match self.state {
            State::Done => return Ok(None),
            State::Size => self.size().await?,
            State::Data { remaining: 0 } => {
                self.line().await?.filter(|line| &line[..] == b"\r\n").ok_or_else(malformed)?;
                self.state = State::Size;
                Vec::from_iter((self.mode == Mode::Cap).then_some("\r\n".into()))
            }
            State::Data { remaining } => {
                if !self.fill().await? {
                    return Err(malformed());
                }
                let data = self.pending.split_to(remaining.min(self.pending.len() as u64) as usize);
                self.state = State::Data { remaining: remaining - data.len() as u64 };
                match self.mode {
                    Mode::Recut => vec![format!("{:x}\r\n", data.len()).into(), data, "\r\n".into()],
                    Mode::Cap | Mode::Decode => vec![data],
                }
            }
        };
        Ok(Some(pieces))
    }

    async fn size(&mut self) -> S3Result<Vec<Bytes>> {
        let line = self.line().await?.ok_or_else(malformed)?;
        let digits = str::from_utf8(&line).ok().and_then(|line| line.trim_end().split(';').next());
        let size = digits.and_then(|digits| u64::from_str_radix(digits, 16).ok()).ok_or_else(malformed)?;
        if size == 0 {
            return self.trailers(line).await;
        }
        self.state = State::Data { remaining: size };
        if self.mode != Mode::Cap {
            return Ok(Vec::new());
        }
        if size > MAX_SIGNED_CHUNK_BYTES {
            return Err(s3_error!(EntityTooLarge, "a signed chunk may have at most 16 MiB"));
        }
        self.exchange.hold(&self.budget, size.saturating_sub(self.held_bytes) as usize).await?;
        self.held_bytes = self.held_bytes.max(size);
        Ok(vec![line])
    }

    async fn trailers(&mut self, last_chunk: Bytes) -> S3Result<Vec<Bytes>> {
        self.state = State::Done;
        let mut lines = vec![last_chunk];
        while let Some(line) = self.line().await? {
            lines.push(line);
            if lines.len() > MAX_TRAILERS {
                return Err(malformed());
            }
        }
        if self.mode != Mode::Decode {
            return Ok(lines);
        }
        let trailer = |line: &[u8]| {
            let (name, value) = line.split_at(line.iter().position(|&byte| byte == b':')?);
            Some((HeaderName::from_bytes(name).ok()?, HeaderValue::from_bytes(value[1..].trim_ascii()).ok()?))
        };
        let trailers =
            lines[1..].iter().map(|line| line.trim_ascii()).filter(|line| !line.is_empty()).map(trailer);
        _ = self.exchange.trailers.set(trailers.collect::<Option<_>>().ok_or_else(malformed)?);
        Ok(Vec::new())
    }

    /// With its line break, if it has one. `None` at the end of the body.
    async fn line(&mut self) -> S3Result<Option<Bytes>> {
        let mut line = BytesMut::new();
        while !line.ends_with(b"\n") && self.fill().await? {
            let length =
                self.pending.iter().position(|&byte| byte == b'\n').map_or(self.pending.len(), |end| end + 1);
            if line.len() + length > MAX_LINE_BYTES {
                return Err(malformed());
            }
            line.extend_from_slice(&self.pending.split_to(length));
        }
        Ok((!line.is_empty()).then(|| line.freeze()))
    }

    /// False at the end of the body.
    async fn fill(&mut self) -> S3Result<bool> {
        while self.pending.is_empty() {
            let Some(chunk) = self.body.try_next().await? else {
                self.body = stream::empty().boxed();
                return Ok(false);
            };
            self.pending = chunk;
        }
        Ok(true)
    }
}

fn malformed() -> S3Error {
    s3_error!(IncompleteBody, "the aws-chunked body is malformed or cut short")
}
