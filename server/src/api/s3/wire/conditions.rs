//! Conditional requests, as RFC 9110 orders them. A date that cannot be read is no condition.

use http::HeaderMap;
use s3s::S3Result;
use s3s::dto::ETag;

use super::dates;
use super::errors::invalid_argument;
use super::headers::header_text;
use crate::catalog::records::Object;
use crate::objects::ObjectError;

/// What a read asks of an object, or a copy of its source.
pub struct ReadConditions {
    etags: WriteConditions,
    if_modified_since: Option<i64>,
    if_unmodified_since: Option<i64>,
}

/// A verdict against the request names the header that decided it.
pub enum Verdict {
    Proceed,
    NotModified(&'static str),
    Failed(&'static str),
}

impl ReadConditions {
    /// `prefix` comes before the name of each header.
    pub fn new(headers: &HeaderMap, prefix: &str) -> Self {
        let date = |name| header_text(headers, &format!("{prefix}{name}")).and_then(dates::parse_http);
        Self {
            etags: WriteConditions::with_prefix(headers, prefix),
            if_modified_since: date("if-modified-since"),
            if_unmodified_since: date("if-unmodified-since"),
        }
    }

    pub fn evaluate(&self, object: &Object) -> Verdict {
        let modified = modified_seconds(object);
        match (&self.etags.if_match, self.if_unmodified_since) {
            (Some(etags), _) if !is_listed(etags, object, "") => return Verdict::Failed("If-Match"),
            (None, Some(time)) if modified > time => return Verdict::Failed("If-Unmodified-Since"),
            _ => {}
        }
        match (&self.etags.if_none_match, self.if_modified_since) {
            (Some(etags), _) if is_listed(etags, object, WEAK) => Verdict::NotModified("If-None-Match"),
            (None, Some(time)) if modified <= time => Verdict::NotModified("If-Modified-Since"),
            _ => Verdict::Proceed,
        }
    }
}

/// A proxy that compresses marks an ETag with this.
const WEAK: &str = "W/";

/// What must be true of the object that a write replaces.
pub struct WriteConditions {
    if_match: Option<String>,
    if_none_match: Option<String>,
}

impl WriteConditions {
    pub fn new(headers: &HeaderMap) -> Self {
        Self::with_prefix(headers, "")
    }

    pub fn matching(etag: Option<&ETag>) -> Self {
        Self { if_match: etag.map(|etag| etag.value().into()), if_none_match: None }
    }

    fn with_prefix(headers: &HeaderMap, prefix: &str) -> Self {
        let etags = |name| {
            let etags = headers.get(format!("{prefix}{name}")).filter(|etags| !etags.is_empty())?;
            Some(String::from_utf8_lossy(etags.as_bytes()).into_owned())
        };
        Self { if_match: etags("if-match"), if_none_match: etags("if-none-match") }
    }

    pub fn is_empty(&self) -> bool {
        self.if_match.is_none() && self.if_none_match.is_none()
    }

    pub fn check(&self, current: Option<&Object>) -> Result<(), ObjectError> {
        match (current, &self.if_match, &self.if_none_match) {
            (None, Some(_), _) => Err(ObjectError::NoSuchObject),
            (Some(object), Some(wanted), _) if !is_listed(wanted, object, WEAK) => {
                Err(ObjectError::PreconditionFailed("If-Match"))
            }
            (Some(object), _, Some(unwanted)) if is_listed(unwanted, object, WEAK) => {
                Err(ObjectError::PreconditionFailed("If-None-Match"))
            }
            _ => Ok(()),
        }
    }
}

/// Clients leave out the quotes as often as not. An ETag may start with `allowed`.
fn is_listed(etags: &str, object: &Object, allowed: &str) -> bool {
    let mut etags = etags.split(',').map(|etag| etag.trim().trim_start_matches(allowed).trim_matches('"'));
    etags.any(|etag| etag == "*" || etag == object.etag)
}

/// Whether a download that resumes is still of the same object.
pub fn is_same_as_before(headers: &HeaderMap, object: &Object) -> bool {
    let Some(validator) = headers.get("if-range") else { return true };
    let validator = validator.to_str().unwrap_or_default();
    validator.trim_matches('"') == object.etag
        || dates::parse_http(validator) == Some(modified_seconds(object))
}

/// The date on which a deletion depends. To ignore one that cannot be read would delete what was meant to stay.
pub fn required_date(headers: &HeaderMap, name: &str) -> S3Result<Option<i64>> {
    let parse = |date: &http::HeaderValue| date.to_str().ok().and_then(dates::parse_any);
    headers
        .get(name)
        .map(|date| parse(date).ok_or_else(|| invalid_argument(name, "is not a date")))
        .transpose()
}

pub fn etag(object: &Object) -> ETag {
    ETag::Strong(object.etag.clone())
}

/// HTTP dates have no finer unit.
pub fn modified_seconds(object: &Object) -> i64 {
    (object.modified_ms / 1000) as i64
}
