//! Runs an expression on one record, with SQL's three-valued logic: a truth of None is NULL.

mod aggregate;
mod functions;
mod like;
mod quick;

pub use aggregate::Accumulator;
pub use like::Pattern;

use crate::{
    error::{Code, Result, excerpt},
    scratch::Scratch,
    sql::{Case, Comparator, Expr},
    value::{Arithmetic, Comparison, Number, Value},
};

/// A decimal that has to be rounded takes about a microsecond.
const WORK_PER_DECIMAL: usize = 256;

#[derive(Clone, Copy)]
pub struct Record<'a> {
    /// One for each of the query's columns.
    slots: &'a [Value<'a>],
    pub scratch: &'a Scratch,
    /// Whether a slot that is MISSING reads as an empty cell, to all but IS NULL and IS MISSING.
    is_padded: bool,
}

impl<'a> Record<'a> {
    pub fn new(slots: &'a [Value<'a>], scratch: &'a Scratch) -> Self {
        Self { slots, scratch, is_padded: false }
    }

    /// Makes a short CSV row read as if its last fields were there, and empty.
    pub fn padded(self) -> Self {
        Self { is_padded: true, ..self }
    }

    /// Leaves, which are most of any tree, cost no call.
    #[inline]
    pub fn value(&self, expr: &'a Expr) -> Result<Value<'a>> {
        match expr {
            Expr::Literal(literal) => Ok(literal.get()),
            Expr::Slot(slot) => match self.slots[*slot] {
                Value::Missing if self.is_padded => Ok(Value::Cell("")),
                value => self.scratch.spend(value.text_bytes()).map(|()| value),
            },
            _ => self.computed(expr),
        }
    }

    fn computed(&self, expr: &'a Expr) -> Result<Value<'a>> {
        match expr {
            Expr::Literal(_) | Expr::Slot(_) => self.value(expr),
            Expr::Cast(value, target) => functions::cast(self.value(value)?, *target, self.scratch),
            Expr::Arithmetic(first, steps) => self.arithmetic(first, steps),
            Expr::Case(case) => self.case(case),
            Expr::Coalesce(choices) => self.coalesce(choices),
            Expr::Concat(parts) => self.concat(parts),
            Expr::Call(function, arguments) => {
                let mut values = [Value::Missing; 3];
                for (value, argument) in values.iter_mut().zip(arguments) {
                    *value = self.value(argument)?;
                    self.scratch.spend(value.text_bytes())?;
                }
                functions::call(*function, &values[..arguments.len()], self.scratch)
            }
            Expr::Not(_)
            | Expr::And(_)
            | Expr::Or(_)
            | Expr::Compare(..)
            | Expr::Between(_)
            | Expr::In(..)
            | Expr::Like(..)
            | Expr::IsNull(_)
            | Expr::IsMissing(_) => self.truth(expr).map(Value::truth),
        }
    }

    /// Kept apart from the general path, because most filters never get past it.
    pub fn truth(&self, expr: &'a Expr) -> Result<Option<bool>> {
        let (decisive, terms) = match expr {
            Expr::And(terms) => (false, terms.as_slice()),
            Expr::Or(terms) => (true, terms.as_slice()),
            Expr::Compare(..) => (true, std::slice::from_ref(expr)),
            _ => return self.general_truth(expr),
        };
        let mut outcome = Some(!decisive);
        for term in terms {
            let truth = match term {
                Expr::Compare(comparator, sides) => match self.quick_test(*comparator, &sides[0], &sides[1]) {
                    None => self.general_truth(term)?,
                    truth => truth,
                },
                _ => self.truth(term)?,
            };
            if truth == Some(decisive) {
                return Ok(truth);
            }
            outcome = outcome.and(truth);
        }
        Ok(outcome)
    }

    #[inline(never)]
    fn general_truth(&self, expr: &'a Expr) -> Result<Option<bool>> {
        match expr {
            Expr::Compare(comparator, sides) => comparator.test(self.value(&sides[0])?, self.value(&sides[1])?),
            Expr::Not(negated) => Ok(self.truth(negated)?.map(|truth| !truth)),
            Expr::Between(operands) => self.between(operands),
            Expr::In(member, list) => {
                let member = self.value(member)?;
                settle(true, list.iter().map(|item| Comparator::Equal.test(member, self.value(item)?)))
            }
            Expr::Like(text, pattern) => Ok(self.value(text)?.to_text(self.scratch)?.map(|text| pattern.matches(text))),
            Expr::IsNull(tested) => Ok(Some(self.unpadded(tested)?.is_null())),
            Expr::IsMissing(tested) => Ok(Some(matches!(self.unpadded(tested)?, Value::Missing))),
            _ => condition(self.value(expr)?),
        }
    }

    fn unpadded(&self, expr: &'a Expr) -> Result<Value<'a>> {
        if let Expr::Slot(slot) = expr { Ok(self.slots[*slot]) } else { self.value(expr) }
    }

    fn between(&self, [value, low, high]: &'a [Expr; 3]) -> Result<Option<bool>> {
        if let Some(number) = self.short(value).filter(|_| matches!((low, high), (Expr::Literal(_), Expr::Literal(_))))
            && let Some((low, high)) = self.short(low).zip(self.short(high))
            && let Some((to_low, to_high)) = number.compare(low).zip(number.compare(high))
        {
            return Ok(Some(to_low.is_ge() && to_high.is_le()));
        }
        let value = self.value(value)?;
        let bounds = [(Comparator::GreaterOrEqual, low), (Comparator::LessOrEqual, high)];
        settle(false, bounds.into_iter().map(|(comparator, bound)| comparator.test(value, self.value(bound)?)))
    }

    fn arithmetic(&self, first: &'a Expr, steps: &'a [(Arithmetic, Expr)]) -> Result<Value<'a>> {
        let Some(mut result) = self.value(first)?.to_number()? else { return Ok(Value::Null) };
        for (operation, operand) in steps {
            let Some(operand) = self.value(operand)?.to_number()? else { return Ok(Value::Null) };
            result = result.apply(*operation, operand)?;
            if matches!(result, Number::Decimal(_)) {
                self.scratch.count(WORK_PER_DECIMAL);
            }
        }
        Ok(Value::Number(result))
    }

    fn case(&self, case: &'a Case) -> Result<Value<'a>> {
        let subject = case.subject.as_ref().map(|subject| self.value(subject)).transpose()?;
        for (when, then) in &case.branches {
            let truth = match subject {
                Some(subject) => Comparator::Equal.test(subject, self.value(when)?)?,
                None => self.truth(when)?,
            };
            if truth == Some(true) {
                return self.value(then);
            }
        }
        self.value(&case.otherwise)
    }

    fn coalesce(&self, choices: &'a [Expr]) -> Result<Value<'a>> {
        let mut values = choices.iter().map(|choice| self.value(choice));
        values.find(|value| !matches!(value, Ok(Value::Null | Value::Missing))).unwrap_or(Ok(Value::Null))
    }

    fn concat(&self, parts: &'a [Expr]) -> Result<Value<'a>> {
        let texts = self.scratch.arena.alloc_slice_fill_copy(parts.len(), "");
        for (text, part) in texts.iter_mut().zip(parts) {
            let Some(part) = self.value(part)?.to_text(self.scratch)? else { return Ok(Value::Null) };
            *text = part;
        }
        let mut joined = self.scratch.string(texts.iter().map(|text| text.len()).sum())?;
        joined.extend(texts.iter().copied());
        Ok(Value::Text(joined.into_bump_str()))
    }
}

/// OR when `decisive` is true, and AND when it is false. Terms after the decisive one are not run.
#[inline]
fn settle(decisive: bool, terms: impl Iterator<Item = Result<Option<bool>>>) -> Result<Option<bool>> {
    let mut outcome = Some(!decisive);
    for term in terms {
        match term? {
            Some(truth) if truth == decisive => return Ok(Some(decisive)),
            Some(_) => {}
            None => outcome = None,
        }
    }
    Ok(outcome)
}

fn condition(value: Value<'_>) -> Result<Option<bool>> {
    match value {
        Value::Missing | Value::Null | Value::Bool(_) | Value::Cell(_) => value.to_bool(),
        _ => {
            let message = format!("A condition must be true or false, not {}.", excerpt(&value.to_string()));
            Err(Code::InvalidDataType.because(message))
        }
    }
}

impl Comparator {
    #[inline]
    pub fn test(self, left: Value<'_>, right: Value<'_>) -> Result<Option<bool>> {
        Ok(match (left.compare(right)?, self) {
            (Comparison::Ordered(order), _) => Some(self.holds(order)),
            (Comparison::Unlike, Self::Equal) => Some(false),
            (Comparison::Unlike, Self::NotEqual) => Some(true),
            (Comparison::Unlike | Comparison::Unknown, _) => None,
        })
    }
}
