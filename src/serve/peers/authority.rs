//! The certificates of etcd and of the greetings. The authority's key follows from the cluster's secret, so a machine
//! that has the secret signs its own certificate, and one that has not is refused by all.

use anyhow::Result;
use fano_protocol::Secret;
use rcgen::{
    BasicConstraints, Certificate, CertificateParams, DistinguishedName, DnType, ExtendedKeyUsagePurpose,
    IsCa, Issuer, KeyPair, KeyUsagePurpose,
};

use crate::serve::keys::derive;

/// What comes before the 32 bytes of an Ed25519 key in PKCS #8 (RFC 8410, section 7).
const ED25519_PREFIX: &[u8] = b"\x30\x2e\x02\x01\x00\x30\x05\x06\x03\x2b\x65\x70\x04\x22\x04\x20";

pub struct Credentials {
    authority: Certificate,
    certificate: Certificate,
    key: KeyPair,
}

impl Credentials {
    /// Neither certificate expires. A new secret replaces them all.
    pub fn derive(secret: &Secret, host: &str) -> Result<Self> {
        let signing_key = KeyPair::try_from([ED25519_PREFIX, &derive(secret, "authority")].concat())?;
        let mut authority = named("Fano cluster", Vec::new())?;
        (authority.is_ca, authority.key_usages) =
            (IsCa::Ca(BasicConstraints::Constrained(0)), vec![KeyUsagePurpose::KeyCertSign]);

        let (mut own, key) =
            (named("Fano machine", vec![host.trim_matches(['[', ']']).into()])?, KeyPair::generate()?);
        own.extended_key_usages =
            vec![ExtendedKeyUsagePurpose::ServerAuth, ExtendedKeyUsagePurpose::ClientAuth];
        let certificate = own.signed_by(&key, &Issuer::from_params(&authority, &signing_key))?;
        Ok(Self { authority: authority.self_signed(&signing_key)?, certificate, key })
    }

    pub fn authority_pem(&self) -> String {
        self.authority.pem()
    }

    /// The certificate and its key.
    pub fn identity_pem(&self) -> String {
        self.certificate.pem() + &self.key.serialize_pem()
    }

    pub fn certificate_der(&self) -> Vec<u8> {
        self.certificate.der().to_vec()
    }

    pub fn key_der(&self) -> Vec<u8> {
        self.key.serialize_der()
    }
}

/// Without a common name, which etcd's JSON gateway would refuse.
fn named(organization: &str, hosts: Vec<String>) -> Result<CertificateParams> {
    let mut parameters = CertificateParams::new(hosts)?;
    parameters.distinguished_name = DistinguishedName::new();
    parameters.distinguished_name.push(DnType::OrganizationName, organization);
    Ok(parameters)
}
