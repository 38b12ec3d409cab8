//! Creating, finding and listing buckets.

use std::future::ready;

use fano_protocol::{CODE_HEADER, now_ms};
use futures::{StreamExt, TryStreamExt};
use http::{HeaderMap, HeaderValue};
use s3s::dto::{self, *};
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::{Gateway, REGION, timestamp};
use crate::api::s3::wire::attributes::requested_code;
use crate::api::s3::wire::errors::unsupported;
use crate::api::s3::wire::request::Extras;
use crate::api::s3::wire::{acl, tags};
use crate::catalog::records::Bucket;

const MAX_BUCKETS_PER_PAGE: i32 = 10_000;
const MAX_REGION_BYTES: usize = 64;

impl Gateway {
    /// Any region is accepted, since there is only one place for the data to be.
    pub(super) async fn make_bucket(
        &self,
        request: S3Request<CreateBucketInput>,
    ) -> S3Result<CreateBucketOutput> {
        let tags = tags::of_new_bucket(&Extras::of(&request).document)?;
        let input = request.input;
        let region = requested_region(input.create_bucket_configuration.unwrap_or_default())?;
        let acl = acl::canned(input.acl.as_ref().map(BucketCannedACL::as_str))?;
        let code = match requested_code(&request.headers)? {
            Some(spec) => Some(self.objects.codes().requested(&spec).await?.id),
            None => None,
        };
        self.objects
            .create_bucket(
                &input.bucket,
                &Bucket { created_ms: now_ms(), code, acl, cors: Vec::new(), tags, region },
            )
            .await?;
        Ok(CreateBucketOutput { location: Some(format!("/{}", input.bucket)) })
    }

    /// Names the bucket's code, if it has one of its own.
    pub(super) async fn describe_bucket(
        &self,
        input: HeadBucketInput,
    ) -> S3Result<S3Response<HeadBucketOutput>> {
        let mut headers = HeaderMap::new();
        let bucket = self.objects.bucket(&input.bucket).await?;
        if let Some(code) = bucket.code {
            let spec = HeaderValue::try_from(&self.objects.codes().get(code).await?.spec);
            headers.extend(spec.map(|spec| (http::HeaderName::from_static(CODE_HEADER), spec)));
        }
        Ok(S3Response::with_headers(
            HeadBucketOutput { bucket_region: Some(bucket.region().into()), ..Default::default() },
            headers,
        ))
    }

    pub(super) async fn location(&self, input: GetBucketLocationInput) -> S3Result<GetBucketLocationOutput> {
        let region = self.objects.bucket(&input.bucket).await?.region;
        Ok(GetBucketLocationOutput { location_constraint: region.map(Into::into) })
    }

    pub(super) async fn remove_bucket(&self, input: DeleteBucketInput) -> S3Result<DeleteBucketOutput> {
        self.objects.delete_bucket(&input.bucket).await?;
        Ok(DeleteBucketOutput {})
    }

    pub(super) async fn all_buckets(&self, input: ListBucketsInput) -> S3Result<ListBucketsOutput> {
        let limit = match input.max_buckets.unwrap_or(MAX_BUCKETS_PER_PAGE) {
            limit @ 1..=MAX_BUCKETS_PER_PAGE => limit as usize,
            _ => {
                return Err(s3_error!(
                    InvalidArgument,
                    "max-buckets must be between 1 and {MAX_BUCKETS_PER_PAGE}"
                ));
            }
        };
        let (prefix, after) =
            (input.prefix.as_deref().unwrap_or_default(), input.continuation_token.unwrap_or_default());
        let region = input.bucket_region.as_deref().filter(|region| !region.is_empty());
        let rows = self.objects.buckets(prefix, &after);
        let rows = rows.try_filter(|row| ready(region.is_none_or(|region| row.record.region() == region)));
        let mut rows: Vec<_> = rows.take(limit + 1).try_collect().await?;
        let continuation_token = (rows.len() > limit).then(|| rows[limit - 1].key.clone());
        rows.truncate(limit);
        let buckets = rows.into_iter().map(|row| dto::Bucket {
            name: Some(row.key),
            creation_date: Some(timestamp(row.record.created_ms)),
            bucket_region: Some(row.record.region().into()),
        });
        Ok(ListBucketsOutput {
            buckets: Some(buckets.collect()),
            continuation_token,
            owner: Some(acl::owner()),
            prefix: input.prefix,
        })
    }
}

impl Bucket {
    fn region(&self) -> &str {
        self.region.as_deref().unwrap_or(REGION)
    }
}

/// Returns `None` for the default region, which S3 reports as no constraint.
fn requested_region(configuration: CreateBucketConfiguration) -> S3Result<Option<String>> {
    if configuration.bucket.is_some() || configuration.location.is_some() {
        return Err(unsupported("directory buckets"));
    }
    match configuration.location_constraint.as_ref().map(BucketLocationConstraint::as_str) {
        None | Some("" | REGION) => Ok(None),
        // Clients put the region in their signatures, where these characters would be separators.
        Some(region)
            if region.len() > MAX_REGION_BYTES
                || region.contains(['/', ','])
                || !region.bytes().all(|byte| byte.is_ascii_graphic()) =>
        {
            Err(s3_error!(
                InvalidLocationConstraint,
                "a region's name is one word of up to {MAX_REGION_BYTES} characters"
            ))
        }
        Some(region) => Ok(Some(region.into())),
    }
}
