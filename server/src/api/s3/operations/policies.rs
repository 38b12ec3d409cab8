//! A bucket's policy, and its public access block.

use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::{Gateway, absent};
use crate::api::s3::authorizer::Permit;
use crate::catalog::records::PublicAccessBlock;
use crate::policy::{Attachment, Policy};

impl Gateway {
    pub(super) fn policy(&self, permit: &Permit) -> S3Result<GetBucketPolicyOutput> {
        let policy = permit.bucket().policy.clone().ok_or_else(|| absent("NoSuchBucketPolicy"))?;
        Ok(GetBucketPolicyOutput { policy: Some(policy) })
    }

    pub(super) async fn set_policy(&self, permit: &Permit, text: Option<&str>) -> S3Result {
        let parsed = text
            .map(|text| Policy::parse(text, Attachment::Bucket(permit.known_bucket().name())))
            .transpose();
        let is_public = parsed
            .map_err(|error| s3_error!(MalformedPolicy, "{error}"))?
            .as_ref()
            .is_some_and(Policy::is_public);
        self.amend_bucket(permit, |bucket| {
            if is_public && bucket.public_access().block_public_policy {
                return Err(s3_error!(
                    AccessDenied,
                    "the bucket's public access block forbids a public policy"
                ));
            }
            bucket.policy = text.map(Into::into);
            Ok(())
        })
        .await
    }

    pub(super) fn policy_status(&self, permit: &Permit) -> GetBucketPolicyStatusOutput {
        let bucket = permit.known_bucket();
        let is_public = bucket.policy.as_ref().is_some_and(Policy::is_public)
            || bucket.record().access_list().is_public();
        GetBucketPolicyStatusOutput { policy_status: Some(PolicyStatus { is_public: Some(is_public) }) }
    }

    pub(super) fn public_access_block(&self, permit: &Permit) -> S3Result<GetPublicAccessBlockOutput> {
        let block = permit
            .bucket()
            .public_access_block
            .ok_or_else(|| absent("NoSuchPublicAccessBlockConfiguration"))?;
        let configuration = PublicAccessBlockConfiguration {
            block_public_acls: Some(block.block_public_acls),
            ignore_public_acls: Some(block.ignore_public_acls),
            block_public_policy: Some(block.block_public_policy),
            restrict_public_buckets: Some(block.restrict_public_buckets),
        };
        Ok(GetPublicAccessBlockOutput { public_access_block_configuration: Some(configuration) })
    }

    pub(super) async fn set_public_access_block(
        &self,
        permit: &Permit,
        configuration: Option<&PublicAccessBlockConfiguration>,
    ) -> S3Result {
        let block = configuration.map(|given| PublicAccessBlock {
            block_public_acls: given.block_public_acls == Some(true),
            ignore_public_acls: given.ignore_public_acls == Some(true),
            block_public_policy: given.block_public_policy == Some(true),
            restrict_public_buckets: given.restrict_public_buckets == Some(true),
        });
        self.set_in_bucket(permit, |bucket| bucket.public_access_block = block).await
    }
}
