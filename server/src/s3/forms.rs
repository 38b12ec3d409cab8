//! What s3s overlooks in a POST form: `${filename}` in the key, and the fields `acl` and `tagging`.
//!
//! The fields are read here and written out again for s3s, so that the policy is checked against the
//! very values that take effect.

use std::collections::BTreeMap;

use bytes::BytesMut;
use futures::{StreamExt, TryStreamExt, stream};
use s3s::{S3Result, s3_error};

use super::MAX_FORM_FIELDS_BYTES;
use super::front::Chunks;

/// The fields before the file, by their names in lower case.
pub type Fields = BTreeMap<String, String>;

pub async fn read_fields(content_type: &str, mut chunks: Chunks) -> S3Result<(Fields, Chunks)> {
    let mut head = BytesMut::from("\r\n");
    while head.len() <= MAX_FORM_FIELDS_BYTES {
        let Some(chunk) = chunks.try_next().await? else {
            chunks = stream::empty().boxed();
            break;
        };
        head.extend_from_slice(&chunk);
    }
    let malformed = || {
        s3_error!(MalformedPOSTRequest, "a form is up to 64 KiB of fields, each given once, and then `file`")
    };
    let delimiter = format!("\r\n--{}\r\n", parameter(content_type, "boundary").ok_or_else(malformed)?);
    let text = head.utf8_chunks().next().map_or("", |text| text.valid());
    let (fields, file_start) = parse(text, &delimiter).ok_or_else(malformed)?;

    let field =
        |(name, value)| format!("{delimiter}Content-Disposition: form-data; name=\"{name}\"\r\n\r\n{value}");
    let rewritten =
        String::from_iter(fields.iter().map(field).chain([delimiter.clone()])).split_off("\r\n".len());
    let start = [Ok(rewritten.into()), Ok(head.split_off(file_start).freeze())];
    Ok((fields, stream::iter(start).chain(chunks).boxed()))
}

/// The fields, and where the headers of the file start.
fn parse(text: &str, delimiter: &str) -> Option<(Fields, usize)> {
    let (mut fields, mut rest) = (Fields::new(), text.split_once(delimiter)?.1);
    loop {
        let (headers, after) = rest.split_once("\r\n\r\n")?;
        let disposition =
            headers.lines().find(|line| line.to_ascii_lowercase().starts_with("content-disposition:"))?;
        let name =
            parameter(disposition, "name").filter(|name| !name.contains(['"', '\r']))?.to_ascii_lowercase();
        if name == "file" {
            let filename =
                parameter(disposition, "filename").unwrap_or_default().rsplit(['/', '\\']).next()?;
            fields.entry("key".into()).and_modify(|key| *key = key.replacen("${filename}", filename, 8));
            return Some((fields, text.len() - rest.len()));
        }
        let (value, next) = after.split_once(delimiter)?;
        if fields.insert(name, value.into()).is_some() {
            return None;
        }
        rest = next;
    }
}

/// The value of `; name=value` or `; name="value"` in a header.
fn parameter<'a>(header: &'a str, name: &str) -> Option<&'a str> {
    let value = header.match_indices(';').find_map(|(position, _)| {
        let (found, value) = header[position + 1..].split_once('=')?;
        found.trim().eq_ignore_ascii_case(name).then_some(value)
    })?;
    match value.strip_prefix('"') {
        Some(quoted) => quoted.split('"').next(),
        None => value.split(';').next().map(str::trim),
    }
}
