//! Conditional requests, as RFC 9110 orders them.

use s3s::dto::{ETag, ETagCondition, Timestamp};
use s3s::{S3Result, s3_error};

use super::header_text;
use crate::catalog::records::Object;
use crate::objects::Error;

#[derive(Default)]
pub struct ReadConditions {
    pub if_match: Option<String>,
    pub if_none_match: Option<String>,
    pub if_modified_since: Option<Timestamp>,
    pub if_unmodified_since: Option<Timestamp>,
}

#[derive(PartialEq, Eq)]
pub enum Verdict {
    Proceed,
    NotModified,
}

impl ReadConditions {
    /// ETags are taken from the headers themselves, since s3s does not read lists of them.
    pub fn new(
        headers: &http::HeaderMap,
        prefix: &str,
        if_modified_since: Option<Timestamp>,
        if_unmodified_since: Option<Timestamp>,
    ) -> Self {
        let etags = |name| {
            header_text(headers, &format!("{prefix}{name}"))
                .filter(|etags| !etags.is_empty())
                .map(str::to_owned)
        };
        Self {
            if_match: etags("if-match"),
            if_none_match: etags("if-none-match"),
            if_modified_since,
            if_unmodified_since,
        }
    }

    pub fn evaluate(&self, object: &Object) -> S3Result<Verdict> {
        let changed_since = |time: &Timestamp| modified_seconds(object) > seconds(time);
        let is_listed = |etags: &String, weak: &str| {
            etags
                .split(',')
                .map(|etag| etag.trim().trim_start_matches(weak).trim_matches('"'))
                .any(|etag| etag == "*" || etag == object.etag)
        };
        let holds = self.if_match.as_ref().map(|etags| is_listed(etags, ""));
        if !holds.or(self.if_unmodified_since.as_ref().map(|time| !changed_since(time))).unwrap_or(true) {
            return Err(Error::PreconditionFailed.into());
        }
        let is_news = self.if_none_match.as_ref().map(|etags| !is_listed(etags, "W/"));
        let is_news = is_news.or(self.if_modified_since.as_ref().map(changed_since)).unwrap_or(true);
        Ok(if is_news { Verdict::Proceed } else { Verdict::NotModified })
    }
}

/// What must be true of the object that a write replaces.
pub struct WriteConditions {
    if_match: Option<ETagCondition>,
    if_none_match: Option<ETagCondition>,
}

impl WriteConditions {
    pub fn new(if_match: Option<ETagCondition>, if_none_match: Option<ETagCondition>) -> Self {
        Self { if_match, if_none_match }
    }

    /// For operations whose s3s input leaves these headers out.
    pub fn from_headers(headers: &http::HeaderMap) -> S3Result<Self> {
        let parse = |name| {
            let condition =
                headers.get(name).map(|value| ETagCondition::parse_http_header(value.as_bytes())).transpose();
            condition.map_err(|_| s3_error!(InvalidArgument, "{name} must be an ETag or *"))
        };
        Ok(Self::new(parse("if-match")?, parse("if-none-match")?))
    }

    pub fn is_empty(&self) -> bool {
        self.if_match.is_none() && self.if_none_match.is_none()
    }

    pub fn check(&self, current: Option<&Object>) -> Result<(), Error> {
        match (current, &self.if_match, &self.if_none_match) {
            (None, Some(_), _) => Err(Error::NoSuchObject),
            (Some(object), Some(wanted), _) if !matches(wanted, object) => Err(Error::PreconditionFailed),
            (Some(object), _, Some(unwanted)) if matches(unwanted, object) => Err(Error::PreconditionFailed),
            _ => Ok(()),
        }
    }
}

pub fn matches(condition: &ETagCondition, object: &Object) -> bool {
    condition.as_etag().is_none_or(|etag| etag.value() == object.etag)
}

pub fn etag(object: &Object) -> ETag {
    ETag::Strong(object.etag.clone())
}

/// HTTP dates have no finer unit.
pub fn modified_seconds(object: &Object) -> i64 {
    (object.modified_ms / 1000) as i64
}

pub fn seconds(time: &Timestamp) -> i64 {
    time::OffsetDateTime::from(time.clone()).unix_timestamp()
}
