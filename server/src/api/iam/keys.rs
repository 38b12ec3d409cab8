//! The access keys of a user, or of an account's root.

use fano_protocol::now_ms;

use super::call::{Call, Target};
use super::wire::Xml;
use crate::access::{AccessError, Edits, format_time};
use crate::catalog::records::{AccessKey, Entity};

pub fn create(call: &Call, target: Target, edits: &mut Edits) -> Result<Xml, AccessError> {
    let (key, secret) = call.new_key.as_ref().expect("the key is made before the call");
    // A key that expires must not outlive itself by making another.
    let own = call.caller.access_key.as_ref().and_then(|id| edits.snapshot.key(id));
    let key = AccessKey { expires_ms: own.and_then(|(_, own)| own.expires_ms), ..key.clone() };
    edits.update(target?, |entity| {
        entity.drop_expired_keys();
        entity.keys.push(key.clone());
        Ok(Xml::new().nest("AccessKey", describe(entity, &key).field("SecretAccessKey", secret.expose())))
    })
}

pub fn list(call: &Call, target: Target, _: &mut Edits) -> Result<Xml, AccessError> {
    let entity = &target?.entity;
    call.parameters
        .page("AccessKeyMetadata", entity.keys.iter().map(|key| (key.id.clone(), describe(entity, key))))
}

pub fn update(call: &Call, target: Target, edits: &mut Edits) -> Result<Xml, AccessError> {
    edits.update(target?, |entity| {
        let place = find(call, entity)?;
        entity.keys[place].is_active = match call.parameters.required("Status")? {
            "Active" => true,
            "Inactive" => false,
            _ => return Err(AccessError::Invalid("Status must be Active or Inactive".into())),
        };
        Ok(Xml::new())
    })
}

pub fn delete(call: &Call, target: Target, edits: &mut Edits) -> Result<Xml, AccessError> {
    edits.update(target?, |entity| Ok(entity.keys.remove(find(call, entity)?))).map(|_| Xml::new())
}

fn find(call: &Call, entity: &Entity) -> Result<usize, AccessError> {
    let id = call.parameters.required("AccessKeyId")?;
    let place = entity.keys.iter().position(|key| key.id == id);
    place.ok_or_else(|| AccessError::NotFound(format!("{} has no such access key", entity.name)))
}

fn describe(entity: &Entity, key: &AccessKey) -> Xml {
    let is_active = key.is_active && key.expires_ms.is_none_or(|expires_ms| expires_ms > now_ms());
    Xml::new()
        .field("UserName", &entity.name)
        .field("AccessKeyId", &key.id)
        .field("Status", if is_active { "Active" } else { "Inactive" })
        .field("CreateDate", format_time(key.created_ms))
}
