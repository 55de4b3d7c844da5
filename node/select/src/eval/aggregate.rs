//! The running state of an aggregate. All of them pass over NULL and MISSING.

use super::Record;
use crate::{
    error::{Code, Result, excerpt},
    sql::{AggregateFunction, Expr},
    value::{Arithmetic, Comparison, Decimal, Number, OwnedValue, Short, Value},
};
use std::cmp::Ordering;

/// A query may have thousands of aggregates, and each MIN or MAX keeps its text.
const MAX_KEPT_BYTES: usize = 1 << 20;

pub struct Accumulator {
    function: AggregateFunction,
    count: i64,
    /// Apart from the other numbers and wider, so that only a final sum can overflow.
    integers: i128,
    others: Option<Number>,
    extreme: OwnedValue,
    max_text_bytes: usize,
}

impl Accumulator {
    /// One of `aggregates` in the query.
    pub fn new(function: AggregateFunction, aggregates: usize) -> Self {
        let max_text_bytes = MAX_KEPT_BYTES.min(16 * MAX_KEPT_BYTES / aggregates);
        Self { function, count: 0, integers: 0, others: None, extreme: Value::Null.into(), max_text_bytes }
    }

    #[inline]
    pub fn take(&mut self, argument: &Expr, record: &Record<'_>) -> Result<()> {
        if record.short(argument).is_some_and(|number| self.try_add(number)) {
            Ok(())
        } else {
            self.add_value(argument, record)
        }
    }

    /// False, with nothing changed, when the number needs the general path.
    #[inline]
    fn try_add(&mut self, number: Short) -> bool {
        let is_beaten = |wanted| match &self.extreme {
            OwnedValue::Plain(Value::Number(extreme)) => {
                Short::of(extreme).and_then(|extreme| number.compare(extreme)).is_some_and(|order| order != wanted)
            }
            _ => false,
        };
        match (self.function, number.as_int(), number.as_float(), &mut self.others) {
            (AggregateFunction::Min, ..) => return is_beaten(Ordering::Less),
            (AggregateFunction::Max, ..) => return is_beaten(Ordering::Greater),
            (AggregateFunction::Count, ..) => {}
            (_, Some(int), ..) => self.integers += i128::from(int),
            (_, _, Some(float), Some(Number::Float(sum))) => *sum += float,
            (.., Some(Number::Decimal(sum))) => {
                if !number.as_exact().is_some_and(|(coefficient, scale)| sum.try_add(coefficient, scale)) {
                    return false;
                }
            }
            _ => return false,
        }
        self.count += 1;
        true
    }

    #[inline(never)]
    fn add_value(&mut self, argument: &Expr, record: &Record<'_>) -> Result<()> {
        let value = record.value(argument)?;
        match self.function {
            AggregateFunction::Count => self.count += i64::from(!value.is_null()),
            AggregateFunction::Min => self.keep_if(Ordering::Less, value)?,
            AggregateFunction::Max => self.keep_if(Ordering::Greater, value)?,
            AggregateFunction::Sum | AggregateFunction::Avg => {
                match (value.to_number()?, self.others) {
                    (None, _) => return Ok(()),
                    (Some(Number::Int(int)), _) => self.integers += i128::from(int),
                    (Some(number), Some(sum)) => self.others = Some(sum.apply(Arithmetic::Add, number)?),
                    (first, None) => self.others = first,
                }
                self.count += 1;
            }
        }
        Ok(())
    }

    fn keep_if(&mut self, wanted: Ordering, value: Value<'_>) -> Result<()> {
        // Nobody wants 9 as the greatest of 9 and 10, so a cell that can be a number is one.
        let value = match value {
            Value::Cell(text) if text.trim().is_empty() => return Ok(()),
            Value::Cell(text) => Number::parse(text.trim()).map_or(Value::Text(text), Value::Number),
            Value::Number(Number::Float(float)) if float.is_nan() => return Ok(()),
            Value::Missing | Value::Null => return Ok(()),
            Value::Nested(_) => {
                return Err(Code::IncorrectSqlFunctionArgumentType.because("MIN and MAX cannot take a nested value."));
            }
            _ => value,
        };
        match value.compare(self.extreme.get())? {
            Comparison::Ordered(order) if order != wanted => {}
            Comparison::Unlike => {
                let earlier = excerpt(&self.extreme.get().to_string());
                return Err(value.is_not(&format!("of the same type as the earlier value {earlier}")));
            }
            _ if value.text_bytes() > self.max_text_bytes => {
                return Err(Code::OverMaxRecordSize.because("The text that MIN and MAX keep is too long for a record."));
            }
            _ => self.extreme = value.into(),
        }
        Ok(())
    }

    pub fn result(&self) -> Result<Value<'_>> {
        match self.function {
            AggregateFunction::Count => return Ok(Value::int(self.count)),
            AggregateFunction::Min | AggregateFunction::Max => return Ok(self.extreme.get()),
            _ if self.count == 0 => return Ok(Value::Null),
            _ => {}
        }
        // An `i128` at scale 0 is always in range.
        let integers = Number::Decimal(Decimal::new(self.integers, 0).unwrap_or(Decimal::ZERO));
        let sum = self.others.map_or(Ok(integers), |others| others.apply(Arithmetic::Add, integers))?;
        Ok(Value::Number(match (self.function, self.others) {
            (AggregateFunction::Avg, _) => sum.apply(Arithmetic::Divide, Number::Int(self.count))?,
            (_, None) => Number::Int(sum.to_i64()?),
            (_, Some(_)) => sum,
        }))
    }
}
