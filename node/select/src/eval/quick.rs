//! Short cuts for the usual comparisons and sums. Each gives the general path's answer, or None to ask for that path.

use super::Record;
use crate::{
    sql::{Comparator, Expr, Type},
    value::{OwnedValue, Short, Value},
};
use std::cmp::Ordering;

/// Longer text takes the general path, where reading it is metered.
const MAX_TEXT_BYTES: usize = 256;

impl<'a> Record<'a> {
    #[inline(always)]
    pub(super) fn quick_test(&self, comparator: Comparator, left: &'a Expr, right: &'a Expr) -> Option<bool> {
        let order = match (self.short_text(left), self.short_text(right), comparator) {
            (Some(left), Some(right), Comparator::Equal) => return Some(are_equal(left, right)),
            (Some(left), Some(right), Comparator::NotEqual) => return Some(!are_equal(left, right)),
            (Some(left), Some(right), _) => left.cmp(right),
            _ => self.short(left)?.compare(self.short(right)?)?,
        };
        Some(comparator.holds(order))
    }

    #[inline(always)]
    fn short_text(&self, expr: &'a Expr) -> Option<&'a str> {
        let text: &str = match expr {
            Expr::Literal(OwnedValue::Text(text)) => text,
            Expr::Slot(slot) => match &self.slots[*slot] {
                Value::Text(text) | Value::Cell(text) => text,
                _ => return None,
            },
            _ => return None,
        };
        (text.len() <= MAX_TEXT_BYTES).then_some(text)
    }

    /// The expression's value, if that is a short number or a cell that spells one.
    #[inline(always)]
    pub fn short(&self, expr: &'a Expr) -> Option<Short> {
        match expr {
            Expr::Cast(value, target) => {
                let number = self.short_operand(value)?;
                match target {
                    Type::Int => number.as_int().map(|_| number),
                    Type::Decimal => number.to_decimal(),
                    Type::Float => number.to_float(),
                    Type::Bool | Type::String | Type::Timestamp => None,
                }
            }
            _ => self.short_operand(expr),
        }
    }

    #[inline(always)]
    fn short_operand(&self, expr: &'a Expr) -> Option<Short> {
        match expr {
            Expr::Slot(slot) => match &self.slots[*slot] {
                Value::Cell(text) => Short::parse(text),
                Value::Number(number) => Short::of(number),
                _ => None,
            },
            Expr::Literal(OwnedValue::Plain(Value::Number(number))) => Short::of(number),
            _ => self.short_arithmetic(expr),
        }
    }

    #[inline(never)]
    fn short_arithmetic(&self, expr: &'a Expr) -> Option<Short> {
        let Expr::Arithmetic(first, steps) = expr else { return None };
        steps
            .iter()
            .try_fold(self.short(first)?, |result, (operation, operand)| result.apply(*operation, self.short(operand)?))
    }
}

/// The first byte mostly settles it, and saves a call.
#[inline(always)]
fn are_equal(left: &str, right: &str) -> bool {
    left.bytes().next() == right.bytes().next() && left == right
}

impl Comparator {
    #[inline]
    pub(super) fn holds(self, order: Ordering) -> bool {
        match self {
            Self::Equal => order.is_eq(),
            Self::NotEqual => order.is_ne(),
            Self::Less => order.is_lt(),
            Self::LessOrEqual => order.is_le(),
            Self::Greater => order.is_gt(),
            Self::GreaterOrEqual => order.is_ge(),
        }
    }
}
