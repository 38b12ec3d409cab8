//! IAM and STS share the S3 port. This tells their requests from S3's, authenticates them, and hands them on.

use std::sync::Arc;

use axum::extract::Request;
use hex_simd::AsciiCase;
use http::Method;
use s3s::{S3Error, S3ErrorCode, S3Result};
use sha2::{Digest, Sha256};

use super::admission::Admission;
use super::auth::{self, FindKey};
use super::{body, validation};
use crate::access::Caller;
use crate::api::iam::{self, Parameters, Refusal};
use crate::api::s3::wire::query::Query;
use crate::api::s3::wire::request::Exchange;
use crate::catalog::records::ObjectName;

/// This has room for the largest policy, with every byte escaped.
const MAX_BODY_BYTES: usize = 128 << 10;

/// S3 has no POST without a bucket, and no parameter of this name.
pub fn is_for_it(request: &Request, target: &ObjectName) -> bool {
    target.bucket.is_empty() && (request.method() == Method::POST || Query::of(request.uri()).has("Action"))
}

pub async fn call(
    api: &iam::Api,
    admission: &Admission,
    request: Request,
    find_key: FindKey<'_>,
    exchange: &Arc<Exchange>,
) -> Result<iam::Answer, Refusal> {
    let (parts, body) = request.into_parts();
    let admitting = async {
        validation::check_repeats(&parts.headers)?;
        let body = admission.receive(body, exchange);
        let (form, _memory) =
            body::collect(&parts.headers, body, &admission.documents, MAX_BODY_BYTES).await?;
        let (query, hash) =
            (Query::of(&parts.uri), hex_simd::encode_to_string(Sha256::digest(&form), AsciiCase::Lower));
        let caller = auth::check_query_api(&parts, &query, &hash, &admission.access, find_key)?;
        S3Result::Ok((
            caller.unwrap_or_else(Caller::anonymous),
            query.0.into_iter().chain(Query::parse(&form).0),
        ))
    };
    let (caller, pairs) = admitting.await.map_err(refusal)?;
    exchange.audit.set("caller", || &*caller.name);
    let parameters = Parameters::new(pairs)?;
    let action = iam::Action::of(&parameters)?;
    _ = exchange.operation.set(action.name.into());
    let facts = admission.origins.of(&parts).facts(&caller, &parts.headers);
    api.call(action, &caller, facts, &parameters, &exchange.audit).await
}

/// IAM has other names for the same failures.
fn refusal(error: S3Error) -> Refusal {
    let (status, code) = match error.code() {
        S3ErrorCode::InvalidAccessKeyId | S3ErrorCode::InvalidToken => {
            (http::StatusCode::FORBIDDEN, "InvalidClientTokenId")
        }
        code => (error.status_code().unwrap_or(http::StatusCode::BAD_REQUEST), code.as_str()),
    };
    Refusal::new(status, code, error.message().unwrap_or_default())
}
