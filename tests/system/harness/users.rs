//! Users of a cluster, and requests to IAM and STS.

use fano_client::{Secret, Signer};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::cluster::Cluster;
use super::s3::{Reply, S3};

/// Master keys, each as `FANO_MASTER_KEYS` lists it.
pub const OLD_KEY: &str = "old:MDEyMzQ1Njc4OWFiY2RlZjAxMjM0NTY3ODlhYmNkZWY=";
pub const NEW_KEY: &str = "new:ZmVkY2JhOTg3NjU0MzIxMGZlZGNiYTk4NzY1NDMyMTA=";
/// The headers of an SSE-C request.
pub const CUSTOMER_KEY: [(&str, &str); 3] = [
    ("x-amz-server-side-encryption-customer-algorithm", "AES256"),
    ("x-amz-server-side-encryption-customer-key", "QUJDREVGR0hJSktMTU5PUFFSU1RVVldYWVowMTIzNDU="),
    ("x-amz-server-side-encryption-customer-key-md5", "GAOkzT7rsdElAo2zGgrSgQ=="),
];
/// The document that has a bucket encrypt by default.
pub const ENCRYPTED_BY_DEFAULT: &str = "<ServerSideEncryptionConfiguration><Rule><ApplyServerSideEncryptionByDefault>\
    <SSEAlgorithm>AES256</SSEAlgorithm></ApplyServerSideEncryptionByDefault></Rule></ServerSideEncryptionConfiguration>";

pub struct User {
    pub s3: S3,
    /// What `fano user add --json` printed.
    pub key: Value,
}

impl User {
    pub fn new(s3: &S3, key: Value) -> Self {
        let text = |name: &str| key[name].as_str().unwrap();
        Self { s3: s3.signed_by(Some(Signer::new(text("access_key"), Secret::new(text("secret_key"))))), key }
    }

    pub fn text(&self, name: &str) -> &str {
        self.key[name].as_str().unwrap()
    }
}

pub fn policy(statements: Value) -> String {
    json!({"Version": "2012-10-17", "Statement": statements}).to_string()
}

impl Cluster {
    /// `arguments` are those of `fano user`, and must make a key.
    pub fn user(&self, arguments: &str) -> User {
        let arguments = Vec::from_iter(["user"].into_iter().chain(arguments.split(' ')));
        User::new(&self.s3, self.command_json(&arguments))
    }

    pub fn restart_with_master_keys(&mut self, keys: &[&str]) {
        self.server.variables.push(("FANO_MASTER_KEYS".into(), keys.join(",")));
        self.restart_server();
    }
}

impl S3 {
    /// Calls IAM or STS.
    pub async fn call(&self, action: &str, parameters: &[(&str, &str)]) -> Reply {
        let pairs = [("Action", action)].into_iter().chain(parameters.iter().copied());
        let form =
            Vec::from_iter(pairs.map(|(name, value)| format!("{name}={}", urlencoding::encode(value))))
                .join("&");
        let hash = hex_simd::encode_to_string(Sha256::digest(&form), hex_simd::AsciiCase::Lower);
        let client = self.signed_by(self.signer.clone().map(|signer| signer.for_service("iam")));
        client.send("POST ", &[("x-amz-content-sha256", &hash)], form).await
    }

    /// The same client, with the key pair that an answer of IAM or STS holds.
    pub fn with_key_in(&self, reply: Reply) -> Self {
        let reply = reply.expect(200);
        let signer =
            Signer::new(&reply.values("AccessKeyId")[0], Secret::new(&reply.values("SecretAccessKey")[0]));
        let token = reply.values("SessionToken").pop().map(|token| Secret::new(&token));
        self.signed_by(Some(token.into_iter().fold(signer, Signer::with_session_token)))
    }

    pub async fn expect_denied(&self, target: &str, headers: &[(&str, &str)]) {
        let reply = self.ask(target, headers).await;
        assert_eq!(reply.status, 403, "{target}: {}", reply.text());
    }
}
