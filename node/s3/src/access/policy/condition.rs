//! One test in a statement's `Condition`: an operator, a key, and the values to compare it with.

use super::{
    Action, Key, PolicyError, Question,
    pattern::{Pattern, Syntax},
};
use ipnet::IpNet;
use std::{cmp::Ordering, net::IpAddr};

#[derive(Debug)]
pub struct Condition {
    key: Key,
    test: Test,
    negated: bool,
    /// Whether each of the key's values must pass, rather than one. It then holds for a key that is absent.
    for_all: bool,
    if_exists: bool,
}

/// A value passes if it matches any of those listed.
#[derive(Debug)]
enum Test {
    Text(Vec<Pattern>),
    TextIgnoringCase(Vec<Pattern>),
    Number(fn(Ordering) -> bool, Vec<f64>),
    Date(fn(Ordering) -> bool, Vec<jiff::Timestamp>),
    Flag(Vec<bool>),
    Network(Vec<IpNet>),
    IsAbsent(Vec<bool>),
}

fn number(text: &str) -> Option<f64> {
    text.parse().ok().filter(|number: &f64| number.is_finite())
}

fn date(text: &str) -> Option<jiff::Timestamp> {
    if let Ok(secs) = text.parse() {
        return jiff::Timestamp::from_second(secs).ok();
    }
    text.parse().or_else(|_| format!("{text}T00:00:00Z").parse()).ok()
}

fn flag(text: &str) -> Option<bool> {
    text.to_ascii_lowercase().parse().ok()
}

fn network(text: &str) -> Option<IpNet> {
    text.parse().ok().or_else(|| text.parse::<IpAddr>().ok().map(IpNet::from))
}

fn comparison(name: &str) -> Option<fn(Ordering) -> bool> {
    Some(match name {
        "Equals" => Ordering::is_eq,
        "LessThan" => Ordering::is_lt,
        "LessThanEquals" => Ordering::is_le,
        "GreaterThan" => Ordering::is_gt,
        "GreaterThanEquals" => Ordering::is_ge,
        _ => return None,
    })
}

impl Test {
    /// `name` is an operator with no qualifier and no `Not`.
    fn parse(name: &str, values: &[&str], variables: bool) -> Result<Option<Self>, PolicyError> {
        fn each<T>(values: &[&str], what: &str, parse: fn(&str) -> Option<T>) -> Result<Vec<T>, PolicyError> {
            let parse = |text: &&str| parse(text).ok_or_else(|| PolicyError::new(format!("{text:?} is not {what}")));
            values.iter().map(parse).collect()
        }
        let patterns = |wildcards| -> Result<Vec<_>, _> {
            values.iter().map(|text| Pattern::parse(text, Syntax { wildcards, variables })).collect()
        };
        let ordered = |family| name.strip_prefix(family).and_then(comparison);
        Ok(Some(match (name, ordered("Numeric"), ordered("Date")) {
            ("StringEquals", ..) => Self::Text(patterns(false)?),
            ("StringLike" | "ArnEquals" | "ArnLike", ..) => Self::Text(patterns(true)?),
            ("StringEqualsIgnoreCase", ..) => Self::TextIgnoringCase(patterns(false)?),
            ("Bool", ..) => Self::Flag(each(values, "true or false", flag)?),
            ("Null", ..) => Self::IsAbsent(each(values, "true or false", flag)?),
            ("IpAddress", ..) => Self::Network(each(values, "an address or a network", network)?),
            (_, Some(compare), _) => Self::Number(compare, each(values, "a number", number)?),
            (_, _, Some(compare)) => Self::Date(compare, each(values, "a date", date)?),
            _ => return Ok(None),
        }))
    }

    fn passes(&self, value: &str, question: &Question<'_>) -> bool {
        match self {
            Self::Text(patterns) => patterns.iter().any(|pattern| pattern.matches(value, question)),
            Self::TextIgnoringCase(texts) => texts.iter().any(|text| text.equals_ignoring_case(value, question)),
            Self::Number(compare, bounds) => number(value)
                .is_some_and(|value| bounds.iter().any(|bound| value.partial_cmp(bound).is_some_and(compare))),
            Self::Date(compare, bounds) => {
                date(value).is_some_and(|value| bounds.iter().any(|bound| compare(value.cmp(bound))))
            }
            Self::Flag(flags) => flag(value).is_some_and(|value| flags.contains(&value)),
            Self::Network(networks) => {
                value.parse::<IpAddr>().is_ok_and(|address| networks.iter().any(|network| network.contains(&address)))
            }
            Self::IsAbsent(wanted) => wanted.contains(&false),
        }
    }
}

/// The operators that have a negative form, with that form.
const NEGATIONS: [(&str, &str); 8] = [
    ("StringEquals", "StringNotEquals"),
    ("StringEqualsIgnoreCase", "StringNotEqualsIgnoreCase"),
    ("StringLike", "StringNotLike"),
    ("NumericEquals", "NumericNotEquals"),
    ("DateEquals", "DateNotEquals"),
    ("IpAddress", "NotIpAddress"),
    ("ArnEquals", "ArnNotEquals"),
    ("ArnLike", "ArnNotLike"),
];

impl Condition {
    pub fn parse(operator: &str, key: &str, values: &[&str], variables: bool) -> Result<Self, PolicyError> {
        let unknown = || PolicyError::new(format!("{operator} is not a known condition operator"));
        let (qualifier, name) = operator.split_once(':').map_or((None, operator), |(first, name)| (Some(first), name));
        let (name, if_exists) = name.strip_suffix("IfExists").map_or((name, false), |name| (name, true));
        let positive = NEGATIONS.iter().find(|(_, negative)| *negative == name).map(|(positive, _)| *positive);
        let negated = positive.is_some();
        let for_all = match qualifier {
            None => negated,
            Some("ForAllValues") => true,
            Some("ForAnyValue") => false,
            Some(_) => return Err(unknown()),
        };
        let test = Test::parse(positive.unwrap_or(name), values, variables)?.ok_or_else(unknown)?;
        let key = Key::parse(key).ok_or_else(|| PolicyError::new(format!("{key} is not a known condition key")))?;
        Ok(Self { key, test, negated, for_all, if_exists })
    }

    /// `None` if it is not this request's to meet. Only `s3:PutObject` is spread over several requests.
    pub fn holds(&self, question: &Question<'_>) -> Option<bool> {
        if question.action == Action::PutObject && question.facts.was_judged_earlier(&self.key) {
            return None;
        }
        let values = question.facts.values(&self.key);
        let passes = |value: &str| self.test.passes(value, question) != self.negated;
        Some(match &self.test {
            Test::IsAbsent(wanted) => wanted.contains(&values.is_empty()),
            _ if values.is_empty() => self.if_exists || self.for_all,
            _ if self.for_all => values.iter().all(|value| passes(value)),
            _ => values.iter().any(|value| passes(value)),
        })
    }

    /// Every key that it reads, as variables too.
    pub fn keys(&self) -> impl Iterator<Item = &Key> {
        let patterns = match &self.test {
            Test::Text(patterns) | Test::TextIgnoringCase(patterns) => patterns.as_slice(),
            _ => &[],
        };
        patterns.iter().flat_map(Pattern::variables).chain([&self.key])
    }

    /// Whether only named callers, or callers in a private-sized network, can meet it.
    pub fn fixes_the_caller(&self) -> bool {
        let is_narrow = |network: &IpNet| network.prefix_len() >= if network.addr().is_ipv4() { 8 } else { 32 };
        !(self.negated || self.for_all || self.if_exists)
            && match (&self.key, &self.test) {
                (Key::SourceIp, Test::Network(networks)) => networks.iter().all(is_narrow),
                (Key::PrincipalAccount | Key::PrincipalArn | Key::UserId | Key::AmazonOrigin, Test::Text(names)) => {
                    names.iter().all(Pattern::is_fixed)
                }
                _ => false,
            }
    }
}
