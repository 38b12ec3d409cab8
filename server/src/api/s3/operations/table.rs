//! The table of operations. s3s answers `NotImplemented` for any that is not here.

use async_trait::async_trait;
use s3s::dto::*;
use s3s::{S3, S3Request, S3Response, S3Result};

use super::Gateway;
use crate::api::s3::wire::errors;
use crate::api::s3::wire::request::Extras;

/// Each row is the s3s method and its types, and then what yields the response.
macro_rules! operations {
    (|$gateway:ident, $request:ident| $($method:ident($input:ty) -> $output:ty = $response:expr;)*) => {
        #[async_trait]
        impl S3 for Gateway {$(
            async fn $method(&self, $request: S3Request<$input>) -> S3Result<S3Response<$output>> {
                let ($gateway, $request) = (self, Extras::restore($request));
                $response
            }
        )*}
    };
}

operations! { |s3, request|
    create_bucket(CreateBucketInput) -> CreateBucketOutput = ok(s3.make_bucket(request).await);
    head_bucket(HeadBucketInput) -> HeadBucketOutput = s3.describe_bucket(request.input).await;
    get_bucket_location(GetBucketLocationInput) -> GetBucketLocationOutput = ok(s3.location(request.input).await);
    list_buckets(ListBucketsInput) -> ListBucketsOutput = ok(s3.all_buckets(request.input).await);
    delete_bucket(DeleteBucketInput) -> DeleteBucketOutput = ok(s3.remove_bucket(request.input).await);

    put_object(PutObjectInput) -> PutObjectOutput = ok(s3.put(request).await);
    copy_object(CopyObjectInput) -> CopyObjectOutput = ok(s3.copy(request).await);
    get_object(GetObjectInput) -> GetObjectOutput = s3.get(request).await;
    head_object(HeadObjectInput) -> HeadObjectOutput = s3.head(request).await;
    get_object_attributes(GetObjectAttributesInput) -> GetObjectAttributesOutput = ok(s3.attributes(request).await);
    delete_object(DeleteObjectInput) -> DeleteObjectOutput = ok(s3.delete(request).await);
    delete_objects(DeleteObjectsInput) -> DeleteObjectsOutput = ok(s3.delete_many(request.input).await);

    list_objects(ListObjectsInput) -> ListObjectsOutput = ok(s3.list_v1(request.input).await);
    list_objects_v2(ListObjectsV2Input) -> ListObjectsV2Output = ok(s3.list_v2(request.input).await);
    list_object_versions(ListObjectVersionsInput) -> ListObjectVersionsOutput = ok(s3.list_versions(request.input).await);

    create_multipart_upload(CreateMultipartUploadInput) -> CreateMultipartUploadOutput = ok(s3.start_upload(request).await);
    upload_part(UploadPartInput) -> UploadPartOutput = ok(s3.put_part(request).await);
    upload_part_copy(UploadPartCopyInput) -> UploadPartCopyOutput = ok(s3.copy_part(request).await);
    complete_multipart_upload(CompleteMultipartUploadInput) -> CompleteMultipartUploadOutput = ok(s3.complete(request).await);
    abort_multipart_upload(AbortMultipartUploadInput) -> AbortMultipartUploadOutput = ok(s3.abort(request).await);
    list_parts(ListPartsInput) -> ListPartsOutput = ok(s3.uploaded_parts(request.input).await);
    list_multipart_uploads(ListMultipartUploadsInput) -> ListMultipartUploadsOutput = ok(s3.list_uploads(request.input).await);

    get_bucket_acl(GetBucketAclInput) -> GetBucketAclOutput = ok(s3.bucket_acl(request.input).await);
    put_bucket_acl(PutBucketAclInput) -> PutBucketAclOutput = ok(s3.set_bucket_acl(request.input).await);
    get_object_acl(GetObjectAclInput) -> GetObjectAclOutput = ok(s3.object_acl(request.input).await);
    put_object_acl(PutObjectAclInput) -> PutObjectAclOutput = ok(s3.set_object_acl(request.input).await);

    get_bucket_cors(GetBucketCorsInput) -> GetBucketCorsOutput = ok(s3.cors_rules(request.input).await);
    put_bucket_cors(PutBucketCorsInput) -> PutBucketCorsOutput = ok(s3.set_cors_rules(request.input).await);
    delete_bucket_cors(DeleteBucketCorsInput) -> DeleteBucketCorsOutput = ok(s3.clear_cors_rules(request.input).await);

    get_object_tagging(GetObjectTaggingInput) -> GetObjectTaggingOutput = ok(s3.object_tags(request.input).await);
    put_object_tagging(PutObjectTaggingInput) -> PutObjectTaggingOutput = ok(s3.tag_object(request.input).await);
    delete_object_tagging(DeleteObjectTaggingInput) -> DeleteObjectTaggingOutput = ok(s3.untag_object(request.input).await);
    get_bucket_tagging(GetBucketTaggingInput) -> GetBucketTaggingOutput = ok(s3.bucket_tags(request.input).await);
    put_bucket_tagging(PutBucketTaggingInput) -> PutBucketTaggingOutput = ok(s3.tag_bucket(request.input).await);
    delete_bucket_tagging(DeleteBucketTaggingInput) -> DeleteBucketTaggingOutput = ok(s3.untag_bucket(request.input).await);

    // What S3 says of a bucket on which these were never set up. Setting them up is not implemented.
    get_bucket_versioning(GetBucketVersioningInput) -> GetBucketVersioningOutput = s3.empty(&request.input.bucket).await;
    get_bucket_logging(GetBucketLoggingInput) -> GetBucketLoggingOutput = s3.empty(&request.input.bucket).await;
    get_bucket_notification_configuration(GetBucketNotificationConfigurationInput) -> GetBucketNotificationConfigurationOutput =
        s3.empty(&request.input.bucket).await;
    get_bucket_accelerate_configuration(GetBucketAccelerateConfigurationInput) -> GetBucketAccelerateConfigurationOutput =
        s3.empty(&request.input.bucket).await;
    delete_bucket_policy(DeleteBucketPolicyInput) -> DeleteBucketPolicyOutput = s3.empty(&request.input.bucket).await;
    delete_bucket_lifecycle(DeleteBucketLifecycleInput) -> DeleteBucketLifecycleOutput = s3.empty(&request.input.bucket).await;
    delete_bucket_encryption(DeleteBucketEncryptionInput) -> DeleteBucketEncryptionOutput = s3.empty(&request.input.bucket).await;
    delete_public_access_block(DeletePublicAccessBlockInput) -> DeletePublicAccessBlockOutput = s3.empty(&request.input.bucket).await;
    delete_bucket_website(DeleteBucketWebsiteInput) -> DeleteBucketWebsiteOutput = s3.empty(&request.input.bucket).await;
    get_bucket_policy(GetBucketPolicyInput) -> GetBucketPolicyOutput = s3.absent(&request.input.bucket, "NoSuchBucketPolicy").await;
    get_bucket_policy_status(GetBucketPolicyStatusInput) -> GetBucketPolicyStatusOutput =
        s3.absent(&request.input.bucket, "NoSuchBucketPolicy").await;
    get_bucket_lifecycle_configuration(GetBucketLifecycleConfigurationInput) -> GetBucketLifecycleConfigurationOutput =
        s3.absent(&request.input.bucket, "NoSuchLifecycleConfiguration").await;
    get_bucket_encryption(GetBucketEncryptionInput) -> GetBucketEncryptionOutput =
        s3.absent(&request.input.bucket, "ServerSideEncryptionConfigurationNotFoundError").await;
    get_object_lock_configuration(GetObjectLockConfigurationInput) -> GetObjectLockConfigurationOutput =
        s3.absent(&request.input.bucket, "ObjectLockConfigurationNotFoundError").await;
    get_bucket_website(GetBucketWebsiteInput) -> GetBucketWebsiteOutput =
        s3.absent(&request.input.bucket, "NoSuchWebsiteConfiguration").await;
    get_bucket_replication(GetBucketReplicationInput) -> GetBucketReplicationOutput =
        s3.absent(&request.input.bucket, "ReplicationConfigurationNotFoundError").await;
    get_public_access_block(GetPublicAccessBlockInput) -> GetPublicAccessBlockOutput =
        s3.absent(&request.input.bucket, "NoSuchPublicAccessBlockConfiguration").await;
    get_bucket_ownership_controls(GetBucketOwnershipControlsInput) -> GetBucketOwnershipControlsOutput =
        s3.absent(&request.input.bucket, "OwnershipControlsNotFoundError").await;
}

fn ok<T>(output: S3Result<T>) -> S3Result<S3Response<T>> {
    output.map(S3Response::new)
}

impl Gateway {
    async fn empty<T: Default>(&self, bucket: &String) -> S3Result<S3Response<T>> {
        self.objects.bucket(bucket).await?;
        Ok(S3Response::new(T::default()))
    }

    async fn absent<T>(&self, bucket: &String, code: &'static str) -> S3Result<T> {
        self.objects.bucket(bucket).await?;
        Err(errors::custom(code, http::StatusCode::NOT_FOUND, "the bucket has no such configuration"))
    }
}
