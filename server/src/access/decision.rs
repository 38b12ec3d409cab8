//! Decides a request from what each policy and ACL says of it, in Amazon's order of evaluation.

use crate::policy::{Named, Verdict};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decision {
    Allowed,
    /// Nothing allows it.
    ImplicitlyDenied,
    ExplicitlyDenied,
}

pub(super) struct Verdicts {
    /// That of the caller's own policies. An account's root, or an anonymous caller, needs nobody's leave to ask.
    pub identity: Verdict,
    /// That of the session's policies, which can only narrow the above. It allows if there are none.
    pub session: Verdict,
    /// That of the resource's policy and ACL.
    pub resource: Verdict,
    /// Whether the resource belongs to the caller's account.
    pub is_own: bool,
}

impl Verdicts {
    pub fn decide(self) -> Decision {
        let Self { identity, session, resource, is_own } = self;
        if identity.denies || session.denies || resource.denies {
            return Decision::ExplicitlyDenied;
        }
        let session_allows = session.allows > Named::No;
        let account_allows = identity.allows > Named::No && session_allows;
        let is_allowed = match (is_own, resource.allows) {
            // Within one account, either side's word is enough. A grant to the account itself adds nothing there.
            (true, Named::No | Named::ByAccount) => account_allows,
            (true, Named::ByRole) => session_allows,
            (true, Named::Directly) => true,
            // Across accounts, both must agree.
            (false, granted) => account_allows && granted > Named::No,
        };
        if is_allowed { Decision::Allowed } else { Decision::ImplicitlyDenied }
    }
}

#[test]
fn a_denial_wins_and_across_accounts_both_sides_must_allow() {
    use Decision::*;
    let (allow, silent) = (Verdict::ALLOW, Verdict::default());
    let [by_account, by_role] =
        [Named::ByAccount, Named::ByRole].map(|allows| Verdict { denies: false, allows });
    let deny = Verdict { denies: true, ..allow };
    for (case, identity, session, resource, within, across) in [
        ("nothing allows", silent, allow, silent, ImplicitlyDenied, ImplicitlyDenied),
        ("the user's policy allows", allow, allow, silent, Allowed, ImplicitlyDenied),
        ("the bucket names the user", silent, allow, allow, Allowed, ImplicitlyDenied),
        ("the bucket names the account", silent, allow, by_account, ImplicitlyDenied, ImplicitlyDenied),
        ("and the account passes that on", allow, allow, by_account, Allowed, Allowed),
        ("the session leaves it out", allow, silent, by_account, ImplicitlyDenied, ImplicitlyDenied),
        ("the bucket names the role", silent, allow, by_role, Allowed, ImplicitlyDenied),
        ("and the session leaves it out", allow, silent, by_role, ImplicitlyDenied, ImplicitlyDenied),
        ("the bucket names that very session", silent, silent, allow, Allowed, ImplicitlyDenied),
        ("the user's policy denies", deny, allow, allow, ExplicitlyDenied, ExplicitlyDenied),
        ("the session's denies", allow, deny, allow, ExplicitlyDenied, ExplicitlyDenied),
        ("the bucket's denies", allow, allow, deny, ExplicitlyDenied, ExplicitlyDenied),
    ] {
        let decide = |is_own| Verdicts { identity, session, resource, is_own }.decide();
        assert_eq!((decide(true), decide(false)), (within, across), "{case}");
    }
}
