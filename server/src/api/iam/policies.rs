//! Inline policies, the attaching of managed ones, and their versions.

use fano_protocol::now_ms;

use super::call::{Call, Target};
use super::wire::Xml;
use crate::access::{AccessError, Edits, Entry, format_time};
use crate::catalog::records::{Entity, EntityKind};

type Outcome = Result<Xml, AccessError>;

pub fn put_inline(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    let (name, text) = (call.parameters.required("PolicyName")?, call.parameters.required("PolicyDocument")?);
    edits
        .update(target?, |entity| Ok(entity.inline_policies.insert(name.into(), text.into())))
        .map(|_| Xml::new())
}

pub fn get_inline(call: &Call, target: Target, _: &mut Edits) -> Outcome {
    let (entity, name) = (&target?.entity, call.parameters.required("PolicyName")?);
    let text = entity.inline_policies.get(name).ok_or_else(|| lacks(entity, name))?;
    let holder = Xml::new().field(&format!("{}Name", call.kind.title()), &entity.name);
    Ok(holder.field("PolicyName", name).document("PolicyDocument", text))
}

pub fn list_inline(call: &Call, target: Target, _: &mut Edits) -> Outcome {
    call.parameters.page(
        "PolicyNames",
        target?.entity.inline_policies.keys().map(|name| (name.clone(), Xml::text(name))),
    )
}

pub fn delete_inline(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    let name = call.parameters.required("PolicyName")?;
    edits.update(target?, |entity| {
        entity.inline_policies.remove(name).map(|_| Xml::new()).ok_or_else(|| lacks(entity, name))
    })
}

pub fn attach(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    let (holder, policy) =
        (target?, edits.snapshot.policy_for(call.account(), call.parameters.required("PolicyArn")?)?);
    edits.update(holder, |entity| Ok(entity.attached_policies.insert(policy.id.clone()))).map(|_| Xml::new())
}

pub fn detach(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    let (holder, policy) =
        (target?, edits.snapshot.policy_for(call.account(), call.parameters.required("PolicyArn")?)?);
    edits.update(holder, |entity| {
        entity
            .attached_policies
            .remove(&policy.id)
            .then(Xml::new)
            .ok_or_else(|| lacks(entity, &policy.entity.name))
    })
}

pub fn list_attached(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    let attached = target?.entity.attached_policies.iter().filter_map(|id| edits.snapshot.get(id));
    let prefix = call.parameters.get("PathPrefix").unwrap_or("/");
    let item = |Entry { entity, .. }: &Entry| {
        (entity.arn(), Xml::new().field("PolicyName", &entity.name).field("PolicyArn", entity.arn()))
    };
    call.parameters
        .page("AttachedPolicies", attached.filter(|policy| policy.entity.path.starts_with(prefix)).map(item))
}

pub fn update_trust(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    edits.update(target?, |role| {
        role.documents.clear();
        role.add_document(call.parameters.required("PolicyDocument")?, now_ms(), true);
        Ok(Xml::new())
    })
}

/// All come in one page.
pub fn list_holders(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    let (policy, filter, prefix) =
        (target?, call.parameters.get("EntityFilter"), call.parameters.get("PathPrefix"));
    let add_kind = |xml: Xml, kind: EntityKind| {
        let title = kind.title();
        let holders =
            edits.snapshot.referring_to(call.account(), &policy.id).filter(|Entry { entity, .. }| {
                entity.kind == kind
                    && filter.is_none_or(|only| only == title)
                    && entity.path.starts_with(prefix.unwrap_or("/"))
            });
        let member = |holder: &Entry| {
            Xml::new()
                .field(&format!("{title}Name"), &holder.entity.name)
                .field(&format!("{title}Id"), &holder.id)
        };
        xml.list(&format!("Policy{title}s"), holders.map(member))
    };
    Ok([EntityKind::User, EntityKind::Group, EntityKind::Role]
        .into_iter()
        .fold(Xml::new(), add_kind)
        .field("IsTruncated", false))
}

pub fn create_version(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    let (text, is_default) =
        (call.parameters.required("PolicyDocument")?, call.parameters.parsed("SetAsDefault")?);
    edits.update(target?, |policy| {
        let number = policy.add_document(text, now_ms(), is_default == Some(true));
        Ok(Xml::new().nest("PolicyVersion", describe_version(policy, number)))
    })
}

pub fn get_version(call: &Call, target: Target, _: &mut Edits) -> Outcome {
    let policy = &target?.entity;
    let number = version(call, policy)?;
    let described = describe_version(policy, number).document("Document", &policy.documents[&number].text);
    Ok(Xml::new().nest("PolicyVersion", described))
}

/// The newest comes first.
pub fn list_versions(call: &Call, target: Target, _: &mut Edits) -> Outcome {
    let policy = &target?.entity;
    let item = |&number: &u32| (format!("{:010}", u32::MAX - number), describe_version(policy, number));
    call.parameters.page("Versions", policy.documents.keys().map(item))
}

pub fn set_default_version(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    edits.update(target?, |policy| {
        policy.default_document = version(call, policy)?;
        Ok(Xml::new())
    })
}

pub fn delete_version(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    edits.update(target?, |policy| {
        let number = version(call, policy)?;
        if number == policy.default_document {
            return Err(AccessError::InUse("the default version goes only with its policy".into()));
        }
        policy.documents.remove(&number);
        Ok(Xml::new())
    })
}

fn version(call: &Call, policy: &Entity) -> Result<u32, AccessError> {
    let id = call.parameters.required("VersionId")?;
    let number = id.strip_prefix('v').and_then(|number| number.parse().ok());
    let missing = || AccessError::NotFound(format!("the policy {} has no version {id}", policy.name));
    number.filter(|number| policy.documents.contains_key(number)).ok_or_else(missing)
}

fn describe_version(policy: &Entity, number: u32) -> Xml {
    Xml::new()
        .field("VersionId", format!("v{number}"))
        .field("IsDefaultVersion", number == policy.default_document)
        .field("CreateDate", format_time(policy.documents[&number].created_ms))
}

fn lacks(entity: &Entity, policy: &str) -> AccessError {
    AccessError::NotFound(format!("{} has no policy called {policy}", entity.name))
}
