//! The policy of a POST form: what its signer allows the fields to be.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use base64_simd::forgiving_decode_to_vec;
use s3s::{S3Error, S3Result, s3_error};
use serde::Deserialize;
use serde_json::Value;

use crate::api::s3::wire::dates;

/// A form's fields before the file, by their names in lower case.
pub type Fields = BTreeMap<String, String>;

#[derive(Deserialize)]
struct Policy {
    expiration: String,
    conditions: Vec<Value>,
}

enum Condition {
    Equals(String, String),
    StartsWith(String, String),
    Sizes(u64, u64),
}

/// Holds the fields to the policy. Returns the sizes that the file may have.
pub fn check(encoded: &str, fields: &Fields, bucket: &str) -> S3Result<RangeInclusive<u64>> {
    let (expires, conditions) = parse(encoded).ok_or_else(|| {
        s3_error!(
            InvalidPolicyDocument,
            "a policy is JSON in base64, with an expiration and a list of conditions"
        )
    })?;
    if expires < dates::now() {
        return Err(denied("Policy expired"));
    }
    if fields.get("bucket").is_some_and(|named| named != bucket) {
        return Err(denied("the field bucket names another than the URL"));
    }
    let field =
        |name: &str| if name == "bucket" { bucket } else { fields.get(name).map_or("", String::as_str) };
    let (mut sizes, mut covered) = (0..=u64::MAX, Vec::new());
    for condition in &conditions {
        let (name, holds) = match condition {
            Condition::Sizes(least, most) => {
                sizes = *least.max(sizes.start())..=*most.min(sizes.end());
                continue;
            }
            Condition::Equals(name, value) => (name, field(name) == value),
            // A browser goes by the last of several types.
            Condition::StartsWith(name, start) if name == "content-type" => {
                (name, field(name).split(',').all(|kind| kind.trim_start().starts_with(start)))
            }
            Condition::StartsWith(name, start) => (name, field(name).starts_with(start)),
        };
        if !holds {
            return Err(denied(&format!("Policy Condition failed: {name}")));
        }
        covered.push(name.as_str());
    }
    let mut names = fields.keys().map(String::as_str).chain(["bucket"]);
    match names.find(|name| needs_condition(name) && !covered.contains(name)) {
        Some(name) => Err(denied(&format!("Extra input fields: {name}"))),
        None => Ok(sizes),
    }
}

/// Whether the policy must name this field. The exempt ones cannot be in the policy, or can do no more than have the
/// upload refused.
fn needs_condition(field: &str) -> bool {
    let is_exempt = ["policy", "signature", "x-amz-signature", "awsaccesskeyid", "submit"].contains(&field)
        || ["x-ignore-", "x-amz-checksum-"].iter().any(|prefix| field.starts_with(prefix));
    !is_exempt
}

fn parse(encoded: &str) -> Option<(i64, Vec<Condition>)> {
    let json = String::from_utf8(forgiving_decode_to_vec(encoded.as_bytes()).ok()?).ok()?;
    // S3 has one escape that JSON lacks.
    let json = Vec::from_iter(json.split(r"\\").map(|piece| piece.replace(r"\$", "$"))).join(r"\\");
    let policy: Policy = serde_json::from_str(&json).ok()?;
    let conditions = policy.conditions.iter().map(condition).collect::<Option<_>>()?;
    Some((dates::parse_iso(&policy.expiration)?, conditions))
}

fn condition(json: &Value) -> Option<Condition> {
    let text = |value: &Value| match value {
        Value::String(text) => Some(text.clone()),
        Value::Number(_) | Value::Bool(_) => Some(value.to_string()),
        _ => None,
    };
    let field = |name: &str| name.strip_prefix('$').unwrap_or(name).to_ascii_lowercase();
    if let Some(pairs) = json.as_object() {
        let (name, value) = pairs.iter().next().filter(|_| pairs.len() == 1)?;
        return Some(Condition::Equals(field(name), text(value)?));
    }
    let [operator, first, second] = &json.as_array()?[..] else { return None };
    let (first, second) = (text(first)?, text(second)?);
    match &*operator.as_str()?.to_ascii_lowercase() {
        "eq" => Some(Condition::Equals(field(&first), second)),
        "starts-with" => Some(Condition::StartsWith(field(&first), second)),
        "content-length-range" => Some(Condition::Sizes(first.parse().ok()?, second.parse().ok()?)),
        _ => None,
    }
}

/// The message is in S3's words, which clients look for.
fn denied(reason: &str) -> S3Error {
    s3_error!(AccessDenied, "Invalid according to Policy: {reason}")
}
