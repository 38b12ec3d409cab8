//! Signature version 2, with which boto3 makes URLs and forms unless it is told otherwise.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64_simd::STANDARD as BASE64;
use fano_protocol::{CODE_HEADER, ETAG_HEADER};
use hmac::{Hmac, Mac};
use s3s::{S3Result, s3_error};
use sha1::Sha1;

use super::{Keys, MAX_CLOCK_SKEW_SECONDS, MAX_PRESIGNED_SECONDS, Signed, mac, mismatch};
use crate::access::{Caller, Credential};
use crate::api::s3::middleware::target;
use crate::api::s3::wire::dates;
use crate::api::s3::wire::errors::invalid_argument;
use crate::api::s3::wire::headers::header_text;

/// The query parameters that are signed, besides those that start with `response-`.
const SUBRESOURCES: &str = "accelerate acl analytics cors defaultObjectAcl delete inventory lifecycle location logging \
    metrics notification object-lock partNumber policy replication requestPayment restore select select-type \
    storageClass tagging torrent uploadId uploads versionId versioning versions website";

pub fn check_header(request: &Signed, pair: &str) -> S3Result<Arc<Caller>> {
    if !request.access.allow_sigv2 {
        return Err(s3_error!(
            InvalidRequest,
            "The authorization mechanism you have provided is not supported. Please use AWS4-HMAC-SHA256, or start \
             the server with --allow-sigv2."
        ));
    }
    let (access_key, signature) = pair
        .rsplit_once(':')
        .ok_or_else(|| invalid_argument("Authorization", "must read AWS KEY:SIGNATURE"))?;
    let headers = &request.parts.headers;
    let (amz_date, date) = (header_text(headers, "x-amz-date"), header_text(headers, "date"));
    let signed_at = amz_date.or(date).and_then(dates::parse_any).filter(|&time| time >= 0);
    super::check_clock(signed_at.ok_or_else(super::undated)?)?;
    let date_line = date.filter(|_| amz_date.is_none()).unwrap_or_default();
    verify(request, BTreeMap::new(), date_line, access_key, signature)
}

pub fn check_url(request: &Signed) -> S3Result<Arc<Caller>> {
    let missing = || s3_error!(AccessDenied, "a presigned URL needs AWSAccessKeyId, Expires and Signature");
    let field = |name| request.query.get(name).ok_or_else(missing);
    let expires_at: i64 = field("Expires")?.parse().map_err(|_| missing())?;
    super::check_expiry(expires_at)?;
    // The URL does not say when it was made, so allowance is made for a signer whose clock is ahead.
    if expires_at > dates::now() + MAX_PRESIGNED_SECONDS + MAX_CLOCK_SKEW_SECONDS
        && !request.access.allow_sigv2
    {
        let reason = format!("Expires may be at most {MAX_PRESIGNED_SECONDS} seconds away");
        return Err(s3_error!(AuthorizationQueryParametersError, "{reason}"));
    }
    request.check_all_signed(|name| ![CODE_HEADER, ETAG_HEADER].contains(&name))?;

    // Of a parameter that is repeated, the first becomes the header.
    let parameters =
        request.query.0.iter().rev().map(|(name, value)| (name.to_ascii_lowercase(), value.clone()));
    // A plus that was not escaped has become a space.
    let signature = field("Signature")?.replace(' ', "+");
    verify(request, parameters.collect(), field("Expires")?, field("AWSAccessKeyId")?, &signature)
}

pub fn check_policy(access_key: &str, policy: &str, signature: &str, keys: Keys) -> S3Result<Arc<Caller>> {
    let Credential { secret, caller } = keys.find(access_key)?;
    if has_signed(secret.expose(), policy.as_bytes(), signature) {
        Ok(caller)
    } else {
        Err(mismatch(policy.as_bytes()))
    }
}

/// `headers` are those that came in the query.
fn verify(
    request: &Signed,
    mut headers: BTreeMap<String, Vec<u8>>,
    date_line: &str,
    access_key: &str,
    signature: &str,
) -> S3Result<Arc<Caller>> {
    let Credential { secret, caller } = request.keys.find(access_key)?;
    headers.retain(|name, _| name.starts_with("x-amz-"));
    let sent = request.parts.headers.keys().map(|name| name.as_str());
    let sent = sent.filter(|&name| name.starts_with("x-amz-") && name != "x-amz-cf-id");
    headers.extend(sent.filter_map(|name| Some((name.into(), request.header(name)?))));

    let [md5, kind] = ["content-md5", "content-type"].map(|name| request.header(name).unwrap_or_default());
    let mut lines = vec![request.parts.method.as_str().into(), md5, kind, date_line.into()];
    lines.extend(headers.iter().map(|(name, value)| [name.as_bytes(), b":", value.trim_ascii()].concat()));
    let subresources = subresources(request);
    let texts = |path: &String| {
        let text =
            |lines: &[Vec<u8>]| [&lines.join(&b'\n')[..], b"\n", path.as_bytes(), &subresources].concat();
        [text(&lines), text(&Vec::from_iter(lines.iter().cloned().map(super::as_python_signs)))]
    };
    let texts = Vec::from_iter(resources(request).iter().flat_map(texts));
    if texts.iter().any(|text| has_signed(secret.expose(), text, signature)) {
        Ok(caller)
    } else {
        Err(mismatch(&texts[0]))
    }
}

/// The ways to write the bucket and the key. botocore signs a bucket with a slash that it does not send.
fn resources(request: &Signed) -> Vec<String> {
    let host = header_text(&request.parts.headers, "host").unwrap_or_default();
    let in_host =
        target::bucket_in(host, request.access).map(|bucket| format!("/{bucket}")).unwrap_or_default();
    match request.target {
        name if name.key.is_empty() && !name.bucket.is_empty() => {
            vec![format!("/{}/", name.bucket), format!("/{}", name.bucket)]
        }
        _ => request.paths().iter().map(|path| format!("{in_host}{path}")).collect(),
    }
}

fn subresources(request: &Signed) -> Vec<u8> {
    let is_signed =
        |name: &str| name.starts_with("response-") || SUBRESOURCES.split(' ').any(|signed| signed == name);
    let mut pairs = Vec::from_iter(request.query.0.iter().filter(|(name, _)| is_signed(name)));
    pairs.sort_by_key(|(name, _)| name);
    let mut text = Vec::new();
    for (name, value) in pairs {
        text.push(if text.is_empty() { b'?' } else { b'&' });
        text.extend(name.bytes());
        if !value.is_empty() {
            text.push(b'=');
            text.extend(value);
        }
    }
    text
}

fn has_signed(secret: &str, text: &[u8], signature: &str) -> bool {
    let expected = mac::<Hmac<Sha1>>(secret.as_bytes(), text);
    BASE64.decode_to_vec(signature).is_ok_and(|signature| expected.verify_slice(&signature).is_ok())
}
