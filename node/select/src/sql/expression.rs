//! Operators, by Amazon's precedence, and the literals and paths between them.

use super::{Comparator, Context, Expr, Function, Kind, Parser, PathStep, check_depth};
use crate::{
    error::{Code, Result},
    eval::{Pattern, Record},
    scratch::Scratch,
    value::{Arithmetic, Number, OwnedValue, Timestamp, Value},
};

/// Loosest first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Precedence {
    Lowest,
    Or,
    And,
    Not,
    Equality,
    Order,
    Like,
    Between,
    In,
    Concat,
    Sum,
    Product,
    Sign,
}

#[derive(Clone, Copy)]
enum Operator {
    Or,
    And,
    Is,
    Compare(Comparator),
    Like,
    Between,
    In,
    Concat,
    Arithmetic(Arithmetic),
}

const OPERATORS: [(&str, Operator, Precedence); 19] = [
    ("OR", Operator::Or, Precedence::Or),
    ("AND", Operator::And, Precedence::And),
    ("IS", Operator::Is, Precedence::Equality),
    ("=", Operator::Compare(Comparator::Equal), Precedence::Equality),
    ("<>", Operator::Compare(Comparator::NotEqual), Precedence::Equality),
    ("!=", Operator::Compare(Comparator::NotEqual), Precedence::Equality),
    ("<", Operator::Compare(Comparator::Less), Precedence::Order),
    ("<=", Operator::Compare(Comparator::LessOrEqual), Precedence::Order),
    (">", Operator::Compare(Comparator::Greater), Precedence::Order),
    (">=", Operator::Compare(Comparator::GreaterOrEqual), Precedence::Order),
    ("LIKE", Operator::Like, Precedence::Like),
    ("BETWEEN", Operator::Between, Precedence::Between),
    ("IN", Operator::In, Precedence::In),
    ("||", Operator::Concat, Precedence::Concat),
    ("+", Operator::Arithmetic(Arithmetic::Add), Precedence::Sum),
    ("-", Operator::Arithmetic(Arithmetic::Subtract), Precedence::Sum),
    ("*", Operator::Arithmetic(Arithmetic::Multiply), Precedence::Product),
    ("/", Operator::Arithmetic(Arithmetic::Divide), Precedence::Product),
    ("%", Operator::Arithmetic(Arithmetic::Remainder), Precedence::Product),
];

const CONSTANTS: [(&str, Value<'static>); 4] =
    [("TRUE", Value::Bool(true)), ("FALSE", Value::Bool(false)), ("NULL", Value::Null), ("MISSING", Value::Missing)];

pub(super) fn literal(value: Value<'_>) -> Expr {
    Expr::Literal(value.into())
}

impl Parser<'_> {
    pub(super) fn expression(&mut self) -> Result<Expr> {
        self.tighter_than(Precedence::Lowest)
    }

    /// One or more expressions, with commas between them.
    pub(super) fn expressions(&mut self) -> Result<Vec<Expr>> {
        let mut list = vec![self.expression()?];
        while self.eat(",") {
            list.push(self.expression()?);
        }
        Ok(list)
    }

    fn tighter_than(&mut self, floor: Precedence) -> Result<Expr> {
        self.depth += 1;
        check_depth(self.depth)?;
        let deepest_outside = std::mem::replace(&mut self.deepest, self.depth);
        let slot_uses = self.slot_uses;
        let mut left = self.operand()?;
        while let Some((operator, precedence, negated)) = self.operator(floor) {
            let deepest_before = self.deepest;
            if !extends(&left, operator) {
                // Everything so far sinks by a level, though the parser has not recursed.
                self.deepest = deepest_before + 1;
                check_depth(self.deepest)?;
            }
            left = self.operation(left, operator, precedence)?;
            if negated {
                left = Expr::Not(Box::new(left));
            }
        }
        self.depth -= 1;
        self.deepest = self.deepest.max(deepest_outside);
        Ok(if self.slot_uses == slot_uses { folded(left) } else { left })
    }

    /// Takes the next operator if it binds tighter than `floor`, with the NOT that may stand before it.
    fn operator(&mut self, floor: Precedence) -> Option<(Operator, Precedence, bool)> {
        let negated = self.peek().is("NOT");
        let token = self.ahead(negated.into());
        let &(_, operator, precedence) = OPERATORS.iter().find(|(text, ..)| token.is(text))?;
        if precedence <= floor || (negated && !matches!(operator, Operator::Like | Operator::Between | Operator::In)) {
            return None;
        }
        self.at += 1 + usize::from(negated);
        Some((operator, precedence, negated))
    }

    fn operation(&mut self, left: Expr, operator: Operator, precedence: Precedence) -> Result<Expr> {
        // Equality alone groups to the right.
        let floor = if precedence == Precedence::Equality { Precedence::Not } else { precedence };
        match operator {
            Operator::Is => self.null_test(left),
            Operator::In => self.membership(left),
            Operator::Like => self.like(left),
            Operator::Between => {
                let low = self.tighter_than(floor)?;
                self.expect("AND")?;
                Ok(Expr::Between(Box::new([left, low, self.tighter_than(floor)?])))
            }
            Operator::Compare(comparator) => Ok(Expr::Compare(comparator, Box::new([left, self.tighter_than(floor)?]))),
            Operator::Or | Operator::And | Operator::Concat | Operator::Arithmetic(_) => {
                Ok(chained(left, operator, self.tighter_than(floor)?))
            }
        }
    }

    fn null_test(&mut self, tested: Expr) -> Result<Expr> {
        let negated = self.eat("NOT");
        let test = if self.eat("MISSING") {
            Expr::IsMissing(Box::new(tested))
        } else {
            self.expect("NULL")?;
            Expr::IsNull(Box::new(tested))
        };
        Ok(if negated { Expr::Not(Box::new(test)) } else { test })
    }

    fn membership(&mut self, member: Expr) -> Result<Expr> {
        let close = self.eat_from(&[("(", ")"), ("[", "]")]);
        let close = close.ok_or_else(|| self.expected(Code::ParseExpectedTokenType, "a list in parentheses"))?;
        let list = self.expressions()?;
        self.expect(close)?;
        Ok(Expr::In(Box::new(member), list))
    }

    fn like(&mut self, text: Expr) -> Result<Expr> {
        let pattern = self.tighter_than(Precedence::Like)?;
        let escape = self.eat("ESCAPE").then(|| self.tighter_than(Precedence::Like)).transpose()?;
        let compiled = match (&pattern, &escape) {
            (Expr::Literal(OwnedValue::Text(pattern)), None) => Pattern::new(pattern, None)?,
            (Expr::Literal(OwnedValue::Text(pattern)), Some(Expr::Literal(OwnedValue::Text(escape)))) => {
                Pattern::new(pattern, Some(escape))?
            }
            _ => return Ok(Expr::Call(Function::Like, [text, pattern].into_iter().chain(escape).collect())),
        };
        Ok(Expr::Like(Box::new(text), compiled))
    }

    fn operand(&mut self) -> Result<Expr> {
        if let Some(value) = self.eat_from(&CONSTANTS) {
            return Ok(literal(value));
        }
        if self.eat("NOT") {
            return Ok(Expr::Not(Box::new(self.tighter_than(Precedence::Not)?)));
        }
        if let Some(sign) = self.eat_from(&[("-", -1), ("+", 1)]) {
            return self.signed(sign);
        }
        if self.eat("(") {
            let inner = self.expression()?;
            return self.expect(")").map(|()| inner);
        }
        if self.eat("CASE") {
            return self.case();
        }
        match self.peek().kind {
            Kind::Text | Kind::Number | Kind::Ion => self.literal(),
            Kind::Word if self.ahead(1).is("(") && !self.peek().is("SELECT") => self.call(),
            _ => self.column(),
        }
    }

    fn signed(&mut self, sign: i64) -> Result<Expr> {
        // The least integer has no positive twin to negate.
        if sign < 0 && self.eat("9223372036854775808") {
            return Ok(literal(Value::int(i64::MIN)));
        }
        let operand = self.tighter_than(Precedence::Sign)?;
        Ok(Expr::Arithmetic(Box::new(operand), vec![(Arithmetic::Multiply, literal(Value::int(sign)))]))
    }

    fn literal(&mut self) -> Result<Expr> {
        let token = self.peek();
        let value = match token.kind {
            Kind::Number => Number::parse(token.text)
                .map(|number| Value::Number(number).into())
                .ok_or_else(|| self.expected(Code::LexerInvalidLiteral, "a number"))?,
            Kind::Ion => Timestamp::parse(token.unquoted().trim())
                .map(|timestamp| Value::Timestamp(timestamp).into())
                .ok_or_else(|| self.expected(Code::LexerInvalidIONLiteral, "a timestamp between the backticks"))?,
            _ => OwnedValue::Text(token.unquoted()),
        };
        self.at += 1;
        Ok(Expr::Literal(value))
    }

    fn column(&mut self) -> Result<Expr> {
        let Some(first) = self.name() else {
            return Err(match self.at_reserved_word() {
                _ if self.peek().is("SELECT") => Code::ParseUnsupportedSelect.because("Subqueries are not supported."),
                true => self.expected(Code::ParseUnExpectedKeyword, "an expression (put a name in double quotes)"),
                false => self.expected(Code::ParseExpectedExpression, "an expression"),
            });
        };
        let mut path = vec![PathStep::Name(first)];
        path.extend(self.path_steps()?);
        if path.iter().any(|step| matches!(step, PathStep::EveryMember | PathStep::EveryElement)) {
            let message = "Only the path after FROM can have a wildcard.";
            return Err(Code::ParseInvalidContextForWildcardInSelectList.because(message));
        }
        self.last_name = if let Some(PathStep::Name(last)) = path.last() { Some(last.text.clone()) } else { None };
        self.selects_column |= self.context == Context::SelectList;
        self.slot_uses += 1;
        let new_slot = self.slots.len();
        Ok(Expr::Slot(*self.slots.entry(path).or_insert(new_slot)))
    }
}

/// Whether [`chained`] lengthens `left`, and so leaves it no deeper.
fn extends(left: &Expr, operator: Operator) -> bool {
    matches!(
        (left, operator),
        (Expr::Or(_), Operator::Or)
            | (Expr::And(_), Operator::And)
            | (Expr::Concat(_), Operator::Concat)
            | (Expr::Arithmetic(..), Operator::Arithmetic(_))
    )
}

fn chained(mut left: Expr, operator: Operator, right: Expr) -> Expr {
    match (&mut left, operator) {
        (Expr::Or(terms), Operator::Or)
        | (Expr::And(terms), Operator::And)
        | (Expr::Concat(terms), Operator::Concat) => {
            terms.push(right);
        }
        (Expr::Arithmetic(_, steps), Operator::Arithmetic(operation)) => steps.push((operation, right)),
        (_, Operator::Arithmetic(operation)) => return Expr::Arithmetic(Box::new(left), vec![(operation, right)]),
        (_, Operator::Or) => return Expr::Or(vec![left, right]),
        (_, Operator::And) => return Expr::And(vec![left, right]),
        _ => return Expr::Concat(vec![left, right]),
    }
    left
}

/// Computes a constant once. One that fails is left to fail if a record reaches it, and long text is left unmade.
fn folded(constant: Expr) -> Expr {
    const MAX_TEXT_BYTES: usize = 256;
    let scratch = Scratch::default();
    let value = Record::new(&[], &scratch).value(&constant).ok();
    let short = value.filter(|value| value.text_bytes() <= MAX_TEXT_BYTES).map(literal);
    short.unwrap_or(constant)
}
