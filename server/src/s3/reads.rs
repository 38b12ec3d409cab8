//! GetObject, HeadObject and GetObjectAttributes.

use std::ops::Range;

use http::{HeaderMap, HeaderName, HeaderValue};
use s3s::dto::{self, *};
use s3s::{S3Error, S3ErrorCode, S3Request, S3Response, S3Result, s3_error};

use super::access::Stranger;
use super::attributes::http_date;
use super::checksums::{Shown, with_checksum};
use super::conditions::{self, ReadConditions, Verdict};
use super::{CODE_HEADER, Gateway, header_text, object_name, parts_per_page, timestamp};
use crate::catalog::records::{self, Object};
use crate::objects::Opened;

const DEFAULT_CONTENT_TYPE: &str = "binary/octet-stream";

/// What GET and HEAD have in common: all but the body.
struct Answer {
    opened: Opened,
    range: Range<u64>,
    content_range: Option<String>,
    metadata: Option<Metadata>,
    headers: HeaderMap,
}

/// The two inputs have the same fields, and no type in common.
macro_rules! answer {
    ($gateway:expr, $request:expr) => {{
        let (stranger, input) = (Stranger::of(&$request), $request.input);
        let overrides = [
            ("cache-control", input.response_cache_control),
            ("content-disposition", input.response_content_disposition),
            ("content-encoding", input.response_content_encoding),
            ("content-language", input.response_content_language),
            ("content-type", input.response_content_type),
            ("expires", input.response_expires.map(http_date)),
        ];
        let name = object_name(input.bucket, input.key, input.version_id.as_deref())?;
        let opened = Stranger::admit(stranger, $gateway.objects.open(&name).await, |opened| &opened.object)?;
        if stranger.is_some() && overrides.iter().any(|(_, value)| value.is_some()) {
            return Err(s3_error!(InvalidRequest, "only a signed request may override response headers"));
        }
        let conditions =
            ReadConditions::new(&$request.headers, "", input.if_modified_since, input.if_unmodified_since);
        Answer::new(opened, &$request.headers, &conditions, (input.range, input.part_number), overrides)?
    }};
}

impl Gateway {
    pub(super) async fn get(
        &self,
        request: S3Request<GetObjectInput>,
    ) -> S3Result<S3Response<GetObjectOutput>> {
        let Answer { opened, range, content_range, metadata, headers } = answer!(self, request);
        let output = GetObjectOutput {
            content_length: Some((range.end - range.start) as i64),
            body: Some(StreamingBlob::wrap(self.objects.read(&opened, range).await?)),
            content_range,
            metadata,
            ..Default::default()
        };
        Ok(S3Response::with_headers(output, headers))
    }

    pub(super) async fn head(
        &self,
        request: S3Request<HeadObjectInput>,
    ) -> S3Result<S3Response<HeadObjectOutput>> {
        let Answer { range, content_range, metadata, headers, .. } = answer!(self, request);
        let content_length = Some((range.end - range.start) as i64);
        Ok(S3Response::with_headers(
            HeadObjectOutput { content_length, content_range, metadata, ..Default::default() },
            headers,
        ))
    }

    pub(super) async fn attributes(
        &self,
        request: S3Request<GetObjectAttributesInput>,
    ) -> S3Result<GetObjectAttributesOutput> {
        let (stranger, input) = (Stranger::of(&request), request.input);
        let name = object_name(input.bucket, input.key, input.version_id.as_deref())?;
        let object = Stranger::admit(stranger, self.objects.head(&name).await, |object| object)?;
        let names = Vec::from_iter(
            input.object_attributes.iter().flat_map(|names| names.as_str().split(',')).map(str::trim),
        );
        let wants = |name| names.contains(&name);
        let checksum =
            object.checksum.as_ref().filter(|_| wants(ObjectAttributes::CHECKSUM)).map(|checksum| {
                let output = dto::Checksum { checksum_type: Some(checksum.kind.dto()), ..Default::default() };
                with_checksum!(Some((checksum, object.parts.len())), output)
            });
        let lists_parts = wants(ObjectAttributes::OBJECT_PARTS) && object.is_multipart();
        Ok(GetObjectAttributesOutput {
            checksum,
            e_tag: wants(ObjectAttributes::ETAG).then(|| conditions::etag(&object)),
            last_modified: Some(timestamp(object.modified_ms)),
            object_parts: lists_parts
                .then(|| page_of_parts(&object, input.part_number_marker.unwrap_or(0), input.max_parts)),
            object_size: wants(ObjectAttributes::OBJECT_SIZE).then(|| object.bytes() as i64),
            storage_class: wants(ObjectAttributes::STORAGE_CLASS)
                .then(|| object.attributes.storage_class().into()),
            ..Default::default()
        })
    }
}

impl Object {
    fn is_multipart(&self) -> bool {
        self.parts.first().is_some_and(|part| part.number > 0)
    }
}

impl Answer {
    fn new(
        opened: Opened,
        request: &HeaderMap,
        conditions: &ReadConditions,
        (range, part_number): (Option<dto::Range>, Option<i32>),
        overrides: [(&str, Option<String>); 6],
    ) -> S3Result<Self> {
        let (object, size) = (&opened.object, opened.object.bytes());
        let (etag, modified) = (format!("\"{}\"", object.etag), http_date(timestamp(object.modified_ms)));
        let mut headers = HeaderMap::new();
        set(&mut headers, "content-type", DEFAULT_CONTENT_TYPE)?;
        let overrides = overrides.iter().filter_map(|(name, value)| Some((*name, value.as_ref()?)));
        let own = [("etag", &etag), ("last-modified", &modified), (CODE_HEADER, &opened.codec.spec)];
        for (name, value) in
            object.attributes.headers.iter().map(|(name, value)| (&**name, value)).chain(overrides).chain(own)
        {
            set(&mut headers, name, value)?;
        }
        if conditions.evaluate(object)? == Verdict::NotModified {
            return Err(with_headers(S3Error::new(S3ErrorCode::NotModified), headers));
        }

        // A download that resumes must not be given a piece of another object.
        let range = range.filter(|_| {
            header_text(request, "if-range")
                .is_none_or(|validator| validator == etag || validator == modified)
        });
        let whole = object.checksum.as_ref().map(|checksum| (checksum, object.parts.len()));
        let (selected, checksum): (Option<Range<u64>>, Shown) = match (range, part_number) {
            (None, None) => (None, whole),
            (Some(_), Some(_)) => {
                return Err(s3_error!(InvalidRequest, "give a range or a part number, not both"));
            }
            (Some(range), None) => (
                Some(
                    range
                        .check(size)
                        .ok()
                        .filter(|range| !range.is_empty())
                        .ok_or_else(|| unsatisfiable(size))?,
                ),
                None,
            ),
            (None, Some(number)) => {
                let (range, part) = nth_part(object, number)?;
                if object.is_multipart() {
                    set(&mut headers, "x-amz-mp-parts-count", &object.parts.len().to_string())?;
                }
                (Some(range), part.checksum.as_ref().map(|checksum| (checksum, 1)))
            }
        };

        set(&mut headers, "accept-ranges", "bytes")?;
        if !object.attributes.tags.is_empty() {
            set(&mut headers, "x-amz-tagging-count", &object.attributes.tags.len().to_string())?;
        }
        let wants_checksum = header_text(request, "x-amz-checksum-mode")
            .is_some_and(|mode| mode.eq_ignore_ascii_case("enabled"));
        if let Some((checksum, parts)) = checksum.filter(|_| wants_checksum) {
            set(&mut headers, &checksum.kind.algorithm.header(), &checksum.text(parts))?;
            set(
                &mut headers,
                "x-amz-checksum-type",
                whole.map_or(checksum, |(whole, _)| whole).kind.dto().as_str(),
            )?;
        }
        let content_range = selected
            .as_ref()
            .filter(|range| !range.is_empty())
            .map(|range| format!("bytes {}-{}/{size}", range.start, range.end - 1));
        let metadata = Some(object.attributes.metadata.clone().into_iter().collect());
        Ok(Self { range: selected.unwrap_or(0..size), content_range, metadata, headers, opened })
    }
}

/// Parts count from 1 in the finished object, whatever numbers they were uploaded under.
fn nth_part(object: &Object, number: i32) -> S3Result<(Range<u64>, &records::Part)> {
    let index = usize::try_from(number)
        .ok()
        .and_then(|number| number.checked_sub(1))
        .filter(|&index| index < object.parts.len());
    let index = index.ok_or_else(|| {
        s3_error!(InvalidPart, "the object's parts are numbered 1 to {}", object.parts.len())
    })?;
    let start = object.parts[..index].iter().map(|part| part.extent.bytes).sum();
    Ok((start..start + object.parts[index].extent.bytes, &object.parts[index]))
}

fn page_of_parts(object: &Object, after: i32, max_parts: Option<i32>) -> GetObjectAttributesParts {
    let limit = parts_per_page(max_parts);
    let mut rest = object.parts.iter().filter(|part| i32::from(part.number) > after);
    let parts = Vec::from_iter(rest.by_ref().take(limit as usize).map(|part| {
        let output = ObjectPart {
            part_number: Some(part.number.into()),
            size: Some(part.extent.bytes as i64),
            ..Default::default()
        };
        with_checksum!(part.checksum.as_ref().map(|checksum| (checksum, 1)), output)
    }));
    GetObjectAttributesParts {
        is_truncated: Some(rest.next().is_some()),
        max_parts: Some(limit),
        next_part_number_marker: parts.last().and_then(|part| part.part_number),
        part_number_marker: Some(after),
        parts: Some(parts),
        total_parts_count: Some(object.parts.len() as i32),
    }
}

fn set(headers: &mut HeaderMap, name: &str, value: &str) -> S3Result {
    let pair = HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok());
    let (name, value) =
        pair.ok_or_else(|| s3_error!(InvalidArgument, "the value of {name} cannot be sent as a header"))?;
    headers.insert(name, value);
    Ok(())
}

fn unsatisfiable(size: u64) -> S3Error {
    let mut headers = HeaderMap::new();
    _ = [("content-range", format!("bytes */{size}")), ("content-type", "application/xml".into())]
        .map(|(name, value)| set(&mut headers, name, &value));
    with_headers(s3_error!(InvalidRange, "the range lies outside the object's {size} bytes"), headers)
}

fn with_headers(mut error: S3Error, headers: HeaderMap) -> S3Error {
    error.set_headers(headers);
    error
}
