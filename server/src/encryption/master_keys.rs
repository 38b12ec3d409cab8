//! The master keys that a server is started with.

use std::str::FromStr;

use super::wrapping::WrappingKey;
use crate::catalog::records::MasterKeyId;

/// Reads `NAME:BASE64,...`. The first key encrypts, and all decrypt. A name may be given to several keys, of which the
/// first encrypts what asks for that name.
#[derive(Clone, Debug, Default)]
pub struct MasterKeys(pub(super) Vec<MasterKey>);

#[derive(Clone, Debug)]
pub(super) struct MasterKey {
    pub id: MasterKeyId,
    pub key: WrappingKey,
}

/// It gives the key's place in the list, and nothing of its text.
#[derive(Debug, thiserror::Error)]
#[error("master key {0} {1}; write NAME:BASE64,... with keys as from `openssl rand -base64 32`")]
pub struct InvalidMasterKeys(usize, &'static str);

impl FromStr for MasterKeys {
    type Err = InvalidMasterKeys;

    fn from_str(text: &str) -> Result<Self, InvalidMasterKeys> {
        let entries = text.split(',').map(str::trim).filter(|entry| !entry.is_empty());
        let keys = (1..).zip(entries).map(|(place, entry)| {
            let invalid = |problem| InvalidMasterKeys(place, problem);
            let (name, base64) = entry.split_once(':').ok_or(invalid("has no name"))?;
            let (name, is_allowed) = (name.trim(), |c: char| c.is_ascii_alphanumeric() || "-_./".contains(c));
            if !(1..=64).contains(&name.len()) || !name.chars().all(is_allowed) {
                return Err(invalid("needs a name of up to 64 letters, digits and -_./"));
            }
            let bytes = base64_simd::forgiving_decode_to_vec(base64.as_bytes()).ok();
            let bytes =
                bytes.filter(|bytes| bytes.len() == 32).ok_or(invalid("is not 32 bytes in base64"))?;
            let key = WrappingKey::new(&bytes);
            let fingerprint =
                *key.derive("fingerprint", &[]).as_ref().first_chunk().expect("it has 32 bytes");
            Ok(MasterKey {
                id: MasterKeyId { name: name.into(), fingerprint: u64::from_be_bytes(fingerprint) },
                key,
            })
        });
        keys.collect::<Result<_, _>>().map(Self)
    }
}

impl MasterKeys {
    /// The key that encrypts what asks for this name, or for none.
    pub(super) fn current(&self, name: Option<&str>) -> Option<&MasterKey> {
        self.0.iter().find(|key| name.is_none_or(|name| key.id.name == name))
    }

    pub(super) fn with_fingerprint(&self, fingerprint: u64) -> Option<&MasterKey> {
        self.0.iter().find(|key| key.id.fingerprint == fingerprint)
    }
}

#[test]
fn a_mistake_is_named_and_no_key_is_ever_shown() {
    let key = "MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";
    let keys: MasterKeys = format!(" a:{key}, b : {} ,", key.trim_end_matches('=')).parse().unwrap();
    assert_eq!(Vec::from_iter(keys.0.iter().map(|key| &*key.id.name)), ["a", "b"]);
    assert!(!format!("{keys:?}").contains("48, 49"));
    for (text, problem) in [
        (key.to_owned(), "1 has no name"),
        (format!("a:{key},b:{}", &key[4..]), "2 is not 32 bytes"),
        (format!("{key}:a"), "1 needs a name"),
    ] {
        let refusal = text.parse::<MasterKeys>().unwrap_err().to_string();
        assert!(refusal.contains(problem) && !refusal.contains(&key[8..16]), "{refusal}");
    }
}
