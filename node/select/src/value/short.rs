//! The numbers that most files hold, in a form that fits in two registers.
//!
//! A [`Number`] travels through memory, which costs more than the arithmetic on it. Every operation here gives the
//! same result as on a `Number`, or else None, and then the caller takes the general path.

use super::{Arithmetic, Decimal, Number, decimal::POWERS_OF_TEN};
use std::{cmp::Ordering, num::NonZeroU8};

/// So few digits cannot overflow an `i64`.
const MAX_DIGITS: usize = 18;
const INT: NonZeroU8 = NonZeroU8::new(0xfe).unwrap();
const FLOAT: NonZeroU8 = NonZeroU8::new(0xff).unwrap();

#[derive(Clone, Copy)]
pub struct Short {
    /// An integer, a decimal's coefficient, or a float's bits.
    bits: i64,
    /// `INT`, `FLOAT`, or one more than a decimal's scale. An enum with fields would not stay in registers.
    form: NonZeroU8,
}

impl Short {
    #[inline]
    fn float(float: f64) -> Self {
        Self { bits: float.to_bits().cast_signed(), form: FLOAT }
    }

    #[inline]
    fn decimal(coefficient: i64, scale: usize) -> Option<Self> {
        (scale <= MAX_DIGITS).then(|| Self { bits: coefficient, form: NonZeroU8::MIN.saturating_add(scale as u8) })
    }

    #[inline]
    pub fn of(number: &Number) -> Option<Self> {
        match number {
            Number::Int(int) => Some(Self { bits: *int, form: INT }),
            Number::Float(float) => Some(Self::float(*float)),
            Number::Decimal(decimal) => {
                let (coefficient, scale) = decimal.parts();
                Self::decimal(coefficient.try_into().ok()?, scale.try_into().ok()?)
            }
        }
    }

    /// Digits, with perhaps a minus sign and a point.
    #[inline(never)]
    pub fn parse(text: &str) -> Option<Self> {
        let (sign, digits) = match text.as_bytes() {
            [b'-', digits @ ..] => (-1, digits),
            digits => (1, digits),
        };
        if digits.len() > MAX_DIGITS || !digits.last()?.is_ascii_digit() {
            return None;
        }
        let (mut magnitude, mut scale) = (0_i64, 0);
        for (index, &byte) in digits.iter().enumerate() {
            match byte {
                b'0'..=b'9' => magnitude = magnitude * 10 + i64::from(byte - b'0'),
                b'.' if scale == 0 => scale = digits.len() - index - 1,
                _ => return None,
            }
        }
        if scale == 0 {
            Some(Self { bits: sign * magnitude, form: INT })
        } else {
            Self::decimal(sign * magnitude, scale)
        }
    }

    #[inline]
    pub fn as_int(self) -> Option<i64> {
        (self.form == INT).then_some(self.bits)
    }

    #[inline]
    pub fn as_float(self) -> Option<f64> {
        (self.form == FLOAT).then(|| f64::from_bits(self.bits.cast_unsigned()))
    }

    /// The coefficient and scale of an integer or a decimal.
    #[inline]
    pub fn as_exact(self) -> Option<(i64, usize)> {
        match self.form {
            FLOAT => None,
            INT => Some((self.bits, 0)),
            form => Some((self.bits, usize::from(form.get() - 1))),
        }
    }

    #[inline]
    pub fn to_decimal(self) -> Option<Self> {
        self.as_exact().and_then(|(coefficient, scale)| Self::decimal(coefficient, scale))
    }

    /// Declines zero, whose sign a float would have kept.
    #[inline]
    pub fn to_float(self) -> Option<Self> {
        self.to_f64().filter(|&float| float != 0.0).map(Self::float)
    }

    #[inline]
    pub(super) fn to_f64(self) -> Option<f64> {
        let Some((coefficient, scale)) = self.as_exact() else { return self.as_float() };
        // One division of two exact floats rounds correctly.
        let is_exact = coefficient.unsigned_abs() < 1 << f64::MANTISSA_DIGITS;
        is_exact.then(|| coefficient as f64 / POWERS_OF_TEN[scale] as i64 as f64)
    }

    /// Both coefficients at the larger scale, and that scale. Neither may be a float.
    #[inline]
    fn aligned(self, other: Self) -> Option<(i64, i64, usize)> {
        let ((left, left_scale), (right, right_scale)) = (self.as_exact()?, other.as_exact()?);
        let scale = left_scale.max(right_scale);
        let raise = |coefficient: i64, from: usize| coefficient.checked_mul(POWERS_OF_TEN[scale - from] as i64);
        Some((raise(left, left_scale)?, raise(right, right_scale)?, scale))
    }

    #[inline]
    pub fn compare(self, other: Self) -> Option<Ordering> {
        match (self.form, other.form) {
            (FLOAT, _) | (_, FLOAT) => self.to_f64()?.partial_cmp(&other.to_f64()?),
            (left, right) if left == right => Some(self.bits.cmp(&other.bits)),
            _ => self.aligned(other).map(|(left, right, _)| left.cmp(&right)),
        }
    }

    pub fn apply(self, operation: Arithmetic, other: Self) -> Option<Self> {
        use Arithmetic::{Add, Divide, Multiply, Remainder, Subtract};
        if self.form == FLOAT || other.form == FLOAT {
            let (left, right) = (self.to_f64()?, other.to_f64()?);
            return match operation {
                Add => Some(Self::float(left + right)),
                Subtract => Some(Self::float(left - right)),
                Multiply => Some(Self::float(left * right)),
                Divide | Remainder => None,
            };
        }
        let are_ints = self.form == INT && other.form == INT;
        let (left, right, scale) = self.aligned(other)?;
        let (bits, scale) = match operation {
            Add => (left.checked_add(right)?, scale),
            Subtract => (left.checked_sub(right)?, scale),
            Multiply => (self.bits.checked_mul(other.bits)?, self.as_exact()?.1 + other.as_exact()?.1),
            Divide => (left.checked_div(right).filter(|_| are_ints)?, 0),
            Remainder => (left.checked_rem(right)?, scale),
        };
        if are_ints { Some(Self { bits, form: INT }) } else { Self::decimal(bits, scale) }
    }
}

impl From<Short> for Number {
    #[inline]
    fn from(short: Short) -> Self {
        match short.form {
            INT => Self::Int(short.bits),
            FLOAT => Self::Float(f64::from_bits(short.bits.cast_unsigned())),
            form => Self::Decimal(Decimal::short(short.bits, form.get() - 1)),
        }
    }
}
