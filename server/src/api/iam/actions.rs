//! The table of actions. Each of IAM's is about one kind of entity, whose ARN is the resource that policies must allow.

use http::StatusCode;

use super::call::{Call, Target};
use super::wire::{Parameters, Refusal, Xml};
use super::{entities, keys, policies, sts};
use crate::access::{AccessError, Edits};
use crate::catalog::records::EntityKind::{self, *};

type Handle = fn(&Call, Target, &mut Edits) -> Result<Xml, AccessError>;

#[derive(Clone, Copy)]
pub(super) enum Handler {
    Iam(EntityKind, Handle),
    Sts,
}

#[derive(Clone, Copy)]
pub struct Action {
    pub name: &'static str,
    pub(super) handler: Handler,
}

/// In each row, the names are those of the same action on users, groups, roles and managed policies.
const IAM: &[([&str; 4], Handle)] = &[
    (["CreateUser", "CreateGroup", "CreateRole", "CreatePolicy"], entities::create),
    (["GetUser", "GetGroup", "GetRole", "GetPolicy"], entities::get),
    (["ListUsers", "ListGroups", "ListRoles", "ListPolicies"], entities::list),
    (["UpdateUser", "UpdateGroup", "", ""], entities::rename),
    (["", "", "UpdateRole", ""], entities::update_role),
    (["DeleteUser", "DeleteGroup", "DeleteRole", "DeletePolicy"], entities::delete),
    (["TagUser", "", "TagRole", "TagPolicy"], entities::tag),
    (["UntagUser", "", "UntagRole", "UntagPolicy"], entities::untag),
    (["ListUserTags", "", "ListRoleTags", "ListPolicyTags"], entities::list_tags),
    (["", "AddUserToGroup", "", ""], entities::add_member),
    (["", "RemoveUserFromGroup", "", ""], entities::remove_member),
    (["ListGroupsForUser", "", "", ""], entities::list_groups_of),
    (["", "", "ListInstanceProfilesForRole", ""], entities::list_instance_profiles),
    (["", "", "ListOpenIDConnectProviders", ""], entities::list_issuers),
    (["CreateAccessKey", "", "", ""], keys::create),
    (["ListAccessKeys", "", "", ""], keys::list),
    (["UpdateAccessKey", "", "", ""], keys::update),
    (["DeleteAccessKey", "", "", ""], keys::delete),
    (["PutUserPolicy", "PutGroupPolicy", "PutRolePolicy", ""], policies::put_inline),
    (["GetUserPolicy", "GetGroupPolicy", "GetRolePolicy", ""], policies::get_inline),
    (["ListUserPolicies", "ListGroupPolicies", "ListRolePolicies", ""], policies::list_inline),
    (["DeleteUserPolicy", "DeleteGroupPolicy", "DeleteRolePolicy", ""], policies::delete_inline),
    (["AttachUserPolicy", "AttachGroupPolicy", "AttachRolePolicy", ""], policies::attach),
    (["DetachUserPolicy", "DetachGroupPolicy", "DetachRolePolicy", ""], policies::detach),
    (
        ["ListAttachedUserPolicies", "ListAttachedGroupPolicies", "ListAttachedRolePolicies", ""],
        policies::list_attached,
    ),
    (["", "", "UpdateAssumeRolePolicy", ""], policies::update_trust),
    (["", "", "", "ListEntitiesForPolicy"], policies::list_holders),
    (["", "", "", "CreatePolicyVersion"], policies::create_version),
    (["", "", "", "GetPolicyVersion"], policies::get_version),
    (["", "", "", "ListPolicyVersions"], policies::list_versions),
    (["", "", "", "SetDefaultPolicyVersion"], policies::set_default_version),
    (["", "", "", "DeletePolicyVersion"], policies::delete_version),
];

impl Action {
    pub fn of(parameters: &Parameters) -> Result<Self, Refusal> {
        let name = parameters.get("Action").unwrap_or_default();
        let unknown = || {
            Refusal::new(StatusCode::BAD_REQUEST, "InvalidAction", &format!("Fano has no action `{name}`"))
        };
        Self::all().find(|action| action.name == name).ok_or_else(unknown)
    }

    pub(super) fn service(self) -> &'static str {
        if matches!(self.handler, Handler::Sts) { "sts" } else { "iam" }
    }

    fn all() -> impl Iterator<Item = Self> {
        let iam = IAM.iter().flat_map(|&(names, handle)| {
            let actions = names.into_iter().zip([User, Group, Role, Policy]);
            actions.map(move |(name, kind)| Self { name, handler: Handler::Iam(kind, handle) })
        });
        iam.filter(|action| !action.name.is_empty())
            .chain(sts::ACTIONS.map(|name| Self { name, handler: Handler::Sts }))
    }
}

#[test]
fn a_policy_can_name_every_action() {
    for action in Action::all() {
        assert!(
            crate::policy::is_action(&format!("{}:{}", action.service(), action.name)),
            "{}",
            action.name
        );
    }
}
