//! Reads a policy's JSON. Whatever is not understood is refused, since a `Deny` that is ignored lets people in.

use super::{
    Condition, Listed, Policy, Principal, Statement,
    pattern::{Pattern, Syntax},
};
use crate::access::{
    action::{Action, ActionSet, UNUSED_ACTIONS},
    json::Json,
};
use std::collections::BTreeMap;

type Fields = BTreeMap<String, Json>;
type Result<T> = std::result::Result<T, PolicyError>;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the policy is invalid: {0}")]
pub struct PolicyError(String);

impl PolicyError {
    pub(super) fn new(cause: impl Into<String>) -> Self {
        Self(cause.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PolicyKind {
    Bucket,
    /// Names no principal: it applies to the group's members.
    Group,
}

impl PolicyKind {
    pub const MAX_BYTES: usize = 20_480;

    pub fn check(self, text: &str) -> Result<()> {
        Policy::parse(text, self).map(drop)
    }
}

impl Policy {
    pub fn parse(text: &str, kind: PolicyKind) -> Result<Self> {
        if text.len() > PolicyKind::MAX_BYTES {
            return Err(PolicyError(format!("it is longer than {} bytes", PolicyKind::MAX_BYTES)));
        }
        let document = Json::parse(text.as_bytes()).map_err(|error| PolicyError(error.to_string()))?;
        let fields = fields_of(&document, "a policy", &["Version", "Id", "Statement"])?;
        let variables = match fields.get("Version").map(Json::text) {
            None | Some(Some("2012-10-17")) => true,
            Some(Some("2008-10-17")) => false,
            Some(_) => return Err(PolicyError::new("Version must be 2012-10-17 or 2008-10-17")),
        };
        let statements = fields.get("Statement").map(Json::items).filter(|statements| !statements.is_empty());
        let statements = statements.ok_or_else(|| PolicyError::new("it has no Statement"))?;
        Ok(Self { statements: statements.iter().map(|json| statement(json, kind, variables)).collect::<Result<_>>()? })
    }
}

fn statement(json: &Json, kind: PolicyKind, variables: bool) -> Result<Statement> {
    const NAMES: [&str; 9] =
        ["Sid", "Effect", "Principal", "NotPrincipal", "Action", "NotAction", "Resource", "NotResource", "Condition"];
    let fields = fields_of(json, "a statement", &NAMES)?;
    let allows = match fields.get("Effect").and_then(Json::text) {
        Some("Allow") => true,
        Some("Deny") => false,
        _ => return Err(PolicyError::new("Effect must be Allow or Deny")),
    };
    let principals = match kind {
        PolicyKind::Bucket => listed(fields, "Principal", principals)?,
        PolicyKind::Group if fields.keys().any(|name| name.ends_with("Principal")) => {
            return Err(PolicyError::new("a group policy applies to the group's members, and cannot have a Principal"));
        }
        PolicyKind::Group => Listed { items: vec![Principal::Everyone], negated: false },
    };
    if allows && principals.negated {
        return Err(PolicyError::new("NotPrincipal can be used only with Deny"));
    }
    let named = listed(fields, "Action", actions)?;
    let mut actions = ActionSet::default();
    named.items.into_iter().for_each(|action| actions.insert(action));
    let resources = |json: &Json| texts(json)?.into_iter().map(|arn| resource(arn, variables)).collect();
    Ok(Statement {
        allows,
        principals,
        actions: if named.negated { actions.complement() } else { actions },
        resources: listed(fields, "Resource", resources)?,
        conditions: fields.get("Condition").map_or(Ok(Vec::new()), |json| conditions(json, variables))?,
    })
}

fn map_of<'j>(json: &'j Json, what: &str) -> Result<&'j Fields> {
    json.map().ok_or_else(|| PolicyError(format!("{what} must be a JSON object")))
}

fn fields_of<'j>(json: &'j Json, what: &str, names: &[&str]) -> Result<&'j Fields> {
    let fields = map_of(json, what)?;
    match fields.keys().find(|name| !names.contains(&name.as_str())) {
        Some(name) => Err(PolicyError(format!("{what} cannot have {name:?}"))),
        None => Ok(fields),
    }
}

fn texts(json: &Json) -> Result<Vec<&str>> {
    let texts: Option<Vec<_>> = json.items().iter().map(Json::text).collect();
    texts.filter(|texts| !texts.is_empty()).ok_or_else(|| PolicyError::new("a list must hold one or more strings"))
}

fn listed<T>(fields: &Fields, name: &str, parse: impl Fn(&Json) -> Result<Vec<T>>) -> Result<Listed<T>> {
    match (fields.get(name), fields.get(&format!("Not{name}"))) {
        (Some(json), None) => Ok(Listed { items: parse(json)?, negated: false }),
        (None, Some(json)) => Ok(Listed { items: parse(json)?, negated: true }),
        _ => Err(PolicyError(format!("a statement needs either {name} or Not{name}"))),
    }
}

fn principals(json: &Json) -> Result<Vec<Principal>> {
    if json.text() == Some("*") {
        return Ok(vec![Principal::Everyone]);
    }
    let mut principals = Vec::new();
    for (kind, names) in fields_of(json, "Principal", &["AWS", "CanonicalUser", "Service", "Federated"])? {
        for name in texts(names)? {
            let known = if matches!(kind.as_str(), "AWS" | "CanonicalUser") {
                principal(name)
            } else {
                Some(Principal::Foreign)
            };
            principals.push(known.ok_or_else(|| PolicyError(format!("{name:?} is not a principal")))?);
        }
    }
    if principals.is_empty() { Err(PolicyError::new("Principal is empty")) } else { Ok(principals) }
}

fn principal(name: &str) -> Option<Principal> {
    if name.contains('*') {
        return (name == "*").then_some(Principal::Everyone);
    }
    let Some(arn) = name.strip_prefix("arn:aws:iam::") else { return name.parse().ok().map(Principal::Tenant) };
    let (account, path) = arn.split_once(':')?;
    let Ok(tenant) = account.parse() else { return Some(Principal::Foreign) };
    match path.split_once('/') {
        None if path == "root" => Some(Principal::Tenant(tenant)),
        Some(("user", user)) => Some(Principal::User(tenant, user.into())),
        Some(("group", group)) => Some(Principal::Group(tenant, group.into())),
        Some(("role", _)) => Some(Principal::Foreign),
        _ => None,
    }
}

fn actions(json: &Json) -> Result<Vec<Action>> {
    let mut actions = Vec::new();
    for text in texts(json)? {
        let unknown = || PolicyError(format!("{text:?} is not a known action"));
        let lower = text.to_ascii_lowercase();
        let name = if lower == "*" { "*" } else { lower.strip_prefix("s3:").ok_or_else(unknown)? };
        let pattern = Pattern::parse(name, Syntax { wildcards: true, variables: false })?;
        let is_named = |name: &str| pattern.matches_plainly(&name.to_ascii_lowercase());
        let before = actions.len();
        actions.extend(Action::ALL.iter().filter(|action| is_named(action.name())));
        if actions.len() == before && !UNUSED_ACTIONS.iter().any(|name| is_named(name)) {
            return Err(unknown());
        }
    }
    Ok(actions)
}

fn resource(arn: &str, variables: bool) -> Result<Pattern> {
    let path = if arn == "*" { Some(arn) } else { arn.strip_prefix("arn:aws:s3:::").filter(|path| !path.is_empty()) };
    let path =
        path.ok_or_else(|| PolicyError(format!("the resource {arn:?} must be * or start with arn:aws:s3:::")))?;
    Pattern::parse(path, Syntax { wildcards: true, variables })
}

fn conditions(json: &Json, variables: bool) -> Result<Vec<Condition>> {
    let mut conditions = Vec::new();
    for (operator, tests) in map_of(json, "Condition")? {
        for (key, values) in map_of(tests, operator)? {
            conditions.push(Condition::parse(operator, key, &texts(values)?, variables)?);
        }
    }
    Ok(conditions)
}
