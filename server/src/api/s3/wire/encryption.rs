//! The headers of server-side encryption.

use base64_simd::STANDARD as BASE64;
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::{S3Result, s3_error};

use super::errors::invalid_argument;
use crate::catalog::records::{Encryption, EncryptionMethod};
use crate::encryption::CustomerKey;

pub const METHOD: &str = "x-amz-server-side-encryption";
const KMS_KEY: &str = "x-amz-server-side-encryption-aws-kms-key-id";
/// The three headers of a customer's key start with one of these.
const CUSTOMER: &str = "x-amz-server-side-encryption-customer-";
const SOURCE_CUSTOMER: &str = "x-amz-copy-source-server-side-encryption-customer-";
pub const AES: &str = "AES256";
pub const KMS: &str = "aws:kms";

fn text<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).filter(|value| !value.is_empty()).map(|value| value.to_str().unwrap_or("?"))
}

/// To ask that encryption be off is to ask for nothing.
pub fn is_off(method: &[u8]) -> bool {
    ["false", "off"].iter().any(|off| method.eq_ignore_ascii_case(off.as_bytes()))
}

/// How a request asks for a new object to be encrypted, if it does.
pub fn requested_method(headers: &HeaderMap) -> S3Result<Option<EncryptionMethod>> {
    match (
        text(headers, METHOD).filter(|name| !is_off(name.as_bytes())),
        text(headers, KMS_KEY),
        customer_key(headers)?,
    ) {
        (None, None, key) => Ok(key.map(|_| EncryptionMethod::Customer)),
        (name, key_name, None) => method(name.unwrap_or_default(), key_name).map(Some),
        (_, _, Some(_)) => Err(invalid_argument(METHOD, "cannot go together with a customer's key")),
    }
}

/// `name` is an algorithm as S3 names it.
pub fn method(name: &str, key_name: Option<&str>) -> S3Result<EncryptionMethod> {
    match (name, key_name) {
        (AES, None) => Ok(EncryptionMethod::Server),
        (KMS, key_name) => Ok(EncryptionMethod::Kms(key_name.map(Into::into))),
        (_, Some(_)) => Err(invalid_argument(METHOD, "must be aws:kms if a key is named")),
        (_, None) => Err(invalid_argument(METHOD, "must be AES256 or aws:kms")),
    }
}

/// For an operation on bytes that are stored already, whose encryption cannot be chosen.
pub fn check_names_no_method(headers: &HeaderMap) -> S3Result {
    match requested_method(headers)? {
        None | Some(EncryptionMethod::Customer) => Ok(()),
        Some(_) => Err(invalid_argument(METHOD, "is not for this operation")),
    }
}

pub fn customer_key(headers: &HeaderMap) -> S3Result<Option<CustomerKey>> {
    key_in(headers, CUSTOMER)
}

pub fn source_customer_key(headers: &HeaderMap) -> S3Result<Option<CustomerKey>> {
    key_in(headers, SOURCE_CUSTOMER)
}

fn key_in(headers: &HeaderMap, prefix: &str) -> S3Result<Option<CustomerKey>> {
    if !headers.keys().any(|name| name.as_str().starts_with(prefix)) {
        return Ok(None);
    }
    let (algorithm, key, md5) =
        match ["algorithm", "key", "key-md5"].map(|name| text(headers, &format!("{prefix}{name}"))) {
            [None, None, None] => return Ok(None),
            [Some(algorithm), Some(key), Some(md5)] => (algorithm, key, md5),
            _ => {
                return Err(s3_error!(
                    InvalidArgument,
                    "a customer's key needs {prefix}algorithm, -key and -key-MD5"
                ));
            }
        };
    if algorithm != AES {
        return Err(s3_error!(InvalidEncryptionAlgorithmError, "the only algorithm is {AES}"));
    }
    let key = BASE64.decode_to_vec(key).ok().filter(|key| key.len() == 32);
    let key = key.ok_or_else(|| invalid_argument(&format!("{prefix}key"), "must be 32 bytes in base64"))?;
    match BASE64.encode_to_string(fast_md5::digest(&key)) == md5 {
        true => Ok(Some(CustomerKey::new(&key))),
        false => Err(invalid_argument(&format!("{prefix}key-MD5"), "is not the MD5 of the key")),
    }
}

/// What an answer says of how its object is encrypted.
pub fn describe(encryption: &Option<Encryption>, request: &HeaderMap) -> HeaderMap {
    let Some(Encryption { method, data_key }) = encryption else { return HeaderMap::new() };
    let pairs = match method {
        EncryptionMethod::Server => vec![(METHOD.into(), Some(AES))],
        EncryptionMethod::Kms(_) => {
            vec![
                (METHOD.into(), Some(KMS)),
                (KMS_KEY.into(), data_key.master_key.as_ref().map(|key| &*key.name)),
            ]
        }
        EncryptionMethod::Customer => {
            let md5 = format!("{CUSTOMER}key-md5");
            vec![(format!("{CUSTOMER}algorithm"), Some(AES)), (md5.clone(), text(request, &md5))]
        }
    };
    let header = |(name, value): (String, Option<&str>)| {
        HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value?).ok())
    };
    pairs.into_iter().filter_map(header).collect()
}
