//! DeleteObject and DeleteObjects.

use futures::{StreamExt, stream};
use s3s::dto::{self, *};
use s3s::{S3Request, S3Result, s3_error};
use time::OffsetDateTime;

use super::Gateway;
use crate::api::s3::authorizer::Permit;
use crate::api::s3::wire::conditions::{self, WriteConditions};
use crate::api::s3::wire::request::{Extras, object_name};
use crate::catalog::records::{Object, ObjectName};
use crate::objects::ObjectError::PreconditionFailed;

const MODIFIED_CONDITION: &str = "x-amz-if-match-last-modified-time";
const MAX_KEYS: usize = 1000;
/// This many deletions run at once, which is enough for them to share their fsyncs.
const CONCURRENCY: usize = 64;

impl Gateway {
    pub(super) async fn delete(&self, request: S3Request<DeleteObjectInput>) -> S3Result {
        let (input, conditions) = (request.input, WriteConditions::new(&request.headers));
        let modified = conditions::required_date(&request.headers, MODIFIED_CONDITION)?;
        let name = object_name(input.bucket, input.key, input.version_id.as_deref())?;
        self.delete_if(&name, &conditions, modified, input.if_match_size).await
    }

    pub(super) async fn delete_many(
        &self,
        permit: &Permit,
        request: S3Request<DeleteObjectsInput>,
    ) -> S3Result<DeleteObjectsOutput> {
        let (exchange, input) = (Extras::of(&request).exchange.clone(), request.input);
        if !(1..=MAX_KEYS).contains(&input.delete.objects.len()) {
            return Err(s3_error!(MalformedXML, "one request deletes 1 to {MAX_KEYS} objects"));
        }
        exchange.audit.set("keys", || Vec::from_iter(input.delete.objects.iter().map(|target| &*target.key)));
        let outcomes = stream::iter(input.delete.objects)
            .map(|target| async move { (self.delete_one(permit, &target).await, target) });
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
        exchange.audit.set("failed_keys", || Vec::from_iter(errors.iter().map(|error| error.key.as_deref())));
        Ok(DeleteObjectsOutput { deleted: Some(deleted), errors: Some(errors), ..Default::default() })
    }

    async fn delete_one(&self, permit: &Permit, target: &ObjectIdentifier) -> S3Result {
        permit.check_deletion(&target.key, target.version_id.as_deref(), target.e_tag.is_some())?;
        let name = object_name(
            permit.known_bucket().name().clone(),
            target.key.clone(),
            target.version_id.as_deref(),
        )?;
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
