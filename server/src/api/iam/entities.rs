//! Making, showing, changing and deleting users, groups, roles and managed policies.

use fano_protocol::now_ms;

use super::call::{Call, Target};
use super::wire::Xml;
use crate::access::{AccessError, Edits, Entry, Snapshot, format_time};
use crate::catalog::records::{Entity, EntityKind};

type Outcome = Result<Xml, AccessError>;

pub fn create(call: &Call, _: Target, edits: &mut Edits) -> Outcome {
    let (parameters, now_ms) = (call.parameters, now_ms());
    parameters.refuse(&["PermissionsBoundary"])?;
    let mut entity = Entity::new(call.account(), call.kind, call.name()?, now_ms);
    entity.path = parameters.get("Path").unwrap_or("/").into();
    add_tags(call, &mut entity)?;
    set_details(call, &mut entity)?;
    match call.kind {
        EntityKind::Role => {
            _ = entity.add_document(parameters.required("AssumeRolePolicyDocument")?, now_ms, true)
        }
        EntityKind::Policy => _ = entity.add_document(parameters.required("PolicyDocument")?, now_ms, true),
        _ => {}
    }
    let id = edits.create(entity.clone())?;
    Ok(Xml::new().nest(call.kind.title(), describe(call, edits.snapshot, &id, &entity)))
}

pub fn get(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    let Entry { id, entity, .. } = target?;
    let own = Xml::new().nest(call.kind.title(), describe(call, edits.snapshot, id, entity));
    if call.kind != EntityKind::Group {
        return Ok(own);
    }
    Ok(own.and(page(call, edits.snapshot, "Users", edits.snapshot.referring_to(call.account(), id))?))
}

pub fn list(call: &Call, _: Target, edits: &mut Edits) -> Outcome {
    let (snapshot, parameters) = (edits.snapshot, call.parameters);
    let scope = parameters.get("Scope").filter(|_| call.kind == EntityKind::Policy);
    let own = snapshot.of_kind(call.account(), call.kind).filter(|_| scope != Some("AWS"));
    let built_in =
        snapshot.built_in_policies().filter(|_| call.kind == EntityKind::Policy && scope != Some("Local"));
    let (prefix, only_attached) =
        (parameters.get("PathPrefix").unwrap_or("/"), parameters.parsed("OnlyAttached")?);
    let is_wanted = |entry: &&Entry| {
        entry.entity.path.starts_with(prefix)
            && (only_attached != Some(true)
                || snapshot.referring_to(call.account(), &entry.id).next().is_some())
    };
    page(call, snapshot, call.action.trim_start_matches("iam:List"), own.chain(built_in).filter(is_wanted))
}

pub fn rename(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    edits.update(target?, |entity| {
        let name = call.parameters.get(&format!("New{}Name", call.kind.title()));
        entity.name = name.unwrap_or(&entity.name).into();
        entity.path = call.parameters.get("NewPath").unwrap_or(&entity.path).into();
        // A bucket's policy may give something to the new ARN, so the caller must have a say over that one too.
        call.check(&entity.arn()).map(|()| Xml::new())
    })
}

pub fn update_role(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    edits.update(target?, |role| set_details(call, role).map(|()| Xml::new()))
}

/// As at Amazon, all that belongs to an entity or refers to it must go first.
pub fn delete(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    let entry = target?;
    let mut entity = entry.entity.clone();
    entity.drop_expired_keys();
    let obstacles = [
        (!entity.keys.is_empty(), "has access keys"),
        (!entity.inline_policies.is_empty() || !entity.attached_policies.is_empty(), "has policies"),
        (!entity.groups.is_empty(), "is in a group"),
        (entity.documents.len() > 1, "has other versions than its default"),
        (
            edits.snapshot.referring_to(call.account(), &entry.id).next().is_some(),
            "has members or is attached",
        ),
    ];
    match obstacles.into_iter().find(|(applies, _)| *applies) {
        Some((_, obstacle)) => Err(AccessError::InUse(format!("{} still {obstacle}", entity.name))),
        None => edits.delete(entry).map(|()| Xml::new()),
    }
}

pub fn tag(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    edits.update(target?, |entity| add_tags(call, entity).map(|()| Xml::new()))
}

pub fn untag(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    edits.update(target?, |entity| {
        call.parameters.list("TagKeys", "").into_iter().for_each(|key| remove_tag(entity, key));
        Ok(Xml::new())
    })
}

pub fn list_tags(call: &Call, target: Target, _: &mut Edits) -> Outcome {
    call.parameters.page("Tags", tags(&target?.entity))
}

pub fn add_member(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    let (group, user) = (target?, member(call, edits.snapshot)?);
    edits.update(user, |user| Ok(user.groups.insert(group.id.clone()))).map(|_| Xml::new())
}

pub fn remove_member(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    let (group, user) = (target?, member(call, edits.snapshot)?);
    edits.update(user, |user| Ok(user.groups.remove(&group.id))).map(|_| Xml::new())
}

pub fn list_groups_of(call: &Call, target: Target, edits: &mut Edits) -> Outcome {
    page(call, edits.snapshot, "Groups", target?.entity.groups.iter().filter_map(|id| edits.snapshot.get(id)))
}

/// There are none, but Terraform asks before it deletes a role.
pub fn list_instance_profiles(call: &Call, target: Target, _: &mut Edits) -> Outcome {
    target.and_then(|_| call.parameters.page("InstanceProfiles", std::iter::empty()))
}

/// The operator's issuer serves every account.
pub fn list_issuers(call: &Call, _: Target, _: &mut Edits) -> Outcome {
    let arns =
        call.issuer.map(|issuer| format!("arn:aws:iam::{}:oidc-provider/{}", call.account(), issuer.name()));
    Ok(Xml::new().list("OpenIDConnectProviderList", arns.map(|arn| Xml::new().field("Arn", arn))))
}

fn member<'a>(call: &Call, snapshot: &'a Snapshot) -> Target<'a> {
    snapshot.named(call.account(), EntityKind::User, call.parameters.required("UserName")?)
}

fn set_details(call: &Call, entity: &mut Entity) -> Result<(), AccessError> {
    entity.description = call.parameters.get("Description").unwrap_or(&entity.description).into();
    entity.max_session_seconds =
        call.parameters.parsed("MaxSessionDuration")?.unwrap_or(entity.max_session_seconds);
    Ok(())
}

fn add_tags(call: &Call, entity: &mut Entity) -> Result<(), AccessError> {
    for (number, key) in (1..).zip(call.parameters.list("Tags", ".Key")) {
        remove_tag(entity, key);
        entity
            .tags
            .insert(key.into(), call.parameters.required(&format!("Tags.member.{number}.Value"))?.into());
    }
    Ok(())
}

/// The names of tags are condition keys, and those ignore case.
fn remove_tag(entity: &mut Entity, key: &str) {
    entity.tags.retain(|other, _| other.to_lowercase() != key.to_lowercase());
}

fn tags(entity: &Entity) -> impl Iterator<Item = (String, Xml)> {
    entity.tags.iter().map(|(key, value)| (key.clone(), Xml::new().field("Key", key).field("Value", value)))
}

fn page<'a>(
    call: &Call,
    snapshot: &Snapshot,
    element: &str,
    entries: impl Iterator<Item = &'a Entry>,
) -> Outcome {
    let item = |Entry { id, entity, .. }: &Entry| {
        (format!("{} {id}", entity.name.to_ascii_lowercase()), describe(call, snapshot, id, entity))
    };
    call.parameters.page(element, entries.map(item))
}

fn describe(call: &Call, snapshot: &Snapshot, id: &str, entity: &Entity) -> Xml {
    let title = entity.kind.title();
    let xml = Xml::new()
        .field("Path", &entity.path)
        .field(&format!("{title}Name"), &entity.name)
        .field(&format!("{title}Id"), id)
        .field("Arn", entity.arn())
        .field("CreateDate", format_time(entity.created_ms))
        .optional("Description", Some(&entity.description).filter(|text| !text.is_empty()));
    let xml = if entity.tags.is_empty() { xml } else { xml.list("Tags", tags(entity).map(|(_, tag)| tag)) };
    match entity.kind {
        EntityKind::Role => xml
            .document("AssumeRolePolicyDocument", entity.document())
            .field("MaxSessionDuration", entity.max_session_seconds),
        EntityKind::Policy => xml
            .field("DefaultVersionId", format!("v{}", entity.default_document))
            .field("AttachmentCount", snapshot.referring_to(call.account(), id).count())
            .field("IsAttachable", true)
            .optional(
                "UpdateDate",
                entity.documents.values().last().map(|last| format_time(last.created_ms)),
            ),
        _ => xml,
    }
}
