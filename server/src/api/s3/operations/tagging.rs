//! Tags on objects and on buckets.

use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::Gateway;
use crate::api::s3::authorizer::Permit;
use crate::api::s3::wire::request::object_name;
use crate::api::s3::wire::tags::{MAX_BUCKET_TAGS, MAX_OBJECT_TAGS, from_xml, tag_set};
use crate::catalog::records::{Object, ObjectName, Tags};

impl Gateway {
    pub(super) fn object_tags(&self, permit: &Permit) -> GetObjectTaggingOutput {
        GetObjectTaggingOutput {
            tag_set: tag_set(permit.object().object.attributes.tags.clone()),
            version_id: None,
        }
    }

    pub(super) async fn tag_object(&self, permit: &Permit, input: PutObjectTaggingInput) -> S3Result {
        let name = object_name(input.bucket, input.key, input.version_id.as_deref())?;
        self.set_object_tags(permit, &name, from_xml(input.tagging, MAX_OBJECT_TAGS)?).await
    }

    pub(super) async fn untag_object(&self, permit: &Permit, input: DeleteObjectTaggingInput) -> S3Result {
        let name = object_name(input.bucket, input.key, input.version_id.as_deref())?;
        self.set_object_tags(permit, &name, Tags::new()).await
    }

    async fn set_object_tags(&self, permit: &Permit, name: &ObjectName, tags: Tags) -> S3Result {
        let change = |object: &mut Object| {
            permit.check_again(object).map(|()| object.attributes.tags.clone_from(&tags))
        };
        self.objects.amend(name, change).await.map(drop)
    }

    pub(super) fn bucket_tags(&self, permit: &Permit) -> S3Result<GetBucketTaggingOutput> {
        match permit.bucket().tags.clone() {
            tags if tags.is_empty() => Err(s3_error!(NoSuchTagSet, "the bucket has no tags")),
            tags => Ok(GetBucketTaggingOutput { tag_set: tag_set(tags) }),
        }
    }

    pub(super) async fn tag_bucket(&self, permit: &Permit, input: PutBucketTaggingInput) -> S3Result {
        let tags = from_xml(input.tagging, MAX_BUCKET_TAGS)?;
        self.set_in_bucket(permit, |bucket| bucket.tags.clone_from(&tags)).await
    }
}
