//! Function calls, and the forms that have keywords for commas: CASE, CAST, EXTRACT, SUBSTRING and TRIM.

use super::{Aggregate, AggregateFunction, Case, Context, Expr, Function, Parser, Type, expression::literal};
use crate::{
    error::{Code, Result, excerpt},
    value::{DatePart, Timestamp, Value},
};
use std::ops::RangeInclusive;

const DATE_PARTS: [(&str, DatePart); 8] = [
    ("YEAR", DatePart::Year),
    ("MONTH", DatePart::Month),
    ("DAY", DatePart::Day),
    ("HOUR", DatePart::Hour),
    ("MINUTE", DatePart::Minute),
    ("SECOND", DatePart::Second),
    ("TIMEZONE_HOUR", DatePart::TimezoneHour),
    ("TIMEZONE_MINUTE", DatePart::TimezoneMinute),
];
/// How many of the date parts are lengths of time.
const DURATIONS: usize = 6;

const TYPES: [(&str, Type); 13] = [
    ("BOOL", Type::Bool),
    ("BOOLEAN", Type::Bool),
    ("INT", Type::Int),
    ("INTEGER", Type::Int),
    ("BIGINT", Type::Int),
    ("FLOAT", Type::Float),
    ("DOUBLE", Type::Float),
    ("REAL", Type::Float),
    ("DECIMAL", Type::Decimal),
    ("NUMERIC", Type::Decimal),
    ("STRING", Type::String),
    ("VARCHAR", Type::String),
    ("TIMESTAMP", Type::Timestamp),
];

impl Parser<'_> {
    /// At a word that a parenthesis follows.
    pub(super) fn call(&mut self) -> Result<Expr> {
        let name = self.peek().text.to_ascii_uppercase();
        self.at += 2;
        let call = match name.as_str() {
            "AVG" => self.aggregate(AggregateFunction::Avg),
            "COUNT" => self.aggregate(AggregateFunction::Count),
            "MAX" => self.aggregate(AggregateFunction::Max),
            "MIN" => self.aggregate(AggregateFunction::Min),
            "SUM" => self.aggregate(AggregateFunction::Sum),
            "CAST" => self.cast(),
            "COALESCE" => self.arguments(&name, 1..=usize::MAX).map(Expr::Coalesce),
            "NULLIF" => self.plain(&name, Function::NullIf, 2),
            "DATE_ADD" => self.date_arithmetic(&name, Function::DateAdd),
            "DATE_DIFF" => self.date_arithmetic(&name, Function::DateDiff),
            "EXTRACT" => self.extract(),
            "TO_STRING" => self.plain(&name, Function::ToString, 2),
            "TO_TIMESTAMP" => self.plain(&name, Function::ToTimestamp, 1),
            "UTCNOW" => self.now(),
            "CHAR_LENGTH" | "CHARACTER_LENGTH" => self.plain(&name, Function::CharLength, 1),
            "LOWER" => self.plain(&name, Function::Lower, 1),
            "UPPER" => self.plain(&name, Function::Upper, 1),
            "SUBSTRING" => self.substring(),
            "TRIM" => self.trim(),
            _ => {
                self.at -= 2;
                Err(Code::UnsupportedFunction.because(format!("There is no function {}.", excerpt(&name))))
            }
        }?;
        self.expect(")").map(|()| call)
    }

    fn arguments(&mut self, name: &str, allowed: RangeInclusive<usize>) -> Result<Vec<Expr>> {
        let arguments = if self.peek().is(")") { Vec::new() } else { self.expressions()? };
        if !allowed.contains(&arguments.len()) {
            let which = if arguments.len() < *allowed.start() { "few" } else { "many" };
            return Err(Code::EvaluatorInvalidArguments.because(format!("{name} has too {which} arguments.")));
        }
        Ok(arguments)
    }

    fn plain(&mut self, name: &str, function: Function, arguments: usize) -> Result<Expr> {
        Ok(Expr::Call(function, self.arguments(name, arguments..=arguments)?))
    }

    fn aggregate(&mut self, function: AggregateFunction) -> Result<Expr> {
        if self.context != Context::SelectList {
            let message = "An aggregate cannot stand in WHERE or inside another aggregate.";
            return Err(Code::UnsupportedSqlStructure.because(message));
        }
        if self.peek().is("DISTINCT") {
            return Err(Code::ParseUnsupportedSyntax.because("DISTINCT is not supported."));
        }
        self.context = Context::Aggregate;
        let argument = match self.eat("*") {
            true if function == AggregateFunction::Count => literal(Value::int(1)),
            true => return Err(Code::ParseUnsupportedCallWithStar.because("Only COUNT can take *.")),
            false => self.expression()?,
        };
        if self.peek().is(",") {
            return Err(Code::ParseNonUnaryAgregateFunctionCall.because("An aggregate takes one argument."));
        }
        self.context = Context::SelectList;
        self.slot_uses += 1;
        self.aggregates.push(Aggregate { function, argument });
        Ok(Expr::Slot(self.aggregates.len() - 1))
    }

    fn cast(&mut self) -> Result<Expr> {
        let value = self.expression()?;
        self.expect("AS")?;
        let wanted = "BOOL, INT, FLOAT, DECIMAL, STRING or TIMESTAMP";
        let target = self.eat_from(&TYPES).ok_or_else(|| self.expected(Code::ParseExpectedTypeName, wanted))?;
        // Amazon ignores a precision and a scale.
        if matches!(target, Type::Decimal) && self.eat("(") {
            self.arguments("DECIMAL", 1..=2)?;
            self.expect(")")?;
        }
        Ok(Expr::Cast(Box::new(value), target))
    }

    fn date_part(&mut self, allowed: &[(&str, DatePart)]) -> Result<DatePart> {
        self.eat_from(allowed).ok_or_else(|| self.expected(Code::ParseExpectedDatePart, "a date part such as DAY"))
    }

    fn date_arithmetic(&mut self, name: &str, function: fn(DatePart) -> Function) -> Result<Expr> {
        let part = self.date_part(&DATE_PARTS[..DURATIONS])?;
        self.expect(",")?;
        self.plain(name, function(part), 2)
    }

    fn extract(&mut self) -> Result<Expr> {
        let part = self.date_part(&DATE_PARTS)?;
        self.expect("FROM")?;
        self.plain("EXTRACT", Function::Extract(part), 1)
    }

    fn now(&mut self) -> Result<Expr> {
        self.arguments("UTCNOW", 0..=0)?;
        let now = Timestamp::from_unix(self.now_millis.into(), 3)
            .ok_or_else(|| Code::ExternalEvalException.because("The node's clock is outside the years 1 to 9999."))?;
        Ok(literal(Value::Timestamp(now)))
    }

    fn substring(&mut self) -> Result<Expr> {
        let mut arguments = vec![self.expression()?];
        if self.eat(",") {
            arguments.extend(self.arguments("SUBSTRING", 1..=2)?);
        } else {
            self.expect("FROM")?;
            arguments.push(self.expression()?);
            arguments.extend(self.eat("FOR").then(|| self.expression()).transpose()?);
        }
        Ok(Expr::Call(Function::Substring, arguments))
    }

    fn trim(&mut self) -> Result<Expr> {
        let ends = self.eat_from(&[("LEADING", (true, false)), ("TRAILING", (false, true)), ("BOTH", (true, true))]);
        let (leading, trailing) = ends.unwrap_or((true, true));
        let space = literal(Value::Text(" "));
        let first = (!self.peek().is("FROM")).then(|| self.expression()).transpose()?;
        let arguments = match first {
            Some(text) if !self.peek().is("FROM") => vec![text, space],
            characters => {
                self.expect("FROM")?;
                vec![self.expression()?, characters.unwrap_or(space)]
            }
        };
        Ok(Expr::Call(Function::Trim { leading, trailing }, arguments))
    }

    /// After the word CASE.
    pub(super) fn case(&mut self) -> Result<Expr> {
        let subject = (!self.peek().is("WHEN")).then(|| self.expression()).transpose()?;
        let mut branches = Vec::new();
        while self.eat("WHEN") {
            let when = self.expression()?;
            self.expect("THEN")?;
            branches.push((when, self.expression()?));
        }
        if branches.is_empty() {
            return Err(self.expected(Code::ParseExpectedWhenClause, "WHEN"));
        }
        let otherwise = if self.eat("ELSE") { self.expression()? } else { literal(Value::Null) };
        self.expect("END")?;
        Ok(Expr::Case(Box::new(Case { subject, branches, otherwise })))
    }
}
