//! Decimals of 38 significant digits, rounded half to even.
//!
//! 38 digits fit in an `i128`, so an exact result costs a few instructions. `bigdecimal` takes over when a result has
//! to be rounded.

use super::{Number, Short};
use bigdecimal::{BigDecimal, RoundingMode, Signed, ToPrimitive, Zero, num_bigint::BigInt};
use std::{
    cmp::Ordering,
    fmt::{self, Display},
    num::NonZeroU64,
};

const DIGITS: usize = 38;
const PRECISION: NonZeroU64 = NonZeroU64::new(DIGITS as u64).unwrap();
/// Wide enough for every float, and narrow enough that lining up two decimals stays cheap.
const MAX_SCALE: u64 = 400;

pub(super) const POWERS_OF_TEN: [i128; DIGITS + 1] = {
    let mut powers = [1; DIGITS + 1];
    let mut exponent = 1;
    while exponent <= DIGITS {
        powers[exponent] = powers[exponent - 1] * 10;
        exponent += 1;
    }
    powers
};

/// `coefficient / 10^scale`. Operations give None when the scale leaves its range.
// Packed, because the alignment of an `i128` would double the size of every value.
#[derive(Clone, Copy, Debug)]
#[repr(C, packed(4))]
pub struct Decimal {
    coefficient: i128,
    scale: i32,
}

impl Decimal {
    pub const ZERO: Self = Self { coefficient: 0, scale: 0 };

    #[inline]
    pub fn new(coefficient: i128, scale: i64) -> Option<Self> {
        if coefficient.unsigned_abs() >= POWERS_OF_TEN[DIGITS] as u128 {
            return Self::rounded(BigDecimal::new(coefficient.into(), scale));
        }
        (scale.unsigned_abs() <= MAX_SCALE).then_some(Self { coefficient, scale: scale as i32 })
    }

    #[inline]
    pub(super) fn short(coefficient: i64, scale: u8) -> Self {
        Self { coefficient: coefficient.into(), scale: scale.into() }
    }

    #[inline]
    pub(super) fn parts(&self) -> (i128, i32) {
        (self.coefficient, self.scale)
    }

    /// Adds in place, if that needs no lining up and no rounding.
    #[inline]
    pub fn try_add(&mut self, coefficient: i64, scale: usize) -> bool {
        let sum = self.coefficient + i128::from(coefficient);
        let is_simple = self.scale == scale as i32 && sum.unsigned_abs() < POWERS_OF_TEN[DIGITS] as u128;
        if is_simple {
            self.coefficient = sum;
        }
        is_simple
    }

    /// From a coefficient in big-endian two's complement.
    pub fn from_be_bytes(bytes: &[u8], scale: i32) -> Option<Self> {
        const MAX_BYTES: usize = 32;
        let sign = -i128::from(*bytes.first()? >> 7);
        match bytes.len() {
            ..=16 => Self::new(bytes.iter().fold(sign, |high, &byte| high << 8 | i128::from(byte)), scale.into()),
            17..=MAX_BYTES => Self::rounded(BigDecimal::new(BigInt::from_signed_bytes_be(bytes), scale.into())),
            _ => None,
        }
    }

    /// Digits with an optional sign, point and exponent.
    pub fn parse(text: &str) -> Option<Self> {
        let (mantissa, exponent) = match text.split_once(['e', 'E']) {
            Some((mantissa, exponent)) => (mantissa, exponent.parse::<i32>().ok()?),
            None => (text, 0),
        };
        let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let digits = whole.bytes().chain(fraction.bytes());
        if whole.len() + fraction.len() == 0 || !digits.clone().all(|byte| byte.is_ascii_digit()) {
            return None;
        }
        let scale = fraction.len() as i64 - i64::from(exponent);
        // Past one digit to round by, all that matters is whether any digit is not zero.
        let mut significant = digits.skip_while(|&digit| digit == b'0').map(|digit| digit - b'0');
        let head = significant.by_ref().take(DIGITS).fold(0, |high, digit| high * 10 + i128::from(digit));
        let magnitude = match significant.next() {
            None => Self::new(head, scale)?,
            Some(next) => {
                let dropped = significant.clone().count() as i64;
                let tail = next * 10 + u8::from(significant.any(|digit| digit != 0));
                Self::rounded(BigDecimal::new(BigInt::from(head) * 100 + tail, scale - dropped + 1))?
            }
        };
        Some(if mantissa.starts_with('-') { magnitude.negated() } else { magnitude })
    }

    #[cold]
    fn rounded(exact: BigDecimal) -> Option<Self> {
        let mut value = exact;
        // Twice at most: 99..9 rounds up to one digit more.
        while value.digits() > PRECISION.get() {
            value = value.with_precision_round(PRECISION, RoundingMode::HalfEven);
        }
        let (coefficient, scale) = value.into_bigint_and_exponent();
        Self::new(coefficient.to_i128()?, scale)
    }

    /// Both coefficients at the larger scale, if they fit.
    #[inline]
    fn aligned(self, other: Self) -> Option<(i128, i128)> {
        let raise = |low: Self, by: i32| low.coefficient.checked_mul(*POWERS_OF_TEN.get(by as usize)?);
        match self.scale - other.scale {
            0 => Some((self.coefficient, other.coefficient)),
            gap @ 1.. => Some((self.coefficient, raise(other, gap)?)),
            gap => Some((raise(self, -gap)?, other.coefficient)),
        }
    }

    fn widely_aligned(self, other: Self) -> (BigInt, BigInt) {
        let scale = self.scale.max(other.scale);
        (shifted(self.coefficient, scale - self.scale), shifted(other.coefficient, scale - other.scale))
    }

    pub fn is_zero(self) -> bool {
        self.coefficient == 0
    }

    pub fn negated(self) -> Self {
        Self { coefficient: -self.coefficient, scale: self.scale }
    }

    #[inline]
    pub fn plus(self, other: Self) -> Option<Self> {
        let scale = self.scale.max(other.scale).into();
        if let Some(sum) = self.aligned(other).and_then(|(left, right)| left.checked_add(right)) {
            return Self::new(sum, scale);
        }
        let (left, right) = self.widely_aligned(other);
        Self::rounded(BigDecimal::new(left + right, scale))
    }

    pub fn times(self, other: Self) -> Option<Self> {
        let (left, right, scale) = (self.coefficient, other.coefficient, (self.scale + other.scale).into());
        match left.checked_mul(right) {
            Some(product) => Self::new(product, scale),
            None => Self::rounded(BigDecimal::new(BigInt::from(left) * right, scale)),
        }
    }

    /// An exact quotient keeps no more trailing zeros than the operands call for: 1 / 4 is 0.25.
    pub fn divided_by(self, divisor: Self) -> Option<Self> {
        let digits = |of: Self| of.coefficient.unsigned_abs().checked_ilog10().map(|log| log as i32 + 1);
        let natural_scale = self.scale - divisor.scale;
        // The quotient gets a digit to round by, and then one that says whether anything remains.
        let shift = DIGITS as i32 + 1 + digits(divisor)? - digits(self).unwrap_or(0);
        let (dividend, divisor) = (shifted(self.coefficient, shift), BigInt::from(divisor.coefficient));
        let quotient = &dividend / &divisor;
        let is_exact = (dividend % divisor).is_zero();
        let sticky = if is_exact { BigInt::zero() } else { quotient.signum() };
        let mut result = Self::rounded(BigDecimal::new(quotient * 10 + sticky, (natural_scale + shift + 1).into()))?;
        while is_exact && result.scale > natural_scale && result.coefficient % 10 == 0 {
            result = Self { coefficient: result.coefficient / 10, scale: result.scale - 1 };
        }
        Some(result)
    }

    /// Takes the sign of the dividend.
    pub fn remainder(self, divisor: Self) -> Option<Self> {
        let scale = self.scale.max(divisor.scale).into();
        if let Some((left, right)) = self.aligned(divisor) {
            return Self::new(left.checked_rem(right)?, scale);
        }
        let (left, right) = self.widely_aligned(divisor);
        (!right.is_zero()).then(|| Self::rounded(BigDecimal::new(left % right, scale)))?
    }

    #[inline]
    pub fn compare(self, other: Self) -> Ordering {
        if let Some((left, right)) = self.aligned(other) {
            return left.cmp(&right);
        }
        let (left, right) = self.widely_aligned(other);
        left.cmp(&right)
    }

    /// Drops the fraction.
    pub fn to_i64(self) -> Option<i64> {
        match self.aligned(Self::from(1)) {
            Some((value, one)) => (value / one).try_into().ok(),
            None => (self.scale > 0 || self.is_zero()).then_some(0),
        }
    }

    pub fn to_f64(self) -> f64 {
        let (coefficient, scale) = (self.coefficient, self.scale);
        if let Some(float) = Short::of(&Number::Decimal(self)).and_then(Short::to_f64) {
            return float;
        }
        format!("{coefficient}e{}", -scale).parse().unwrap_or(f64::NAN)
    }
}

fn shifted(coefficient: i128, digits: i32) -> BigInt {
    BigInt::from(10).pow(digits.unsigned_abs()) * coefficient
}

impl From<i64> for Decimal {
    fn from(int: i64) -> Self {
        Self { coefficient: int.into(), scale: 0 }
    }
}

/// Plain digits, unless that takes more than 38 zeros of padding.
impl Display for Decimal {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (coefficient, scale) = (self.coefficient, self.scale);
        let mut buffer = itoa::Buffer::new();
        let digits = buffer.format(coefficient.unsigned_abs());
        let sign = if coefficient < 0 { "-" } else { "" };
        let width = scale.unsigned_abs() as usize;
        match scale {
            ..=0 if coefficient == 0 => formatter.write_str("0"),
            ..=0 if width <= DIGITS => write!(formatter, "{sign}{digits}{:0<width$}", ""),
            1.. if width < digits.len() => {
                let (whole, fraction) = digits.split_at(digits.len() - width);
                write!(formatter, "{sign}{whole}.{fraction}")
            }
            1.. if width <= digits.len() + DIGITS => write!(formatter, "{sign}0.{digits:0>width$}"),
            _ => write!(formatter, "{sign}{digits}E{:+}", -scale),
        }
    }
}
