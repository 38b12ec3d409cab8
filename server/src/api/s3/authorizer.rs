//! Decides whether the sender of a request may do what it asks. It runs once s3s has picked the operation.

use std::sync::Arc;

use async_trait::async_trait;
use http::header::CONTENT_RANGE;
use http::{HeaderMap, Method, Uri};
use s3s::access::{S3Access, S3AccessContext};
use s3s::{S3Error, S3Request, S3Result, s3_error};

use super::wire::errors::unsupported;
use super::wire::headers::WRITE_OFFSET;
use super::wire::query::Query;
use super::wire::request::Extras;
use crate::catalog::records::{Acl, Object};
use crate::config::Access;
use crate::objects::{ObjectError, Objects};

#[derive(Clone)]
pub struct Authorizer {
    access: Arc<Access>,
    objects: Arc<Objects>,
}

/// This extension marks a request that the admin port has let in.
#[derive(Clone, Copy)]
pub struct Administrator;

/// This extension marks an unsigned read of an object, which the object's own ACL has yet to allow.
#[derive(Clone, Copy)]
pub struct AnonymousRead {
    may_list: bool,
}

impl AnonymousRead {
    pub fn of<T>(request: &S3Request<T>) -> Option<Self> {
        request.extensions.get().copied()
    }

    /// Checks the very record that is about to be served. One who may not list is not told what is missing.
    pub fn admit<T>(
        anonymous: Option<Self>,
        found: Result<T, ObjectError>,
        object: fn(&T) -> &Object,
    ) -> S3Result<T> {
        match (anonymous, found) {
            (Some(_), Ok(found)) if !object(&found).attributes.acl.lets_anyone_read() => Err(denied()),
            (Some(Self { may_list: false }), Err(ObjectError::NoSuchObject)) => Err(denied()),
            (_, found) => Ok(found?),
        }
    }
}

impl Acl {
    fn lets_anyone_read(self) -> bool {
        matches!(self, Self::PublicRead | Self::PublicReadWrite)
    }
}

fn denied() -> S3Error {
    s3_error!(AccessDenied, "this request must be signed with the server's access key")
}

impl Authorizer {
    pub fn new(access: Arc<Access>, objects: Arc<Objects>) -> Self {
        Self { access, objects }
    }

    /// Checks a write that s3s does not know, or has not seen yet. `is_known` says that its sender has a key or a token.
    pub async fn check_write(&self, is_known: bool, bucket: &String) -> S3Result {
        let may_write = is_known
            || self.access.anonymous
            || self.objects.bucket(bucket).await?.acl == Acl::PublicReadWrite;
        if may_write { Ok(()) } else { Err(denied()) }
    }
}

#[async_trait]
impl S3Access for Authorizer {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result {
        let operation = &*context.s3_op().name().to_owned();
        let extras = context.extensions_mut().get::<Extras>().ok_or_else(denied)?;
        let is_signed = extras.is_signed;
        _ = extras.exchange.operation.set(operation.into());
        check_route(operation, context.method(), context.uri(), context.headers())?;
        let is_administrator = context.extensions_mut().get::<Administrator>().is_some();
        if is_signed || self.access.anonymous || is_administrator {
            return Ok(());
        }
        let reads_object = matches!(operation, "GetObject" | "HeadObject" | "GetObjectAttributes");
        let allows: fn(Acl) -> bool = match operation {
            _ if reads_object => |_| true,
            "HeadBucket"
            | "ListObjects"
            | "ListObjectsV2"
            | "ListObjectVersions"
            | "ListMultipartUploads" => Acl::lets_anyone_read,
            "PutObject"
            | "DeleteObject"
            | "DeleteObjects"
            | "CreateMultipartUpload"
            | "UploadPart"
            | "ListParts"
            | "CompleteMultipartUpload"
            | "AbortMultipartUpload" => |acl| acl == Acl::PublicReadWrite,
            _ => return Err(denied()),
        };
        let bucket = context.s3_path().get_bucket_name().ok_or_else(denied)?;
        let acl = self.objects.bucket(&bucket.into()).await?.acl;
        if reads_object {
            context.extensions_mut().insert(AnonymousRead { may_list: acl.lets_anyone_read() });
        }
        if allows(acl) { Ok(()) } else { Err(denied()) }
    }
}

/// Refuses a request that asks for more than the operation that s3s has picked. s3s takes a subresource that it does
/// not know for the plain operation, which would overwrite or delete.
pub fn check_route(operation: &str, method: &Method, uri: &Uri, headers: &HeaderMap) -> S3Result {
    // If either of these headers were passed over, it would have a few bytes take the place of the whole object.
    if headers.contains_key(WRITE_OFFSET) && operation != "PutObject" {
        return Err(unsupported(&format!("a write offset on {operation}")));
    }
    if headers.contains_key(CONTENT_RANGE) && operation == "PutObject" {
        return Err(s3_error!(InvalidRequest, "a PUT replaces the whole object; send a range with PATCH"));
    }
    let is_plain = matches!(
        operation,
        "PutObject" | "PatchObject" | "CopyObject" | "DeleteObject" | "CreateBucket" | "DeleteBucket"
    );
    let means_more = |query: Query| {
        query.has_subresource() || ["uploadId", "partNumber"].iter().any(|name| query.has(name))
    };
    match is_plain && means_more(Query::of(uri)) {
        true => Err(s3_error!(
            NotImplemented,
            "{method} with these query parameters is not an operation that Fano has"
        )),
        false => Ok(()),
    }
}
