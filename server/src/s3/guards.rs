//! Refusals that s3s does not make: of signatures that prove too little, and of requests for what Fano
//! does not do, which must never be accepted and ignored.

use http::header::{AUTHORIZATION, CONTENT_RANGE, IF_MATCH, IF_NONE_MATCH, IF_UNMODIFIED_SINCE};
use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue, Method, Uri};
use s3s::dto::{Timestamp, TimestampFormat};
use s3s::{S3Error, S3Result, s3_error};

use super::checksums::Hasher;
use super::{CODE_HEADER, acl, header_text};
use crate::Access;
use crate::catalog::records::Algorithm;

const MAX_PRESIGNED_SECONDS: u64 = 7 * 24 * 3600;
const MAX_CLOCK_SKEW: time::Duration = time::Duration::minutes(15);

/// They change nothing about what a request does.
const MAY_BE_UNSIGNED: [&str; 2] = ["x-amz-content-sha256", "x-amz-user-agent"];

const WRITE_OFFSET: &str = "x-amz-write-offset-bytes";

/// Prefixes of headers, and what they ask for.
const UNSUPPORTED: [(&str, &str); 7] = [
    ("x-amz-server-side-encryption", "server-side encryption"),
    ("x-amz-copy-source-server-side-encryption", "server-side encryption"),
    ("x-amz-object-lock-", "object locks"),
    ("x-amz-bucket-object-lock-", "object locks"),
    ("x-amz-grant-", "grants other than canned ACLs"),
    (WRITE_OFFSET, "a write offset in the query; send it as a header"),
    ("x-amz-rename-source", "renaming"),
];

/// The decoded pairs of a query string.
pub struct Query(Vec<(String, String)>);

impl Query {
    pub fn of(uri: &Uri) -> Self {
        Self(form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes()).into_owned().collect())
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(candidate, _)| candidate == name).map(|(_, value)| &**value)
    }

    /// Whether there is a name without a value, such as `?tagging`.
    pub fn has_subresource(&self) -> bool {
        self.0.iter().any(|(name, value)| value.is_empty() && !name.to_ascii_lowercase().starts_with("x-"))
    }
}

/// Returns whether the request claims to be signed. s3s checks that claim.
pub fn check(parts: &mut Parts, query: &Query, access: &Access) -> S3Result<bool> {
    // s3s passes over a header that is repeated, as if it were not there.
    let repeated = parts
        .headers
        .keys()
        .find(|name| parts.headers.get_all(*name).iter().nth(1).is_some() && is_single(name));
    if let Some(name) = repeated {
        return Err(s3_error!(InvalidRequest, "the header {name} is given twice"));
    }
    let authorization = parts.headers.get(AUTHORIZATION).map(|value| value.to_str().unwrap_or("?"));
    let is_presigned = query.get("X-Amz-Signature").is_some();
    let is_v2_header = authorization.is_some_and(|value| value.starts_with("AWS "));
    let is_v2 = is_v2_header || query.get("Signature").is_some();
    // Otherwise s3s might go by one, and the checks here by another.
    let signatures =
        [authorization, query.get("X-Amz-Signature"), query.get("Signature")].iter().flatten().count();
    if signatures > 1 {
        return Err(s3_error!(InvalidArgument, "a request may be signed in one way only"));
    }

    if is_v2 {
        if !access.allow_sigv2 {
            return Err(sigv2_refusal());
        }
        if is_v2_header {
            let date = header_text(&parts.headers, "x-amz-date").or(header_text(&parts.headers, "date"));
            check_clock(age_of(date)?)?;
        }
    } else if is_presigned {
        if query
            .get("X-Amz-Expires")
            .and_then(|seconds| seconds.parse().ok())
            .is_none_or(|seconds: u64| seconds > MAX_PRESIGNED_SECONDS)
        {
            return Err(s3_error!(
                AuthorizationQueryParametersError,
                "X-Amz-Expires must be between 0 and {MAX_PRESIGNED_SECONDS} seconds"
            ));
        }
        check_clock(age_of(query.get("X-Amz-Date"))?.min(time::Duration::ZERO))?;
        check_all_signed(parts, query.get("X-Amz-SignedHeaders").unwrap_or_default())?;
    } else if let Some((_, rest)) = authorization.and_then(|value| value.rsplit_once("SignedHeaders=")) {
        check_clock(age_of(header_text(&parts.headers, "x-amz-date"))?)?;
        check_all_signed(parts, rest.split(',').next().unwrap_or_default())?;
        // s3cmd starts out with `US`, which s3s would turn down with no hint of what to use.
        let region =
            authorization.and_then(|value| value.split_once("/s3/aws4_request")?.0.rsplit('/').next());
        if region.is_some_and(|region| !region.is_empty() && s3s::region::Region::new(region.into()).is_err())
        {
            return Err(s3_error!(
                AuthorizationHeaderMalformed,
                "that is not the name of a region; use {}",
                super::REGION
            ));
        }
    }

    // Version 2 does not sign these parameters, so there they are only looked at, to be refused.
    let hoisted = hoisted_headers(query)?;
    let names = parts
        .headers
        .iter()
        .filter(|(name, _)| *name != WRITE_OFFSET)
        .chain(hoisted.iter().map(|(name, value)| (name, value)));
    for (name, _) in names.filter(|(_, value)| !value.as_bytes().eq_ignore_ascii_case(b"false")) {
        if let Some((_, feature)) = UNSUPPORTED.iter().find(|(prefix, _)| name.as_str().starts_with(prefix)) {
            return Err(unsupported(feature));
        }
    }
    for (name, value) in hoisted.into_iter().filter(|_| !is_v2) {
        parts.headers.entry(name).or_insert(value);
    }
    if header_text(&parts.headers, "x-amz-object-ownership") == Some("BucketOwnerEnforced") {
        return Err(unsupported("turning ACLs off"));
    }
    let mut owners = ["x-amz-expected-bucket-owner", "x-amz-source-expected-bucket-owner"]
        .iter()
        .filter_map(|name| parts.headers.get(*name));
    if owners.any(|owner| owner != acl::OWNER) {
        return Err(s3_error!(AccessDenied, "the owner of every bucket is `{}`", acl::OWNER));
    }
    check_conditions(parts)?;
    Ok(signatures > 0)
}

/// s3s takes a subresource that it does not know for the plain operation, which would overwrite or delete.
pub fn check_route(operation: &str, method: &Method, uri: &Uri, headers: &HeaderMap) -> S3Result {
    // Passed over, either would have a few bytes take the place of the whole object.
    if headers.contains_key(WRITE_OFFSET) && operation != "PutObject" {
        return Err(unsupported(&format!("a write offset on {operation}")));
    }
    if headers.contains_key(CONTENT_RANGE) && operation == "PutObject" {
        return Err(s3_error!(InvalidRequest, "a PUT replaces the whole object; send a range with PATCH"));
    }
    let query = Query::of(uri);
    let is_plain = matches!(
        operation,
        "PutObject" | "PatchObject" | "CopyObject" | "DeleteObject" | "CreateBucket" | "DeleteBucket"
    );
    let means_more =
        query.has_subresource() || ["uploadId", "partNumber"].iter().any(|name| query.get(name).is_some());
    match is_plain && means_more {
        true => Err(s3_error!(
            NotImplemented,
            "{method} with these query parameters is not an operation that Fano has"
        )),
        false => Ok(()),
    }
}

pub fn unsupported(feature: &str) -> S3Error {
    s3_error!(NotImplemented, "Fano does not support {feature}")
}

pub fn sigv2_refusal() -> S3Error {
    s3_error!(
        InvalidRequest,
        "The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256 (in boto3, \
         signature_version=s3v4), or start the server with --allow-sigv2."
    )
}

fn is_single(name: &HeaderName) -> bool {
    [AUTHORIZATION, CONTENT_RANGE, http::header::HOST, IF_MATCH, IF_NONE_MATCH].contains(name)
        || name == CODE_HEADER
        || (name.as_str().starts_with("x-amz-") && name != "x-amz-object-attributes")
}

/// Or whoever holds a presigned PUT could add `x-amz-copy-source`, and read any object through it.
fn check_all_signed(parts: &Parts, signed_headers: &str) -> S3Result {
    let matters = |name: &&str| {
        (name.starts_with("x-amz-") || [CODE_HEADER, "host"].contains(name))
            && !MAY_BE_UNSIGNED.contains(name)
    };
    let is_signed = |name: &&str| signed_headers.split(';').any(|signed| signed.trim() == *name);
    match parts.headers.keys().map(HeaderName::as_str).filter(matters).find(|name| !is_signed(name)) {
        Some(name) => {
            Err(s3_error!(AccessDenied, "the header {name} is present in the request but was not signed"))
        }
        None => Ok(()),
    }
}

/// How long ago a request says that it was signed.
fn age_of(date: Option<&str>) -> S3Result<time::Duration> {
    let parse = |date: &str| match date.as_bytes() {
        [.., b'Z'] if date.len() == "20260102T030405Z".len() && date.is_ascii() => {
            let [year, month, day_and_hour, minute, second] =
                [0..4, 4..6, 6..11, 11..13, 13..16].map(|piece| &date[piece]);
            Timestamp::parse(
                TimestampFormat::DateTime,
                &format!("{year}-{month}-{day_and_hour}:{minute}:{second}"),
            )
            .ok()
        }
        _ => Timestamp::parse(TimestampFormat::HttpDate, &date.replace("+0000", "GMT")).ok(),
    };
    let date = date
        .and_then(parse)
        .ok_or_else(|| s3_error!(AccessDenied, "a signed request needs a valid x-amz-date"))?;
    Ok(time::OffsetDateTime::now_utc() - time::OffsetDateTime::from(date))
}

/// s3s has one limit for every signature. It is lifted, since a form is good until its policy expires.
fn check_clock(skew: time::Duration) -> S3Result {
    match skew.abs() <= MAX_CLOCK_SKEW {
        true => Ok(()),
        false => Err(s3_error!(RequestTimeTooSkewed, "the request's time is too far from the server's")),
    }
}

/// A write must not go ahead on a condition that nobody looks at.
fn check_conditions(parts: &Parts) -> S3Result {
    let unheeded: &[HeaderName] = match parts.method {
        Method::PUT | Method::POST | Method::PATCH => &[IF_UNMODIFIED_SINCE],
        Method::DELETE => &[IF_UNMODIFIED_SINCE, IF_NONE_MATCH],
        _ => return Ok(()),
    };
    if let Some(name) = unheeded.iter().find(|name| parts.headers.contains_key(*name)) {
        return Err(unsupported(&format!("{name} on {}", parts.method)));
    }
    match [IF_MATCH, IF_NONE_MATCH]
        .iter()
        .find(|name| parts.headers.get(*name).is_some_and(HeaderValue::is_empty))
    {
        Some(name) => Err(s3_error!(InvalidArgument, "{name} must be an ETag or *")),
        None => Ok(()),
    }
}

/// Some SDKs move headers into a presigned URL's query, where s3s would overlook them.
fn hoisted_headers(query: &Query) -> S3Result<Vec<(HeaderName, HeaderValue)>> {
    // An SDK that presigns without the body at hand puts in the checksum of an empty one.
    let is_placeholder =
        |name: &str, value: &str| match name.strip_prefix("x-amz-checksum-").map(Algorithm::named) {
            Some(Ok(algorithm)) => Hasher::new(algorithm).finish().verify(value).is_ok(),
            _ => name == "x-amz-sdk-checksum-algorithm",
        };
    // The signature's own parameters start with a capital.
    let is_header = |name: &str, value: &str| {
        let is_refused = UNSUPPORTED.iter().any(|(prefix, _)| name.to_ascii_lowercase().starts_with(prefix));
        is_refused
            || (name.starts_with("x-amz-")
                && !is_placeholder(name, value)
                && !MAY_BE_UNSIGNED.contains(&name))
    };
    let header = |(name, value): &(String, String)| match (name.parse(), value.parse()) {
        (Ok(name), Ok(value)) => Ok((name, value)),
        _ => Err(s3_error!(InvalidArgument, "an x-amz- query parameter is not a valid header")),
    };
    query.0.iter().filter(|(name, value)| is_header(name, value)).map(header).collect()
}
