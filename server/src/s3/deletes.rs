//! DeleteObject and DeleteObjects.

use futures::{StreamExt, stream};
use s3s::dto::{self, *};
use s3s::{S3Result, s3_error};

use super::conditions::{modified_seconds, seconds};
use super::{Gateway, object_name};
use crate::catalog::records::Object;
use crate::objects;

const MAX_KEYS: usize = 1000;
/// Enough to share their fsyncs.
const CONCURRENCY: usize = 64;

impl Gateway {
    pub(super) async fn delete(&self, input: DeleteObjectInput) -> S3Result<DeleteObjectOutput> {
        let target = ObjectIdentifier {
            key: input.key,
            version_id: input.version_id,
            e_tag: input.if_match.and_then(ETagCondition::into_etag),
            last_modified_time: input.if_match_last_modified_time,
            size: input.if_match_size,
        };
        self.delete_one(&input.bucket, &target).await.map(|()| DeleteObjectOutput::default())
    }

    pub(super) async fn delete_many(&self, input: DeleteObjectsInput) -> S3Result<DeleteObjectsOutput> {
        if !(1..=MAX_KEYS).contains(&input.delete.objects.len()) {
            return Err(s3_error!(MalformedXML, "one request deletes 1 to {MAX_KEYS} objects"));
        }
        self.objects.bucket(&input.bucket).await?;
        let bucket = &input.bucket;
        let outcomes = stream::iter(input.delete.objects)
            .map(|target| async move { (self.delete_one(bucket, &target).await, target) });
        let (mut deleted, mut errors) = (Vec::new(), Vec::new());
        for (outcome, ObjectIdentifier { key, version_id, .. }) in
            outcomes.buffered(CONCURRENCY).collect::<Vec<_>>().await
        {
            match outcome {
                Ok(()) if input.delete.quiet == Some(true) => {}
                Ok(()) => deleted.push(DeletedObject { key: Some(key), version_id, ..Default::default() }),
                Err(error) => {
                    let (code, message) =
                        (Some(error.code().as_str().into()), error.message().map(Into::into));
                    errors.push(dto::Error { code, message, key: Some(key), version_id });
                }
            }
        }
        Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
    }

    async fn delete_one(&self, bucket: &str, target: &ObjectIdentifier) -> S3Result {
        let name = object_name(bucket.into(), target.key.clone(), target.version_id.as_deref())?;
        let is_meant = |object: &Object| {
            target.e_tag.as_ref().is_none_or(|etag| etag.value() == "*" || etag.value() == object.etag)
                && target
                    .last_modified_time
                    .as_ref()
                    .is_none_or(|time| seconds(time) == modified_seconds(object))
                && target.size.is_none_or(|size| size == object.bytes() as i64)
        };
        let condition = |current: Option<&Object>| {
            current.is_none_or(is_meant).then_some(()).ok_or(objects::Error::PreconditionFailed)
        };
        Ok(self.objects.delete(&name, &condition).await?)
    }
}
