//! Signature version 4: in a header, a URL or a form, and on the chunks of a body.

use std::sync::Arc;

use hex_simd::AsciiCase;
use hmac::{Hmac, Mac};
use http::HeaderMap;
use s3s::{S3Error, S3Result, s3_error};
use sha2::{Digest, Sha256};

use super::{Keys, MAX_PRESIGNED_SECONDS, Signed, Signer, mac, mismatch};
use crate::access::{Caller, Credential};
use crate::api::s3::middleware::target;
use crate::api::s3::wire::dates;
use crate::api::s3::wire::errors::{Detailed, invalid_argument};
use crate::api::s3::wire::headers::header_text;
use crate::api::s3::wire::request::Signature;

pub const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";
const TRAILER_SIGNATURE: &str = "x-amz-trailer-signature";
const S3: &[&str] = &["s3"];

pub fn check_header(request: &Signed, fields: &str) -> S3Result<Signer> {
    let payload = header_text(&request.parts.headers, "x-amz-content-sha256");
    let (key, signature) = verify_header(request, fields, S3, payload)?;
    let signs_trailers = match payload.unwrap_or_default() {
        "STREAMING-AWS4-HMAC-SHA256-PAYLOAD" => Some(false),
        "STREAMING-AWS4-HMAC-SHA256-PAYLOAD-TRAILER" => Some(true),
        UNSIGNED_PAYLOAD | "STREAMING-UNSIGNED-PAYLOAD-TRAILER" => None,
        hash if hash.len() == 64 && hex_simd::check(hash.as_bytes()).is_ok() => None,
        _ => {
            return Err(invalid_argument(
                "x-amz-content-sha256",
                "must be a SHA-256 in hex, or UNSIGNED-PAYLOAD",
            ));
        }
    };
    let signer = Signer::new(key.caller.clone(), Signature::V4_HEADER);
    let chain = |signs_trailers| ChunkChain { key, previous: signature.into(), signs_trailers };
    Ok(Signer { chunk_chain: signs_trailers.map(chain), ..signer })
}

pub fn check_query_api(request: &Signed, fields: &str, body_sha256: &str) -> S3Result<Arc<Caller>> {
    verify_header(request, fields, &["iam", "sts"], Some(body_sha256)).map(|(key, _)| key.caller)
}

/// Returns the key that has signed the request, and the signature.
fn verify_header<'a>(
    request: &Signed,
    fields: &'a str,
    services: &[&str],
    payload: Option<&str>,
) -> S3Result<(Key, &'a str)> {
    let malformed = |reason: &str| s3_error!(AuthorizationHeaderMalformed, "{reason}");
    let field = |name: &str| {
        let mut values =
            fields.split([',', ' ']).filter_map(|field| field.strip_prefix(name)?.strip_prefix('='));
        values.next().ok_or_else(|| malformed(&format!("the Authorization header has no {name}")))
    };
    let headers = &request.parts.headers;
    let date = header_text(headers, "x-amz-date").or(header_text(headers, "date"));
    let signed_at = date.and_then(dates::parse_any).ok_or_else(super::undated)?;
    super::check_clock(signed_at)?;
    let payload = payload.ok_or_else(|| {
        s3_error!(InvalidRequest, "Missing required header for this request: x-amz-content-sha256")
    })?;
    let key = Key::derive(field("Credential")?, Some(signed_at), (services, request.keys), malformed)?;
    let signature = field("Signature")?;
    key.verify_request(request, field("SignedHeaders")?, payload, signature)?;
    Ok((key, signature))
}

pub fn check_url(request: &Signed) -> S3Result<Arc<Caller>> {
    let malformed = |reason: &str| s3_error!(AuthorizationQueryParametersError, "{reason}");
    let field = |name| request.query.get(name).ok_or_else(|| malformed(&format!("the URL has no {name}")));
    check_algorithm(field("X-Amz-Algorithm")?)?;
    let seconds =
        field("X-Amz-Expires")?.parse().ok().filter(|seconds| (0..=MAX_PRESIGNED_SECONDS).contains(seconds));
    let seconds: i64 = seconds.ok_or_else(|| {
        malformed(&format!("X-Amz-Expires must be between 0 and {MAX_PRESIGNED_SECONDS} seconds"))
    })?;
    let signed_at = dates::parse_iso(field("X-Amz-Date")?).ok_or_else(super::undated)?;
    super::check_clock(signed_at.max(dates::now()))?;
    // The second in which the URL was made is not counted, since part of it had gone.
    super::check_expiry(signed_at + seconds + i64::from(seconds > 0))?;
    let key = Key::derive(field("X-Amz-Credential")?, Some(signed_at), (S3, request.keys), malformed)?;
    key.verify_request(request, field("X-Amz-SignedHeaders")?, UNSIGNED_PAYLOAD, field("X-Amz-Signature")?)?;
    Ok(key.caller)
}

pub fn check_policy(credential: &str, policy: &str, signature: &str, keys: Keys) -> S3Result<Arc<Caller>> {
    let key =
        Key::derive(credential, None, (S3, keys), |reason| invalid_argument("x-amz-credential", reason))?;
    if key.has_signed(policy, signature) { Ok(key.caller) } else { Err(mismatch(policy.as_bytes())) }
}

pub fn check_algorithm(name: &str) -> S3Result {
    if name == ALGORITHM {
        Ok(())
    } else {
        Err(invalid_argument("X-Amz-Algorithm", "must be AWS4-HMAC-SHA256"))
    }
}

/// What is derived from the secret for one day and region.
struct Key {
    caller: Arc<Caller>,
    bytes: Vec<u8>,
    /// The second and third lines of every string to sign.
    time_and_scope: String,
}

impl Key {
    /// The region may be anything, even empty.
    fn derive(
        credential: &str,
        signed_at: Option<i64>,
        (services, keys): (&[&str], Keys),
        malformed: impl Fn(&str) -> S3Error,
    ) -> S3Result<Self> {
        let (service, region, day, access_key) = match Vec::from_iter(credential.rsplitn(5, '/'))[..] {
            ["aws4_request", service, region, day, key] if services.contains(&service) => {
                (service, region, day, key)
            }
            _ => {
                return Err(malformed(&format!(
                    "a credential reads KEY/DATE/REGION/{}/aws4_request",
                    services[0]
                )));
            }
        };
        let time = signed_at.map(|time| dates::format_iso(time).replace(['-', ':'], ""));
        if time.as_ref().is_some_and(|time| time.split('T').next() != Some(day)) {
            return Err(malformed("the credential's date is not that of the request"));
        }
        let (Credential { secret, caller }, scope) =
            (keys.find(access_key)?, [day, region, service, "aws4_request"]);
        let step = |key: Vec<u8>, text: &&str| {
            mac::<Hmac<Sha256>>(&key, text.as_bytes()).finalize().into_bytes().to_vec()
        };
        Ok(Self {
            caller,
            bytes: scope.iter().fold(format!("AWS4{}", secret.expose()).into_bytes(), step),
            time_and_scope: format!("{}\n{}", time.unwrap_or_default(), scope.join("/")),
        })
    }

    fn has_signed(&self, text: &str, signature: &str) -> bool {
        let expected = mac::<Hmac<Sha256>>(&self.bytes, text.as_bytes());
        hex_simd::decode_to_vec(signature).is_ok_and(|signature| expected.verify_slice(&signature).is_ok())
    }

    fn verify_request(
        &self,
        request: &Signed,
        signed_headers: &str,
        payload: &str,
        signature: &str,
    ) -> S3Result {
        let mut names = Vec::from_iter(signed_headers.split(';').map(str::trim));
        names.sort_unstable();
        // Without this, a small request could have one large header copied thousands of times.
        names.dedup();
        request.check_all_signed(|name| names.binary_search(&name).is_ok())?;
        let (paths, query) = (request.paths(), canonical_query(request));
        let canonical = |path: &str, host: &str, restores| {
            let mut text = format!("{}\n{path}\n{query}\n", request.parts.method).into_bytes();
            for name in &names {
                let value =
                    if *name == "host" { host.into() } else { canonical_value(request, name, restores) };
                text.extend([name.as_bytes(), b":", &value, b"\n"].concat());
            }
            text.extend(format!("\n{}\n{payload}", names.join(";")).bytes());
            text
        };
        let to_sign = |canonical: &[u8]| {
            format!("{ALGORITHM}\n{}\n{}", self.time_and_scope, hex(&Sha256::digest(canonical)))
        };

        let hosts = hosts(request);
        for restores in [false, true] {
            for (host, path) in hosts.iter().flat_map(|host| paths.iter().map(move |path| (host, path))) {
                if self.has_signed(&to_sign(&canonical(path, host, restores)), signature) {
                    return Ok(());
                }
            }
        }
        let plainest = canonical(&paths[0], &hosts[0], false);
        Err(mismatch(to_sign(&plainest).as_bytes())
            .with("CanonicalRequest", String::from_utf8_lossy(&plainest)))
    }
}

fn canonical_query(request: &Signed) -> String {
    let signed = request.query.0.iter().filter(|(name, _)| name != "X-Amz-Signature");
    let mut pairs = Vec::from_iter(
        signed.map(|(name, value)| (urlencoding::encode(name), urlencoding::encode_binary(value))),
    );
    pairs.sort_unstable();
    Vec::from_iter(pairs.iter().map(|(name, value)| format!("{name}={value}"))).join("&")
}

/// A header's value as it is signed. With `restores`, a header that proxies drop or change gets the value that the
/// client most likely signed. None of those headers changes what the request does.
fn canonical_value(request: &Signed, name: &str, restores: bool) -> Vec<u8> {
    let value = match (name, request.header(name)) {
        (_, value) if !restores => value.unwrap_or_default(),
        ("accept-encoding", _) => "identity".into(),
        ("connection", _) => "keep-alive".into(),
        ("expect", None) => "100-continue".into(),
        ("transfer-encoding", None) => "chunked".into(),
        ("content-length", None) if request.header("transfer-encoding").is_none() => "0".into(),
        (_, value) => super::as_python_signs(value.unwrap_or_default()),
    };
    // Only some SDKs take a tab for a space.
    let is_space = |byte: &u8| *byte == b' ' || (restores && *byte == b'\t');
    Vec::from_iter(value.split(is_space).filter(|word| !word.is_empty())).join(&b' ')
}

/// The host as it came, and as it may have been before a proxy. Each names the same bucket.
fn hosts(request: &Signed) -> Vec<String> {
    let first = |name| header_text(&request.parts.headers, name)?.split(',').next().map(str::trim);
    let host = header_text(&request.parts.headers, "host").unwrap_or_default();
    let bucket = |host| target::bucket_in(host, request.access);
    let mut hosts = Vec::new();
    for host in
        [host].into_iter().chain(first("x-forwarded-host").filter(|other| bucket(other) == bucket(host)))
    {
        hosts.push(host.to_owned());
        hosts.extend(first("x-forwarded-port").map(|port| format!("{host}:{port}")));
        hosts.extend([":80", ":443"].iter().find_map(|port| host.strip_suffix(port)).map(str::to_owned));
    }
    hosts
}

/// Each chunk's signature covers the one before, so none can be dropped or moved.
pub struct ChunkChain {
    key: Key,
    previous: String,
    signs_trailers: bool,
}

impl ChunkChain {
    pub fn verify_chunk(&mut self, sha256: &[u8], signature: &str) -> S3Result {
        self.verify("PAYLOAD", &format!("{}\n{}", hex(&Sha256::digest("")), hex(sha256)), signature)
    }

    pub fn verify_trailers(&mut self, trailers: &HeaderMap) -> S3Result {
        if !self.signs_trailers {
            return Ok(());
        }
        let signed = trailers.iter().filter(|(name, _)| *name != TRAILER_SIGNATURE);
        let mut lines = Vec::from_iter(
            signed.map(|(name, value)| [name.as_ref(), &b":"[..], value.as_ref(), b"\n"].concat()),
        );
        lines.sort_unstable();
        let signature = header_text(trailers, TRAILER_SIGNATURE).unwrap_or_default();
        self.verify("TRAILER", &hex(&Sha256::digest(lines.concat())), signature)
    }

    fn verify(&mut self, kind: &str, hashes: &str, signature: &str) -> S3Result {
        let text = format!("{ALGORITHM}-{kind}\n{}\n{}\n{hashes}", self.key.time_and_scope, self.previous);
        if !self.key.has_signed(&text, signature) {
            return Err(s3_error!(SignatureDoesNotMatch, "a chunk does not match its signature"));
        }
        self.previous = signature.into();
        Ok(())
    }
}

fn hex(bytes: &[u8]) -> String {
    hex_simd::encode_to_string(bytes, AsciiCase::Lower)
}

/// The signatures are those of the examples in Amazon's API reference.
#[tokio::test]
async fn signed_chunks_and_trailers_are_verified() {
    use futures::{StreamExt, TryStreamExt, stream};

    let find = crate::api::s3::fuzz::one_key("wJalrXUtnFEMI/K7MDENG/bPxRfiCYEXAMPLEKEY");
    let keys = Keys { find: &find, token: None };
    let decode = async |seed: &str, signs_trailers, body: String| {
        let signed_at = dates::parse_iso("20130524T000000Z");
        let key =
            Key::derive("key/20130524/us-east-1/s3/aws4_request", signed_at, (S3, keys), |_| unreachable!());
        let chain = ChunkChain { key: key.unwrap(), previous: seed.into(), signs_trailers };
        let mut headers = HeaderMap::new();
        headers.insert("x-amz-content-sha256", "STREAMING-".parse().unwrap());
        headers.insert("x-amz-decoded-content-length", 66_560.into());
        let body = stream::iter([Ok(body.into())]).boxed();
        let contents =
            crate::api::s3::middleware::chunked::decode(&mut headers, body, Some(chain), &Default::default());
        contents.unwrap().try_collect::<Vec<_>>().await.map(|chunks| chunks.concat().len()).ok()
    };
    let chunk =
        |bytes, signature| format!("{bytes:x};chunk-signature={signature}\r\n{}\r\n", "a".repeat(bytes));

    let seed = "4f232c4386841ef735655705268965c44a0e4690baa4adea153f7db9fa80a0a9";
    let first = chunk(65_536, "ad80c730a21e5b8d04586a2213dd63b9a0e99e0e2307b0ade35a65485a288648");
    let second = chunk(1024, "0055627c9e194cb4542bae2aa5492e3c1575bbb81b612b7d234b86a503ef5497");
    let last = chunk(0, "b6c6ea8a5354eaf15b3cb7646744f4275b71ea724fed81ceb9323e279d449df9");
    assert_eq!(decode(seed, false, format!("{first}{second}{last}")).await, Some(66_560));
    for forged in [
        format!("{first}{last}"),
        format!("{first}{second}"),
        format!("{first}{}{last}", second.replace("aa\r", "ab\r")),
    ] {
        assert_eq!(decode(seed, false, forged).await, None);
    }

    let seed = "106e2a8a18243abcf37539882f36619c00e2dfc72633413f02d3b74544bfeb8e";
    let chunks = chunk(65_536, "b474d8862b1487a5145d686f57f013e54db672cee1c953b3010fb58501ef5aa2")
        + &chunk(1024, "1c1344b170168f8e65b41376b44b20fe354e373826ccbbe2c1d40a8cae51e5c7")
        + &chunk(0, "2ca2aba2005185cf7159c6277faf83795951dd77a3a99e6e65d5c9f85863f992");
    let signature = "d81f82fc3505edab99d459891051a732e8730629a2e4a59689829ca17fe2e435";
    for (checksum, decoded) in [("sOO8/Q==", Some(66_560)), ("AAAAAA==", None)] {
        let trailers = format!("x-amz-checksum-crc32c:{checksum}\r\n{TRAILER_SIGNATURE}:{signature}\r\n\r\n");
        assert_eq!(decode(seed, true, format!("{chunks}{trailers}")).await, decoded);
    }
}
