//! The listings of a bucket: objects in three dialects, and multipart uploads.

use base64_simd::URL_SAFE_NO_PAD as BASE64;
use s3s::dto::{self, *};
use s3s::{S3Result, s3_error};

use super::{Gateway, timestamp};
use crate::api::s3::authorizer::Permit;
use crate::api::s3::wire::query::encode_path;
use crate::api::s3::wire::request::NULL_VERSION;
use crate::api::s3::wire::{acl, conditions};
use crate::catalog::Row;
use crate::catalog::records::{Object, Upload};
use crate::objects::{Listing, Page};

const MAX_PAGE: i32 = 1000;

/// What the four requests have in common.
struct Request {
    bucket: String,
    prefix: String,
    delimiter: String,
    limit: i32,
    encoding: Option<EncodingType>,
}

impl Request {
    fn new(
        bucket: String,
        prefix: Option<String>,
        delimiter: Option<String>,
        limit: Option<i32>,
        encoding: Option<EncodingType>,
    ) -> S3Result<Self> {
        if limit.is_some_and(i32::is_negative) {
            return Err(s3_error!(InvalidArgument, "the size of a page cannot be negative"));
        }
        if encoding.as_ref().is_some_and(|encoding| encoding.as_str() != EncodingType::URL) {
            return Err(s3_error!(InvalidArgument, "the only encoding-type is `url`"));
        }
        let limit = limit.unwrap_or(MAX_PAGE).min(MAX_PAGE);
        Ok(Self {
            bucket,
            prefix: prefix.unwrap_or_default(),
            delimiter: delimiter.unwrap_or_default(),
            limit,
            encoding,
        })
    }

    fn after<'a>(&'a self, after: Option<&'a str>) -> Listing<'a> {
        let after = after.unwrap_or_default();
        Listing {
            bucket: &self.bucket,
            prefix: &self.prefix,
            delimiter: &self.delimiter,
            after,
            limit: self.limit as usize,
        }
    }

    fn encode(&self, text: &str) -> String {
        if self.encoding.is_some() { encode_path(text.as_bytes()) } else { text.into() }
    }

    fn encoded(&self, text: Option<&str>) -> Option<String> {
        text.map(|text| self.encode(text))
    }

    fn shown_delimiter(&self) -> Option<String> {
        self.encoded(Some(&*self.delimiter).filter(|delimiter| !delimiter.is_empty()))
    }

    fn folders<T>(&self, page: &Page<T>) -> Option<Vec<CommonPrefix>> {
        Some(page.folders.iter().map(|folder| CommonPrefix { prefix: Some(self.encode(folder)) }).collect())
    }

    fn describe(&self, row: &Row<Object>, permit: &Permit, with_owner: bool) -> dto::Object {
        let (object, checksum) = (&row.record, row.record.checksum.as_ref());
        dto::Object {
            key: Some(self.encode(&row.key.key)),
            size: Some(object.bytes() as i64),
            e_tag: Some(conditions::etag(object)),
            last_modified: Some(timestamp(object.modified_ms)),
            storage_class: Some(object.attributes.storage_class().into()),
            checksum_algorithm: checksum.map(|checksum| vec![checksum.kind.algorithm.dto()]),
            checksum_type: checksum.map(|checksum| checksum.kind.dto()),
            owner: with_owner
                .then(|| acl::owner(permit.bucket().access_list_of(object).owner, &permit.directory)),
            restore_status: None,
        }
    }
}

impl Gateway {
    pub(super) async fn list_v1(
        &self,
        permit: &Permit,
        input: ListObjectsInput,
    ) -> S3Result<ListObjectsOutput> {
        let request =
            Request::new(input.bucket, input.prefix, input.delimiter, input.max_keys, input.encoding_type)?;
        let page = self
            .objects
            .list(&request.after(input.marker.as_deref()), |row| request.describe(&row, permit, true))
            .await?;
        Ok(ListObjectsOutput {
            prefix: Some(request.encode(&request.prefix)),
            delimiter: request.shown_delimiter(),
            marker: Some(request.encode(input.marker.as_deref().unwrap_or_default())),
            max_keys: Some(request.limit),
            is_truncated: Some(page.next_after.is_some()),
            next_marker: request.encoded(page.next_after.as_deref()),
            common_prefixes: request.folders(&page),
            contents: Some(page.entries),
            name: Some(request.bucket),
            encoding_type: request.encoding,
            ..Default::default()
        })
    }

    pub(super) async fn list_v2(
        &self,
        permit: &Permit,
        input: ListObjectsV2Input,
    ) -> S3Result<ListObjectsV2Output> {
        let request =
            Request::new(input.bucket, input.prefix, input.delimiter, input.max_keys, input.encoding_type)?;
        let resumed = input.continuation_token.as_ref().filter(|token| !token.is_empty()).map(|token| {
            let after = BASE64.decode_to_vec(token).ok().and_then(|after| String::from_utf8(after).ok());
            after.ok_or_else(|| {
                s3_error!(InvalidArgument, "the continuation token is not one that this server gave out")
            })
        });
        let after = resumed.transpose()?.or(input.start_after.clone());
        let with_owner = input.fetch_owner == Some(true);
        let page = self
            .objects
            .list(&request.after(after.as_deref()), |row| request.describe(&row, permit, with_owner))
            .await?;
        Ok(ListObjectsV2Output {
            prefix: Some(request.encode(&request.prefix)),
            delimiter: request.shown_delimiter(),
            start_after: request.encoded(input.start_after.as_deref()),
            continuation_token: input.continuation_token,
            max_keys: Some(request.limit),
            key_count: Some((page.entries.len() + page.folders.len()) as i32),
            is_truncated: Some(page.next_after.is_some()),
            next_continuation_token: page.next_after.as_ref().map(|after| BASE64.encode_to_string(after)),
            common_prefixes: request.folders(&page),
            contents: Some(page.entries),
            name: Some(request.bucket),
            encoding_type: request.encoding,
            ..Default::default()
        })
    }

    pub(super) async fn list_versions(
        &self,
        permit: &Permit,
        input: ListObjectVersionsInput,
    ) -> S3Result<ListObjectVersionsOutput> {
        let request =
            Request::new(input.bucket, input.prefix, input.delimiter, input.max_keys, input.encoding_type)?;
        let version = |row: Row<Object>| {
            let dto::Object {
                key, size, e_tag, last_modified, checksum_algorithm, checksum_type, owner, ..
            } = request.describe(&row, permit, true);
            ObjectVersion {
                version_id: Some(NULL_VERSION.into()),
                is_latest: Some(true),
                storage_class: Some(row.record.attributes.storage_class().into()),
                restore_status: None,
                key,
                size,
                e_tag,
                last_modified,
                checksum_algorithm,
                checksum_type,
                owner,
            }
        };
        let page = self.objects.list(&request.after(input.key_marker.as_deref()), version).await?;
        Ok(ListObjectVersionsOutput {
            prefix: Some(request.encode(&request.prefix)),
            delimiter: request.shown_delimiter(),
            key_marker: Some(request.encode(input.key_marker.as_deref().unwrap_or_default())),
            version_id_marker: Some(input.version_id_marker.unwrap_or_default()),
            max_keys: Some(request.limit),
            is_truncated: Some(page.next_after.is_some()),
            next_key_marker: request.encoded(page.next_after.as_deref()),
            next_version_id_marker: page.next_after.as_ref().map(|_| NULL_VERSION.into()),
            common_prefixes: request.folders(&page),
            versions: Some(page.entries),
            name: Some(request.bucket),
            encoding_type: request.encoding,
            ..Default::default()
        })
    }

    pub(super) async fn list_uploads(
        &self,
        permit: &Permit,
        input: ListMultipartUploadsInput,
    ) -> S3Result<ListMultipartUploadsOutput> {
        let request = Request::new(
            input.bucket,
            input.prefix,
            input.delimiter,
            input.max_uploads,
            input.encoding_type,
        )?;
        let after_upload =
            input.upload_id_marker.as_ref().filter(|marker| !marker.is_empty()).map(|marker| marker.parse());
        let after_upload = after_upload
            .transpose()
            .map_err(|_| s3_error!(InvalidArgument, "upload-id-marker is not an upload id"))?;
        let page =
            self.objects.list_uploads(&request.after(input.key_marker.as_deref()), after_upload).await?;
        let last = page.entries.last().filter(|row| Some(&row.key.0.key) == page.next_after.as_ref());
        let owner_of =
            |upload: &Upload| permit.bucket().access_list_within(&upload.attributes, &upload.full_acl).owner;
        let uploads =
            page.entries.iter().map(|Row { key: (name, id), record: upload, .. }| MultipartUpload {
                key: Some(request.encode(&name.key)),
                upload_id: Some(id.to_string()),
                initiated: Some(timestamp(upload.started_ms)),
                initiator: Some(acl::initiator(owner_of(upload), &permit.directory)),
                owner: Some(acl::owner(owner_of(upload), &permit.directory)),
                storage_class: Some(upload.attributes.storage_class().into()),
                checksum_algorithm: upload.checksum.map(|kind| kind.algorithm.dto()),
                checksum_type: upload.checksum.map(|kind| kind.dto()),
            });
        Ok(ListMultipartUploadsOutput {
            prefix: Some(request.encode(&request.prefix)),
            delimiter: request.shown_delimiter(),
            key_marker: Some(request.encode(input.key_marker.as_deref().unwrap_or_default())),
            upload_id_marker: Some(input.upload_id_marker.unwrap_or_default()),
            max_uploads: Some(request.limit),
            is_truncated: Some(page.next_after.is_some()),
            next_key_marker: request.encoded(page.next_after.as_deref()),
            next_upload_id_marker: last.map(|row| row.key.1.to_string()),
            common_prefixes: request.folders(&page),
            uploads: Some(uploads.collect()),
            bucket: Some(request.bucket),
            encoding_type: request.encoding,
            ..Default::default()
        })
    }
}
