//! Answers preflights, and puts a bucket's CORS headers on responses.

use http::header::*;
use http::request::Parts;
use http::{HeaderMap, Method};
use s3s::S3Result;

use crate::api::s3::wire::errors;
use crate::api::s3::wire::headers::header_text;
use crate::catalog::records::CorsRule;
use crate::objects::Objects;

/// The headers of the first rule that fits the request. There are none if no rule does.
pub async fn headers(objects: &Objects, bucket: &String, request: &Parts) -> HeaderMap {
    let text = |name: HeaderName| header_text(&request.headers, name.as_str());
    let Some(origin) = text(ORIGIN) else { return HeaderMap::new() };
    let method = text(ACCESS_CONTROL_REQUEST_METHOD).unwrap_or(request.method.as_str());
    let asked = text(ACCESS_CONTROL_REQUEST_HEADERS)
        .filter(|_| request.method == Method::OPTIONS)
        .unwrap_or_default();
    let fits = |rule: &CorsRule| {
        let any = |patterns: &[String], text: &str| patterns.iter().any(|pattern| matches(pattern, text));
        let mut names = asked.split(',').map(str::trim).filter(|name| !name.is_empty());
        any(&rule.origins, origin)
            && any(&rule.methods, method)
            && names.all(|name| any(&rule.request_headers, name))
    };
    let rules = objects.bucket(bucket).await.map(|bucket| bucket.cors).unwrap_or_default();
    let Some(rule) = rules.into_iter().find(fits) else { return HeaderMap::new() };

    let is_open = rule.origins.iter().any(|pattern| pattern == "*");
    let headers = [
        (ACCESS_CONTROL_ALLOW_ORIGIN, if is_open { "*" } else { origin }.to_owned()),
        (ACCESS_CONTROL_ALLOW_CREDENTIALS, if is_open { "" } else { "true" }.to_owned()),
        (ACCESS_CONTROL_ALLOW_METHODS, rule.methods.join(", ")),
        (ACCESS_CONTROL_ALLOW_HEADERS, asked.to_owned()),
        (ACCESS_CONTROL_EXPOSE_HEADERS, rule.exposed_headers.join(", ")),
        (ACCESS_CONTROL_MAX_AGE, rule.max_age_seconds.map(|seconds| seconds.to_string()).unwrap_or_default()),
        (VARY, "Origin, Access-Control-Request-Headers, Access-Control-Request-Method".to_owned()),
    ];
    headers
        .into_iter()
        .filter(|(_, value)| !value.is_empty())
        .filter_map(|(name, value)| Some((name, value.try_into().ok()?)))
        .collect()
}

pub fn preflight(request: &HeaderMap, is_allowed: bool) -> S3Result<s3s::HttpResponse> {
    if !request.contains_key(ORIGIN) || !request.contains_key(ACCESS_CONTROL_REQUEST_METHOD) {
        return Err(errors::custom(
            "BadRequest",
            http::StatusCode::BAD_REQUEST,
            "a preflight needs Origin and Access-Control-Request-Method",
        ));
    }
    match is_allowed {
        false => Err(errors::custom(
            "AccessForbidden",
            http::StatusCode::FORBIDDEN,
            "no CORS rule of the bucket allows this request",
        )),
        true => Ok(s3s::HttpResponse::default()),
    }
}

/// One `*` in the pattern stands for anything. Letter case does not matter.
fn matches(pattern: &str, text: &str) -> bool {
    let (pattern, text) = (pattern.to_ascii_lowercase(), text.to_ascii_lowercase());
    match pattern.split_once('*') {
        Some((start, end)) => text.strip_prefix(start).is_some_and(|rest| rest.ends_with(end)),
        None => pattern == text,
    }
}
