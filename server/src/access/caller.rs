//! The sender of a request, once known. Its methods gather the verdicts that `decision.rs` decides on.

use std::sync::{Arc, LazyLock};

use super::decision::{Decision, Verdicts};
use super::error::AccessError;
use crate::catalog::records::{AccessList, AccountId, Bucket, Grantee, Object, Permission};
use crate::policy::{Facts, Named, Policy, Request, Requester, Verdict};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum CallerKind {
    #[default]
    Anonymous,
    /// Has the admin token, or has come to a server that is open to all. No policy binds it.
    Administrator,
    /// Has the token for monitoring, which shows the cluster and nothing else.
    Monitor,
    /// Has a key of an account itself.
    Root,
    User,
    Role,
}

/// What temporary credentials were issued for.
#[derive(Clone, Copy, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
pub enum SessionKind {
    /// For signing requests.
    Signing,
    /// As a bearer token of the admin port. The two are kept apart, since a presigned URL shows its session token.
    Dashboard,
}

#[derive(Clone, Default)]
pub struct Caller {
    pub kind: CallerKind,
    /// `None` for the first three kinds.
    pub account: Option<AccountId>,
    /// An ARN, or a word for those kinds.
    pub name: String,
    /// As in `aws:userid`.
    pub id: String,
    /// The long-term key that the caller has, or that its session was issued to.
    pub access_key: Option<String>,
    pub session: Option<SessionKind>,
    pub facts: Arc<Facts>,
    pub(super) requester: Requester,
    pub(super) policies: Vec<Arc<Policy>>,
    pub(super) session_policies: Option<Vec<Arc<Policy>>>,
}

/// An action on a bucket or an object, and the grant of an ACL that allows it too, if there is one.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// The bucket's owner decides, even if the action is on a key.
    OfBucket(&'static str, Option<Permission>),
    /// The object's owner decides.
    OfObject(&'static str, Permission),
}

impl Need {
    pub fn action(self) -> &'static str {
        let (Self::OfBucket(action, _) | Self::OfObject(action, _)) = self;
        action
    }
}

impl Caller {
    pub fn anonymous() -> Arc<Self> {
        static ANONYMOUS: LazyLock<Arc<Caller>> =
            LazyLock::new(|| Caller::nameless(CallerKind::Anonymous, "anonymous"));
        ANONYMOUS.clone()
    }

    pub fn administrator() -> Arc<Self> {
        static ADMINISTRATOR: LazyLock<Arc<Caller>> =
            LazyLock::new(|| Caller::nameless(CallerKind::Administrator, "administrator"));
        ADMINISTRATOR.clone()
    }

    pub(super) fn nameless(kind: CallerKind, name: &str) -> Arc<Self> {
        let mut facts = Facts::default();
        facts.add("aws:PrincipalType", "Anonymous");
        facts.add("aws:PrincipalAccount", "anonymous");
        facts.add("aws:userid", "anonymous");
        Arc::new(Self { kind, name: name.into(), facts: facts.into(), ..Self::default() })
    }

    /// The account in which the caller makes buckets and users.
    pub fn home(&self) -> AccountId {
        self.account.unwrap_or(AccountId::ROOT)
    }

    /// Decides an action on something that has no policy of its own, in the caller's account.
    pub fn check(&self, action: &str, resource: &str, facts: &Facts) -> Result<(), AccessError> {
        let request = Request { requester: &self.requester, action, resource, facts };
        match self.decide(request, Verdict::default(), self.home()) {
            Decision::Allowed => Ok(()),
            _ => Err(self.denial(action, resource)),
        }
    }

    /// Decides one of the `fano:` actions. The cluster belongs to the root's account, and each account has its own users.
    pub fn check_on_cluster(&self, action: &str, facts: &Facts) -> Result<(), AccessError> {
        match (self.kind, action) {
            (CallerKind::Monitor, "fano:ViewCluster") => Ok(()),
            _ if action == "fano:ManageUsers" || self.home() == AccountId::ROOT => {
                self.check(action, "*", facts)
            }
            _ => Err(self.denial(action, "*")),
        }
    }

    /// `key` is empty for an action on the bucket itself. Without its `object`, an object's action goes by the bucket.
    pub fn decide_in(
        &self,
        (bucket, policy): (&Bucket, Option<&Policy>),
        (resource, object): (&str, Option<&Object>),
        need: Need,
        facts: &Facts,
    ) -> Decision {
        let action = need.action();
        // An account must always be able to take back a policy that locks it out.
        let is_of_the_policy =
            ["s3:GetBucketPolicy", "s3:PutBucketPolicy", "s3:DeleteBucketPolicy"].contains(&action);
        if is_of_the_policy && self.kind == CallerKind::Root && self.account == Some(bucket.owner()) {
            return Decision::Allowed;
        }
        let (list, permission) = match (need, object) {
            (Need::OfBucket(_, permission), _) => (bucket.access_list(), permission),
            (Need::OfObject(_, permission), Some(object)) => {
                (bucket.access_list_of(object), Some(permission))
            }
            (Need::OfObject(..), None) => (bucket.access_list(), None),
        };
        let request = Request { requester: &self.requester, action, resource, facts };
        let mut verdict = Verdict::of(policy, request);
        let is_restricted = bucket.public_access().restrict_public_buckets
            && self.account != Some(bucket.owner())
            && policy.is_some_and(Policy::is_public);
        // A bucket's owner may deny what is another account's, but cannot give it away.
        if is_restricted || list.owner != bucket.owner() {
            verdict.allows = Named::No;
        }
        if let Some(permission) = permission.filter(|_| !bucket.has_acls_off()) {
            let heeds_groups = !bucket.public_access().ignore_public_acls;
            verdict.allows = verdict.allows.max(self.named_in(&list, permission, heeds_groups));
        }
        self.decide(request, verdict, list.owner)
    }

    /// Unlike a bucket's policy, a trust policy must always allow, even within one account.
    pub(super) fn may_assume(
        &self,
        (arn, owner): (&str, AccountId),
        trust: &Policy,
        action: &str,
        facts: &Facts,
    ) -> bool {
        let request = Request { requester: &self.requester, action, resource: arn, facts };
        let verdict = Verdict::of([trust], request);
        verdict.allows > Named::No && self.decide(request, verdict, owner) == Decision::Allowed
    }

    pub fn denial(&self, action: &str, resource: &str) -> AccessError {
        AccessError::Denied { caller: self.name.clone(), action: action.into(), resource: resource.into() }
    }

    fn named_in(&self, list: &AccessList, needed: Permission, heeds_groups: bool) -> Named {
        let sufficient =
            list.grants.iter().filter(|(_, given)| [needed, Permission::FullControl].contains(given));
        let named = sufficient.map(|(grantee, _)| match grantee {
            Grantee::Account(account) if self.account == Some(*account) => Named::ByAccount,
            Grantee::SignedIn if heeds_groups && self.account.is_some() => Named::ByRole,
            Grantee::Everyone if heeds_groups => Named::ByRole,
            _ => Named::No,
        });
        named.max().unwrap_or_default()
    }

    fn decide(&self, request: Request, resource: Verdict, owner: AccountId) -> Decision {
        let of = |policies: &[Arc<Policy>]| Verdict::of(policies.iter().map(Arc::as_ref), request);
        let identity = match self.kind {
            CallerKind::Administrator => return Decision::Allowed,
            CallerKind::Anonymous | CallerKind::Root => Verdict::ALLOW,
            CallerKind::Monitor | CallerKind::User | CallerKind::Role => of(&self.policies),
        };
        let session = self.session_policies.as_deref().map_or(Verdict::ALLOW, of);
        Verdicts { identity, session, resource, is_own: self.account == Some(owner) }.decide()
    }
}
