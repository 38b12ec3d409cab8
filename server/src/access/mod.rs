//! Who is asking, and what they may do. `docs/security.md` has the rules that this layer carries out.
//!
//! A key or a token becomes a [`Caller`], by way of a [`Snapshot`] of the [`Directory`]. The caller's policies, the
//! bucket's policy and the ACLs each give a verdict, and `decision.rs` makes one answer of those.

mod audit;
mod caller;
mod credentials;
mod decision;
mod directory;
mod edits;
mod error;
mod oidc;
mod origin;
mod snapshot;
mod times;
mod tokens;
mod users;

pub use self::audit::{AuditEntry, AuditKeeper, AuditLog};
pub use self::caller::{Caller, CallerKind, Need, SessionKind};
pub use self::credentials::{Authenticator, Credential, Grant, SessionRequest};
pub use self::decision::Decision;
pub use self::directory::Directory;
pub use self::edits::Edits;
pub use self::error::AccessError;
pub use self::oidc::Issuer;
pub use self::origin::{Origin, Origins};
pub use self::snapshot::{Entry, Snapshot, arn_of};
pub use self::times::format_time;
pub use self::users::Users;
