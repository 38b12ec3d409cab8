//! What a client says about an object besides its bytes: content headers, metadata, and its code.

use fano_codes::Spec;
use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::dto::{Metadata, ObjectCannedACL, StorageClass, Timestamp, TimestampFormat};
use s3s::{S3Result, s3_error};

use super::{CODE_HEADER, acl, tagging};
use crate::catalog::records::Attributes;

const MAX_METADATA_BYTES: usize = 2 << 10;
const MAX_HEADERS_BYTES: usize = 8 << 10;
/// Classes that promise nothing which one kind of storage cannot give. They are recorded and returned.
const STORAGE_CLASSES: [&str; 5] =
    ["STANDARD", "REDUCED_REDUNDANCY", "STANDARD_IA", "ONEZONE_IA", "INTELLIGENT_TIERING"];
const STORAGE_CLASS_HEADER: &str = "x-amz-storage-class";

/// The attributes in the input of PutObject, CopyObject or CreateMultipartUpload.
macro_rules! attributes_of {
    ($input:expr) => {
        $crate::s3::attributes::Given {
            headers: [
                ("cache-control", $input.cache_control.take()),
                ("content-disposition", $input.content_disposition.take()),
                ("content-encoding", $input.content_encoding.take()),
                ("content-language", $input.content_language.take()),
                ("content-type", $input.content_type.take()),
                ("x-amz-website-redirect-location", $input.website_redirect_location.take()),
            ],
            expires: $input.expires.take(),
            storage_class: $input.storage_class.take(),
            metadata: $input.metadata.take(),
            tagging: $input.tagging.take(),
            acl: $input.acl.take(),
        }
        .validate()
    };
}

pub(super) use attributes_of;

pub struct Given {
    pub headers: [(&'static str, Option<String>); 6],
    pub expires: Option<Timestamp>,
    pub storage_class: Option<StorageClass>,
    pub metadata: Option<Metadata>,
    pub tagging: Option<String>,
    pub acl: Option<ObjectCannedACL>,
}

impl Given {
    /// A form's fields can hold anything, so all that will come back as a header is checked to be one.
    pub fn validate(self) -> S3Result<Attributes> {
        let class = self
            .storage_class
            .map(|class| class.as_str().to_owned())
            .filter(|class| class != STORAGE_CLASSES[0]);
        if class.as_ref().is_some_and(|class| !STORAGE_CLASSES.contains(&&**class)) {
            return Err(s3_error!(InvalidStorageClass, "Fano has no archive or express storage"));
        }
        let mut attributes = Attributes {
            metadata: self.metadata.into_iter().flatten().collect(),
            tags: tagging::from_header(self.tagging.as_deref().unwrap_or_default())?,
            acl: acl::canned(self.acl.as_ref().map(ObjectCannedACL::as_str))?,
            ..Attributes::default()
        };
        for (name, value) in self
            .headers
            .into_iter()
            .chain([("expires", self.expires.map(http_date)), (STORAGE_CLASS_HEADER, class)])
        {
            let value = if name == "content-encoding" { value.and_then(without_aws_chunked) } else { value };
            if value.as_ref().is_some_and(|value| HeaderValue::try_from(value).is_err()) {
                return Err(s3_error!(InvalidArgument, "the value of {name} cannot be sent as a header"));
            }
            attributes.headers.extend(value.map(|value| (name.into(), value)));
        }

        let size = |pairs: &std::collections::BTreeMap<String, String>| {
            pairs.iter().map(|(name, value)| name.len() + value.len()).sum::<usize>()
        };
        if size(&attributes.metadata) > MAX_METADATA_BYTES || size(&attributes.headers) > MAX_HEADERS_BYTES {
            return Err(s3_error!(
                MetadataTooLarge,
                "the limits are 2 KiB of user metadata and 8 KiB of content headers"
            ));
        }
        if attributes.metadata.keys().any(|name| HeaderName::try_from(name).is_err()) {
            return Err(s3_error!(
                InvalidArgument,
                "the name of a metadata field cannot be sent as a header"
            ));
        }
        Ok(attributes)
    }
}

impl Attributes {
    pub(super) fn storage_class(&self) -> String {
        self.headers.get(STORAGE_CLASS_HEADER).map_or(STORAGE_CLASSES[0], String::as_str).into()
    }

    /// Takes the storage class from `other`, as a copy does even when it keeps the rest.
    pub(super) fn adopt_storage_class(&mut self, other: &Self) {
        self.headers.remove(STORAGE_CLASS_HEADER);
        self.headers.extend(
            other
                .headers
                .get_key_value(STORAGE_CLASS_HEADER)
                .map(|(name, class)| (name.clone(), class.clone())),
        );
    }
}

/// aws-chunked is how the body travelled, and says nothing about the object.
fn without_aws_chunked(codings: String) -> Option<String> {
    if !codings.contains("aws-chunked") {
        return Some(codings);
    }
    let others = Vec::from_iter(codings.split(',').map(str::trim).filter(|coding| *coding != "aws-chunked"));
    (!others.is_empty()).then(|| others.join(", "))
}

pub fn http_date(time: Timestamp) -> String {
    let mut text = Vec::new();
    _ = time.format(TimestampFormat::HttpDate, &mut text);
    String::from_utf8_lossy(&text).into_owned()
}

pub fn requested_code(headers: &HeaderMap) -> S3Result<Option<Spec>> {
    let spec = headers.get(CODE_HEADER).map(|spec| String::from_utf8_lossy(spec.as_bytes()).parse());
    spec.transpose().map_err(|error| s3_error!(InvalidArgument, "{CODE_HEADER}: {error}"))
}
