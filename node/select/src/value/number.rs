//! Integers, decimals and floats, and arithmetic across them. A result takes the later of its operands' types.

use super::{Decimal, Short};
use crate::error::{Code, Result, SelectError};
use std::{
    cmp::Ordering,
    fmt::{self, Display},
};

#[derive(Clone, Copy, Debug)]
pub enum Number {
    Int(i64),
    Decimal(Decimal),
    Float(f64),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Arithmetic {
    Add,
    Subtract,
    Multiply,
    Divide,
    Remainder,
}

enum Pair {
    Ints(i64, i64),
    Decimals(Decimal, Decimal),
    Floats(f64, f64),
}

impl Number {
    /// An integer if it is written as one and fits, or else a decimal.
    #[inline]
    pub fn parse(text: &str) -> Option<Self> {
        Short::parse(text)
            .map(Self::from)
            .or_else(|| text.parse().ok().map(Self::Int))
            .or_else(|| Decimal::parse(text).map(Self::Decimal))
    }

    /// Drops the fraction.
    pub fn to_i64(self) -> Result<i64> {
        let int = match self {
            Self::Int(int) => Some(int),
            Self::Decimal(decimal) => decimal.to_i64(),
            Self::Float(float) => (i64::MIN as f64..-(i64::MIN as f64)).contains(&float).then_some(float as i64),
        };
        int.ok_or_else(|| Code::IntegerOverflow.because(format!("{self} does not fit in a 64-bit integer.")))
    }

    pub fn to_f64(self) -> f64 {
        match self {
            Self::Int(int) => int as f64,
            Self::Decimal(decimal) => decimal.to_f64(),
            Self::Float(float) => float,
        }
    }

    /// None for an infinity or a NaN.
    pub fn to_decimal(self) -> Option<Decimal> {
        match self {
            Self::Int(int) => Some(int.into()),
            Self::Decimal(decimal) => Some(decimal),
            Self::Float(_) => Decimal::parse(&self.to_string()),
        }
    }

    #[inline]
    fn pair(self, other: Self) -> Pair {
        match (self, other) {
            (Self::Int(left), Self::Int(right)) => Pair::Ints(left, right),
            (Self::Int(left), Self::Decimal(right)) => Pair::Decimals(left.into(), right),
            (Self::Decimal(left), Self::Int(right)) => Pair::Decimals(left, right.into()),
            (Self::Decimal(left), Self::Decimal(right)) => Pair::Decimals(left, right),
            _ => Pair::Floats(self.to_f64(), other.to_f64()),
        }
    }

    #[inline]
    pub fn apply(self, operation: Arithmetic, other: Self) -> Result<Self> {
        use Arithmetic::{Add, Divide, Multiply, Remainder, Subtract};
        if matches!(operation, Divide | Remainder) && other == Self::Int(0) {
            return Err(Code::ExternalEvalException.because(format!("Cannot divide {self} by zero.")));
        }
        match self.pair(other) {
            Pair::Ints(left, right) => match operation {
                Add => left.checked_add(right),
                Subtract => left.checked_sub(right),
                Multiply => left.checked_mul(right),
                Divide => left.checked_div(right),
                Remainder => Some(left.wrapping_rem(right)),
            }
            .map(Self::Int)
            .ok_or_else(|| out_of_range(Code::IntegerOverflow, "a 64-bit integer", self, other)),
            Pair::Decimals(left, right) => match operation {
                Add => left.plus(right),
                Subtract => left.plus(right.negated()),
                Multiply => left.times(right),
                Divide => left.divided_by(right),
                Remainder => left.remainder(right),
            }
            .map(Self::Decimal)
            .ok_or_else(|| out_of_range(Code::NumberFormatError, "a decimal", self, other)),
            Pair::Floats(left, right) => Ok(Self::Float(match operation {
                Add => left + right,
                Subtract => left - right,
                Multiply => left * right,
                Divide => left / right,
                Remainder => left % right,
            })),
        }
    }
}

#[cold]
fn out_of_range(code: Code, of: &str, left: Number, right: Number) -> SelectError {
    code.because(format!("Arithmetic on {left} and {right} leaves the range of {of}."))
}

impl PartialEq for Number {
    fn eq(&self, other: &Self) -> bool {
        self.partial_cmp(other) == Some(Ordering::Equal)
    }
}

impl PartialOrd for Number {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        match self.pair(*other) {
            Pair::Ints(left, right) => Some(left.cmp(&right)),
            Pair::Decimals(left, right) => Some(left.compare(right)),
            Pair::Floats(left, right) => left.partial_cmp(&right),
        }
    }
}

impl Display for Number {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Int(int) => int.fmt(formatter),
            Self::Decimal(decimal) => decimal.fmt(formatter),
            // The fewest digits that read back as the same float, with an exponent when it is very large or small.
            Self::Float(float) => write!(formatter, "{float:?}"),
        }
    }
}
