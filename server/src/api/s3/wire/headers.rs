//! Reads and builds headers.

use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::S3Result;

use super::errors::invalid_argument;

pub const WRITE_OFFSET: &str = "x-amz-write-offset-bytes";

pub fn header_text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).and_then(|value| value.to_str().ok())
}

pub fn declared_length(headers: &HeaderMap) -> Option<u64> {
    header_text(headers, "content-length")?.parse().ok()
}

/// Makes a header of a name and a value that came from somewhere else, such as a query or a form.
pub fn header_from(name: &str, value: &[u8]) -> S3Result<(HeaderName, HeaderValue)> {
    let header = HeaderName::try_from(name).ok().zip(HeaderValue::from_bytes(value).ok());
    header.ok_or_else(|| invalid_argument(name, "cannot be sent as a header"))
}
