//! Amazon's policy language: reads a document, and says what it makes of one request. There is no I/O here, and nothing
//! of S3. `access/decision.rs` combines the verdicts of several policies.

mod condition;
mod document;
mod facts;
mod pattern;
mod principal;
#[cfg(test)]
mod tests;
mod vocabulary;

use self::condition::Condition;
pub use self::facts::Facts;
use self::pattern::Pattern;
use self::principal::Principal;
pub use self::principal::{Named, Requester};
pub use self::vocabulary::CLAIMS;
#[cfg(test)]
pub use self::vocabulary::is_action;

/// Where a policy is attached, which decides the elements that it must have.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Attachment<'a> {
    /// To a user, a group, a role or a session. It names resources, and no principal.
    Identity,
    /// To the bucket of this name. It names principals, and resources within the bucket.
    Bucket(&'a str),
    /// To a role, to say who may assume it. It names principals, and no resource.
    Trust,
}

/// Why a document is refused.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(String);

#[derive(Debug)]
pub struct Policy {
    statements: Vec<Statement>,
}

#[derive(Debug)]
struct Statement {
    denies: bool,
    principals: Option<Element<Principal>>,
    actions: Element<Pattern>,
    resources: Option<Element<Pattern>>,
    conditions: Vec<Condition>,
}

/// A list such as `Action`, or with `is_negated` such as `NotAction`.
#[derive(Debug)]
struct Element<T> {
    is_negated: bool,
    entries: Vec<T>,
}

#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub requester: &'a Requester,
    /// As in `s3:GetObject`.
    pub action: &'a str,
    /// An ARN.
    pub resource: &'a str,
    pub facts: &'a Facts,
}

/// What some policies say of a request. With neither field set, they are silent.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Verdict {
    pub denies: bool,
    /// How closely the statements that allow it name the requester.
    pub allows: Named,
}

impl Verdict {
    pub const ALLOW: Self = Self { denies: false, allows: Named::Directly };

    pub fn of<'a>(policies: impl IntoIterator<Item = &'a Policy>, request: Request) -> Self {
        let (mut verdict, action) = (Self::default(), request.action.to_ascii_lowercase());
        for statement in policies.into_iter().flat_map(|policy| &policy.statements) {
            let named = statement.names(request.requester);
            if named == Named::No || !statement.covers(&action, request) {
                continue;
            }
            match statement.denies {
                true => verdict.denies = true,
                false => verdict.allows = verdict.allows.max(named),
            }
        }
        verdict
    }
}

impl Policy {
    /// Refuses whatever it would not evaluate, so that no part of a policy is ever passed over.
    pub fn parse(text: &str, attachment: Attachment) -> Result<Self, Malformed> {
        Ok(Self { statements: document::statements(text, attachment)? })
    }

    /// Reads a policy that was accepted when it was set. One that only a newer release can read denies everything,
    /// since the part that is not understood may be a denial.
    pub fn stored(text: &str, attachment: Attachment) -> Self {
        Self::parse(text, attachment).unwrap_or_else(|error| {
            tracing::error!("a stored policy cannot be read, and so denies everything: {error}");
            let actions = Element { is_negated: true, entries: Vec::new() };
            let denial = Statement {
                denies: true,
                principals: None,
                actions,
                resources: None,
                conditions: Vec::new(),
            };
            Self { statements: vec![denial] }
        })
    }

    /// Whether it allows anything to everyone, without a condition that confines that to certain senders.
    pub fn is_public(&self) -> bool {
        self.statements.iter().any(|statement| {
            let mut principals = statement.principals.iter().flat_map(|principals| &principals.entries);
            !statement.denies
                && principals.any(|principal| *principal == Principal::Everyone)
                && !statement.conditions.iter().any(Condition::confines_the_sender)
        })
    }
}

impl Statement {
    fn names(&self, requester: &Requester) -> Named {
        // A policy without principals is consulted only for those to whom it is attached.
        let Some(Element { is_negated, entries }) = &self.principals else { return Named::Directly };
        let named = entries.iter().map(|principal| principal.names(requester, self.denies)).max();
        match (is_negated, named.unwrap_or_default()) {
            (false, named) => named,
            // To list an account in `NotPrincipal` does not spare its users.
            (true, Named::No | Named::ByAccount) => Named::Directly,
            (true, Named::ByRole | Named::Directly) => Named::No,
        }
    }

    /// `action` is in lower case.
    fn covers(&self, action: &str, Request { resource, facts, .. }: Request) -> bool {
        self.actions.covers(action, facts)
            && self.resources.as_ref().is_none_or(|resources| resources.covers(resource, facts))
            && self.conditions.iter().all(|condition| condition.holds(facts))
    }
}

impl Element<Pattern> {
    fn covers(&self, text: &str, facts: &Facts) -> bool {
        self.entries.iter().any(|pattern| pattern.matches(text, facts)) != self.is_negated
    }
}
