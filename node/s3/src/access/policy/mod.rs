//! Bucket and group policies in Amazon's grammar: what they say of one question. Nothing here does I/O.

mod condition;
mod key;
mod parse;
mod pattern;
#[cfg(test)]
mod tests;

pub use key::Key;
pub use parse::{PolicyError, PolicyKind};

use super::action::{Action, ActionSet};
use ballast_catalog::User;
use ballast_types::TenantId;
use condition::Condition;
use pattern::Pattern;
use std::{borrow::Cow, cell::Cell};

/// How many steps of wildcard matching one question may take. A question that needs more is denied.
const MATCHING_STEPS: u32 = 200_000;

#[derive(Clone, Copy, Debug)]
pub enum Identity<'a> {
    Anonymous,
    Root(TenantId),
    User(&'a User),
}

impl Identity<'_> {
    pub fn tenant(self) -> Option<TenantId> {
        match self {
            Self::Anonymous => None,
            Self::Root(tenant) => Some(tenant),
            Self::User(user) => Some(user.tenant),
        }
    }
}

/// What a request gives each condition key. No values means that the key is absent.
pub trait Facts {
    fn values(&self, key: &Key) -> Vec<Cow<'_, str>>;

    /// Whether conditions on the key were met by an earlier request, as when a multipart upload began.
    fn was_judged_earlier(&self, _key: &Key) -> bool {
        false
    }
}

pub struct Question<'a> {
    who: Identity<'a>,
    action: Action,
    /// The ARN after `arn:aws:s3:::`.
    resource: &'a str,
    facts: &'a dyn Facts,
    steps_left: Cell<u32>,
}

impl<'a> Question<'a> {
    pub fn new(who: Identity<'a>, action: Action, resource: &'a str, facts: &'a dyn Facts) -> Self {
        Self { who, action, resource, facts, steps_left: Cell::new(MATCHING_STEPS) }
    }
}

/// In rising order of force.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Verdict {
    Silent,
    /// Allows the caller's tenant, which leaves it to that tenant's group policies which of its users may.
    AllowsTenant,
    Allows,
    Denies,
}

#[derive(Debug)]
pub struct Policy {
    statements: Vec<Statement>,
}

#[derive(Debug)]
struct Statement {
    allows: bool,
    principals: Listed<Principal>,
    actions: ActionSet,
    resources: Listed<Pattern>,
    conditions: Vec<Condition>,
}

/// An element such as `Resource`, or its opposite such as `NotResource`.
#[derive(Debug)]
struct Listed<T> {
    items: Vec<T>,
    negated: bool,
}

#[derive(Debug, PartialEq, Eq)]
enum Principal {
    Everyone,
    Tenant(TenantId),
    User(TenantId, String),
    Group(TenantId, String),
    /// A service, role or account that only Amazon has.
    Foreign,
}

impl Policy {
    /// Stands in for a stored policy that this release cannot read.
    pub fn denying_everything() -> Self {
        let statement = Statement {
            allows: false,
            principals: Listed { items: Vec::new(), negated: true },
            actions: ActionSet::default().complement(),
            resources: Listed { items: Vec::new(), negated: true },
            conditions: Vec::new(),
        };
        Self { statements: vec![statement] }
    }

    pub fn verdict(&self, question: &Question<'_>) -> Verdict {
        let verdict = self.statements.iter().map(|statement| statement.verdict(question)).max();
        if question.steps_left.get() == 0 { Verdict::Denies } else { verdict.unwrap_or(Verdict::Silent) }
    }

    /// Whether some resource and some facts would make it allow the action.
    pub fn could_allow(&self, who: Identity<'_>, action: Action) -> bool {
        let mut statements =
            self.statements.iter().filter(|statement| statement.allows && statement.actions.contains(action));
        statements.any(|statement| statement.principals.items.iter().any(|named| named.reach(who) != Verdict::Silent))
    }

    /// Whether the verdict on `action` can depend on the tags of the object.
    pub fn reads_object_tags(&self, action: Action) -> bool {
        let is_tag = |key: &Key| matches!(key, Key::ExistingObjectTag(_));
        self.statements.iter().filter(|statement| statement.actions.contains(action)).any(|statement| {
            statement.conditions.iter().flat_map(Condition::keys).any(is_tag)
                || statement.resources.items.iter().flat_map(Pattern::variables).any(is_tag)
        })
    }

    /// Whether it allows something to callers who are not fixed by name or by network.
    pub fn is_public(&self) -> bool {
        self.statements.iter().any(|statement| {
            statement.allows
                && statement.principals.items.contains(&Principal::Everyone)
                && !statement.conditions.iter().any(Condition::fixes_the_caller)
        })
    }
}

impl Statement {
    fn verdict(&self, question: &Question<'_>) -> Verdict {
        if !self.actions.contains(question.action) {
            return Verdict::Silent;
        }
        let reach = self.principals.items.iter().map(|principal| principal.reach(question.who)).max();
        let reach = match (reach.unwrap_or(Verdict::Silent), self.principals.negated) {
            (reach, false) => reach,
            // Exempting a tenant's root does not exempt its users.
            (Verdict::Allows, true) => Verdict::Silent,
            (_, true) => Verdict::Allows,
        };
        let names_resource = |resource: &Pattern| resource.matches(question.resource, question);
        let applies = reach != Verdict::Silent
            && self.resources.items.iter().any(names_resource) != self.resources.negated
            && self.conditions.iter().all(|condition| condition.holds(question).unwrap_or(self.allows));
        match (applies, self.allows) {
            (false, _) => Verdict::Silent,
            (true, true) => reach,
            (true, false) => Verdict::Denies,
        }
    }
}

impl Principal {
    /// What an `Allow` to this principal would give the caller.
    fn reach(&self, who: Identity<'_>) -> Verdict {
        match (self, who) {
            (Self::Everyone, _) => Verdict::Allows,
            (Self::Tenant(id), Identity::Root(tenant)) if *id == tenant => Verdict::Allows,
            (Self::Tenant(id), Identity::User(user)) if *id == user.tenant => Verdict::AllowsTenant,
            (Self::User(id, name), Identity::User(user)) if *id == user.tenant && *name == user.name => Verdict::Allows,
            (Self::Group(id, name), Identity::User(user)) if *id == user.tenant && user.groups.contains(name) => {
                Verdict::Allows
            }
            _ => Verdict::Silent,
        }
    }
}
