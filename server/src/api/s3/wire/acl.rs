//! Owners and ACLs, as headers and XML write them.

use http::{HeaderMap, StatusCode};
use s3s::dto::{self, AccessControlPolicy, Initiator, Owner, Type};
use s3s::{S3Error, S3Result, s3_error};

use super::errors::{custom, invalid_argument};
use crate::access::Snapshot;
use crate::catalog::records::{AccessList, AccountId, Acl, Bucket, Grantee, ObjectOwnership, Permission};

pub const GRANT_HEADERS: [(&str, Permission); 5] = [
    ("x-amz-grant-read", Permission::Read),
    ("x-amz-grant-write", Permission::Write),
    ("x-amz-grant-read-acp", Permission::ReadAcl),
    ("x-amz-grant-write-acp", Permission::WriteAcl),
    ("x-amz-grant-full-control", Permission::FullControl),
];
const PERMISSIONS: [(&str, Permission); 5] = [
    (dto::Permission::READ, Permission::Read),
    (dto::Permission::WRITE, Permission::Write),
    (dto::Permission::READ_ACP, Permission::ReadAcl),
    (dto::Permission::WRITE_ACP, Permission::WriteAcl),
    (dto::Permission::FULL_CONTROL, Permission::FullControl),
];
const GROUPS: [(&str, Grantee); 2] = [
    ("http://acs.amazonaws.com/groups/global/AllUsers", Grantee::Everyone),
    ("http://acs.amazonaws.com/groups/global/AuthenticatedUsers", Grantee::SignedIn),
];
const MAX_GRANTS: usize = 100;

/// The ACL that a request asks for, before it is known whose it will be.
#[derive(Clone, Debug, PartialEq)]
pub enum Requested {
    Canned(Acl),
    /// The bucket's owner gets this besides.
    ForBucketOwner(Permission),
    Grants(Vec<(Grantee, Permission)>),
}

impl Requested {
    /// `None` if the request says nothing of an ACL.
    pub fn of(
        headers: &HeaderMap,
        policy: Option<AccessControlPolicy>,
        directory: &Snapshot,
    ) -> S3Result<Option<Self>> {
        let text = |name| {
            headers.get(name).filter(|value| !value.is_empty()).map(|value| value.to_str().unwrap_or("?"))
        };
        let mut granted = Vec::new();
        for (name, permission) in GRANT_HEADERS {
            for grantee in text(name).into_iter().flat_map(|list| list.split(',')) {
                let (kind, value) =
                    grantee.split_once('=').ok_or_else(|| invalid_argument(name, "must read id=\"ID\""))?;
                granted.push((
                    find_grantee(kind.trim(), value.trim().trim_matches('"'), directory)?,
                    permission,
                ));
            }
        }
        let grants = match (text("x-amz-acl"), granted.is_empty(), policy) {
            (None, true, None) => return Ok(None),
            (Some(name), true, None) => return canned(name).map(Some),
            (None, false, None) => granted,
            (None, true, Some(policy)) => policy
                .grants
                .into_iter()
                .flatten()
                .map(|grant| read_grant(grant, directory))
                .collect::<S3Result<_>>()?,
            _ => {
                return Err(s3_error!(
                    InvalidRequest,
                    "give just one of x-amz-acl, x-amz-grant- headers and a body"
                ));
            }
        };
        match grants.len() {
            0..=MAX_GRANTS => Ok(Some(Self::Grants(grants))),
            _ => Err(s3_error!(MalformedACLError, "an ACL may have {MAX_GRANTS} grants")),
        }
    }

    /// The list for something of `owner`, in a bucket or as that bucket.
    pub fn list(&self, owner: AccountId, bucket: &Bucket) -> S3Result<AccessList> {
        let list = match self {
            Self::Canned(acl) => AccessList::canned(owner, *acl),
            Self::Grants(grants) => AccessList { owner, grants: grants.clone() },
            Self::ForBucketOwner(permission) => {
                let mut list = AccessList::canned(owner, Acl::Private);
                list.grants.extend(
                    (owner != bucket.owner()).then_some((Grantee::Account(bucket.owner()), *permission)),
                );
                list
            }
        };
        match list.is_public() && bucket.public_access().block_public_acls {
            true => Err(s3_error!(AccessDenied, "the bucket's public access block forbids public ACLs")),
            false => Ok(list),
        }
    }

    /// The list of an object that `writer` puts into the bucket. Its ownership controls say whose the object is.
    pub fn list_of_new_object(
        requested: Option<Self>,
        writer: Option<AccountId>,
        bucket: &Bucket,
    ) -> S3Result<AccessList> {
        let (private, given_away) =
            (Self::Canned(Acl::Private), Self::ForBucketOwner(Permission::FullControl));
        let writer = writer.unwrap_or(bucket.owner());
        let owner = match (bucket.object_ownership, &requested) {
            (Some(ObjectOwnership::BucketOwnerEnforced), Some(acl))
                if *acl != given_away && (*acl != private || writer != bucket.owner()) =>
            {
                return Err(acls_are_off());
            }
            (Some(ObjectOwnership::BucketOwnerEnforced), _) => bucket.owner(),
            (Some(ObjectOwnership::BucketOwnerPreferred), Some(acl)) if *acl == given_away => bucket.owner(),
            _ => writer,
        };
        requested.unwrap_or(private).list(owner, bucket)
    }
}

pub fn acls_are_off() -> S3Error {
    custom(
        "AccessControlListNotSupported",
        StatusCode::BAD_REQUEST,
        "the bucket's ownership controls turn ACLs off",
    )
}

fn canned(name: &str) -> S3Result<Requested> {
    Ok(match name {
        "private" => Requested::Canned(Acl::Private),
        "public-read" => Requested::Canned(Acl::PublicRead),
        "public-read-write" => Requested::Canned(Acl::PublicReadWrite),
        "authenticated-read" => Requested::Canned(Acl::AuthenticatedRead),
        "bucket-owner-read" => Requested::ForBucketOwner(Permission::Read),
        "bucket-owner-full-control" => Requested::ForBucketOwner(Permission::FullControl),
        _ => {
            let names = "private, public-read, public-read-write, authenticated-read, bucket-owner-read";
            return Err(s3_error!(
                InvalidArgument,
                "the canned ACLs are {names} and bucket-owner-full-control"
            ));
        }
    })
}

fn read_grant(grant: dto::Grant, directory: &Snapshot) -> S3Result<(Grantee, Permission)> {
    let malformed = || s3_error!(MalformedACLError, "a grant needs a grantee, and one of S3's permissions");
    let (grantee, permission) = grant.grantee.zip(grant.permission).ok_or_else(malformed)?;
    let (_, permission) =
        PERMISSIONS.into_iter().find(|(name, _)| *name == permission.as_str()).ok_or_else(malformed)?;
    let (kind, value) = match grantee.type_.as_str() {
        Type::CANONICAL_USER => ("id", grantee.id),
        Type::GROUP => ("uri", grantee.uri),
        _ => ("emailAddress", grantee.email_address),
    };
    Ok((find_grantee(kind, &value.ok_or_else(malformed)?, directory)?, permission))
}

fn find_grantee(kind: &str, value: &str, directory: &Snapshot) -> S3Result<Grantee> {
    let found = match &*kind.to_ascii_lowercase() {
        "id" => AccountId::parse(value)
            .filter(|&account| directory.account(account).is_some())
            .map(Grantee::Account),
        "uri" => GROUPS.into_iter().find(|(uri, _)| *uri == value).map(|(_, group)| group),
        "emailaddress" => {
            return Err(s3_error!(UnresolvableGrantByEmailAddress, "accounts have no e-mail addresses"));
        }
        _ => None,
    };
    found.ok_or_else(|| {
        s3_error!(InvalidArgument, "`{value}` is neither the id of an account nor a known group")
    })
}

pub fn owner(account: AccountId, directory: &Snapshot) -> Owner {
    Owner {
        id: Some(account.canonical()),
        display_name: directory.account(account).map(|entry| entry.entity.name.clone()),
    }
}

pub fn initiator(account: AccountId, directory: &Snapshot) -> Initiator {
    let Owner { id, display_name } = owner(account, directory);
    Initiator { id, display_name }
}

pub fn grants(list: &AccessList, directory: &Snapshot) -> Vec<dto::Grant> {
    let grant = |&(grantee, permission): &(Grantee, Permission)| {
        let (kind, Owner { id, display_name }) = match grantee {
            Grantee::Account(account) => (Type::CANONICAL_USER, owner(account, directory)),
            Grantee::Everyone | Grantee::SignedIn => (Type::GROUP, Owner::default()),
        };
        let uri = GROUPS.into_iter().find(|(_, group)| *group == grantee).map(|(uri, _)| uri.into());
        let name = PERMISSIONS.into_iter().find(|(_, other)| *other == permission).map(|(name, _)| name);
        dto::Grant {
            grantee: Some(dto::Grantee {
                type_: Type::from_static(kind),
                id,
                display_name,
                uri,
                email_address: None,
            }),
            permission: name.map(dto::Permission::from_static),
        }
    };
    // Groups come first, as they do in a canned ACL.
    let (accounts, groups): (Vec<_>, Vec<_>) =
        list.grants.iter().partition(|(grantee, _)| matches!(grantee, Grantee::Account(_)));
    groups.into_iter().chain(accounts).map(grant).collect()
}
