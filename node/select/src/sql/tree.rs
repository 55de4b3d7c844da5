//! A parsed query.

use crate::{
    eval::Pattern,
    value::{Arithmetic, DatePart, OwnedValue},
};
use std::fmt::{self, Display};

pub struct Query {
    /// None for `SELECT *`.
    pub projections: Option<Vec<Projection>>,
    /// When there are any, the projections run once, and their slots hold these functions' results.
    pub aggregates: Vec<Aggregate>,
    /// The path from a root JSON value to its records.
    pub from: Vec<PathStep>,
    pub filter: Option<Expr>,
    pub limit: Option<u64>,
    /// The paths into a record that the query uses. A reader fills one slot for each.
    pub columns: Vec<Vec<PathStep>>,
    /// What a record costs apart from its own text, in the units of the work meter.
    pub work_per_record: usize,
}

pub struct Projection {
    pub name: String,
    pub expr: Expr,
}

pub struct Aggregate {
    pub function: AggregateFunction,
    pub argument: Expr,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum AggregateFunction {
    Avg,
    Count,
    Max,
    Min,
    Sum,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum PathStep {
    Name(Name),
    Index(usize),
    EveryMember,
    EveryElement,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Name {
    pub text: String,
    /// Only a quoted name minds letter case.
    pub quoted: bool,
}

impl Name {
    pub fn matches(&self, name: &str) -> bool {
        if self.quoted {
            self.text == name
        } else if self.text.is_ascii() {
            self.text.eq_ignore_ascii_case(name)
        } else {
            Self::folded(&self.text).eq(Self::folded(name))
        }
    }

    pub fn folded(name: &str) -> impl Iterator<Item = char> {
        name.chars().flat_map(char::to_lowercase)
    }

    /// The N of `_N`.
    pub fn position(&self) -> Option<usize> {
        self.text.strip_prefix('_').filter(|digits| !digits.starts_with('+'))?.parse().ok()
    }
}

impl Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&crate::error::excerpt(&self.text))
    }
}

/// Chains of one operator are flat, so a tree is only as deep as the SQL is nested.
// A plain tag is quicker to test than one hidden in a field.
#[repr(u8)]
pub enum Expr {
    Literal(OwnedValue),
    Slot(usize),
    Not(Box<Expr>),
    And(Vec<Expr>),
    Or(Vec<Expr>),
    Compare(Comparator, Box<[Expr; 2]>),
    /// The value, then its bounds.
    Between(Box<[Expr; 3]>),
    In(Box<Expr>, Vec<Expr>),
    /// With a pattern that is the same for every record.
    Like(Box<Expr>, Pattern),
    IsNull(Box<Expr>),
    IsMissing(Box<Expr>),
    Arithmetic(Box<Expr>, Vec<(Arithmetic, Expr)>),
    Case(Box<Case>),
    Coalesce(Vec<Expr>),
    Concat(Vec<Expr>),
    Cast(Box<Expr>, Type),
    /// With as many arguments as the function takes, and never more than three.
    Call(Function, Vec<Expr>),
}

pub struct Case {
    pub subject: Option<Expr>,
    /// Each WHEN with its THEN.
    pub branches: Vec<(Expr, Expr)>,
    pub otherwise: Expr,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparator {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
}

#[derive(Clone, Copy)]
pub enum Type {
    Bool,
    Int,
    Float,
    Decimal,
    String,
    Timestamp,
}

#[derive(Clone, Copy)]
pub enum Function {
    CharLength,
    DateAdd(DatePart),
    DateDiff(DatePart),
    Extract(DatePart),
    /// The text, the pattern, and perhaps an escape character.
    Like,
    Lower,
    NullIf,
    Substring,
    ToString,
    ToTimestamp,
    /// The text, then the characters to remove.
    Trim {
        leading: bool,
        trailing: bool,
    },
    Upper,
}
