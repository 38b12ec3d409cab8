//! AWS signature version 4.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use fano_protocol::Secret;
use hex_simd::AsciiCase;
use hmac::{Hmac, KeyInit, Mac};
use reqwest::header::{AUTHORIZATION, HeaderValue};
use reqwest::{Method, Request, Url};
use sha2::{Digest, Sha256};

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const PAYLOAD_HEADER: &str = "x-amz-content-sha256";
const UNSIGNED_PAYLOAD: &str = "UNSIGNED-PAYLOAD";

/// An S3 key pair, and the region that it signs for.
#[derive(Clone, Debug)]
pub struct Signer {
    access_key: String,
    secret_key: Secret,
    region: String,
    service: &'static str,
    session_token: Option<Secret>,
}

impl Signer {
    /// It signs for `us-east-1`.
    pub fn new(access_key: &str, secret_key: Secret) -> Self {
        Self {
            access_key: access_key.into(),
            secret_key,
            region: "us-east-1".into(),
            service: "s3",
            session_token: None,
        }
    }

    /// Fano takes any region. Other stores may insist on their own.
    pub fn in_region(self, region: &str) -> Self {
        Self { region: region.into(), ..self }
    }

    /// For `iam` or `sts`. Their requests need the SHA-256 of their bodies in `x-amz-content-sha256`.
    pub fn for_service(self, service: &'static str) -> Self {
        Self { service, ..self }
    }

    /// For a temporary key pair, which is valid only together with its token.
    pub fn with_session_token(self, token: Secret) -> Self {
        Self { session_token: Some(token), ..self }
    }

    /// Signs every header that the request has now. The body is covered only if the request has an
    /// `x-amz-content-sha256` that does so.
    pub fn sign(&self, request: &mut Request, now: SystemTime) {
        let time = compact(now);
        let headers = request.headers_mut();
        headers.entry(PAYLOAD_HEADER).or_insert(HeaderValue::from_static(UNSIGNED_PAYLOAD));
        headers.insert("x-amz-date", HeaderValue::try_from(&time).expect("a time is plain text"));
        if let Some(mut token) =
            self.session_token.as_ref().and_then(|token| HeaderValue::try_from(token.expose()).ok())
        {
            token.set_sensitive(true);
            headers.insert("x-amz-security-token", token);
        }

        let tidy = |value: &HeaderValue| {
            let words = value.as_bytes().split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
            Vec::from_iter(words).join(&b' ')
        };
        let headers = request.headers();
        let joined = |name| Vec::from_iter(headers.get_all(name).iter().map(tidy)).join(&b',');
        let mut signed = BTreeMap::from_iter(headers.keys().map(|name| (name.as_str(), joined(name))));
        signed.entry("host").or_insert(request.url().authority().into());
        let signature = self.signature(request.method(), request.url(), &signed, &time);
        let names = Vec::from_iter(signed.into_keys()).join(";");
        let authorization = format!(
            "{ALGORITHM} Credential={}, SignedHeaders={names}, Signature={signature}",
            self.credential(&time)
        );
        // An access key that cannot be sent leaves the request unsigned, and the server says so.
        request
            .headers_mut()
            .extend(HeaderValue::try_from(authorization).map(|value| (AUTHORIZATION, value)));
    }

    /// A URL that lets whoever has it make this one kind of request, for a while.
    pub fn presign(&self, method: &Method, mut url: Url, now: SystemTime, valid_for: Duration) -> Url {
        let time = compact(now);
        url.query_pairs_mut().extend_pairs([
            ("X-Amz-Algorithm", ALGORITHM),
            ("X-Amz-Credential", &self.credential(&time)),
            ("X-Amz-Date", &time),
            ("X-Amz-Expires", &valid_for.as_secs().to_string()),
            ("X-Amz-SignedHeaders", "host"),
        ]);
        url.query_pairs_mut()
            .extend_pairs(self.session_token.iter().map(|token| ("X-Amz-Security-Token", token.expose())));
        let signature =
            self.signature(method, &url, &BTreeMap::from([("host", url.authority().into())]), &time);
        url.query_pairs_mut().append_pair("X-Amz-Signature", &signature);
        url
    }

    fn signature(&self, method: &Method, url: &Url, headers: &BTreeMap<&str, Vec<u8>>, time: &str) -> String {
        let escape_anew = |text: &str| {
            urlencoding::encode_binary(&urlencoding::decode_binary(text.as_bytes())).into_owned()
        };
        let path = escape_anew(url.path()).replace("%2F", "/");
        let spaced = url.query().unwrap_or_default().replace('+', " ");
        let pairs = spaced
            .split('&')
            .filter(|pair| !pair.is_empty())
            .map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let mut query = Vec::from_iter(pairs.map(|(name, value)| (escape_anew(name), escape_anew(value))));
        query.sort_unstable();
        let query = Vec::from_iter(query.iter().map(|(name, value)| format!("{name}={value}"))).join("&");
        let mut request = Sha256::new_with_prefix(format!("{method}\n{path}\n{query}\n"));
        headers
            .iter()
            .for_each(|(name, value)| request.update([name.as_bytes(), b":", value, b"\n"].concat()));
        request.update(format!("\n{}\n", Vec::from_iter(headers.keys().copied()).join(";")));
        request.update(headers.get(PAYLOAD_HEADER).map_or(UNSIGNED_PAYLOAD.as_bytes(), Vec::as_slice));
        let request = hex(&request.finalize());

        let scope = self.scope(time);
        let key = scope
            .split('/')
            .fold(format!("AWS4{}", self.secret_key.expose()).into_bytes(), |key, step| hmac(&key, step));
        hex(&hmac(&key, &format!("{ALGORITHM}\n{time}\n{scope}\n{request}")))
    }

    fn scope(&self, time: &str) -> String {
        format!("{}/{}/{}/aws4_request", &time[..8], self.region, self.service)
    }

    fn credential(&self, time: &str) -> String {
        format!("{}/{}", self.access_key, self.scope(time))
    }
}

/// As in `20260102T030405Z`.
fn compact(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string().replace(['-', ':'], "")
}

fn hmac(key: &[u8], text: &str) -> Vec<u8> {
    Hmac::<Sha256>::new_from_slice(key)
        .expect("any key length will do")
        .chain_update(text)
        .finalize()
        .into_bytes()
        .to_vec()
}

fn hex(bytes: &[u8]) -> String {
    hex_simd::encode_to_string(bytes, AsciiCase::Lower)
}
