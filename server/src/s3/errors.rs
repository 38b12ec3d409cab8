//! What each failure is called in S3.

use std::borrow::Cow;

use http::StatusCode;
use s3s::{S3Error, S3ErrorCode};

use crate::budget::Busy;
use crate::catalog::CatalogError;
use crate::{objects, stripes};

impl From<objects::Error> for S3Error {
    fn from(error: objects::Error) -> Self {
        use objects::Error::*;
        let code = match error {
            NoSuchBucket => S3ErrorCode::NoSuchBucket,
            NoSuchObject => S3ErrorCode::NoSuchKey,
            NoSuchUpload => S3ErrorCode::NoSuchUpload,
            BucketExists => S3ErrorCode::BucketAlreadyOwnedByYou,
            BucketNotEmpty => S3ErrorCode::BucketNotEmpty,
            PreconditionFailed => S3ErrorCode::PreconditionFailed,
            Contended => S3ErrorCode::SlowDown,
            Hole(_) => S3ErrorCode::InvalidRange,
            NotTheEnd(_) => return custom("InvalidWriteOffset", StatusCode::BAD_REQUEST, error.to_string()),
            Fragmented(_) => return custom("TooManyParts", StatusCode::BAD_REQUEST, error.to_string()),
            TooLarge => S3ErrorCode::EntityTooLarge,
            BadCode(_) | NoSuchRecode => S3ErrorCode::InvalidArgument,
            Stripes(error) => return error.into(),
        };
        Self::with_message(code, error.to_string())
    }
}

impl From<stripes::Error> for S3Error {
    fn from(error: stripes::Error) -> Self {
        match error {
            stripes::Error::Busy(busy) => busy.into(),
            stripes::Error::TooManyStripes => {
                Self::with_message(S3ErrorCode::EntityTooLarge, error.to_string())
            }
            stripes::Error::Catalog(error) => error.into(),
            _ => Self::with_message(S3ErrorCode::ServiceUnavailable, error.to_string()),
        }
    }
}

impl From<CatalogError> for S3Error {
    fn from(error: CatalogError) -> Self {
        tracing::error!("{error}");
        let is_passing = !matches!(error, CatalogError::Decode(_));
        Self::with_message(
            if is_passing { S3ErrorCode::ServiceUnavailable } else { S3ErrorCode::InternalError },
            error.to_string(),
        )
    }
}

impl From<Busy> for S3Error {
    fn from(busy: Busy) -> Self {
        Self::with_message(S3ErrorCode::SlowDown, busy.to_string())
    }
}

/// An error whose code s3s does not know.
pub fn custom(code: &'static str, status: StatusCode, message: impl Into<Cow<'static, str>>) -> S3Error {
    let mut error = S3Error::with_message(S3ErrorCode::Custom(code.into()), message);
    error.set_status_code(status);
    error
}
