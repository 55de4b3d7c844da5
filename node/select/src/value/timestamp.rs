//! Timestamps as Amazon Ion has them: a local time, its offset from UTC, and the precision it was written with.

use jiff::{SignedDuration, Span, civil::DateTime};
use std::{
    cmp::Ordering,
    fmt::{self, Display},
};

const EPOCH: DateTime = DateTime::constant(1970, 1, 1, 0, 0, 0, 0);
const NANOS_PER_SECOND: i128 = 1_000_000_000;

/// Coarsest first.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum DatePart {
    Year,
    Month,
    Day,
    Hour,
    Minute,
    Second,
    TimezoneHour,
    TimezoneMinute,
}

#[derive(Clone, Copy, Debug)]
pub struct Timestamp {
    pub(super) local: DateTime,
    /// None when unknown, as for a date. That counts as UTC.
    offset_minutes: Option<i16>,
    precision: DatePart,
    fraction_digits: u8,
}

impl Timestamp {
    /// From a count of `10^-fraction_digits` seconds since 1970, with at most nine such digits.
    pub fn from_unix(ticks: i128, fraction_digits: u8) -> Option<Self> {
        let nanos = ticks.checked_mul(10_i128.pow(9 - u32::from(fraction_digits)))?;
        let seconds = i64::try_from(nanos / NANOS_PER_SECOND).ok()?;
        let local = EPOCH.checked_add(SignedDuration::new(seconds, (nanos % NANOS_PER_SECOND) as i32)).ok()?;
        Self { local, offset_minutes: Some(0), precision: DatePart::Second, fraction_digits }.in_range()
    }

    pub fn from_unix_days(days: i64) -> Option<Self> {
        let midnight = Self::from_unix(i128::from(days) * 86_400, 0)?;
        Some(Self { offset_minutes: None, precision: DatePart::Day, ..midnight })
    }

    fn in_range(self) -> Option<Self> {
        (self.local.year() >= 1).then_some(self)
    }

    /// From `2007T` to `2007-02-23T12:14:33.079-08:00`. A space may stand for the `T`, and no offset means UTC.
    pub fn parse(text: &str) -> Option<Self> {
        let mut text = Digits(text.as_bytes());
        let mut parts = [text.number(4)?, 1, 1, 0, 0, 0];
        let mut precision = DatePart::Year;
        let later: [(DatePart, &[u8]); 5] = [
            (DatePart::Month, b"-"),
            (DatePart::Day, b"-"),
            (DatePart::Hour, b"Tt "),
            (DatePart::Minute, b":"),
            (DatePart::Second, b":"),
        ];
        for (part, separators) in later {
            if text.0.len() < 2 || !text.eat(separators) {
                break;
            }
            parts[part as usize] = text.number(2)?;
            precision = part;
        }
        let (nanos, fraction_digits) =
            if precision == DatePart::Second && text.eat(b".") { text.fraction()? } else { (0, 0) };
        let offset_minutes = match precision {
            DatePart::Year | DatePart::Month => text.eat(b"T").then_some(None)?,
            DatePart::Day => {
                text.eat(b"T");
                None
            }
            DatePart::Hour => return None,
            _ => text.offset()?,
        };
        let [month, day, hour, minute, second] = [1, 2, 3, 4, 5].map(|index| parts[index] as i8);
        let local = DateTime::new(parts[0], month, day, hour, minute, second, nanos).ok()?;
        text.0.is_empty().then_some(Self { local, offset_minutes, precision, fraction_digits })?.in_range()
    }

    pub(super) fn offset_minutes(self) -> i16 {
        self.offset_minutes.unwrap_or(0)
    }

    fn since_epoch(self) -> SignedDuration {
        self.local.duration_since(EPOCH) - SignedDuration::from_mins(self.offset_minutes().into())
    }

    pub fn extract(self, part: DatePart) -> i64 {
        match part {
            DatePart::Year => self.local.year().into(),
            DatePart::Month => self.local.month().into(),
            DatePart::Day => self.local.day().into(),
            DatePart::Hour => self.local.hour().into(),
            DatePart::Minute => self.local.minute().into(),
            DatePart::Second => self.local.second().into(),
            DatePart::TimezoneHour => (self.offset_minutes() / 60).into(),
            DatePart::TimezoneMinute => (self.offset_minutes() % 60).into(),
        }
    }

    /// None outside the years 1 to 9999. A day that the new month lacks becomes its last.
    pub fn plus(self, quantity: i64, part: DatePart) -> Option<Self> {
        let local = match part.length() {
            Length::Months(months) => {
                self.local.checked_add(Span::new().try_months(quantity.checked_mul(months)?).ok()?)
            }
            Length::Seconds(seconds) => {
                self.local.checked_add(SignedDuration::from_secs(quantity.checked_mul(seconds)?))
            }
        };
        Self { local: local.ok()?, precision: self.precision.max(part), ..self }.in_range()
    }

    /// The whole parts that pass from here to `end`.
    pub fn until(self, end: Self, part: DatePart) -> Option<i64> {
        let months_in_part = match part.length() {
            Length::Seconds(seconds) => return Some((end.since_epoch() - self.since_epoch()).as_secs() / seconds),
            Length::Months(months) => months,
        };
        let shift = SignedDuration::from_mins((self.offset_minutes() - end.offset_minutes()).into());
        let (start, end) = (self.local, end.local.checked_add(shift).ok()?);
        let month_number = |at: DateTime| i64::from(at.year()) * 12 + i64::from(at.month());
        let months = month_number(end) - month_number(start);
        let last_is_partial = (end.day(), end.time()).cmp(&(start.day(), start.time())) as i64 == -months.signum();
        Some((months - if last_is_partial { months.signum() } else { 0 }) / months_in_part)
    }
}

enum Length {
    Months(i64),
    Seconds(i64),
}

impl DatePart {
    fn length(self) -> Length {
        match self {
            Self::Year => Length::Months(12),
            Self::Month => Length::Months(1),
            Self::Day => Length::Seconds(86_400),
            Self::Hour | Self::TimezoneHour => Length::Seconds(3600),
            Self::Minute | Self::TimezoneMinute => Length::Seconds(60),
            Self::Second => Length::Seconds(1),
        }
    }
}

/// The text that is still to be read.
struct Digits<'a>(&'a [u8]);

impl Digits<'_> {
    fn eat(&mut self, any_of: &[u8]) -> bool {
        let found = self.0.first().is_some_and(|byte| any_of.contains(byte));
        self.0 = &self.0[usize::from(found)..];
        found
    }

    fn number(&mut self, width: usize) -> Option<i16> {
        let digits = self.0.split_off(..width)?;
        digits.iter().try_fold(0, |high, byte| byte.is_ascii_digit().then(|| high * 10 + i16::from(byte - b'0')))
    }

    /// Nanoseconds, and how many digits gave them.
    fn fraction(&mut self) -> Option<(i32, u8)> {
        let width = self.0.iter().take_while(|byte| byte.is_ascii_digit()).count();
        let digits = self.0.split_off(..width).filter(|digits| !digits.is_empty())?;
        let nanos = digits.iter().chain(&[b'0'; 9]).take(9).fold(0, |high, byte| high * 10 + i32::from(byte - b'0'));
        Some((nanos, width.min(9) as u8))
    }

    /// Minutes east of UTC. `-00:00` is an unknown offset.
    fn offset(&mut self) -> Option<Option<i16>> {
        if self.0.is_empty() || self.eat(b"Zz") {
            return Some(Some(0));
        }
        let sign = if self.eat(b"+") { 1 } else { self.eat(b"-").then_some(-1)? };
        let hours = self.number(2).filter(|&hours| hours < 24)?;
        let minutes =
            if self.eat(b":") || !self.0.is_empty() { self.number(2).filter(|&minutes| minutes < 60)? } else { 0 };
        Some(Some(sign * (hours * 60 + minutes)).filter(|&offset| offset != 0 || sign > 0))
    }
}

impl PartialEq for Timestamp {
    fn eq(&self, other: &Self) -> bool {
        self.since_epoch() == other.since_epoch()
    }
}

impl PartialOrd for Timestamp {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.since_epoch().cmp(&other.since_epoch()))
    }
}

impl Display for Timestamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (at, year, month) = (self.local, self.local.year(), self.local.month());
        match self.precision {
            DatePart::Year => return write!(formatter, "{year:04}T"),
            DatePart::Month => return write!(formatter, "{year:04}-{month:02}T"),
            DatePart::Day => return write!(formatter, "{}", at.date()),
            DatePart::Hour | DatePart::Minute => {
                write!(formatter, "{}T{:02}:{:02}", at.date(), at.hour(), at.minute())?
            }
            _ => write!(formatter, "{at:.0$}", self.fraction_digits.into())?,
        }
        match self.offset_minutes {
            None => formatter.write_str("-00:00"),
            Some(0) => formatter.write_str("Z"),
            Some(minutes) => {
                let sign = if minutes < 0 { '-' } else { '+' };
                write!(formatter, "{sign}{:02}:{:02}", minutes.abs() / 60, minutes.abs() % 60)
            }
        }
    }
}
