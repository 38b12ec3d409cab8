//! Who is asking, for which bucket, and whether they may.

use std::sync::Arc;

use async_trait::async_trait;
use http::{HeaderMap, Method, Uri};
use s3s::access::{S3Access, S3AccessContext};
use s3s::auth::{S3Auth, SecretKey};
use s3s::dto::PutObjectInput;
use s3s::host::{S3Host, VirtualHost};
use s3s::{S3Error, S3Request, S3Result, s3_error};

use super::front::Exchange;
use super::{guards, header_text};
use crate::Access;
use crate::catalog::records::{Acl, Object, ObjectName};
use crate::objects::{self, Objects};

#[derive(Clone)]
pub struct Doorkeeper {
    pub access: Arc<Access>,
    pub objects: Arc<Objects>,
}

/// Put on a request that the admin port has let in.
#[derive(Clone, Copy)]
pub struct Administrator;

/// Put on an unsigned read of an object, which the object's own ACL has yet to allow.
#[derive(Clone, Copy)]
pub struct Stranger {
    may_list: bool,
}

impl Stranger {
    pub fn of<T>(request: &S3Request<T>) -> Option<Self> {
        request.extensions.get().copied()
    }

    /// Checks the very record that is about to be served. One who may not list is not told what is missing.
    pub fn admit<T>(
        stranger: Option<Self>,
        found: Result<T, objects::Error>,
        object: fn(&T) -> &Object,
    ) -> S3Result<T> {
        match (stranger, found) {
            (Some(_), Ok(found)) if !object(&found).attributes.acl.lets_anyone_read() => Err(denied()),
            (Some(Self { may_list: false }), Err(objects::Error::NoSuchObject)) => Err(denied()),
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

impl Doorkeeper {
    /// For a write that is no operation of S3's.
    pub async fn check_write(&self, is_known: bool, bucket: &String) -> S3Result {
        let may_write = is_known
            || self.access.anonymous
            || self.objects.bucket(bucket).await?.acl == Acl::PublicReadWrite;
        if may_write { Ok(()) } else { Err(denied()) }
    }
}

#[async_trait]
impl S3Auth for Doorkeeper {
    async fn get_secret_key(&self, access_key: &str) -> S3Result<SecretKey> {
        match &self.access.s3_key {
            Some(pair) if pair.access_key.matches(access_key.as_bytes()) => {
                Ok(pair.secret_key.expose().into())
            }
            Some(_) => Err(s3_error!(InvalidAccessKeyId, "the server does not know this access key")),
            None => {
                Err(s3_error!(InvalidAccessKeyId, "the server has no access key; send the request unsigned"))
            }
        }
    }
}

#[async_trait]
impl S3Access for Doorkeeper {
    async fn check(&self, context: &mut S3AccessContext<'_>) -> S3Result {
        let operation = &*context.s3_op().name().to_owned();
        context
            .extensions_mut()
            .get::<Arc<Exchange>>()
            .map(|exchange| exchange.operation.set(operation.into()));
        guards::check_route(operation, context.method(), context.uri(), context.headers())?;
        let is_administrator = context.extensions_mut().get::<Administrator>().is_some();
        if context.credentials().is_some() || self.access.anonymous || is_administrator {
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
            | "PostObject"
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
            context.extensions_mut().insert(Stranger { may_list: acl.lets_anyone_read() });
        }
        if allows(acl) { Ok(()) } else { Err(denied()) }
    }

    /// Covers POST forms too, whose signature and options are fields that the guards do not see.
    async fn put_object(&self, request: &mut S3Request<PutObjectInput>) -> S3Result {
        // Only version 4 names a region.
        if request.credentials.is_some() && request.region.is_none() && !self.access.allow_sigv2 {
            return Err(guards::sigv2_refusal());
        }
        let input = &request.input;
        let keys = [
            &input.sse_customer_algorithm,
            &input.sse_customer_key,
            &input.ssekms_key_id,
            &input.ssekms_encryption_context,
        ];
        let grants =
            [&input.grant_read, &input.grant_read_acp, &input.grant_write_acp, &input.grant_full_control];
        let locks = [
            input.object_lock_mode.is_some(),
            input.object_lock_retain_until_date.is_some(),
            input.object_lock_legal_hold_status.is_some(),
        ];
        match () {
            () if input.server_side_encryption.is_some() || keys.iter().any(|key| key.is_some()) => {
                Err(guards::unsupported("server-side encryption"))
            }
            () if locks.contains(&true) => Err(guards::unsupported("object locks")),
            () if grants.iter().any(|grant| grant.is_some()) => {
                Err(guards::unsupported("grants other than canned ACLs"))
            }
            () if input.write_offset_bytes.is_some() && request.method == Method::POST => {
                Err(guards::unsupported("appending through a form"))
            }
            () => Ok(()),
        }
    }
}

impl S3Host for Doorkeeper {
    /// Any name but a subdomain of the server's own is served path-style.
    fn parse_host_header<'a>(&'a self, host: &'a str) -> S3Result<VirtualHost<'a>> {
        Ok(bucket_in_host(host, &self.access)
            .into_iter()
            .fold(VirtualHost::new(host), VirtualHost::with_bucket))
    }
}

fn bucket_in_host(host: &str, access: &Access) -> Option<String> {
    let name = host.split(':').next()?.to_ascii_lowercase();
    Some(name.strip_suffix(access.domain.as_deref()?)?.strip_suffix('.')?.to_owned())
}

/// The bucket and the key, either of which may be empty, for where s3s has not parsed the request.
pub fn target(uri: &Uri, headers: &HeaderMap, access: &Access) -> ObjectName {
    let path = urlencoding::decode(uri.path()).unwrap_or_default();
    let path = path.strip_prefix('/').unwrap_or_default();
    match header_text(headers, "host").and_then(|host| bucket_in_host(host, access)) {
        Some(bucket) => ObjectName { bucket, key: path.into() },
        None => {
            let (bucket, key) = path.split_once('/').unwrap_or((path, ""));
            ObjectName { bucket: bucket.into(), key: key.into() }
        }
    }
}
