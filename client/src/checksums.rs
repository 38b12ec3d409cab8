//! The checksums that hold a transfer to its bytes from end to end.

use base64_simd::STANDARD as BASE64;
use crc_fast::CrcAlgorithm;
use fast_md5::Md5;
use reqwest::Response;

use crate::Error;
use crate::objects::header;

/// The one that uploads send. Its parts' values add up to the object's.
pub const CRC64_HEADER: &str = "x-amz-checksum-crc64nvme";

const CRCS: [(&str, &str, CrcAlgorithm); 3] = [
    ("CRC64NVME", CRC64_HEADER, CrcAlgorithm::Crc64Nvme),
    ("CRC32C", "x-amz-checksum-crc32c", CrcAlgorithm::Crc32Iscsi),
    ("CRC32", "x-amz-checksum-crc32", CrcAlgorithm::Crc32IsoHdlc),
];

#[derive(Clone, Copy, Default)]
pub struct Crc64 {
    value: u64,
    pub bytes: u64,
}

impl Crc64 {
    pub fn of(bytes: &[u8]) -> Self {
        Self { value: crc_fast::checksum(CrcAlgorithm::Crc64Nvme, bytes), bytes: bytes.len() as u64 }
    }

    pub fn followed_by(self, next: Self) -> Self {
        let value = crc_fast::checksum_combine(CrcAlgorithm::Crc64Nvme, self.value, next.value, next.bytes);
        Self { value, bytes: self.bytes + next.bytes }
    }

    pub fn text(self) -> String {
        BASE64.encode_to_string(self.value.to_be_bytes())
    }
}

/// Checks a body against what its response says of the whole object.
pub struct Verifier {
    name: &'static str,
    expected: Vec<u8>,
    hasher: Hasher,
}

enum Hasher {
    Crc(Box<crc_fast::Digest>),
    Md5(Md5),
}

impl Verifier {
    /// `None` if it says nothing that can be checked. A value made of its parts' values ends in `-N`, and so does not
    /// decode.
    pub fn of(response: &Response) -> Option<Self> {
        let crc = CRCS.into_iter().find_map(|(name, field, algorithm)| {
            let expected = BASE64.decode_to_vec(header(response, field).ok()?).ok()?;
            Some(Self { name, expected, hasher: Hasher::Crc(crc_fast::Digest::new(algorithm).into()) })
        });
        crc.or_else(|| {
            let expected = hex_simd::decode_to_vec(header(response, "etag").ok()?.trim_matches('"')).ok()?;
            (expected.len() == 16).then(|| Self { name: "MD5", expected, hasher: Hasher::Md5(Md5::new()) })
        })
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match &mut self.hasher {
            Hasher::Crc(digest) => digest.update(bytes),
            Hasher::Md5(md5) => md5.update(bytes),
        }
    }

    /// Returns the checksum's name.
    pub fn finish(self) -> Result<&'static str, Error> {
        let matches = match self.hasher {
            Hasher::Crc(digest) => digest.finalize().to_be_bytes().ends_with(&self.expected),
            Hasher::Md5(md5) => md5.finalize() == *self.expected,
        };
        matches.then_some(self.name).ok_or(Error::Corrupt(self.name))
    }
}
