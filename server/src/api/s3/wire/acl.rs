//! The one owner, and the names of canned ACLs.

use s3s::dto::{Initiator, Owner};
use s3s::{S3Result, s3_error};

use crate::catalog::records::Acl;

pub const OWNER: &str = "fano";

pub fn owner() -> Owner {
    Owner { id: Some(OWNER.into()), display_name: Some(OWNER.into()) }
}

pub fn initiator() -> Initiator {
    Initiator { id: Some(OWNER.into()), display_name: Some(OWNER.into()) }
}

pub fn canned(name: Option<&str>) -> S3Result<Acl> {
    match name {
        None | Some("private" | "bucket-owner-read" | "bucket-owner-full-control") => Ok(Acl::Private),
        Some("public-read") => Ok(Acl::PublicRead),
        Some("public-read-write") => Ok(Acl::PublicReadWrite),
        Some("authenticated-read") => Ok(Acl::AuthenticatedRead),
        Some(_) => Err(s3_error!(
            InvalidArgument,
            "the canned ACLs are private, public-read, public-read-write and authenticated-read"
        )),
    }
}
