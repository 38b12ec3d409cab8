//! Session tokens. A token holds all that a server must know of its session, sealed under a key of the account. So
//! issuing one writes nothing, and any server accepts it.

use base64_simd::URL_SAFE_NO_PAD as BASE64;
use fano_daemon::stored::Stored;
use serde::{Deserialize, Serialize};

use super::caller::SessionKind;
use crate::catalog::records::{AccountId, Wrapped};
use crate::encryption::WrappingKey;

#[derive(Serialize, Deserialize)]
pub struct Claims {
    pub kind: SessionKind,
    pub access_key: String,
    pub secret_key: String,
    pub issued_ms: u64,
    pub expires_ms: u64,
    pub subject: Subject,
    /// The session's own policy, and the ids of its managed ones. Without either, the session is not narrowed.
    pub policy: Option<String>,
    pub managed_policies: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub enum Subject {
    /// The session lasts only while this long-term key is valid, and has the secret with this SHA-256.
    Key { access_key: String, digest: [u8; 32] },
    /// `facts` are the claims of the web identity that assumed the role, if one did.
    Role { id: String, session_name: String, facts: Vec<(String, String)> },
}

#[derive(Serialize, Deserialize)]
pub struct Token {
    pub account: AccountId,
    sealed: Wrapped,
}

impl Stored for Claims {
    const KIND: &'static str = "session";
    const VERSION: u8 = 1;
}

impl Stored for Token {
    const KIND: &'static str = "session token";
    const VERSION: u8 = 1;
}

impl Token {
    pub fn seal(account: AccountId, key: &WrappingKey, claims: &Claims) -> String {
        BASE64.encode_to_string(Self { account, sealed: key.wrap(&claims.encode()) }.encode())
    }

    pub fn parse(text: &str) -> Option<Self> {
        Self::decode(&BASE64.decode_to_vec(text).ok()?).ok()
    }

    pub fn open(&self, key: &WrappingKey) -> Option<Claims> {
        Claims::decode(&key.unwrap(&self.sealed)?).ok()
    }
}
