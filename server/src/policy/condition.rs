//! One test of a `Condition`: an operator, a key and the values to compare with.

use std::cmp::Ordering;
use std::net::IpAddr;

use ipnet::IpNet;
use time::OffsetDateTime;
use time::format_description::well_known::Iso8601;

use super::facts::Facts;
use super::pattern::{Pattern, Syntax};
use super::vocabulary;

#[derive(Debug)]
pub struct Condition {
    key: String,
    quantifier: Option<Quantifier>,
    is_negated: bool,
    if_exists: bool,
    /// A value of the request passes if it meets any of these.
    tests: Vec<Test>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Quantifier {
    AllValues,
    AnyValue,
}

#[derive(Debug)]
enum Test {
    Text(Pattern),
    TextInAnyCase(Pattern),
    Arn(Pattern),
    Number(fn(Ordering) -> bool, f64),
    /// The time is in seconds since 1970.
    Date(fn(Ordering) -> bool, f64),
    Network(IpNet),
    /// Whether the key must be absent.
    Null(bool),
}

impl Condition {
    pub fn parse(operator: &str, key: &str, values: &[String], variables: bool) -> Result<Self, String> {
        vocabulary::check_key(key)?;
        let (quantifier, name) = match operator.split_once(':') {
            Some(("ForAllValues", name)) => (Some(Quantifier::AllValues), name),
            Some(("ForAnyValue", name)) => (Some(Quantifier::AnyValue), name),
            _ => (None, operator),
        };
        let (if_exists, name) = name.strip_suffix("IfExists").map_or((false, name), |name| (true, name));
        let (is_negated, name) = match name {
            "NotIpAddress" => (true, "IpAddress".into()),
            _ if name.contains("NotEquals") || name.contains("NotLike") => {
                (true, name.replacen("Not", "", 1))
            }
            _ => (false, name.to_owned()),
        };
        let unknown = || format!("Fano does not evaluate the operator `{operator}`");
        let test = |value: &String| {
            let invalid = |kind| format!("`{value}` is not {kind}, which {operator} compares");
            let pattern = |wildcards| Pattern::parse(value, Syntax { wildcards, variables });
            let truth = || value.to_ascii_lowercase().parse::<bool>().map_err(|_| invalid("true or false"));
            if let Some(relation) = name.strip_prefix("Numeric").and_then(relation) {
                return Ok(Test::Number(relation, number(value).ok_or_else(|| invalid("a number"))?));
            }
            if let Some(relation) = name.strip_prefix("Date").and_then(relation) {
                return Ok(Test::Date(relation, date(value).ok_or_else(|| invalid("a date"))?));
            }
            match &*name {
                "StringEquals" => pattern(false).map(Test::Text),
                "StringLike" => pattern(true).map(Test::Text),
                "StringEqualsIgnoreCase" => pattern(false).map(Test::TextInAnyCase),
                "ArnEquals" | "ArnLike" => pattern(true).map(Test::Arn),
                "Bool" => truth().and(pattern(false)).map(Test::TextInAnyCase),
                "IpAddress" => {
                    network(value).map(Test::Network).ok_or_else(|| invalid("a range of addresses"))
                }
                "Null" if operator == "Null" => truth().map(Test::Null),
                _ => Err(unknown()),
            }
        };
        let tests = values.iter().map(test).collect::<Result<_, _>>()?;
        Ok(Self { key: key.into(), quantifier, is_negated, if_exists, tests })
    }

    pub fn holds(&self, facts: &Facts) -> bool {
        let values = facts.values(&self.key);
        if let [Test::Null(_), ..] = self.tests[..] {
            return self
                .tests
                .iter()
                .any(|test| matches!(test, Test::Null(null) if *null == values.is_empty()));
        }
        let passes =
            |value: &&str| self.tests.iter().any(|test| test.is_met(value, facts)) != self.is_negated;
        // These rules also say what an absent key does: all of no values pass, and none of them does.
        let needs_all =
            self.quantifier.map_or(self.is_negated, |quantifier| quantifier == Quantifier::AllValues);
        (self.if_exists && values.is_empty())
            || if needs_all { values.iter().all(passes) } else { values.iter().any(passes) }
    }

    pub fn is_on_existing_tags(&self) -> bool {
        self.key.to_ascii_lowercase().starts_with("s3:existingobjecttag/")
    }

    /// Whether only certain senders can meet it, which keeps a grant to everyone from counting as public.
    pub fn confines_the_sender(&self) -> bool {
        let is_key = |keys: &[&str]| keys.iter().any(|key| key.eq_ignore_ascii_case(&self.key));
        let is_narrow = |test: &Test| match test {
            Test::Text(pattern) | Test::TextInAnyCase(pattern) | Test::Arn(pattern) => {
                is_key(&["aws:PrincipalArn", "aws:PrincipalAccount", "aws:userid"])
                    && pattern.is_literal()
                    && !pattern.equals_ignoring_case("anonymous", &Facts::default())
            }
            Test::Network(IpNet::V4(network)) => is_key(&["aws:SourceIp"]) && network.prefix_len() >= 8,
            Test::Network(IpNet::V6(network)) => is_key(&["aws:SourceIp"]) && network.prefix_len() >= 32,
            Test::Number(..) | Test::Date(..) | Test::Null(_) => false,
        };
        let passes_if_absent =
            self.is_negated || self.if_exists || self.quantifier == Some(Quantifier::AllValues);
        !passes_if_absent && self.tests.iter().all(is_narrow)
    }
}

impl Test {
    fn is_met(&self, value: &str, facts: &Facts) -> bool {
        match self {
            Self::Text(pattern) => pattern.matches(value, facts),
            Self::TextInAnyCase(pattern) => pattern.equals_ignoring_case(value, facts),
            Self::Arn(pattern) => pattern.matches_arn(value, facts),
            Self::Number(relation, bound) => {
                number(value).and_then(|n| n.partial_cmp(bound)).is_some_and(relation)
            }
            Self::Date(relation, bound) => {
                date(value).and_then(|n| n.partial_cmp(bound)).is_some_and(relation)
            }
            Self::Network(network) => value.parse::<IpAddr>().is_ok_and(|address| network.contains(&address)),
            Self::Null(_) => false,
        }
    }
}

fn relation(name: &str) -> Option<fn(Ordering) -> bool> {
    Some(match name {
        "Equals" => Ordering::is_eq,
        "LessThan" => Ordering::is_lt,
        "LessThanEquals" => Ordering::is_le,
        "GreaterThan" => Ordering::is_gt,
        "GreaterThanEquals" => Ordering::is_ge,
        _ => return None,
    })
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

/// Seconds since 1970, a day, or a time with its zone.
fn date(text: &str) -> Option<f64> {
    let iso = |text: &str| OffsetDateTime::parse(text, &Iso8601::DEFAULT).ok();
    let time = || iso(text).or_else(|| iso(&format!("{text}T00:00:00Z")));
    number(text).or_else(|| Some(time()?.unix_timestamp() as f64))
}

fn network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}
