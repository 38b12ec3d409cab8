//! Whom a statement is about.

/// Who sends a request, in the terms that a `Principal` can name.
#[derive(Clone, Debug, Default, PartialEq)]
pub enum Requester {
    #[default]
    Anonymous,
    Member {
        account: String,
        /// That of the account's root, of a user, or of a role's session.
        arn: String,
        role_arn: Option<String>,
    },
    /// The holder of a token from this issuer, which is a URL without its scheme.
    Federated(String),
}

/// How closely a grant names a requester.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Named {
    #[default]
    No,
    /// It names the requester's account, which may pass the permission on.
    ByAccount,
    /// It names the role that the requester has assumed.
    ByRole,
    Directly,
}

#[derive(Debug, PartialEq)]
pub enum Principal {
    Everyone,
    Account(String),
    /// A user, a role or a role's session.
    Arn(String),
    Issuer(String),
}

impl Principal {
    /// `kind` is a key of the `Principal` object, and `text` is one of its values.
    pub fn parse(kind: &str, text: &str) -> Result<Self, String> {
        let is_account = text.len() == 12 && text.bytes().all(|byte| byte.is_ascii_digit());
        let fields = Vec::from_iter(text.splitn(6, ':'));
        let is_one = |resource: &str, kinds: &[&str]| {
            resource.split_once('/').is_some_and(|(kind, name)| kinds.contains(&kind) && !name.is_empty())
        };
        match (kind, &fields[..]) {
            ("AWS" | "CanonicalUser", ["*"]) => Ok(Self::Everyone),
            _ if text.contains(['*', '?']) => Err(format!("the principal `{text}` cannot have a wildcard")),
            ("AWS" | "CanonicalUser", _) if is_account => Ok(Self::Account(text.into())),
            ("CanonicalUser", ["fano"]) => Ok(Self::Account("0".repeat(12))),
            ("AWS", ["arn", "aws", _, "", "", _]) => Err(format!("the principal `{text}` lacks its account")),
            ("AWS", ["arn", "aws", "iam", "", account, "root"]) => Ok(Self::Account((*account).into())),
            ("AWS", ["arn", "aws", "iam", "", _, name]) if is_one(name, &["user", "role"]) => {
                Ok(Self::Arn(text.into()))
            }
            ("AWS", ["arn", "aws", "sts", "", _, name]) if is_one(name, &["assumed-role"]) => {
                Ok(Self::Arn(text.into()))
            }
            ("Federated", _) => {
                Ok(Self::Issuer(text.split_once(":oidc-provider/").map_or(text, |(_, issuer)| issuer).into()))
            }
            ("AWS" | "CanonicalUser", _) => {
                Err(format!("the principal `{text}` is no account, user, role or session"))
            }
            _ => Err(format!("Fano has no principals of the kind `{kind}`")),
        }
    }

    pub fn names(&self, requester: &Requester, in_a_denial: bool) -> Named {
        match (self, requester) {
            // A role that trusts every account does not thereby trust every token of an issuer.
            (Self::Everyone, Requester::Federated(_)) if !in_a_denial => Named::No,
            (Self::Everyone, _) => Named::Directly,
            (Self::Issuer(named), Requester::Federated(issuer)) if named == issuer => Named::Directly,
            (Self::Arn(named), Requester::Member { arn, .. }) if named == arn => Named::Directly,
            (Self::Arn(named), Requester::Member { role_arn: Some(role), .. }) if named == role => {
                Named::ByRole
            }
            (Self::Account(named), Requester::Member { account, arn, .. }) if named == account => {
                if arn.ends_with(&format!(":{account}:root")) && !arn.contains('/') {
                    Named::Directly
                } else {
                    Named::ByAccount
                }
            }
            _ => Named::No,
        }
    }
}
