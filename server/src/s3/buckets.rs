//! Creating, finding and listing buckets.

use fano_protocol::now_ms;
use http::{HeaderMap, HeaderValue};
use s3s::dto::{self, *};
use s3s::{S3Request, S3Response, S3Result, s3_error};

use super::attributes::requested_code;
use super::{CODE_HEADER, Gateway, REGION, acl, timestamp};
use crate::catalog::records::{Bucket, Tags};

const MAX_BUCKETS_PER_PAGE: i32 = 10_000;

impl Gateway {
    /// Any region is accepted, since there is only one place for the data to be.
    pub(super) async fn make_bucket(
        &self,
        request: S3Request<CreateBucketInput>,
    ) -> S3Result<CreateBucketOutput> {
        let input = request.input;
        let acl = acl::canned(input.acl.as_ref().map(BucketCannedACL::as_str))?;
        let code = match requested_code(&request.headers)? {
            Some(spec) => Some(self.objects.requested_code(&spec).await?.id),
            None => None,
        };
        self.objects
            .create_bucket(
                &input.bucket,
                &Bucket { created_ms: now_ms(), code, acl, cors: Vec::new(), tags: Tags::new() },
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
        if let Some(code) = self.objects.bucket(&input.bucket).await?.code {
            let spec = HeaderValue::try_from(&self.objects.stripes.codecs.get(code).await?.spec);
            headers.extend(spec.map(|spec| (http::HeaderName::from_static(CODE_HEADER), spec)));
        }
        Ok(S3Response::with_headers(
            HeadBucketOutput { bucket_region: Some(REGION.into()), ..Default::default() },
            headers,
        ))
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
        let mut rows = self.objects.buckets(prefix, &after, limit + 1).await?;
        let continuation_token = (rows.len() > limit).then(|| rows[limit - 1].key.clone());
        rows.truncate(limit);
        let buckets = rows.into_iter().map(|row| dto::Bucket {
            name: Some(row.key),
            creation_date: Some(timestamp(row.record.created_ms)),
            bucket_region: Some(REGION.into()),
        });
        Ok(ListBucketsOutput {
            buckets: Some(buckets.collect()),
            continuation_token,
            owner: Some(acl::owner()),
            prefix: input.prefix,
        })
    }
}
