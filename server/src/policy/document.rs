//! Reads the JSON of a policy, and refuses all that would not be evaluated.

use std::collections::BTreeSet;
use std::fmt;

use serde::de::{self, Deserialize, Deserializer, MapAccess, SeqAccess, Visitor};
use serde_json::{Map, Value};

use super::condition::Condition;
use super::pattern::{Pattern, Syntax};
use super::principal::Principal;
use super::{Attachment, Element, Malformed, Statement, vocabulary};

const MAX_DOCUMENT_BYTES: usize = 20 << 10;
/// Each is filled in for every request, and may stand for a long text.
const MAX_VARIABLES: usize = 256;

type Object = Map<String, Value>;

pub fn statements(text: &str, attachment: Attachment) -> Result<Vec<Statement>, Malformed> {
    read(text, attachment).map_err(Malformed)
}

fn read(text: &str, attachment: Attachment) -> Result<Vec<Statement>, String> {
    if text.len() > MAX_DOCUMENT_BYTES {
        return Err(format!("a policy may have at most {} KiB", MAX_DOCUMENT_BYTES >> 10));
    }
    // JSON has a second way to write each character.
    if text.matches('$').count() + text.matches("\\u0024").count() > MAX_VARIABLES {
        return Err(format!("a policy may have at most {MAX_VARIABLES} variables"));
    }
    let json = serde_json::from_str::<NoRepeats>(text).and_then(|_| serde_json::from_str(text));
    let mut policy =
        object(json.map_err(|error| format!("the policy is not valid JSON: {error}"))?, "a policy")?;
    let variables = match policy.remove("Version") {
        Some(version) if version == "2012-10-17" => true,
        Some(version) if version != "2008-10-17" => return Err("Version must be 2012-10-17".into()),
        _ => false,
    };
    policy.remove("Id");
    let listed = list(policy.remove("Statement").ok_or("a policy needs a Statement")?, "Statement")?;
    check_spent(&policy)?;

    let (mut statements, mut ids) = (Vec::new(), BTreeSet::new());
    for (number, json) in (1..).zip(listed) {
        let mut json = object(json, "a statement")?;
        if let Some(id) = json.remove("Sid").filter(|id| id != "")
            && !ids.insert(id.to_string())
        {
            return Err(format!("two statements have the Sid {id}"));
        }
        let statement = statement(json, attachment, variables);
        statements.push(statement.map_err(|problem| format!("statement {number}: {problem}"))?);
    }
    Ok(statements)
}

fn statement(mut json: Object, attachment: Attachment, variables: bool) -> Result<Statement, String> {
    let denies = match json.remove("Effect").as_ref().and_then(Value::as_str) {
        Some("Allow") => false,
        Some("Deny") => true,
        _ => return Err("Effect must be Allow or Deny".into()),
    };
    let principals = element(&mut json, "Principal", |json| principals(json, attachment))?;
    let actions = element(&mut json, "Action", |json| each(json, "Action", |text| action(text, attachment)))?;
    let resources = element(&mut json, "Resource", |json| {
        each(json, "Resource", |text| resource(text, attachment, variables))
    })?;
    let conditions = json.remove("Condition").map(|json| conditions(json, variables)).transpose()?;
    check_spent(&json)?;

    match (attachment, &principals, &resources) {
        (Attachment::Identity, Some(_), _) => Err("a policy of a user, a group or a role has no Principal"),
        (Attachment::Bucket(_) | Attachment::Trust, None, _) => Err("it needs a Principal"),
        (Attachment::Identity | Attachment::Bucket(_), _, None) => Err("it needs a Resource"),
        (Attachment::Trust, _, Some(_)) => Err("a trust policy has no Resource"),
        (_, Some(Element { is_negated: true, .. }), _) if !denies => Err("NotPrincipal goes only with Deny"),
        _ => Ok(()),
    }?;
    let (actions, conditions) = (actions.ok_or("it needs an Action")?, conditions.unwrap_or_default());
    let sees_tags = |action: &str| {
        (action.starts_with("s3:getobject") || action.ends_with("tagging") || action.ends_with("acl"))
            && actions.covers(action, &Default::default())
    };
    if conditions.iter().any(Condition::is_on_existing_tags) && !vocabulary::actions().any(sees_tags) {
        return Err(
            "s3:ExistingObjectTag is known only for reading an object, and for its tags and its ACL".into()
        );
    }
    Ok(Statement { denies, principals, actions, resources, conditions })
}

/// Takes the element of this name, or its `Not` form, out of a statement.
fn element<T>(
    statement: &mut Object,
    name: &str,
    entries: impl Fn(Value) -> Result<Vec<T>, String>,
) -> Result<Option<Element<T>>, String> {
    match (statement.remove(name), statement.remove(&format!("Not{name}"))) {
        (Some(json), None) => Ok(Some(Element { is_negated: false, entries: entries(json)? })),
        (None, Some(json)) => Ok(Some(Element { is_negated: true, entries: entries(json)? })),
        (None, None) => Ok(None),
        (Some(_), Some(_)) => Err(format!("it cannot have both {name} and Not{name}")),
    }
}

fn principals(json: Value, attachment: Attachment) -> Result<Vec<Principal>, String> {
    if json == "*" {
        return Ok(vec![Principal::Everyone]);
    }
    let mut principals = Vec::new();
    for (kind, names) in object(json, "a Principal other than \"*\"")? {
        if kind == "Federated" && attachment != Attachment::Trust {
            return Err("only a role's trust policy can name a Federated principal".into());
        }
        principals.extend(each(names, &kind, |text| Principal::parse(&kind, text))?);
    }
    if principals.is_empty() { Err("Principal is empty".into()) } else { Ok(principals) }
}

fn action(text: &str, attachment: Attachment) -> Result<Pattern, String> {
    let pattern = Pattern::parse(&text.to_ascii_lowercase(), Syntax { wildcards: true, variables: false })?;
    let service = match attachment {
        Attachment::Identity => "",
        Attachment::Bucket(_) => "s3:",
        Attachment::Trust => "sts:",
    };
    let mut known = vocabulary::actions().filter(|action| action.starts_with(service));
    match known.any(|action| pattern.matches(action, &Default::default())) {
        true => Ok(pattern),
        false => Err(format!("`{text}` is no action that Fano knows in this kind of policy")),
    }
}

fn resource(text: &str, attachment: Attachment, variables: bool) -> Result<Pattern, String> {
    let syntax = Syntax { wildcards: true, variables };
    if text != "*" && (!text.starts_with("arn:") || text.split(':').count() < 6) {
        return Err(format!("the resource `{text}` is neither * nor an ARN such as arn:aws:s3:::BUCKET/*"));
    }
    if let Attachment::Bucket(bucket) = attachment {
        let named = Pattern::parse(text.split('/').next().unwrap_or_default(), syntax)?;
        if !named.matches(&format!("arn:aws:s3:::{bucket}"), &Default::default()) {
            return Err(format!("the resource `{text}` is not in the bucket {bucket}"));
        }
    }
    Pattern::parse(text, syntax)
}

fn conditions(json: Value, variables: bool) -> Result<Vec<Condition>, String> {
    let mut conditions = Vec::new();
    for (operator, keys) in object(json, "Condition")? {
        for (key, values) in object(keys, &operator)? {
            let values = each(values, &key, |text| Ok(text.to_owned()))?;
            conditions.push(Condition::parse(&operator, &key, &values, variables)?);
        }
    }
    Ok(conditions)
}

/// Reads one value, or a list of them. Numbers and booleans count as text.
fn each<T>(json: Value, name: &str, read: impl Fn(&str) -> Result<T, String>) -> Result<Vec<T>, String> {
    let read = |json| match json {
        Value::String(text) => read(&text),
        Value::Number(_) | Value::Bool(_) => read(&json.to_string()),
        _ => Err(format!("{name} must be text, or a list of texts")),
    };
    list(json, name)?.into_iter().map(read).collect()
}

fn list(json: Value, name: &str) -> Result<Vec<Value>, String> {
    match json {
        Value::Array(values) if values.is_empty() => Err(format!("{name} is empty")),
        Value::Array(values) => Ok(values),
        value => Ok(vec![value]),
    }
}

fn object(json: Value, name: &str) -> Result<Object, String> {
    if let Value::Object(object) = json { Ok(object) } else { Err(format!("{name} must be a JSON object")) }
}

fn check_spent(rest: &Object) -> Result<(), String> {
    rest.keys().next().map_or(Ok(()), |name| Err(format!("a policy has no element `{name}`")))
}

/// Any JSON in which no object has a name twice. serde_json would keep the last, and drop what may be a denial.
struct NoRepeats;

impl<'de> Deserialize<'de> for NoRepeats {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self)
    }
}

macro_rules! any_scalar {
    ($($method:ident($type:ty)),*) => { $(fn $method<E>(self, _: $type) -> Result<Self, E> { Ok(self) })* };
}

impl<'de> Visitor<'de> for NoRepeats {
    type Value = Self;

    fn expecting(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.write_str("a value")
    }

    any_scalar!(visit_bool(bool), visit_i64(i64), visit_u64(u64), visit_f64(f64), visit_str(&str));

    fn visit_seq<A: SeqAccess<'de>>(self, mut values: A) -> Result<Self, A::Error> {
        while values.next_element::<Self>()?.is_some() {}
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut pairs: A) -> Result<Self, A::Error> {
        let mut names = BTreeSet::new();
        while let Some((name, Self)) = pairs.next_entry::<String, Self>()? {
            if let Some(name) = names.replace(name) {
                return Err(de::Error::custom(format!("`{name}` is given twice")));
            }
        }
        Ok(self)
    }
}
