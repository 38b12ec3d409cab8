//! Rewrites a request's headers and URL in the one spelling that s3s reads well.

use http::request::Parts;
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Result, s3_error};

use super::auth;
use super::validation::{self, is_list};
use crate::api::s3::wire::attributes::{CONTENT_HEADERS, METADATA_PREFIX, REDIRECT_HEADER};
use crate::api::s3::wire::checksums::Hasher;
use crate::api::s3::wire::errors::{invalid_argument, unsupported};
use crate::api::s3::wire::headers::{WRITE_OFFSET, header_from};
use crate::api::s3::wire::query::{Query, encode_path, form_decode};
use crate::api::s3::wire::request::Extras;
use crate::catalog::records::{Algorithm, ObjectName};

const COPY_SOURCE: &str = "x-amz-copy-source";
/// Clients that build a query from a structure send these empty, when they have nothing to say.
const MAY_BE_BLANK: [&str; 7] = [
    "encoding-type",
    "fetch-owner",
    "max-buckets",
    "max-keys",
    "max-parts",
    "max-uploads",
    "part-number-marker",
];

/// Leaves one line of each header. Those that are no lists agree already.
pub fn merge_repeats(headers: &mut HeaderMap) {
    if headers.len() == headers.keys_len() {
        return;
    }
    let merged = headers.keys().filter_map(|name| {
        let lines = headers.get_all(name).iter().take(if is_list(name) { usize::MAX } else { 1 });
        let joined = Vec::from_iter(lines.map(HeaderValue::as_bytes)).join(&b',');
        Some((name.clone(), HeaderValue::from_bytes(&joined).ok()?))
    });
    *headers = merged.collect();
}

/// Puts back the headers that SDKs move into a presigned URL's query. Unless the query `is_covered` by whatever
/// signature there is, they are only checked for features that must be refused.
pub fn hoist_headers(headers: &mut HeaderMap, query: &Query, is_covered: bool) -> S3Result {
    for (name, value) in &query.0 {
        let name = name.to_ascii_lowercase();
        if !name.starts_with("x-amz-") || auth::is_parameter(&name) || is_placeholder(&name, value) {
            continue;
        }
        validation::check_supported(&name, value)?;
        if name == WRITE_OFFSET {
            return Err(unsupported("a write offset in the query; send it as a header"));
        }
        let (name, value) = header_from(&name, value)?;
        if is_covered {
            headers.entry(name).or_insert(value);
        }
    }
    Ok(())
}

/// An SDK that presigns without the body at hand puts in the checksum of an empty one.
fn is_placeholder(name: &str, value: &[u8]) -> bool {
    match name.strip_prefix("x-amz-checksum-").map(Algorithm::named) {
        Some(Ok(algorithm)) => {
            Hasher::new(algorithm).finish().verify(&String::from_utf8_lossy(value)).is_ok()
        }
        _ => ["x-amz-sdk-checksum-algorithm", "x-amz-content-sha256"].contains(&name),
    }
}

/// Makes the request unsigned and path-style, and moves into `extras` what s3s would refuse or change.
pub fn respell(parts: &mut Parts, query: Query, extras: &mut Extras) -> S3Result {
    let headers = &mut parts.headers;
    headers.remove("authorization");
    for name in Vec::from_iter(headers.keys().filter(|name| is_withheld(name.as_str())).cloned()) {
        extras.headers.extend(headers.remove(&name).map(|value| (name, value)));
    }
    if let Some(source) = headers.get_mut(COPY_SOURCE) {
        *source = copy_source(source.as_bytes()).try_into().expect("it is escaped");
    }

    let ObjectName { bucket, key } = &extras.target;
    let mut uri = format!("/{bucket}");
    if !key.is_empty() {
        uri = format!("{uri}/{}", encode_path(key.as_bytes()));
    }
    let parameters = parameters(query, &mut extras.overrides)?;
    if !parameters.is_empty() {
        uri = format!("{uri}?{}", parameters.join("&"));
    }
    parts.uri = uri.parse().map_err(|_| s3_error!(InvalidURI, "the URL is too long"))?;
    Ok(())
}

/// Whether s3s must not see this header. These are opaque, or are to be ignored if they make no sense.
fn is_withheld(name: &str) -> bool {
    let prefixes = ["if-", "x-amz-copy-source-if-", METADATA_PREFIX];
    let others = [
        "range",
        "x-amz-tagging",
        REDIRECT_HEADER,
        "x-amz-if-match-last-modified-time",
        "x-amz-if-match-initiated-time",
    ];
    CONTENT_HEADERS.contains(&name)
        || others.contains(&name)
        || prefixes.iter().any(|prefix| name.starts_with(prefix))
}

/// Escapes a copy source as a path. Clients send it form-encoded, in which a plus is a space.
fn copy_source(source: &[u8]) -> String {
    const VERSION: &str = "?versionId=";
    let escape = |text| encode_path(&form_decode(text));
    match memchr::memmem::find(source, VERSION.as_bytes()) {
        Some(at) => format!("{}{VERSION}{}", escape(&source[..at]), escape(&source[at + VERSION.len()..])),
        None => escape(source),
    }
}

/// The parameters that s3s is to see, each escaped and given once.
fn parameters(query: Query, overrides: &mut HeaderMap) -> S3Result<Vec<String>> {
    let mut kept = Vec::new();
    for (name, value) in query.0 {
        if let Some(header) = name.strip_prefix("response-").filter(|name| CONTENT_HEADERS.contains(name)) {
            let (_, value) = header_from(&name, &value)?;
            let header = HeaderName::try_from(header).expect("it is one of the content headers");
            overrides.extend((!value.is_empty()).then_some((header, value)));
            continue;
        }
        let lower = name.to_ascii_lowercase();
        let is_spent = lower.starts_with("x-amz-") || auth::is_parameter(&lower);
        if is_spent || (value.is_empty() && MAY_BE_BLANK.contains(&&*name)) {
            continue;
        }
        let mut value = String::from_utf8(value).map_err(|_| invalid_argument(&name, "is not UTF-8"))?;
        match &*name {
            "encoding-type" => value.make_ascii_lowercase(),
            "fetch-owner" => value = (value.eq_ignore_ascii_case("true") || value == "1").to_string(),
            _ => {}
        }
        kept.push(format!("{}={}", urlencoding::encode(&name), urlencoding::encode(&value)));
    }
    kept.sort_unstable();
    kept.dedup();
    Ok(kept)
}
