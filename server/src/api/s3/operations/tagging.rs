//! Tags on objects and on buckets.

use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::{Gateway, object_name};
use crate::api::s3::wire::tags::{MAX_BUCKET_TAGS, MAX_OBJECT_TAGS, from_xml, tag_set};
use crate::catalog::records::{Object, ObjectName, Tags};

impl Gateway {
    pub(super) async fn object_tags(&self, input: GetObjectTaggingInput) -> S3Result<GetObjectTaggingOutput> {
        let object =
            self.objects.head(&object_name(input.bucket, input.key, input.version_id.as_deref())?).await?;
        Ok(GetObjectTaggingOutput { tag_set: tag_set(object.attributes.tags), version_id: None })
    }

    pub(super) async fn tag_object(&self, input: PutObjectTaggingInput) -> S3Result<PutObjectTaggingOutput> {
        let name = object_name(input.bucket, input.key, input.version_id.as_deref())?;
        self.set_object_tags(&name, from_xml(input.tagging, MAX_OBJECT_TAGS)?)
            .await
            .map(|()| Default::default())
    }

    pub(super) async fn untag_object(
        &self,
        input: DeleteObjectTaggingInput,
    ) -> S3Result<DeleteObjectTaggingOutput> {
        let name = object_name(input.bucket, input.key, input.version_id.as_deref())?;
        self.set_object_tags(&name, Tags::new()).await.map(|()| Default::default())
    }

    async fn set_object_tags(&self, name: &ObjectName, tags: Tags) -> S3Result {
        let change = |object: &mut Object| {
            object.attributes.tags.clone_from(&tags);
            Ok(())
        };
        Ok(self.objects.amend(name, change).await.map(drop)?)
    }

    pub(super) async fn bucket_tags(&self, input: GetBucketTaggingInput) -> S3Result<GetBucketTaggingOutput> {
        match self.objects.bucket(&input.bucket).await?.tags {
            tags if tags.is_empty() => Err(s3_error!(NoSuchTagSet, "the bucket has no tags")),
            tags => Ok(GetBucketTaggingOutput { tag_set: tag_set(tags) }),
        }
    }

    pub(super) async fn tag_bucket(&self, input: PutBucketTaggingInput) -> S3Result<PutBucketTaggingOutput> {
        let tags = from_xml(input.tagging, MAX_BUCKET_TAGS)?;
        self.objects.amend_bucket(&input.bucket, |bucket| bucket.tags.clone_from(&tags)).await?;
        Ok(PutBucketTaggingOutput {})
    }

    pub(super) async fn untag_bucket(
        &self,
        input: DeleteBucketTaggingInput,
    ) -> S3Result<DeleteBucketTaggingOutput> {
        self.objects.amend_bucket(&input.bucket, |bucket| bucket.tags.clear()).await?;
        Ok(DeleteBucketTaggingOutput {})
    }
}
