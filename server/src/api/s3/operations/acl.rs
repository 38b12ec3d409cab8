//! Canned ACLs. There is one key pair, so there is one owner, and all that an ACL decides is what
//! unsigned requests may do.

use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::{Gateway, object_name};
use crate::api::s3::wire::acl::{OWNER, canned, owner};
use crate::api::s3::wire::errors::unsupported;
use crate::catalog::records::{Acl, Object};

const EVERYONE: &str = "http://acs.amazonaws.com/groups/global/AllUsers";
const SIGNED_IN: &str = "http://acs.amazonaws.com/groups/global/AuthenticatedUsers";

/// The groups that an ACL lets in, and what they may do.
fn group_grants(acl: Acl) -> &'static [(&'static str, &'static str)] {
    match acl {
        Acl::Private | Acl::Empty => &[],
        Acl::PublicRead => &[(EVERYONE, Permission::READ)],
        Acl::PublicReadWrite => &[(EVERYONE, Permission::READ), (EVERYONE, Permission::WRITE)],
        Acl::AuthenticatedRead => &[(SIGNED_IN, Permission::READ)],
    }
}

fn grants(acl: Acl) -> Option<Vec<Grant>> {
    let grant = |kind, uri: Option<&str>, permission| {
        let id = uri.is_none().then(|| OWNER.to_owned());
        let grantee = Grantee {
            type_: Type::from_static(kind),
            uri: uri.map(Into::into),
            display_name: id.clone(),
            id,
            email_address: None,
        };
        Grant { grantee: Some(grantee), permission: Some(Permission::from_static(permission)) }
    };
    let groups =
        group_grants(acl).iter().map(|&(group, permission)| grant(Type::GROUP, Some(group), permission));
    let owner = (acl != Acl::Empty).then(|| grant(Type::CANONICAL_USER, None, Permission::FULL_CONTROL));
    Some(groups.chain(owner).collect())
}

/// A list of grants is accepted if it says the same as a canned ACL.
fn requested(name: Option<&str>, policy: Option<AccessControlPolicy>) -> S3Result<Acl> {
    let policy = match (name, policy) {
        (Some(_), None) => return canned(name),
        (None, Some(policy)) => policy,
        _ => return Err(s3_error!(InvalidRequest, "give either x-amz-acl or an access control policy")),
    };
    let is_owner =
        |grant: &&Grant| grant.grantee.as_ref().is_some_and(|grantee| grantee.id.as_deref() == Some(OWNER));
    let others = policy.grants.iter().flatten().filter(|grant| !is_owner(grant)).map(|grant| {
        let group = grant.grantee.as_ref().and_then(|grantee| grantee.uri.as_deref());
        (group.unwrap_or_default(), grant.permission.as_ref().map_or("", Permission::as_str))
    });
    let others = Vec::from_iter(std::collections::BTreeSet::from_iter(others));
    let same = [Acl::Private, Acl::PublicRead, Acl::PublicReadWrite, Acl::AuthenticatedRead]
        .into_iter()
        .find(|&acl| group_grants(acl) == others);
    same.ok_or_else(|| unsupported("grants other than canned ACLs"))
}

impl Gateway {
    pub(super) async fn bucket_acl(&self, input: GetBucketAclInput) -> S3Result<GetBucketAclOutput> {
        Ok(GetBucketAclOutput {
            grants: grants(self.objects.bucket(&input.bucket).await?.acl),
            owner: Some(owner()),
        })
    }

    pub(super) async fn set_bucket_acl(&self, input: PutBucketAclInput) -> S3Result<PutBucketAclOutput> {
        let policy = input.access_control_policy;
        let is_empty = policy.as_ref().is_some_and(|policy| policy.grants.as_ref().is_none_or(Vec::is_empty));
        let acl = requested(input.acl.as_ref().map(BucketCannedACL::as_str), policy)?;
        let acl = if is_empty { Acl::Empty } else { acl };
        self.objects.amend_bucket(&input.bucket, |bucket| bucket.acl = acl).await?;
        Ok(PutBucketAclOutput {})
    }

    pub(super) async fn object_acl(&self, input: GetObjectAclInput) -> S3Result<GetObjectAclOutput> {
        let object =
            self.objects.head(&object_name(input.bucket, input.key, input.version_id.as_deref())?).await?;
        Ok(GetObjectAclOutput {
            grants: grants(object.attributes.acl),
            owner: Some(owner()),
            ..Default::default()
        })
    }

    pub(super) async fn set_object_acl(&self, input: PutObjectAclInput) -> S3Result<PutObjectAclOutput> {
        let acl = requested(input.acl.as_ref().map(ObjectCannedACL::as_str), input.access_control_policy)?;
        let change = |object: &mut Object| {
            object.attributes.acl = acl;
            Ok(())
        };
        self.objects
            .amend(&object_name(input.bucket, input.key, input.version_id.as_deref())?, change)
            .await?;
        Ok(PutObjectAclOutput::default())
    }
}
