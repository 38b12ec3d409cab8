//! DeleteObject and DeleteObjects.

use futures::{StreamExt, stream};
use s3s::dto::{self, *};
use s3s::{S3Request, S3Result, s3_error};
use time::OffsetDateTime;

use super::{Gateway, object_name};
use crate::api::s3::wire::conditions::{self, WriteConditions};
use crate::catalog::records::{Object, ObjectName};
use crate::objects::ObjectError::PreconditionFailed;

const MODIFIED_CONDITION: &str = "x-amz-if-match-last-modified-time";
const MAX_KEYS: usize = 1000;
/// This many deletions run at once, which is enough for them to share their fsyncs.
const CONCURRENCY: usize = 64;

impl Gateway {
    pub(super) async fn delete(&self, request: S3Request<DeleteObjectInput>) -> S3Result<DeleteObjectOutput> {
        let (input, conditions) = (request.input, WriteConditions::new(&request.headers));
        let modified = conditions::required_date(&request.headers, MODIFIED_CONDITION)?;
        let name = object_name(input.bucket, input.key, input.version_id.as_deref())?;
        self.delete_if(&name, &conditions, modified, input.if_match_size).await.map(|()| Default::default())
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
        let conditions = WriteConditions::matching(target.e_tag.as_ref());
        let modified =
            target.last_modified_time.clone().map(|time| OffsetDateTime::from(time).unix_timestamp());
        self.delete_if(&name, &conditions, modified, target.size).await
    }

    /// An object that is gone already meets any condition.
    async fn delete_if(
        &self,
        name: &ObjectName,
        conditions: &WriteConditions,
        modified_seconds: Option<i64>,
        size: Option<i64>,
    ) -> S3Result {
        let condition = |current: Option<&Object>| match current {
            None => Ok(()),
            Some(object)
                if modified_seconds.is_some_and(|time| time != conditions::modified_seconds(object)) =>
            {
                Err(PreconditionFailed(MODIFIED_CONDITION))
            }
            Some(object) if size.is_some_and(|size| size != object.bytes() as i64) => {
                Err(PreconditionFailed("x-amz-if-match-size"))
            }
            Some(_) => conditions.check(current),
        };
        Ok(self.objects.delete(name, &condition).await?)
    }
}
