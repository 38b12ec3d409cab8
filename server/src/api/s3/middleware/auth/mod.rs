//! Who has signed a request, if anyone. Every signature is compared in constant time.

mod v2;
mod v4;

use std::sync::Arc;

use fano_protocol::{CODE_HEADER, ETAG_HEADER};
use hmac::{KeyInit, Mac};
use http::HeaderValue;
use http::header::AUTHORIZATION;
use http::request::Parts;
use s3s::{S3Error, S3Result, s3_error};

pub use self::v4::ChunkChain;
use super::policy::Fields;
use crate::access::{AccessError, Caller, Credential};
use crate::api::s3::wire::dates;
use crate::api::s3::wire::errors::{Detailed, invalid_argument};
use crate::api::s3::wire::headers::header_text;
use crate::api::s3::wire::query::{Query, encode_path};
use crate::api::s3::wire::request::Signature;
use crate::catalog::records::ObjectName;
use crate::config::Access;

const MAX_PRESIGNED_SECONDS: i64 = 7 * 24 * 3600;
const MAX_CLOCK_SKEW_SECONDS: i64 = 15 * 60;
/// These headers change nothing about what a request does. CloudFront adds the first.
const MAY_BE_UNSIGNED: [&str; 3] = ["x-amz-cf-id", "x-amz-content-sha256", "x-amz-user-agent"];
const TOKEN: &str = "x-amz-security-token";

/// Looks up an access key, and the session token that came with it if any did.
pub type FindKey<'a> = &'a (dyn Fn(&str, Option<&str>) -> Result<Credential, AccessError> + Sync);

/// What a valid signature has shown.
pub struct Signer {
    pub caller: Arc<Caller>,
    pub signature: Signature,
    /// This is there if the body's chunks are signed too.
    pub chunk_chain: Option<ChunkChain>,
}

impl Signer {
    fn new(caller: Arc<Caller>, signature: Signature) -> Self {
        Self { caller, signature, chunk_chain: None }
    }

    /// Whether the query is as much the sender's own as the headers are. A version 2 signature in a header leaves most
    /// of the query unsigned, so anyone on the way could have added to it.
    pub fn vouches_for_query(&self) -> bool {
        self.signature != Signature::V2_HEADER
    }
}

#[derive(Clone, Copy)]
struct Keys<'a> {
    find: FindKey<'a>,
    token: Option<&'a str>,
}

impl Keys<'_> {
    fn find(self, access_key: &str) -> S3Result<Credential> {
        (self.find)(access_key, self.token)
            .map_err(|error| S3Error::from(error).with("AWSAccessKeyId", access_key))
    }
}

/// A request as it arrived.
struct Signed<'a> {
    parts: &'a Parts,
    query: &'a Query,
    target: &'a ObjectName,
    access: &'a Access,
    keys: Keys<'a>,
}

impl<'a> Signed<'a> {
    fn new(
        parts: &'a Parts,
        query: &'a Query,
        target: &'a ObjectName,
        access: &'a Access,
        find: FindKey<'a>,
    ) -> Self {
        let in_query = || query.get(&query.0.iter().find(|(name, _)| name.eq_ignore_ascii_case(TOKEN))?.0);
        let keys = Keys { find, token: header_text(&parts.headers, TOKEN).or_else(in_query) };
        Self { parts, query, target, access, keys }
    }
}

/// `None` if the request is not signed.
pub fn check(
    parts: &Parts,
    query: &Query,
    target: &ObjectName,
    access: &Access,
    find: FindKey,
) -> S3Result<Option<Signer>> {
    let request = Signed::new(parts, query, target, access, find);
    let header = parts.headers.get(AUTHORIZATION).filter(|header| !header.is_empty());
    let header = header.map(|header| String::from_utf8_lossy(header.as_bytes()));
    Ok(Some(match (header.as_deref(), query.has("X-Amz-Signature"), query.has("Signature")) {
        (None, false, false) => return Ok(None),
        (None, true, false) => Signer::new(v4::check_url(&request)?, Signature::V4_URL),
        (None, false, true) => Signer::new(v2::check_url(&request)?, Signature::V2_URL),
        (Some(header), false, false) => match header.split_once(' ') {
            Some((v4::ALGORITHM, fields)) => v4::check_header(&request, fields)?,
            Some(("AWS", pair)) => Signer::new(v2::check_header(&request, pair)?, Signature::V2_HEADER),
            _ => return Err(not_version_4()),
        },
        _ => return Err(s3_error!(InvalidArgument, "a request may be signed in one way only")),
    }))
}

/// A request to IAM or STS is signed for one of those, in a header, and always over its body.
pub fn check_query_api(
    parts: &Parts,
    query: &Query,
    body_sha256: &str,
    access: &Access,
    find: FindKey,
) -> S3Result<Option<Arc<Caller>>> {
    let Some(header) = parts.headers.get(AUTHORIZATION).filter(|header| !header.is_empty()) else {
        return Ok(None);
    };
    let fields = header
        .to_str()
        .ok()
        .and_then(|header| header.strip_prefix(v4::ALGORITHM))
        .ok_or_else(not_version_4)?;
    let target = ObjectName::default();
    v4::check_query_api(&Signed::new(parts, query, &target, access, find), fields, body_sha256).map(Some)
}

/// A form's signature covers its policy, which covers the rest. `None` if the form is not signed.
pub fn check_form(fields: &Fields, find: FindKey) -> S3Result<Option<Signer>> {
    let field = |name| {
        let value = fields.get(name).map(String::as_str);
        value.ok_or_else(|| invalid_argument(name, "must be a field of a signed form"))
    };
    let has_any = |names: &[&str]| names.iter().any(|name| fields.contains_key(*name));
    let keys = Keys { find, token: field(TOKEN).ok() };
    Ok(if has_any(&["x-amz-signature", "x-amz-credential"]) {
        v4::check_algorithm(field("x-amz-algorithm")?)?;
        let caller =
            v4::check_policy(field("x-amz-credential")?, field("policy")?, field("x-amz-signature")?, keys)?;
        Some(Signer::new(caller, Signature::V4_FORM))
    } else if has_any(&["signature", "awsaccesskeyid"]) {
        let caller = v2::check_policy(field("awsaccesskeyid")?, field("policy")?, field("signature")?, keys)?;
        Some(Signer::new(caller, Signature::V2_FORM))
    } else {
        None
    })
}

fn not_version_4() -> S3Error {
    invalid_argument("Authorization", "must start with AWS4-HMAC-SHA256")
}

/// Whether a query parameter, in lower case, belongs to a signature.
pub fn is_parameter(name: &str) -> bool {
    match name.strip_prefix("x-amz-") {
        Some(name) => {
            ["algorithm", "credential", "date", "expires", "signature", "signedheaders"].contains(&name)
        }
        None => ["awsaccesskeyid", "expires", "signature"].contains(&name),
    }
}

impl Signed<'_> {
    /// The path as it came, and as it should have been escaped. Clients sign either, and proxies escape anew.
    fn paths(&self) -> Vec<String> {
        let path = self.parts.uri.path();
        let mut paths = vec![encode_path(&urlencoding::decode_binary(path.as_bytes())), path.into()];
        paths.dedup();
        paths
    }

    /// Refuses a header that matters and was not signed. Whoever holds a presigned PUT could otherwise add
    /// `x-amz-copy-source`, and read any object through it.
    fn check_all_signed(&self, is_signed: impl Fn(&str) -> bool) -> S3Result {
        let matters = |name: &&str| {
            (name.starts_with("x-amz-") || [CODE_HEADER, ETAG_HEADER, "host"].contains(name))
                && !MAY_BE_UNSIGNED.contains(name)
        };
        match self
            .parts
            .headers
            .keys()
            .map(|name| name.as_str())
            .filter(matters)
            .find(|name| !is_signed(name))
        {
            Some(name) => {
                let error =
                    s3_error!(AccessDenied, "the header {name} is present in the request but was not signed");
                Err(error.with("HeadersNotSigned", name))
            }
            None => Ok(()),
        }
    }

    /// The lines of a header, with commas between.
    fn header(&self, name: &str) -> Option<Vec<u8>> {
        let lines = Vec::from_iter(self.parts.headers.get_all(name).iter().map(HeaderValue::as_bytes));
        (!lines.is_empty()).then(|| lines.join(&b','))
    }
}

/// Python sends a header in Latin-1, and signs it in UTF-8.
fn as_python_signs(value: Vec<u8>) -> Vec<u8> {
    String::from_utf8(value)
        .unwrap_or_else(|error| error.as_bytes().iter().copied().map(char::from).collect())
        .into()
}

fn mac<M: Mac + KeyInit>(key: &[u8], text: &[u8]) -> M {
    M::new_from_slice(key).expect("any key length will do").chain_update(text)
}

/// SDKs set their clocks by this error, so it gives the server's time.
fn check_clock(signed_at: i64) -> S3Result {
    let now = dates::now();
    if (now - signed_at).abs() <= MAX_CLOCK_SKEW_SECONDS {
        return Ok(());
    }
    Err(s3_error!(RequestTimeTooSkewed, "the request's time is too far from the server's")
        .with("RequestTime", dates::format_iso(signed_at))
        .with("ServerTime", dates::format_iso(now))
        .with("MaxAllowedSkewMilliseconds", MAX_CLOCK_SKEW_SECONDS * 1000))
}

fn check_expiry(expires_at: i64) -> S3Result {
    match dates::now() {
        now if now < expires_at => Ok(()),
        now => Err(s3_error!(AccessDenied, "Request has expired")
            .with("Expires", dates::format_iso(expires_at))
            .with("ServerTime", dates::format_iso(now))),
    }
}

fn undated() -> S3Error {
    s3_error!(AccessDenied, "a signed request needs a valid Date or x-amz-date")
}

fn mismatch(string_to_sign: &[u8]) -> S3Error {
    let advice = "check the secret key, and that no proxy changes the host, the path or a signed header";
    s3_error!(SignatureDoesNotMatch, "the signature does not match; {advice}")
        .with("StringToSign", String::from_utf8_lossy(string_to_sign))
}
