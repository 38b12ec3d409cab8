//! What s3s overlooks in a POST form: `${filename}` in the key, and the fields `acl` and `tagging`.
//!
//! The fields are read here and written out again for s3s, so that the policy is checked against the
//! very values that take effect.

use std::collections::BTreeMap;

use bytes::{Bytes, BytesMut};
use futures::{Stream, StreamExt, TryStreamExt, stream};
use s3s::{S3Result, s3_error};

use super::MAX_FORM_FIELDS_BYTES;
use super::front::Chunks;

/// s3s fails on a chunk of 64 KiB if the one before it ends in what might begin the boundary.
const MAX_CHUNK_BYTES: usize = 16 << 10;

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
    let boundary = format!("--{}", parameter(content_type, "boundary").ok_or_else(malformed)?);
    let text = head.utf8_chunks().next().map_or("", |text| text.valid());
    let form = parse(text, &format!("\r\n{boundary}\r\n")).ok_or_else(malformed)?;
    // s3s would find further fields inside such a value.
    if form.fields.values().any(|value| value.contains(&boundary)) {
        return Err(s3_error!(MalformedPOSTRequest, "a field of the form contains its boundary"));
    }

    let start = |name: &str| format!("{boundary}\r\nContent-Disposition: form-data; name=\"{name}\"\r\n");
    let fields = form.fields.iter().map(|(name, value)| format!("{}\r\n{value}\r\n", start(name)));
    let file_type = form.file_type.map(|kind| format!("Content-Type: {kind}\r\n")).unwrap_or_default();
    let rewritten = String::from_iter(fields.chain([format!("{}{file_type}\r\n", start("file"))]));
    // In a chunk of their own, since s3s counts all of its first chunk against the limit on fields.
    let fields = stream::iter([Ok(rewritten.into())]);
    let file = stream::iter([Ok(head.split_off(form.file_start).freeze())]).chain(chunks);
    Ok((form.fields, fields.chain(file.map_ok(cut_up).try_flatten()).boxed()))
}

fn cut_up(chunk: Bytes) -> impl Stream<Item = S3Result<Bytes>> {
    stream::iter(Vec::from_iter(chunk.chunks(MAX_CHUNK_BYTES).map(|piece| Ok(chunk.slice_ref(piece)))))
}

struct Form {
    fields: Fields,
    file_type: Option<String>,
    /// Where the file's contents start.
    file_start: usize,
}

fn parse(text: &str, delimiter: &str) -> Option<Form> {
    let (mut fields, mut rest) = (Fields::new(), text.split_once(delimiter)?.1);
    loop {
        let (headers, after) = rest.split_once("\r\n\r\n")?;
        let header = |wanted: &str| {
            let mut pairs = headers.lines().filter_map(|line| line.split_once(':'));
            pairs.find(|(name, _)| name.eq_ignore_ascii_case(wanted)).map(|(_, value)| value.trim())
        };
        let disposition = header("content-disposition")?;
        let name =
            parameter(disposition, "name").filter(|name| !name.contains(['"', '\r']))?.to_ascii_lowercase();
        if name == "file" {
            let filename =
                parameter(disposition, "filename").unwrap_or_default().rsplit(['/', '\\']).next()?;
            fields.entry("key".into()).and_modify(|key| *key = key.replacen("${filename}", filename, 8));
            let file_type = header("content-type").map(Into::into);
            return Some(Form { fields, file_type, file_start: text.len() - after.len() });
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
