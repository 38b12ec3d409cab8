//! All accounts, users, groups, roles and managed policies at one moment, indexed and with their policies parsed.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, LazyLock};

use super::caller::{Caller, CallerKind};
use super::error::AccessError;
use crate::catalog::records::{AccessKey, AccountId, Document, Entity, EntityKind};
use crate::catalog::{Revision, Row};
use crate::policy::{Attachment, Facts, Policy, Requester};

/// Stands for Amazon in the ARNs of the managed policies that every account may attach.
const BUILT_IN: AccountId = AccountId(u64::MAX);
const BUILT_IN_POLICIES: [(&str, &str); 5] = [
    ("AdministratorAccess", r#""*""#),
    ("AmazonS3FullAccess", r#""s3:*""#),
    ("AmazonS3ReadOnlyAccess", r#"["s3:Get*","s3:List*"]"#),
    ("IAMFullAccess", r#""iam:*""#),
    ("IAMReadOnlyAccess", r#"["iam:Get*","iam:List*"]"#),
];

pub struct Entry {
    pub id: String,
    pub entity: Entity,
    revision: Revision,
    /// The inline policies, or a managed policy's default version.
    policies: Vec<Arc<Policy>>,
    pub(super) trust: Option<Policy>,
}

#[derive(Default)]
pub struct Snapshot {
    /// The revision of the directory's version, if that was ever written.
    pub(super) version: Option<Revision>,
    entries: HashMap<String, Arc<Entry>>,
    /// Names are in lower case. Tenants are listed under the root's account.
    names: BTreeMap<(AccountId, u8, String), Arc<Entry>>,
    keys: HashMap<String, Arc<Entry>>,
}

impl EntityKind {
    pub fn noun(self) -> &'static str {
        match self {
            Self::Account => "tenant",
            Self::User => "user",
            Self::Group => "group",
            Self::Role => "role",
            Self::Policy => "policy",
        }
    }
}

impl Entity {
    pub fn new(account: AccountId, kind: EntityKind, name: &str, created_ms: u64) -> Self {
        Self {
            account,
            kind,
            name: name.into(),
            path: "/".into(),
            created_ms,
            description: String::new(),
            tags: Default::default(),
            inline_policies: Default::default(),
            attached_policies: Default::default(),
            groups: Default::default(),
            keys: Vec::new(),
            documents: Default::default(),
            default_document: 0,
            last_document: 0,
            max_session_seconds: 3600,
            session_key: None,
        }
    }

    pub fn arn(&self) -> String {
        arn_of(self.account, self.kind, &self.path, &self.name)
    }

    /// The default version of a managed policy, or the trust policy of a role.
    pub fn document(&self) -> &str {
        self.documents.get(&self.default_document).map_or("", |document| &document.text)
    }

    /// Returns its number.
    pub fn add_document(&mut self, text: &str, created_ms: u64, is_default: bool) -> u32 {
        self.last_document += 1;
        self.documents.insert(self.last_document, Document { text: text.into(), created_ms });
        if is_default {
            self.default_document = self.last_document;
        }
        self.last_document
    }

    pub fn is_built_in(&self) -> bool {
        self.account == BUILT_IN
    }
}

pub fn arn_of(account: AccountId, kind: EntityKind, path: &str, name: &str) -> String {
    match kind {
        EntityKind::Account => format!("arn:aws:iam::{account}:root"),
        _ if account == BUILT_IN => format!("arn:aws:iam::aws:policy{path}{name}"),
        _ => format!("arn:aws:iam::{account}:{}{path}{name}", kind.noun()),
    }
}

impl Entry {
    fn new(id: String, entity: Entity, revision: Revision) -> Arc<Self> {
        let managed = (entity.kind == EntityKind::Policy).then(|| entity.document());
        let texts = entity.inline_policies.values().map(String::as_str).chain(managed);
        let policies = texts.map(|text| Arc::new(Policy::stored(text, Attachment::Identity))).collect();
        let trust =
            (entity.kind == EntityKind::Role).then(|| Policy::stored(entity.document(), Attachment::Trust));
        Arc::new(Self { id, entity, revision, policies, trust })
    }
}

/// What every snapshot starts from: the root's account, until it has a record, and the built-in policies.
static GIVEN: LazyLock<Vec<Arc<Entry>>> = LazyLock::new(|| {
    let root = Entity::new(AccountId::ROOT, EntityKind::Account, "fano", 0);
    let policies = BUILT_IN_POLICIES.map(|(name, actions)| {
        let mut policy = Entity::new(BUILT_IN, EntityKind::Policy, name, 0);
        let statement = format!(r#"{{"Effect":"Allow","Action":{actions},"Resource":"*"}}"#);
        policy.add_document(&format!(r#"{{"Version":"2012-10-17","Statement":[{statement}]}}"#), 0, true);
        (policy.arn(), policy)
    });
    let all = [(AccountId::ROOT.to_string(), root)].into_iter().chain(policies);
    all.map(|(id, entity)| Entry::new(id, entity, Revision::default())).collect()
});

impl Snapshot {
    /// The policies of a record that has not changed since `earlier` are not parsed again.
    pub(super) fn new(version: Option<Revision>, rows: Vec<Row<Entity>>, earlier: &Self) -> Self {
        let read = rows.into_iter().map(|row| match earlier.entries.get(&row.key) {
            Some(known) if known.revision == row.revision => known.clone(),
            _ => Entry::new(row.key, row.record, row.revision),
        });
        let entries = GIVEN.iter().cloned().chain(read).map(|entry| (entry.id.clone(), entry)).collect();
        let mut snapshot = Self { version, entries, ..Self::default() };
        for entry in snapshot.entries.values() {
            let Entity { account, kind, name, keys, .. } = &entry.entity;
            if *kind != EntityKind::Account || *account != AccountId::ROOT {
                let listed_under = if *kind == EntityKind::Account { AccountId::ROOT } else { *account };
                snapshot.names.insert((listed_under, *kind as u8, name.to_ascii_lowercase()), entry.clone());
            }
            snapshot.keys.extend(keys.iter().map(|key| (key.id.clone(), entry.clone())));
        }
        snapshot
    }

    pub fn get(&self, id: &str) -> Option<&Entry> {
        self.entries.get(id).map(Arc::as_ref)
    }

    pub fn all(&self) -> impl Iterator<Item = &Entry> {
        self.entries.values().map(Arc::as_ref)
    }

    pub fn account(&self, account: AccountId) -> Option<&Entry> {
        self.get(&account.to_string())
    }

    /// Names ignore case.
    pub fn named(&self, account: AccountId, kind: EntityKind, name: &str) -> Result<&Entry, AccessError> {
        let found = self.names.get(&(account, kind as u8, name.to_ascii_lowercase()));
        found
            .map(Arc::as_ref)
            .ok_or_else(|| AccessError::NotFound(format!("there is no {} called {name}", kind.noun())))
    }

    pub fn with_arn(&self, kind: EntityKind, arn: &str) -> Result<&Entry, AccessError> {
        let account = arn
            .split(':')
            .nth(4)
            .and_then(|id| if id == "aws" { Some(BUILT_IN) } else { AccountId::parse(id) });
        let found = account.and_then(|account| self.named(account, kind, arn.rsplit('/').next()?).ok());
        let found = found.filter(|entry| entry.entity.arn() == arn);
        found.ok_or_else(|| AccessError::NotFound(format!("there is no {} {arn}", kind.noun())))
    }

    /// A managed policy that this account may attach.
    pub fn policy_for(&self, account: AccountId, arn: &str) -> Result<&Entry, AccessError> {
        let found = self.with_arn(EntityKind::Policy, arn).ok();
        let found = found.filter(|policy| [account, BUILT_IN].contains(&policy.entity.account));
        found.ok_or_else(|| AccessError::NotFound(format!("there is no policy {arn}")))
    }

    /// In the order of their names.
    pub fn of_kind(&self, account: AccountId, kind: EntityKind) -> impl Iterator<Item = &Entry> {
        let names = (account, kind as u8, String::new())..(account, kind as u8 + 1, String::new());
        self.names.range(names).map(|(_, entry)| &**entry)
    }

    pub fn built_in_policies(&self) -> impl Iterator<Item = &Entry> {
        self.of_kind(BUILT_IN, EntityKind::Policy)
    }

    /// The members of a group, or those to whom a policy is attached, in one account.
    pub fn referring_to<'a>(&'a self, account: AccountId, id: &'a str) -> impl Iterator<Item = &'a Entry> {
        let kinds = [EntityKind::User, EntityKind::Group, EntityKind::Role].into_iter();
        let all = kinds.flat_map(move |kind| self.of_kind(account, kind));
        all.filter(move |entry| {
            entry.entity.groups.contains(id) || entry.entity.attached_policies.contains(id)
        })
    }

    pub fn key(&self, id: &str) -> Option<(&Entry, &AccessKey)> {
        let entry = self.keys.get(id)?;
        // A tenant is removed before what it has made, and that ends all their keys at once.
        self.account(entry.entity.account)?;
        Some((entry, entry.entity.keys.iter().find(|key| key.id == id)?))
    }

    pub(super) fn has_keys(&self) -> bool {
        !self.keys.is_empty()
    }

    /// The managed policies with these ids. One that has been deleted is passed over.
    pub(super) fn managed<'a>(
        &'a self,
        ids: impl IntoIterator<Item = &'a String>,
    ) -> impl Iterator<Item = Arc<Policy>> {
        ids.into_iter().filter_map(|id| self.get(id)).flat_map(|policy| policy.policies.iter().cloned())
    }

    /// The caller that an account, a user or a role's session is. `facts` are what else is known of it.
    pub(super) fn caller(&self, entry: &Entry, session_name: &str, mut facts: Facts) -> Caller {
        let Entry { id, entity: entity @ Entity { account, name, .. }, .. } = entry;
        let arn = entity.arn();
        facts.add("aws:PrincipalArn", &arn);
        facts.add("aws:PrincipalAccount", account.to_string());
        entity.tags.iter().for_each(|(key, value)| facts.add(format!("aws:PrincipalTag/{key}"), value));
        let (kind, type_name, id, arn, role_arn) = match entity.kind {
            EntityKind::Account => (CallerKind::Root, "Account", id.clone(), arn, None),
            EntityKind::Role => {
                let session = format!("arn:aws:sts::{account}:assumed-role/{name}/{session_name}");
                (CallerKind::Role, "AssumedRole", format!("{id}:{session_name}"), session, Some(arn))
            }
            _ => {
                facts.add("aws:username", name);
                (CallerKind::User, "User", id.clone(), arn, None)
            }
        };
        facts.add("aws:PrincipalType", type_name);
        facts.add("aws:userid", &id);

        let holders = [entry].into_iter().chain(entity.groups.iter().filter_map(|id| self.get(id)));
        let policies = holders.flat_map(|holder| {
            holder.policies.iter().cloned().chain(self.managed(&holder.entity.attached_policies))
        });
        Caller {
            kind,
            account: Some(*account),
            id,
            facts: facts.into(),
            policies: policies.collect(),
            requester: Requester::Member { account: account.to_string(), arn: arn.clone(), role_arn },
            name: arn,
            ..Caller::default()
        }
    }
}
