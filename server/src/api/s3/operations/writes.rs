//! PutObject and CopyObject.

use std::sync::Arc;

use fano_protocol::now_ms;
use hex_simd::AsciiCase;
use http::HeaderMap;
use s3s::dto::*;
use s3s::{S3Error, S3Request, S3Result, s3_error};

use super::{Gateway, object_name, timestamp};
use crate::api::s3::wire::attributes::{requested_code, requested_etag};
use crate::api::s3::wire::checksums::with_checksum;
use crate::api::s3::wire::conditions::{self, ReadConditions, Verdict, WriteConditions};
use crate::api::s3::wire::errors::{Detailed, unsupported};
use crate::api::s3::wire::incoming::Incoming;
use crate::catalog::Codec;
use crate::catalog::records::{Algorithm, Attributes, Object, ObjectName};
use crate::objects::{Condition, MAX_OBJECT_BYTES, ObjectError, Opened};

const SOURCE_PREFIX: &str = "x-amz-copy-source-";

impl Gateway {
    pub(super) async fn put(&self, request: S3Request<PutObjectInput>) -> S3Result<PutObjectOutput> {
        let (incoming, headers) = (Incoming::of_request(&request)?, &request.headers);
        let (attributes, spec) = (Attributes::from_headers(headers)?, requested_code(headers)?);
        let etag = requested_etag(headers)?;
        let (input, conditions) = (request.input, WriteConditions::new(headers));
        let name = object_name(input.bucket, input.key, None)?;
        let offset = input.write_offset_bytes;
        // An append at 0 creates the object if there is none.
        if let Some(offset) = offset
            && (offset != 0 || self.objects.exists(&name).await?)
        {
            if spec.is_some()
                || etag.is_some()
                || !attributes.metadata.is_empty()
                || !attributes.tags.is_empty()
            {
                return Err(s3_error!(
                    InvalidRequest,
                    "an append cannot change metadata, tags, the ETag or the code"
                ));
            }
            return self.append(&name, offset, incoming, &conditions).await;
        }
        let codec =
            self.objects.codes().for_object(&self.objects.bucket(&name.bucket).await?, spec.as_ref()).await?;
        let condition = |current: Option<&Object>| match current.filter(|_| offset.is_some()) {
            Some(object) => Err(ObjectError::NotTheEnd(object.bytes())),
            None => conditions.check(current),
        };
        let is_conditional = offset.is_some() || !conditions.is_empty();
        let object = self
            .store(&name, &codec, incoming, attributes, etag, is_conditional.then_some(&condition))
            .await?;
        let checksum_type = object.checksum.as_ref().map(|checksum| checksum.kind.dto());
        let output =
            PutObjectOutput { e_tag: Some(conditions::etag(&object)), checksum_type, ..Default::default() };
        Ok(with_checksum!(object.checksum.as_ref().map(|checksum| (checksum, 1)), output))
    }

    pub(super) async fn copy(&self, request: S3Request<CopyObjectInput>) -> S3Result<CopyObjectOutput> {
        let names_class = request.input.storage_class.is_some();
        let given = Attributes::from_headers(&request.headers)?;
        let (input, headers) = (request.input, &request.headers);
        let (spec, conditions) = (requested_code(headers)?, WriteConditions::new(headers));
        let algorithm = input.checksum_algorithm.map(|name| Algorithm::named(name.as_str())).transpose()?;
        let name = object_name(input.bucket, input.key, None)?;
        let bucket = self.objects.bucket(&name.bucket).await?;
        let (source_name, source) = self.open_source(input.copy_source, headers).await?;

        let replaces_metadata = is_replace(input.metadata_directive.as_ref().map(MetadataDirective::as_str))?;
        let replaces_tags = is_replace(input.tagging_directive.as_ref().map(TaggingDirective::as_str))?;
        let pick = |replaces| if replaces { &given } else { &source.object.attributes };
        let mut attributes = Attributes {
            tags: pick(replaces_tags).tags.clone(),
            acl: given.acl,
            ..pick(replaces_metadata).clone()
        };
        attributes.adopt_storage_class(&given);

        // A copy onto itself must not undo a write that came in between.
        let condition = |current: Option<&Object>| {
            conditions.check(current)?;
            let is_overtaken =
                source_name == name && current.is_none_or(|object| !object.is_same_write(&source.object));
            if is_overtaken { Err(ObjectError::Contended) } else { Ok(()) }
        };
        let object = if source_name == name && spec.is_none() && algorithm.is_none() {
            if !replaces_metadata && !names_class {
                return Err(s3_error!(
                    InvalidRequest,
                    "a copy of an object onto itself must change its metadata, checksum or code"
                ));
            }
            let relabel = |object: &mut Object| {
                condition(Some(object))?;
                (object.attributes, object.modified_ms) = (attributes.clone(), now_ms());
                Ok(())
            };
            self.objects.amend(&name, relabel).await?
        } else {
            let codec = self.objects.codes().for_object(&bucket, spec.as_ref()).await?;
            let algorithm =
                algorithm.or(source.object.checksum.as_ref().map(|checksum| checksum.kind.algorithm));
            let size = source.object.bytes();
            let incoming = Incoming::copy(self.objects.read(&source, 0..size).await?, size, algorithm);
            self.store(&name, &codec, incoming, attributes, None, Some(&condition)).await?
        };

        let result = CopyObjectResult {
            e_tag: Some(conditions::etag(&object)),
            last_modified: Some(timestamp(object.modified_ms)),
            checksum_type: object.checksum.as_ref().map(|checksum| checksum.kind.dto()),
            ..Default::default()
        };
        let result =
            with_checksum!(object.checksum.as_ref().map(|checksum| (checksum, object.parts.len())), result);
        Ok(CopyObjectOutput { copy_object_result: Some(result), ..Default::default() })
    }

    pub(super) async fn open_source(
        &self,
        source: CopySource,
        headers: &HeaderMap,
    ) -> S3Result<(ObjectName, Opened)> {
        let CopySource::Bucket { bucket, key, version_id } = source else {
            return Err(unsupported("access points"));
        };
        let name = object_name(bucket.into(), key.into(), version_id.as_deref())?;
        let opened = self.objects.open(&name).await.map_err(|error| match error {
            ObjectError::NoSuchObject => S3Error::from(error).with("Key", &name.key),
            ObjectError::NoSuchBucket => S3Error::from(error).with("BucketName", &name.bucket),
            _ => error.into(),
        })?;
        match ReadConditions::new(headers, SOURCE_PREFIX).evaluate(&opened.object) {
            Verdict::Proceed => Ok((name, opened)),
            Verdict::NotModified(condition) | Verdict::Failed(condition) => {
                let error =
                    s3_error!(PreconditionFailed, "the source is not as the request's condition requires");
                Err(error.with("Condition", format!("{SOURCE_PREFIX}{condition}")))
            }
        }
    }

    /// Writes the body, and then commits it as the object. A PUT and a copy both end here.
    async fn store(
        &self,
        name: &ObjectName,
        codec: &Arc<Codec>,
        incoming: Incoming,
        attributes: Attributes,
        etag: Option<String>,
        condition: Option<Condition<'_>>,
    ) -> S3Result<Object> {
        if let Some(condition) = condition {
            self.objects.check(name, condition).await?;
        }
        let received = self.receive(None, codec, incoming, MAX_OBJECT_BYTES).await?;
        let object = Object {
            upload: received.staged.upload(),
            code: codec.id,
            modified_ms: now_ms(),
            etag: etag.unwrap_or_else(|| hex_simd::encode_to_string(received.digests.md5, AsciiCase::Lower)),
            checksum: received.digests.checksum.clone(),
            attributes,
            parts: vec![received.part(0)],
            patched: Default::default(),
            slot: received.staged.slot(),
        };
        self.objects.put(name, &object, &received.staged, condition.unwrap_or(&|_| Ok(()))).await?;
        Ok(object)
    }
}

fn is_replace(directive: Option<&str>) -> S3Result<bool> {
    match directive.map(str::to_ascii_uppercase).as_deref() {
        None | Some("COPY") => Ok(false),
        Some("REPLACE") => Ok(true),
        Some(_) => Err(s3_error!(InvalidArgument, "a directive must be COPY or REPLACE")),
    }
}
