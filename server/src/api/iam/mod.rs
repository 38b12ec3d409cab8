//! IAM and STS, which take a form and answer in XML. The S3 port's middleware authenticates a request, and hands it here.

mod actions;
mod call;
mod entities;
mod keys;
mod policies;
mod sts;
mod wire;

use std::sync::Arc;

pub use self::actions::Action;
use self::actions::Handler;
use self::call::Call;
pub use self::wire::{Answer, Parameters, Refusal, response};
use crate::access::{AuditEntry, Authenticator, Caller, CallerKind, Directory};
use crate::policy::Facts;

pub struct Api {
    directory: Arc<Directory>,
    authenticator: Arc<Authenticator>,
}

impl Api {
    pub fn new(directory: Arc<Directory>, authenticator: Arc<Authenticator>) -> Self {
        Self { directory, authenticator }
    }

    pub async fn call(
        &self,
        action: Action,
        caller: &Caller,
        mut facts: Facts,
        parameters: &Parameters,
        audit: &AuditEntry,
    ) -> Result<Answer, Refusal> {
        let service = action.service();
        audit.set("service", || service);
        // Even a server that is open to all wants a signature here, or any web page could make a browser add a user.
        if caller.kind == CallerKind::Anonymous && action.name != sts::WITH_WEB_IDENTITY {
            let reason = "a request to IAM or STS must be signed";
            return Err(Refusal::new(http::StatusCode::FORBIDDEN, "MissingAuthenticationToken", reason));
        }
        audit.set("parameters", || parameters.without_secrets());
        let Handler::Iam(kind, handle) = action.handler else {
            let result =
                sts::call(&self.authenticator, action.name, caller, facts, parameters, audit).await?;
            return Ok(Answer { service, action: action.name, result });
        };
        let full_name = format!("iam:{}", action.name);
        // Otherwise a session of an hour could make itself a key that lasts for ever.
        if caller.session.is_some() && caller.kind != CallerKind::Role {
            return Err(caller.denial(&full_name, "* with credentials from GetSessionToken").into());
        }
        if action.name.starts_with("Attach") || action.name.starts_with("Detach") {
            facts.add("iam:PolicyARN", parameters.required("PolicyArn")?);
        }
        let new_key =
            if action.name == "CreateAccessKey" { Some(self.directory.new_key().await?) } else { None };
        let issuer = self.authenticator.issuer.as_ref();
        let call = Call { action: &full_name, kind, caller, facts, parameters, new_key, issuer };
        let result =
            self.directory.change(|edits| handle(&call, call.authorize(edits.snapshot)?, edits)).await?;
        audit.set("issued_key", || call.new_key.as_ref().map(|(key, _)| &*key.id));
        Ok(Answer { service, action: action.name, result })
    }
}
