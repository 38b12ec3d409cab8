//! A header's value is any bytes, and comes back as it was sent. The catalog keeps it as text.
//!
//! Each byte that is not printable ASCII is stored as one of the last 256 code points, which are private. Any other
//! character in a stored value comes from a version that decoded values as text, and is sent as that version sent it.

use base64_simd::STANDARD as BASE64;
use http::HeaderValue;

const FIRST_ESCAPE: u32 = 0x10_FF00;

pub fn to_stored(value: &[u8]) -> String {
    let escape = |byte: u8| char::from_u32(FIRST_ESCAPE + u32::from(byte)).expect("it is a code point");
    value.iter().map(|&byte| if is_plain(byte.into()) { byte.into() } else { escape(byte) }).collect()
}

pub fn to_header(stored: &str) -> Option<HeaderValue> {
    let mut bytes = Vec::with_capacity(stored.len());
    for character in stored.chars() {
        match escaped_byte(character) {
            Some(byte) => bytes.push(byte),
            None => bytes.extend(character.encode_utf8(&mut [0; 4]).bytes()),
        }
    }
    HeaderValue::from_bytes(&bytes).ok()
}

/// Metadata that was stored as text goes out in RFC 2047's encoding.
pub fn is_text(stored: &str) -> bool {
    stored.chars().any(|character| !is_plain(character) && escaped_byte(character).is_none())
}

/// A form's field may have line breaks, which only RFC 2047's encoding can bring back.
pub fn fit_for_header(text: &str) -> String {
    match HeaderValue::try_from(text) {
        Ok(_) => text.into(),
        Err(_) => format!("=?UTF-8?B?{}?=", BASE64.encode_to_string(text)),
    }
}

fn is_plain(character: char) -> bool {
    matches!(character, ' '..='~')
}

fn escaped_byte(character: char) -> Option<u8> {
    u32::from(character).checked_sub(FIRST_ESCAPE).map(|byte| byte as u8)
}

#[test]
fn any_value_comes_back_and_decoded_text_is_told_apart() {
    let value = Vec::from_iter((b' '..=b'~').chain(0x80..=0xFF).chain("\té\u{10FF41}".bytes()));
    let stored = to_stored(&value);
    assert_eq!(to_header(&stored).unwrap().as_bytes(), value);
    assert!(!is_text(&stored) && is_text("é") && is_text("a\nb"));
    assert_eq!(to_header("é").unwrap().as_bytes(), "é".as_bytes());
}
