//! One call of IAM: finds the entity that it is about, and decides whether the caller may make it.

use fano_protocol::Secret;

use super::wire::Parameters;
use crate::access::{AccessError, Caller, CallerKind, Entry, Issuer, Snapshot, arn_of};
use crate::catalog::records::{AccessKey, AccountId, EntityKind};
use crate::policy::Facts;

pub struct Call<'a> {
    /// As in `iam:CreateUser`.
    pub action: &'a str,
    pub kind: EntityKind,
    pub caller: &'a Caller,
    pub facts: Facts,
    pub parameters: &'a Parameters,
    /// For CreateAccessKey. It is made beforehand, since that may take a commit of its own.
    pub new_key: Option<(AccessKey, Secret)>,
    pub issuer: Option<&'a Issuer>,
}

/// The entity that a call names, or why there is none. A handler gets this only once the call is allowed.
pub type Target<'a> = Result<&'a Entry, AccessError>;

impl EntityKind {
    /// What its element is called, and what its parameters start with.
    pub(super) fn title(self) -> &'static str {
        match self {
            Self::Account | Self::User => "User",
            Self::Group => "Group",
            Self::Role => "Role",
            Self::Policy => "Policy",
        }
    }
}

impl Call<'_> {
    /// Every call passes here. One who is refused is not told whether the entity exists.
    pub fn authorize<'a>(&self, snapshot: &'a Snapshot) -> Result<Target<'a>, AccessError> {
        let target = self.target(snapshot);
        let resource = match (&target, self.parameters.get("PolicyArn")) {
            _ if self.is_creation() => self.arn(self.parameters.get("Path").unwrap_or("/"), self.name()?),
            _ if self.is_listing() => self.arn("/", ""),
            (Ok(entry), _) => entry.entity.arn(),
            (Err(_), Some(arn)) if self.kind == EntityKind::Policy => arn.into(),
            (Err(_), _) => self.arn("/", self.name()?),
        };
        let refusal = |_| self.caller.denial(self.action, &format!("that {}", self.kind.noun()));
        self.check(&resource).map_err(refusal)?;
        // Policies can go by tags, so to give some is an action of its own.
        if self.is_creation() && !self.parameters.list("Tags", ".Key").is_empty() {
            self.caller.check(&format!("iam:Tag{}", self.kind.title()), &resource, &self.facts)?;
        }
        Ok(target)
    }

    pub fn check(&self, resource: &str) -> Result<(), AccessError> {
        self.caller.check(self.action, resource, &self.facts)
    }

    pub fn account(&self) -> AccountId {
        self.caller.home()
    }

    pub fn name(&self) -> Result<&str, AccessError> {
        self.parameters.required(&format!("{}Name", self.kind.title()))
    }

    fn target<'a>(&self, snapshot: &'a Snapshot) -> Target<'a> {
        if self.kind == EntityKind::Policy {
            return snapshot.policy_for(self.account(), self.parameters.required("PolicyArn")?);
        }
        // These are about the caller unless they name a user.
        let may_be_own = self.action == "iam:GetUser" || self.action.contains("AccessKey");
        match self.name() {
            Err(missing) if may_be_own && self.caller.kind != CallerKind::Role => {
                snapshot.get(&self.caller.id).ok_or(missing)
            }
            name => snapshot.named(self.account(), self.kind, name?),
        }
    }

    fn is_creation(&self) -> bool {
        self.action.strip_prefix("iam:Create") == Some(self.kind.title())
    }

    fn is_listing(&self) -> bool {
        let listed = self.action.strip_prefix("iam:List").unwrap_or_default();
        ["Users", "Groups", "Roles", "Policies", "OpenIDConnectProviders"].contains(&listed)
    }

    fn arn(&self, path: &str, name: &str) -> String {
        arn_of(self.account(), self.kind, path, name)
    }
}
