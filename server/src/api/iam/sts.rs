//! STS: temporary credentials.

use super::wire::{Parameters, Xml};
use crate::access::{
    AccessError, AuditEntry, Authenticator, Caller, Grant, SessionKind, SessionRequest, format_time,
};
use crate::policy::Facts;

pub const WITH_WEB_IDENTITY: &str = "AssumeRoleWithWebIdentity";
pub const ACTIONS: [&str; 4] = ["AssumeRole", WITH_WEB_IDENTITY, "GetSessionToken", "GetCallerIdentity"];

pub async fn call(
    authenticator: &Authenticator,
    action: &str,
    caller: &Caller,
    mut facts: Facts,
    parameters: &Parameters,
    audit: &AuditEntry,
) -> Result<Xml, AccessError> {
    parameters.refuse(&[
        "SerialNumber",
        "SourceIdentity",
        "Tags.",
        "TransitiveTagKeys.",
        "ProvidedContexts.",
    ])?;
    let (grant, more) = match action {
        "AssumeRole" => {
            parameters
                .get("ExternalId")
                .into_iter()
                .for_each(|id| facts.add("sts:ExternalId", Facts::clip(id)));
            let grant = authenticator
                .assume_role(caller, parameters.required("RoleArn")?, session(parameters)?, facts)
                .await?;
            let user = assumed_role_user(&grant);
            (grant, user)
        }
        WITH_WEB_IDENTITY => {
            let (token, role) = (parameters.required("WebIdentityToken")?, parameters.required("RoleArn")?);
            let assuming =
                authenticator.assume_role_with_web_identity(token, Some(role), session(parameters)?, facts);
            let ((grant, subject), issuer) = (assuming.await?, authenticator.issuer.as_ref());
            audit.set("web_identity", || &*subject);
            let more = assumed_role_user(&grant)
                .field("SubjectFromWebIdentityToken", subject)
                .optional("Provider", issuer.map(|issuer| issuer.name()))
                .optional("Audience", issuer.map(|issuer| issuer.audience()));
            (grant, more)
        }
        "GetSessionToken" => {
            let own_key = caller.access_key.as_ref().filter(|_| caller.session.is_none());
            let own_key = own_key
                .ok_or_else(|| caller.denial("sts:GetSessionToken", "* with temporary credentials"))?;
            let seconds = parameters.parsed("DurationSeconds")?;
            (authenticator.session_of_key(own_key, SessionKind::Signing, seconds).await?, Xml::new())
        }
        _ => {
            return Ok(Xml::new()
                .field("Arn", &caller.name)
                .field("UserId", &caller.id)
                .field("Account", caller.home()));
        }
    };
    audit.set("issued_key", || &*grant.access_key);
    let credentials = Xml::new()
        .field("AccessKeyId", &grant.access_key)
        .field("SecretAccessKey", grant.secret_key.expose())
        .field("SessionToken", grant.token.expose())
        .field("Expiration", format_time(grant.expires_ms));
    Ok(Xml::new().nest("Credentials", credentials).and(more))
}

fn session(parameters: &Parameters) -> Result<SessionRequest<'_>, AccessError> {
    Ok(SessionRequest {
        kind: SessionKind::Signing,
        seconds: parameters.parsed("DurationSeconds")?,
        name: parameters.required("RoleSessionName")?,
        policy: parameters.get("Policy"),
        policy_arns: parameters.list("PolicyArns", ".arn"),
    })
}

fn assumed_role_user(Grant { caller, .. }: &Grant) -> Xml {
    Xml::new()
        .nest("AssumedRoleUser", Xml::new().field("Arn", &caller.name).field("AssumedRoleId", &caller.id))
}
