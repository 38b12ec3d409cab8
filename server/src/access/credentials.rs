//! Finds whom a key or a token stands for, and issues temporary ones.

use std::sync::Arc;

use fano_protocol::{Secret, now_ms};
use sha2::{Digest, Sha256};

use super::caller::{Caller, CallerKind, SessionKind};
use super::directory::{Directory, random_secret};
use super::edits::{check_name, random_id};
use super::error::AccessError;
use super::oidc::Issuer;
use super::snapshot::{Entry, Snapshot};
use super::times::{after_seconds, format_time};
use super::tokens::{Claims, Subject, Token};
use crate::catalog::records::{AccountId, EntityKind};
use crate::encryption::{Keyring, WrappingKey, random_bytes};
use crate::policy::{Attachment, Facts, Policy, Requester};

const HOUR_SECONDS: u64 = 3600;
const MIN_SESSION_SECONDS: u64 = 900;
const MAX_SESSION_POLICY_BYTES: usize = 2048;
const MAX_MANAGED_SESSION_POLICIES: usize = 10;

pub struct Authenticator {
    directory: Arc<Directory>,
    keyring: Arc<Keyring>,
    /// The server's own access key and secret key, which are the root's.
    root_key: Option<(Secret, Secret)>,
    monitor_token: Option<Secret>,
    pub issuer: Option<Issuer>,
}

/// Whoever shows that they know the secret is the caller.
pub struct Credential {
    pub secret: Secret,
    pub caller: Arc<Caller>,
}

pub struct SessionRequest<'a> {
    pub kind: SessionKind,

    pub seconds: Option<u64>,
    pub name: &'a str,
    pub policy: Option<&'a str>,
    pub policy_arns: Vec<&'a str>,
}

/// Temporary credentials.
pub struct Grant {
    pub access_key: String,
    pub secret_key: Secret,
    pub token: Secret,
    pub expires_ms: u64,
    pub caller: Arc<Caller>,
}

impl Authenticator {
    pub fn new(
        directory: Arc<Directory>,
        keyring: Arc<Keyring>,
        root_key: Option<(Secret, Secret)>,
        monitor_token: Option<Secret>,
        issuer: Option<Issuer>,
    ) -> Self {
        Self { directory, keyring, root_key, monitor_token, issuer }
    }

    /// What a signature with this access key, and with a session's token if it has one, must be checked against.
    pub fn find(
        &self,
        snapshot: &Snapshot,
        access_key: &str,
        token: Option<&str>,
    ) -> Result<Credential, AccessError> {
        let Some(token) = token.filter(|token| !token.is_empty()) else {
            let (secret, caller) = self.long_term(snapshot, access_key, Facts::default())?;
            return Ok(Credential { secret, caller: caller.into() });
        };
        let claims = self.open(snapshot, token, SessionKind::Signing);
        match claims.and_then(|claims| {
            Some(claims).filter(|claims| claims.access_key == access_key).ok_or(AccessError::InvalidToken)
        }) {
            Ok(claims) => Ok(Credential {
                secret: Secret::new(&claims.secret_key),
                caller: self.resume(snapshot, claims)?,
            }),
            // A long-term key needs no token, and clients send one that is left over in their environment.
            Err(error) => self.find(snapshot, access_key, None).map_err(|_| error),
        }
    }

    /// Whom a bearer token of the admin port stands for, other than the admin token.
    pub async fn bearer(&self, token: &str) -> Result<Arc<Caller>, AccessError> {
        if self.monitor_token.as_ref().is_some_and(|own| own.matches(token.as_bytes())) {
            return Ok(Caller::nameless(CallerKind::Monitor, "monitor"));
        }
        Token::parse(token).ok_or(AccessError::InvalidToken)?;
        let snapshot = self.directory.recent().await?;
        self.resume(&snapshot, self.open(&snapshot, token, SessionKind::Dashboard)?)
    }

    /// A session that may do what this long-term key may, for as long as the key is valid.
    pub async fn session_of_key(
        &self,
        access_key: &str,
        kind: SessionKind,
        seconds: Option<u64>,
    ) -> Result<Grant, AccessError> {
        let (secret, caller) =
            self.long_term(&*self.directory.recent().await?, access_key, Facts::default())?;
        let subject =
            Subject::Key { access_key: access_key.into(), digest: Sha256::digest(secret.expose()).into() };
        let seconds = check_duration(seconds.unwrap_or(12 * HOUR_SECONDS), 36 * HOUR_SECONDS)?;
        self.issue(caller.home(), new_claims(kind, subject, seconds)).await
    }

    pub async fn assume_role(
        &self,
        caller: &Caller,
        role_arn: &str,
        request: SessionRequest<'_>,
        mut facts: Facts,
    ) -> Result<Grant, AccessError> {
        const ACTION: &str = "sts:AssumeRole";
        facts.add("sts:RoleSessionName", request.name);
        let snapshot = self.directory.fresh().await?;
        // One who may not assume a role is not told whether it exists.
        let role = snapshot
            .with_arn(EntityKind::Role, role_arn)
            .ok()
            .filter(|role| trusts(role, caller, ACTION, &facts));
        let role = role.ok_or_else(|| caller.denial(ACTION, role_arn))?;
        let is_chained = caller.kind == CallerKind::Role;
        let most = if is_chained { HOUR_SECONDS } else { role.entity.max_session_seconds.into() };
        self.session_of_role(&snapshot, role, request, most, Vec::new()).await
    }

    /// Returns the token's subject too. Without an ARN, the role is the one that trusts the token, if just one does.
    pub async fn assume_role_with_web_identity(
        &self,
        token: &str,
        role_arn: Option<&str>,
        request: SessionRequest<'_>,
        mut facts: Facts,
    ) -> Result<(Grant, String), AccessError> {
        const ACTION: &str = "sts:AssumeRoleWithWebIdentity";
        let no_issuer =
            || AccessError::InvalidIdentity("the server was started without --oidc-issuer".into());
        let issuer = self.issuer.as_ref().ok_or_else(no_issuer)?;
        let identity = issuer.verify(token.trim()).await?;
        facts.extend(identity.facts.clone());
        facts.add("sts:RoleSessionName", request.name);
        let requester = Requester::Federated(issuer.name().into());
        let holder = Caller { name: identity.subject.clone(), requester, ..Caller::default() };

        let snapshot = self.directory.fresh().await?;
        let candidates = match role_arn {
            Some(arn) => Vec::from_iter(snapshot.with_arn(EntityKind::Role, arn)),
            None => snapshot.of_kind(AccountId::ROOT, EntityKind::Role).collect(),
        };
        let role =
            match Vec::from_iter(candidates.into_iter().filter(|role| trusts(role, &holder, ACTION, &facts)))
                [..]
            {
                [role] => role,
                [] => return Err(holder.denial(ACTION, role_arn.unwrap_or("any role"))),
                _ => {
                    return Err(AccessError::Invalid(
                        "several roles trust this token, so give the ARN of one".into(),
                    ));
                }
            };
        let most = role.entity.max_session_seconds.into();
        Ok((self.session_of_role(&snapshot, role, request, most, identity.facts).await?, identity.subject))
    }

    async fn session_of_role(
        &self,
        snapshot: &Snapshot,
        role: &Entry,
        SessionRequest { kind, seconds, name, policy, policy_arns }: SessionRequest<'_>,
        most_seconds: u64,
        facts: Vec<(String, String)>,
    ) -> Result<Grant, AccessError> {
        check_name("session", name, 64)?;
        let seconds = check_duration(seconds.unwrap_or(HOUR_SECONDS), most_seconds)?;
        if policy.is_some_and(|text| text.len() > MAX_SESSION_POLICY_BYTES) {
            return Err(AccessError::Invalid(format!(
                "a session's policy may have {MAX_SESSION_POLICY_BYTES} bytes"
            )));
        }
        if policy_arns.len() > MAX_MANAGED_SESSION_POLICIES {
            return Err(AccessError::Limit(MAX_MANAGED_SESSION_POLICIES, "managed policies for a session"));
        }
        policy.map(|text| Policy::parse(text, Attachment::Identity)).transpose()?;
        let account = role.entity.account;
        let managed = policy_arns
            .into_iter()
            .map(|arn| snapshot.policy_for(account, arn).map(|policy| policy.id.clone()));
        let subject = Subject::Role { id: role.id.clone(), session_name: name.into(), facts };
        let claims = Claims {
            policy: policy.map(Into::into),
            managed_policies: managed.collect::<Result<_, _>>()?,
            ..new_claims(kind, subject, seconds)
        };
        self.issue(account, claims).await
    }

    async fn issue(&self, account: AccountId, claims: Claims) -> Result<Grant, AccessError> {
        let mut snapshot = self.directory.recent().await?;
        if snapshot.account(account).is_some_and(|entry| entry.entity.session_key.is_none()) {
            let key = self.keyring.store_secret(&random_bytes::<32>()).await?;
            let adding = self.directory.change(|edits| {
                let entry = edits.snapshot.account(account).ok_or(AccessError::InvalidToken)?;
                edits.update(entry, |entity| Ok(_ = entity.session_key.get_or_insert(key.clone())))
            });
            adding.await?;
            snapshot = self.directory.fresh().await?;
        }
        Ok(Grant {
            token: Secret::new(&Token::seal(account, &self.session_key(&snapshot, account)?, &claims)),
            access_key: claims.access_key.clone(),
            secret_key: Secret::new(&claims.secret_key),
            expires_ms: claims.expires_ms,
            caller: self.resume(&snapshot, claims)?,
        })
    }

    fn long_term(
        &self,
        snapshot: &Snapshot,
        access_key: &str,
        facts: Facts,
    ) -> Result<(Secret, Caller), AccessError> {
        let own = self.root_key.as_ref().filter(|(own, _)| own.matches(access_key.as_bytes()));
        let (entry, secret) = match (own, snapshot.key(access_key)) {
            (Some((_, secret)), _) => {
                (snapshot.account(AccountId::ROOT).expect("it always exists"), secret.clone())
            }
            (None, Some((_, key))) if !key.is_active || key.expires_ms.is_some_and(|ms| ms <= now_ms()) => {
                return Err(AccessError::RevokedKey);
            }
            (None, Some((entry, key))) => {
                (entry, Secret::new(&String::from_utf8_lossy(&self.keyring.reveal_secret(&key.secret)?)))
            }
            (None, None) if self.root_key.is_none() && !snapshot.has_keys() => {
                return Err(AccessError::NoKeys);
            }
            (None, None) => return Err(AccessError::UnknownKey),
        };
        Ok((secret, Caller { access_key: Some(access_key.into()), ..snapshot.caller(entry, "", facts) }))
    }

    fn session_key(&self, snapshot: &Snapshot, account: AccountId) -> Result<WrappingKey, AccessError> {
        let stored = snapshot.account(account).and_then(|entry| entry.entity.session_key.as_ref());
        Ok(WrappingKey::new(&self.keyring.reveal_secret(stored.ok_or(AccessError::InvalidToken)?)?))
    }

    fn open(&self, snapshot: &Snapshot, token: &str, kind: SessionKind) -> Result<Claims, AccessError> {
        let token = Token::parse(token).ok_or(AccessError::InvalidToken)?;
        match token.open(&self.session_key(snapshot, token.account)?).filter(|claims| claims.kind == kind) {
            Some(claims) if claims.expires_ms > now_ms() => Ok(claims),
            Some(_) => Err(AccessError::ExpiredToken),
            None => Err(AccessError::InvalidToken),
        }
    }

    /// A session has the policies that its user or role has now, and ends with either.
    fn resume(&self, snapshot: &Snapshot, claims: Claims) -> Result<Arc<Caller>, AccessError> {
        let mut facts = Facts::default();
        facts.add("aws:TokenIssueTime", format_time(claims.issued_ms));
        let caller = match claims.subject {
            Subject::Key { access_key, digest } => match self.long_term(snapshot, &access_key, facts) {
                Ok((secret, caller)) if Sha256::digest(secret.expose())[..] == digest => caller,
                Err(error @ AccessError::Key(_)) => return Err(error),
                _ => return Err(AccessError::InvalidToken),
            },
            Subject::Role { id, session_name, facts: claimed } => {
                facts.extend(claimed);
                snapshot.caller(snapshot.get(&id).ok_or(AccessError::InvalidToken)?, &session_name, facts)
            }
        };
        let own = claims.policy.as_ref().map(|text| Arc::new(Policy::stored(text, Attachment::Identity)));
        let is_narrowed = own.is_some() || !claims.managed_policies.is_empty();
        let session_policies =
            is_narrowed.then(|| snapshot.managed(&claims.managed_policies).chain(own).collect());
        Ok(Arc::new(Caller { session: Some(claims.kind), session_policies, ..caller }))
    }
}

fn trusts(role: &Entry, caller: &Caller, action: &str, facts: &Facts) -> bool {
    let (arn, owner) = (role.entity.arn(), role.entity.account);
    role.trust.as_ref().is_some_and(|trust| caller.may_assume((&arn, owner), trust, action, facts))
}

fn check_duration(seconds: u64, most: u64) -> Result<u64, AccessError> {
    let refusal =
        || AccessError::Invalid(format!("this session may last {MIN_SESSION_SECONDS} to {most} seconds"));
    (MIN_SESSION_SECONDS..=most).contains(&seconds).then_some(seconds).ok_or_else(refusal)
}

fn new_claims(kind: SessionKind, subject: Subject, seconds: u64) -> Claims {
    let issued_ms = now_ms();
    Claims {
        kind,
        access_key: random_id("ASIA"),
        secret_key: random_secret().expose().into(),
        issued_ms,
        expires_ms: after_seconds(issued_ms, seconds),
        subject,
        policy: None,
        managed_policies: Vec::new(),
    }
}
