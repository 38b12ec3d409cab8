//! Corrections to the XML that s3s writes.

use s3s::HttpResponse;

/// Only XML is held in memory. An object's body is a stream, and is left alone.
pub fn xml(response: &mut HttpResponse, operation: &str, request_id: &str) {
    let Some(bytes) = response.body().bytes() else { return };
    let Ok(original) = str::from_utf8(&bytes) else { return };
    let mut xml = std::borrow::Cow::from(original);

    // Written as they are, a parser would turn a key's CR into LF.
    let needs_escape = |c: char| c < ' ' && !"\t\n".contains(c);
    if xml.contains(needs_escape) {
        xml = xml
            .chars()
            .map(|c| if needs_escape(c) { format!("&#x{:X};", u32::from(c)) } else { c.into() })
            .collect();
    }
    if let Some(start) = xml.strip_suffix("</Error>") {
        // Clients read the region from this error, and sign again.
        let region = start
            .contains("<Code>AuthorizationHeaderMalformed<")
            .then(|| format!("<Region>{}</Region>", super::REGION));
        xml = format!("{start}{}<RequestId>{request_id}</RequestId></Error>", region.unwrap_or_default())
            .into();
    }
    // The one place where S3 gives an ETag without its quotes.
    if operation == "GetObjectAttributes" {
        xml = xml.replace("<ETag>\"", "<ETag>").replace("\"</ETag>", "</ETag>").into();
    }
    if let std::borrow::Cow::Owned(changed) = xml {
        *response.body_mut() = changed.into();
    }
}
