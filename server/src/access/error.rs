//! Why a credential was not accepted, or the directory was not changed.

use crate::catalog::CatalogError;
use crate::commit::CommitError;
use crate::encryption::KeyError;
use crate::policy::Malformed;

#[derive(Debug, thiserror::Error)]
pub enum AccessError {
    #[error("the server does not know this access key")]
    UnknownKey,
    #[error("the server has no access key; send the request unsigned")]
    NoKeys,
    #[error("the secret key is not that of this access key")]
    WrongSecret,
    #[error("this access key has expired, or has been made inactive")]
    RevokedKey,
    #[error("the session token is not valid, or what it was issued to has been revoked")]
    InvalidToken,
    #[error("the session token has expired")]
    ExpiredToken,
    #[error("the web identity token is not valid: {0}")]
    InvalidIdentity(String),
    #[error("the web identity token has expired")]
    ExpiredIdentity,
    #[error("cannot get the keys of the OpenID Connect issuer: {0}")]
    IssuerUnreachable(String),
    #[error("{caller} is not authorized to perform {action} on {resource}")]
    Denied { caller: String, action: String, resource: String },
    /// This and the next three carry a whole sentence.
    #[error("{0}")]
    NotFound(String),
    #[error("{0}")]
    Exists(String),
    #[error("{0}")]
    InUse(String),
    #[error("{0}")]
    Invalid(String),
    #[error("there may be at most {0} {1}")]
    Limit(usize, &'static str),
    #[error(transparent)]
    Malformed(#[from] Malformed),
    #[error("the catalog is not answering, so no key can be checked")]
    Stale,
    #[error(transparent)]
    Key(#[from] KeyError),
    #[error(transparent)]
    Commit(#[from] CommitError),
    #[error(transparent)]
    Catalog(#[from] CatalogError),
}
