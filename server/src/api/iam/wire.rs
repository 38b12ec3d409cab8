//! The parameters, the XML and the errors of IAM and STS.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::str::FromStr;

use fano_daemon::panics::RequestId;
use http::StatusCode;
use quick_xml::escape::partial_escape;

use crate::access::AccessError;

const MAX_PAGE: usize = 1000;

pub struct Parameters(BTreeMap<String, String>);

impl Parameters {
    pub fn new(pairs: impl Iterator<Item = (String, Vec<u8>)>) -> Result<Self, Refusal> {
        let mut parameters = BTreeMap::new();
        for (name, value) in pairs {
            let value =
                String::from_utf8(value).map_err(|_| AccessError::Invalid(format!("{name} is not UTF-8")))?;
            if parameters.insert(name.clone(), value.clone()).is_some_and(|other| other != value) {
                return Err(AccessError::Invalid(format!("{name} is given twice")).into());
            }
        }
        Ok(Self(parameters))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.0.get(name).map(String::as_str)
    }

    pub fn required(&self, name: &str) -> Result<&str, AccessError> {
        self.get(name).ok_or_else(|| AccessError::Invalid(format!("the parameter {name} is missing")))
    }

    pub fn parsed<T: FromStr>(&self, name: &str) -> Result<Option<T>, AccessError> {
        let invalid = |_| AccessError::Invalid(format!("the value of {name} is not of its type"));
        self.get(name).map(|value| value.parse().map_err(invalid)).transpose()
    }

    /// The values of `LIST.member.1FIELD`, `LIST.member.2FIELD` and so on.
    pub fn list(&self, list: &str, field: &str) -> Vec<&str> {
        (1..).map_while(|number| self.get(&format!("{list}.member.{number}{field}"))).collect()
    }

    /// Refuses a parameter that starts with one of these, since it would have no effect.
    pub fn refuse(&self, prefixes: &[&str]) -> Result<(), AccessError> {
        let given = self.0.iter().filter(|(_, value)| !value.is_empty());
        match given.map(|(name, _)| name).find(|name| prefixes.iter().any(|prefix| name.starts_with(prefix)))
        {
            Some(name) => Err(AccessError::Invalid(format!("Fano does not support {name}"))),
            None => Ok(()),
        }
    }

    pub fn without_secrets(&self) -> serde_json::Value {
        let is_shown = |name: &str| {
            !["Action", "Version", "WebIdentityToken", "ExternalId", "TokenCode"].contains(&name)
                && !name.to_ascii_lowercase().starts_with("x-amz-")
        };
        self.0.iter().filter(|(name, _)| is_shown(name)).map(|(name, value)| (name, &**value)).collect()
    }

    /// One page of a list. Each item has a marker, and those sort as the list does.
    pub fn page(
        &self,
        element: &str,
        items: impl Iterator<Item = (String, Xml)>,
    ) -> Result<Xml, AccessError> {
        let (marker, limit) =
            (self.get("Marker").unwrap_or_default(), self.parsed("MaxItems")?.unwrap_or(100));
        let mut items = Vec::from_iter(items.filter(|(own, _)| **own >= *marker));
        items.sort_by(|(a, _), (b, _)| a.cmp(b));
        let mut items = items.into_iter();
        let page = Xml::new()
            .list(element, items.by_ref().take(usize::clamp(limit, 1, MAX_PAGE)).map(|(_, item)| item));
        let next = items.next().map(|(marker, _)| marker);
        Ok(page.field("IsTruncated", next.is_some()).optional("Marker", next))
    }
}

/// The contents of an element.
#[derive(Default)]
pub struct Xml(String);

impl Xml {
    pub fn new() -> Self {
        Self::default()
    }

    pub fn text(value: impl Display) -> Self {
        Self(partial_escape(value.to_string()).into())
    }

    pub fn nest(self, name: &str, Self(contents): Self) -> Self {
        Self(format!("{}<{name}>{contents}</{name}>", self.0))
    }

    pub fn field(self, name: &str, value: impl Display) -> Self {
        self.nest(name, Self::text(value))
    }

    pub fn optional(self, name: &str, value: Option<impl Display>) -> Self {
        value.into_iter().fold(self, |xml, value| xml.field(name, value))
    }

    /// A policy's document is escaped as in a URL too.
    pub fn document(self, name: &str, text: &str) -> Self {
        self.field(name, urlencoding::encode(text))
    }

    pub fn list(self, name: &str, members: impl IntoIterator<Item = Self>) -> Self {
        self.nest(
            name,
            Self(members.into_iter().map(|member| Self::new().nest("member", member).0).collect()),
        )
    }

    pub fn and(self, more: Self) -> Self {
        Self(self.0 + &more.0)
    }
}

pub struct Answer {
    pub(super) service: &'static str,
    pub(super) action: &'static str,
    pub(super) result: Xml,
}

pub struct Refusal {
    status: StatusCode,
    code: String,
    message: String,
}

impl Refusal {
    pub fn new(status: StatusCode, code: &str, message: &str) -> Self {
        Self { status, code: code.into(), message: message.into() }
    }
}

impl From<AccessError> for Refusal {
    fn from(error: AccessError) -> Self {
        use AccessError::*;
        let (status, code) = match error {
            UnknownKey | NoKeys | WrongSecret | RevokedKey | InvalidToken => {
                (StatusCode::FORBIDDEN, "InvalidClientTokenId")
            }
            ExpiredToken => (StatusCode::FORBIDDEN, "ExpiredToken"),
            InvalidIdentity(_) => (StatusCode::BAD_REQUEST, "InvalidIdentityToken"),
            ExpiredIdentity => (StatusCode::BAD_REQUEST, "ExpiredTokenException"),
            IssuerUnreachable(_) => (StatusCode::BAD_REQUEST, "IDPCommunicationError"),
            Denied { .. } => (StatusCode::FORBIDDEN, "AccessDenied"),
            NotFound(_) => (StatusCode::NOT_FOUND, "NoSuchEntity"),
            Exists(_) => (StatusCode::CONFLICT, "EntityAlreadyExists"),
            InUse(_) => (StatusCode::CONFLICT, "DeleteConflict"),
            Limit(..) => (StatusCode::CONFLICT, "LimitExceeded"),
            Invalid(_) => (StatusCode::BAD_REQUEST, "ValidationError"),
            Malformed(_) => (StatusCode::BAD_REQUEST, "MalformedPolicyDocument"),
            Stale | Key(_) | Commit(_) | Catalog(_) => {
                (StatusCode::SERVICE_UNAVAILABLE, "ServiceUnavailable")
            }
        };
        Self::new(status, code, &error.to_string())
    }
}

pub fn response(outcome: Result<Answer, Refusal>, id: RequestId) -> http::Response<String> {
    let (status, root, service, Xml(contents)) = match outcome {
        Ok(Answer { service, action, result }) => {
            let metadata = Xml::new().field("RequestId", id);
            let contents =
                Xml::new().nest(&format!("{action}Result"), result).nest("ResponseMetadata", metadata);
            (StatusCode::OK, format!("{action}Response"), service, contents)
        }
        Err(Refusal { status, code, message }) => {
            let fault = if status.is_server_error() { "Receiver" } else { "Sender" };
            let message = message.replace(char::is_control, "\u{FFFD}");
            let error = Xml::new().field("Type", fault).field("Code", code).field("Message", message);
            (status, "ErrorResponse".into(), "iam", Xml::new().nest("Error", error).field("RequestId", id))
        }
    };
    let version = if service == "sts" { "2011-06-15" } else { "2010-05-08" };
    let body =
        format!(r#"<{root} xmlns="https://{service}.amazonaws.com/doc/{version}/">{contents}</{root}>"#);
    let response = http::Response::builder().status(status).header("content-type", "text/xml");
    response.header("x-amzn-requestid", id.to_string()).body(body).expect("the headers are plain text")
}
