//! What is known of a request, by the names of condition keys.

use std::sync::Arc;

const MAX_FREE_TEXT_BYTES: usize = 2 << 10;

/// A key's name ignores case, and may have several values.
#[derive(Clone, Debug, Default)]
pub struct Facts {
    own: Vec<(String, String)>,
    /// The facts that these add to, such as those of the sender, which many requests share.
    base: Option<Arc<Facts>>,
}

impl Facts {
    pub fn on(base: &Arc<Facts>) -> Self {
        Self { own: Vec::new(), base: Some(base.clone()) }
    }

    pub fn add(&mut self, key: impl Into<String>, value: impl Into<String>) {
        self.own.push((key.into(), value.into()));
    }

    /// Cuts short a value that a sender may make as long as it likes, so that matching it stays cheap. No key is as long.
    pub fn clip(value: &str) -> &str {
        &value[..value.floor_char_boundary(MAX_FREE_TEXT_BYTES)]
    }

    pub fn values(&self, key: &str) -> Vec<&str> {
        let layers = std::iter::successors(Some(self), |facts| facts.base.as_deref());
        let pairs = layers.flat_map(|facts| &facts.own);
        // The names of tags are any Unicode.
        let is_it = |name: &str| match name.is_ascii() {
            true => name.eq_ignore_ascii_case(key),
            false => name.to_lowercase() == key.to_lowercase(),
        };
        pairs.filter(|(name, _)| is_it(name)).map(|(_, value)| &**value).collect()
    }
}

impl Extend<(String, String)> for Facts {
    fn extend<I: IntoIterator<Item = (String, String)>>(&mut self, facts: I) {
        self.own.extend(facts);
    }
}
