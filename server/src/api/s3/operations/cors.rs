//! Gets and sets a bucket's CORS rules. The middleware applies them.

use http::HeaderValue;
use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::Gateway;
use crate::api::s3::authorizer::Permit;
use crate::catalog::records::CorsRule;

const MAX_RULES: usize = 100;
const MAX_RULES_BYTES: usize = 64 << 10;
const METHODS: [&str; 6] = ["GET", "HEAD", "PUT", "POST", "DELETE", "PATCH"];

impl Gateway {
    pub(super) fn cors_rules(&self, permit: &Permit) -> S3Result<GetBucketCorsOutput> {
        let rules = permit.bucket().cors.clone();
        if rules.is_empty() {
            return Err(s3_error!(NoSuchCORSConfiguration, "the bucket has no CORS rules"));
        }
        let rules = rules.into_iter().map(|rule| CORSRule {
            id: rule.id,
            allowed_origins: rule.origins,
            allowed_methods: rule.methods,
            allowed_headers: Some(rule.request_headers),
            expose_headers: Some(rule.exposed_headers),
            max_age_seconds: rule.max_age_seconds,
        });
        Ok(GetBucketCorsOutput { cors_rules: Some(rules.collect()) })
    }

    pub(super) async fn set_cors_rules(&self, permit: &Permit, input: PutBucketCorsInput) -> S3Result {
        let rules = Vec::from_iter(input.cors_configuration.cors_rules.into_iter().map(|rule| CorsRule {
            id: rule.id,
            origins: rule.allowed_origins,
            methods: rule.allowed_methods,
            request_headers: rule.allowed_headers.unwrap_or_default(),
            exposed_headers: rule.expose_headers.unwrap_or_default(),
            max_age_seconds: rule.max_age_seconds,
        }));
        let texts = || {
            rules
                .iter()
                .flat_map(|rule| [&rule.origins, &rule.methods, &rule.request_headers, &rule.exposed_headers])
                .flatten()
        };
        let bytes: usize =
            texts().chain(rules.iter().flat_map(|rule| &rule.id)).map(|text| text.len() + 1).sum();
        if rules.len() > MAX_RULES || bytes > MAX_RULES_BYTES {
            return Err(s3_error!(
                InvalidRequest,
                "a bucket may have {MAX_RULES} CORS rules, of 64 KiB in all"
            ));
        }
        if rules.iter().flat_map(|rule| &rule.methods).any(|method| !METHODS.contains(&&**method)) {
            return Err(s3_error!(
                InvalidRequest,
                "the methods of a CORS rule must be among {}",
                METHODS.join(", ")
            ));
        }
        if texts().any(|text| text.matches('*').count() > 1 || HeaderValue::try_from(text).is_err()) {
            return Err(s3_error!(
                InvalidRequest,
                "an origin or a header in a CORS rule is plain text with at most one *"
            ));
        }
        self.set_in_bucket(permit, |bucket| bucket.cors.clone_from(&rules)).await
    }
}
