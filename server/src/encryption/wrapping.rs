//! Encrypts a small secret under a key.

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce, UnboundKey};
use ring::hmac;
use ring::rand::{SecureRandom, SystemRandom};

use crate::catalog::records::Wrapped;

pub fn random_bytes<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the system has random numbers");
    bytes
}

pub(super) fn cipher(key: &[u8]) -> LessSafeKey {
    LessSafeKey::new(UnboundKey::new(&AES_256_GCM, key).expect("a key has 32 bytes"))
}

/// AES-GCM with random nonces is good for only 2^32 messages under one key, and a master key may wrap more. So each
/// secret gets a key of its own, derived from a random salt, and the nonce can be zero.
#[derive(Clone, Debug)]
pub struct WrappingKey(hmac::Key);

impl WrappingKey {
    pub fn new(key: &[u8]) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, key))
    }

    pub fn wrap(&self, secret: &[u8]) -> Wrapped {
        let (salt, mut ciphertext) = (random_bytes(), secret.to_vec());
        let sealed = self.cipher(&salt).seal_in_place_append_tag(zero_nonce(), Aad::empty(), &mut ciphertext);
        sealed.expect("a secret is short");
        Wrapped { master_key: None, salt, ciphertext }
    }

    /// `None` if another key wrapped it, or it has been altered.
    pub fn unwrap(&self, wrapped: &Wrapped) -> Option<Vec<u8>> {
        let mut bytes = wrapped.ciphertext.clone();
        Some(self.cipher(&wrapped.salt).open_in_place(zero_nonce(), Aad::empty(), &mut bytes).ok()?.to_vec())
    }

    /// 32 bytes that say nothing of the key, or of `input`. No purpose may be the start of another.
    pub(super) fn derive(&self, purpose: &str, input: &[u8]) -> hmac::Tag {
        hmac::sign(&self.0, &[b"fano 1: ", purpose.as_bytes(), input].concat())
    }

    fn cipher(&self, salt: &[u8]) -> LessSafeKey {
        cipher(self.derive("wrap", salt).as_ref())
    }
}

fn zero_nonce() -> Nonce {
    Nonce::assume_unique_for_key([0; 12])
}
