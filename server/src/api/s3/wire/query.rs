//! Query strings, and the escaping of paths.

use http::Uri;

/// The decoded pairs of a query string, in which a plus is a space.
#[derive(Default)]
pub struct Query(pub Vec<(String, Vec<u8>)>);

impl Query {
    pub fn of(uri: &Uri) -> Self {
        Self::parse(uri.query().unwrap_or_default().as_bytes())
    }

    pub fn parse(text: &[u8]) -> Self {
        let pairs = text.split(|&byte| byte == b'&').filter(|pair| !pair.is_empty()).map(|pair| {
            let mut halves = pair.splitn(2, |&byte| byte == b'=').map(form_decode);
            let (name, value) = (halves.next().unwrap_or_default(), halves.next().unwrap_or_default());
            (String::from_utf8_lossy(&name).into_owned(), value)
        });
        Self(pairs.collect())
    }

    pub fn has(&self, name: &str) -> bool {
        self.0.iter().any(|(candidate, _)| candidate == name)
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        str::from_utf8(&self.0.iter().find(|(candidate, _)| candidate == name)?.1).ok()
    }

    /// Whether there is a name without a value, such as `?tagging`.
    pub fn has_subresource(&self) -> bool {
        self.0.iter().any(|(name, value)| value.is_empty() && !name.to_ascii_lowercase().starts_with("x-"))
    }
}

pub fn form_decode(text: &[u8]) -> Vec<u8> {
    let spaced = Vec::from_iter(text.iter().map(|&byte| if byte == b'+' { b' ' } else { byte }));
    urlencoding::decode_binary(&spaced).into_owned()
}

/// Escapes all but the slashes, as signatures do.
pub fn encode_path(path: &[u8]) -> String {
    urlencoding::encode_binary(path).replace("%2F", "/")
}
