//! The `x-amz-checksum-*` algorithms: their names, their values, and how the parts' make the object's.

use base64_simd::STANDARD as BASE64;
use crc_fast::CrcAlgorithm;
use s3s::crypto::{Checksum as _, Sha1, Sha256};
use s3s::dto::{ChecksumAlgorithm, ChecksumType};
use s3s::{S3Result, s3_error};

use crate::catalog::records::{Algorithm, Checksum, ChecksumKind, Part};

/// The five checksum fields of an s3s type, in the order of [`Algorithm::ALL`].
macro_rules! checksum_fields {
    ($dto:expr) => {
        [
            &$dto.checksum_crc32,
            &$dto.checksum_crc32c,
            &$dto.checksum_crc64nvme,
            &$dto.checksum_sha1,
            &$dto.checksum_sha256,
        ]
    };
}

/// An s3s type with a checksum, if there is one, in the field of its algorithm.
macro_rules! with_checksum {
    ($checksum:expr, $dto:expr) => {{
        let mut dto = $dto;
        [
            dto.checksum_crc32,
            dto.checksum_crc32c,
            dto.checksum_crc64nvme,
            dto.checksum_sha1,
            dto.checksum_sha256,
        ] = $crate::api::s3::wire::checksums::spread($checksum);
        dto
    }};
}

pub(crate) use {checksum_fields, with_checksum};

/// A checksum, and the number of parts that it is made of if it is composite.
pub type Shown<'a> = Option<(&'a Checksum, usize)>;

pub fn spread(checksum: Shown) -> [Option<String>; 5] {
    Algorithm::ALL.map(|algorithm| {
        checksum
            .filter(|(checksum, _)| checksum.kind.algorithm == algorithm)
            .map(|(checksum, parts)| checksum.text(parts))
    })
}

impl Algorithm {
    pub const ALL: [Self; 5] = [Self::Crc32, Self::Crc32c, Self::Crc64Nvme, Self::Sha1, Self::Sha256];

    pub fn name(self) -> &'static str {
        match self {
            Self::Crc32 => "CRC32",
            Self::Crc32c => "CRC32C",
            Self::Crc64Nvme => "CRC64NVME",
            Self::Sha1 => "SHA1",
            Self::Sha256 => "SHA256",
        }
    }

    pub fn named(name: &str) -> S3Result<Self> {
        let found =
            Self::ALL.into_iter().find(|algorithm| algorithm.name().eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| {
            s3_error!(InvalidRequest, "the checksum must be one of CRC32, CRC32C, CRC64NVME, SHA1 and SHA256")
        })
    }

    pub fn header(self) -> String {
        format!("x-amz-checksum-{}", self.name().to_ascii_lowercase())
    }

    pub fn dto(self) -> ChecksumAlgorithm {
        ChecksumAlgorithm::from_static(self.name())
    }

    /// The CRC, and its length in bytes.
    fn crc(self) -> Option<(CrcAlgorithm, usize)> {
        match self {
            Self::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
            Self::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
            Self::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
            Self::Sha1 | Self::Sha256 => None,
        }
    }
}

impl ChecksumKind {
    /// The checksum that a multipart upload asks for.
    pub fn of_multipart(algorithm: Algorithm, kind: Option<&ChecksumType>) -> S3Result<Self> {
        let composite = match kind.map(ChecksumType::as_str) {
            None => algorithm != Algorithm::Crc64Nvme,
            Some(ChecksumType::COMPOSITE) if algorithm != Algorithm::Crc64Nvme => true,
            Some(ChecksumType::FULL_OBJECT) if algorithm.crc().is_some() => false,
            Some(_) => {
                return Err(s3_error!(
                    InvalidRequest,
                    "this checksum type cannot be used with {}",
                    algorithm.name()
                ));
            }
        };
        Ok(Self { algorithm, composite })
    }

    pub fn dto(self) -> ChecksumType {
        ChecksumType::from_static(if self.composite {
            ChecksumType::COMPOSITE
        } else {
            ChecksumType::FULL_OBJECT
        })
    }

    /// `None` if a part has no checksum of this algorithm.
    pub fn combine(self, parts: &[Part], bytes_of: impl Fn(&Part) -> u64) -> Option<Checksum> {
        let value = |part: &'_ Part| {
            part.checksum.clone().filter(|checksum| checksum.kind.algorithm == self.algorithm)
        };
        let values: Vec<Checksum> = parts.iter().map(value).collect::<Option<_>>()?;
        let value = match self.algorithm.crc().filter(|_| !self.composite) {
            Some((crc, length)) => {
                let number = |checksum: &Checksum| {
                    checksum.value.iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
                };
                let crcs = values.iter().map(number).zip(parts);
                let whole = crcs.fold(0, |whole, (next, part)| {
                    crc_fast::checksum_combine(crc, whole, next, bytes_of(part))
                });
                whole.to_be_bytes()[8 - length..].into()
            }
            None => {
                let mut hasher = Hasher::new(self.algorithm);
                values.iter().for_each(|checksum| hasher.update(&checksum.value));
                hasher.finish().value
            }
        };
        Some(Checksum { kind: self, value })
    }
}

impl Checksum {
    pub fn text(&self, parts: usize) -> String {
        let text = BASE64.encode_to_string(&self.value);
        if self.kind.composite { format!("{text}-{parts}") } else { text }
    }

    /// Fails unless `claimed` is this value. A count of parts after it is passed over.
    pub fn verify(&self, claimed: &str) -> S3Result {
        let claimed =
            claimed.split_once('-').filter(|_| self.kind.composite).map_or(claimed, |(value, _)| value);
        match BASE64.decode_to_vec(claimed.trim()).is_ok_and(|claimed| claimed == self.value) {
            true => Ok(()),
            false => Err(s3_error!(
                BadDigest,
                "the {} that was sent does not match the data",
                self.kind.algorithm.name()
            )),
        }
    }
}

pub struct Hasher {
    algorithm: Algorithm,
    state: Box<State>,
}

#[allow(clippy::large_enum_variant, reason = "it is boxed as a whole")]
enum State {
    Crc(crc_fast::Digest, usize),
    Sha1(Sha1),
    Sha256(Sha256),
}

impl Hasher {
    pub fn new(algorithm: Algorithm) -> Self {
        let state = match algorithm.crc() {
            Some((crc, length)) => State::Crc(crc_fast::Digest::new(crc), length),
            None if algorithm == Algorithm::Sha1 => State::Sha1(Sha1::default()),
            None => State::Sha256(Sha256::default()),
        };
        Self { algorithm, state: Box::new(state) }
    }

    pub fn update(&mut self, bytes: &[u8]) {
        match &mut *self.state {
            State::Crc(digest, _) => digest.update(bytes),
            State::Sha1(hasher) => hasher.update(bytes),
            State::Sha256(hasher) => hasher.update(bytes),
        }
    }

    pub fn finish(self) -> Checksum {
        let value = match *self.state {
            State::Crc(digest, length) => digest.finalize().to_be_bytes()[8 - length..].into(),
            State::Sha1(hasher) => hasher.finalize().into(),
            State::Sha256(hasher) => hasher.finalize().into(),
        };
        Checksum { kind: ChecksumKind { algorithm: self.algorithm, composite: false }, value }
    }
}
