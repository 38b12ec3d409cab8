//! What travels with a request, from the middleware past s3s to its operation.

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, OnceLock};

use bytes::Bytes;
use futures::stream::{self, BoxStream, StreamExt};
use http::HeaderMap;
use parking_lot::Mutex;
use s3s::{S3Request, S3Result};

use crate::catalog::records::ObjectName;

pub type Chunks = BoxStream<'static, S3Result<Bytes>>;

/// What the stages of one request tell each other.
#[derive(Default)]
pub struct Exchange {
    pub operation: OnceLock<String>,
    /// The trailers of an aws-chunked body, once it has been read.
    pub trailers: OnceLock<HeaderMap>,
    pub body_is_unread: AtomicBool,
}

impl Exchange {
    pub fn operation(&self) -> &str {
        self.operation.get().map_or("Unknown", String::as_str)
    }
}

/// What s3s would drop or misread. It is an extension of the request, which s3s passes on untouched.
#[derive(Clone, Default)]
pub struct Extras {
    pub is_signed: bool,
    pub target: ObjectName,
    /// The headers that `response-*` parameters ask for.
    pub overrides: HeaderMap,
    /// The XML that s3s was given, which may have fields that it does not know.
    pub document: Bytes,
    pub location: String,
    pub exchange: Arc<Exchange>,
    /// The headers that s3s would refuse or change.
    pub headers: HeaderMap,
    pub contents: Arc<Mutex<Option<Chunks>>>,
}

impl Extras {
    pub fn of<T>(request: &S3Request<T>) -> &Self {
        request.extensions.get().expect("every request comes through the middleware")
    }

    /// Gives a request all its headers again, once s3s is done with them.
    pub fn restore<T>(mut request: S3Request<T>) -> S3Request<T> {
        if let Some(extras) = request.extensions.get_mut::<Self>() {
            request.headers.extend(std::mem::take(&mut extras.headers));
        }
        request
    }

    /// The bytes that are to be stored.
    pub fn take_contents(&self) -> Chunks {
        self.contents.lock().take().unwrap_or_else(|| stream::empty().boxed())
    }
}
