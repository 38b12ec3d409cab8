//! A bucket's default encryption, and the keys that requests write and read objects with.

use http::HeaderMap;
use s3s::dto::*;
use s3s::{S3Result, s3_error};

use super::{Gateway, absent};
use crate::api::s3::authorizer::Permit;
use crate::api::s3::wire::encryption::{self, AES, KMS};
use crate::catalog::records::{self, Bucket, DefaultEncryption, EncryptionMethod};
use crate::encryption::DataKey;

impl Gateway {
    pub(super) fn default_encryption(&self, permit: &Permit) -> S3Result<GetBucketEncryptionOutput> {
        let default = permit.bucket().default_encryption.clone();
        let DefaultEncryption { method, has_bucket_key } =
            default.ok_or_else(|| absent("ServerSideEncryptionConfigurationNotFoundError"))?;
        let (algorithm, kms_master_key_id) =
            if let EncryptionMethod::Kms(name) = method { (KMS, name) } else { (AES, None) };
        let by_default = ServerSideEncryptionByDefault {
            sse_algorithm: ServerSideEncryption::from_static(algorithm),
            kms_master_key_id,
        };
        let rule = ServerSideEncryptionRule {
            apply_server_side_encryption_by_default: Some(by_default),
            bucket_key_enabled: Some(has_bucket_key),
        };
        let configuration = ServerSideEncryptionConfiguration { rules: vec![rule] };
        Ok(GetBucketEncryptionOutput { server_side_encryption_configuration: Some(configuration) })
    }

    pub(super) async fn set_default_encryption(
        &self,
        permit: &Permit,
        configuration: Option<&ServerSideEncryptionConfiguration>,
    ) -> S3Result {
        let default = match configuration.map(|configuration| &configuration.rules[..]) {
            None => None,
            Some(
                [
                    rule @ ServerSideEncryptionRule {
                        apply_server_side_encryption_by_default: Some(default),
                        ..
                    },
                ],
            ) => {
                let key_name = default.kms_master_key_id.as_deref().filter(|name| !name.is_empty());
                let method = encryption::method(default.sse_algorithm.as_str(), key_name)?;
                self.objects.keyring().prepare(&method).await?;
                Some(DefaultEncryption { method, has_bucket_key: rule.bucket_key_enabled == Some(true) })
            }
            Some(_) => {
                return Err(s3_error!(
                    MalformedXML,
                    "give one rule, with ApplyServerSideEncryptionByDefault"
                ));
            }
        };
        self.set_in_bucket(permit, |bucket| bucket.default_encryption.clone_from(&default)).await
    }

    /// Makes the key of a new object, if its request or its bucket wants it encrypted.
    pub(super) async fn new_key(
        &self,
        bucket: &Bucket,
        headers: &HeaderMap,
    ) -> S3Result<(Option<records::Encryption>, Option<DataKey>)> {
        let Some(method) = method_for(bucket, headers)? else { return Ok((None, None)) };
        let customer_key = encryption::customer_key(headers)?;
        let (encryption, key) = self.objects.keyring().new_data_key(method, customer_key.as_ref()).await?;
        Ok((Some(encryption), Some(key)))
    }

    /// The key of an object or an upload that exists. A customer's key must come with the request.
    pub(super) fn unlock(
        &self,
        stored: &Option<records::Encryption>,
        headers: &HeaderMap,
    ) -> S3Result<Option<DataKey>> {
        Ok(self.objects.keyring().unlock(stored, encryption::customer_key(headers)?.as_ref())?)
    }

    /// For a request that touches no bytes. It needs a customer's key all the same, but no master key.
    pub(super) fn check_customer_key(
        &self,
        stored: &Option<records::Encryption>,
        headers: &HeaderMap,
    ) -> S3Result {
        let by_customer = stored.clone().filter(|stored| stored.method == EncryptionMethod::Customer);
        self.unlock(&by_customer, headers).map(drop)
    }
}

pub(super) fn method_for(bucket: &Bucket, headers: &HeaderMap) -> S3Result<Option<EncryptionMethod>> {
    let default = || bucket.default_encryption.as_ref().map(|default| default.method.clone());
    Ok(encryption::requested_method(headers)?.or_else(default))
}
