//! Changes to the directory, and the rules that each must keep, whichever API makes it.

use fano_protocol::now_ms;

use super::error::AccessError;
use super::snapshot::{Entry, Snapshot};
use crate::catalog::records::{AccountId, Entity, EntityKind};
use crate::encryption::random_bytes;
use crate::policy::{Attachment, Policy};

/// Every server holds the whole directory in memory, and every node a replica of it, so an account's share is bounded.
const MAX_ENTITIES: usize = 5000;
const MAX_ACCOUNT_POLICY_MIB: usize = 8;
const MAX_INLINE_POLICY_KIB: usize = 64;
pub(super) const MAX_KEYS: usize = 10;

/// Writes that land together, and only if the directory is still as `snapshot` shows it.
pub struct Edits<'a> {
    pub snapshot: &'a Snapshot,
    pub(super) writes: Vec<(String, Option<Entity>)>,
}

/// An id as Amazon writes them: four letters for its kind, and sixteen at random.
pub(super) fn random_id(prefix: &str) -> String {
    let letter = |byte: u8| char::from(b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567"[usize::from(byte % 32)]);
    prefix.chars().chain(random_bytes::<16>().map(letter)).collect()
}

impl Edits<'_> {
    /// Returns its id.
    pub fn create(&mut self, entity: Entity) -> Result<String, AccessError> {
        let id = match entity.kind {
            EntityKind::Account => entity.account.to_string(),
            EntityKind::User => random_id("AIDA"),
            EntityKind::Group => random_id("AGPA"),
            EntityKind::Role => random_id("AROA"),
            EntityKind::Policy => random_id("ANPA"),
        };
        if self.snapshot.get(&id).is_some() {
            return Err(AccessError::Exists("the new id is taken; try again".into()));
        }
        self.save(&id, entity).map(|()| id)
    }

    pub fn update<T>(
        &mut self,
        entry: &Entry,
        change: impl FnOnce(&mut Entity) -> Result<T, AccessError>,
    ) -> Result<T, AccessError> {
        let mut entity = entry.entity.clone();
        let outcome = change(&mut entity)?;
        self.save(&entry.id, entity).map(|()| outcome)
    }

    pub fn delete(&mut self, entry: &Entry) -> Result<(), AccessError> {
        check_is_own(&entry.entity)?;
        self.writes.push((entry.id.clone(), None));
        Ok(())
    }

    fn save(&mut self, id: &str, entity: Entity) -> Result<(), AccessError> {
        check_is_own(&entity)?;
        check_texts(&entity)?;
        self.check_name_is_free(id, &entity)?;
        self.check_limits(id, &entity)?;
        // A document that is stored already is not judged again, so that it can never stand in the way of a revocation.
        let known =
            self.snapshot.get(id).map(|known| Vec::from_iter(documents(&known.entity))).unwrap_or_default();
        for (text, attachment) in documents(&entity).filter(|document| !known.contains(document)) {
            Policy::parse(text, attachment)?;
        }
        self.writes.push((id.into(), Some(entity)));
        Ok(())
    }

    /// `fano user` names tenants and the root's users alike, so those share their names.
    fn check_name_is_free(&self, id: &str, entity: &Entity) -> Result<(), AccessError> {
        let (account, rivals) = match (entity.kind, entity.account) {
            (EntityKind::Account, AccountId::ROOT) => return Ok(()),
            (EntityKind::Account, _) | (EntityKind::User, AccountId::ROOT) => {
                (AccountId::ROOT, vec![EntityKind::Account, EntityKind::User])
            }
            (kind, account) => (account, vec![kind]),
        };
        let mut namesakes =
            rivals.into_iter().flat_map(|kind| self.snapshot.named(account, kind, &entity.name));
        match namesakes.find(|other| other.id != id) {
            Some(Entry { entity: Entity { kind, name, .. }, .. }) => {
                Err(AccessError::Exists(format!("there is a {} called {name} already", kind.noun())))
            }
            None => Ok(()),
        }
    }

    fn check_limits(&self, id: &str, entity: &Entity) -> Result<(), AccessError> {
        let others =
            self.snapshot.all().filter(|other| other.entity.account == entity.account && other.id != id);
        let account = Vec::from_iter(others.map(|other| &other.entity).chain([entity]));
        let account_bytes: usize =
            account.iter().flat_map(|each| documents(each)).map(|(text, _)| text.len()).sum();
        let inline_bytes: usize =
            entity.inline_policies.iter().map(|(name, text)| name.len() + text.len()).sum();
        let limits = [
            (account.len(), MAX_ENTITIES, "users, groups, roles and policies in an account"),
            (account_bytes.div_ceil(1 << 20), MAX_ACCOUNT_POLICY_MIB, "MiB of policies in an account"),
            (inline_bytes.div_ceil(1 << 10), MAX_INLINE_POLICY_KIB, "KiB of inline policies in one place"),
            (entity.keys.len(), MAX_KEYS, "keys for a user"),
            (entity.groups.len(), 10, "groups for a user"),
            (entity.attached_policies.len(), 20, "attached policies"),
            (entity.documents.len(), 5, "versions of a policy"),
            (entity.tags.len(), 50, "tags"),
        ];
        let passed = limits.into_iter().find(|(count, most, _)| count > most);
        passed.map_or(Ok(()), |(_, most, what)| Err(AccessError::Limit(most, what)))
    }
}

impl Entity {
    /// Keys that have expired are of no more use, and would count towards the limit.
    pub fn drop_expired_keys(&mut self) {
        self.keys.retain(|key| key.expires_ms.is_none_or(|expires_ms| expires_ms > now_ms()));
    }
}

fn documents(entity: &Entity) -> impl Iterator<Item = (&str, Attachment<'static>)> {
    let own = if entity.kind == EntityKind::Role { Attachment::Trust } else { Attachment::Identity };
    let inline = entity.inline_policies.values().map(|text| (&**text, Attachment::Identity));
    inline.chain(entity.documents.values().map(move |document| (&*document.text, own)))
}

fn check_is_own(entity: &Entity) -> Result<(), AccessError> {
    match entity.is_built_in() {
        true => Err(AccessError::Invalid(format!("{} is built in, and cannot be changed", entity.name))),
        false => Ok(()),
    }
}

/// Names end up in ARNs and in policy variables, so they have no slash, colon or wildcard.
pub(super) fn check_name(what: &str, name: &str, most: usize) -> Result<(), AccessError> {
    let is_allowed = |c: char| c.is_ascii_alphanumeric() || "+=,.@_-".contains(c);
    match (1..=most).contains(&name.len()) && name.chars().all(is_allowed) && !name.chars().all(|c| c == '.')
    {
        true => Ok(()),
        false => Err(AccessError::Invalid(format!(
            "the name of a {what} is 1 to {most} letters, digits and +=,.@_-"
        ))),
    }
}

fn check_texts(entity: &Entity) -> Result<(), AccessError> {
    let Entity { kind, name, path, description, tags, .. } = entity;
    let most = if matches!(kind, EntityKind::Group | EntityKind::Policy) { 128 } else { 64 };
    check_name(kind.noun(), name, most)?;
    entity.inline_policies.keys().try_for_each(|name| check_name("policy", name, 128))?;
    let is_line = |text: &str, most| text.chars().count() <= most && !text.contains(char::is_control);
    let is_path =
        path.starts_with('/') && path.ends_with('/') && path.bytes().all(|byte| byte.is_ascii_graphic());
    let rules = [
        (is_path && path.len() <= 512, "a path starts and ends with /, and has up to 512 ASCII characters"),
        (
            is_line(&description.replace(['\t', '\n', '\r'], " "), 1000),
            "a description has up to 1,000 characters",
        ),
        (
            tags.iter().all(|(key, value)| !key.is_empty() && is_line(key, 128) && is_line(value, 256)),
            "a tag's key has 1 to 128 characters, and its value up to 256",
        ),
        (
            (3600..=43_200).contains(&entity.max_session_seconds),
            "MaxSessionDuration is 3600 to 43200 seconds",
        ),
    ];
    rules
        .into_iter()
        .find(|(holds, _)| !holds)
        .map_or(Ok(()), |(_, rule)| Err(AccessError::Invalid(rule.into())))
}
