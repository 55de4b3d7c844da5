//! Amazon's SQL dialect: text in, a checked [`Query`] out. This file holds the parser's state and its token helpers.

mod calls;
mod expression;
mod lexer;
mod statement;
mod tree;

pub use tree::{
    Aggregate, AggregateFunction, Case, Comparator, Expr, Function, Name, PathStep, Projection, Query, Type,
};

use crate::error::{Code, Result, SelectError, excerpt};
use lexer::{Kind, Token};
use std::collections::HashMap;

const MAX_SQL_BYTES: usize = 256 << 10;
/// Parsing, running and dropping an expression all recurse this deep.
const MAX_DEPTH: usize = 128;

/// Words that cannot be a name unless quoted or after a dot. Amazon reserves many more, to no purpose here.
const RESERVED: [&str; 30] = [
    "AND", "AS", "BETWEEN", "CASE", "CAST", "DISTINCT", "ELSE", "END", "ESCAPE", "FALSE", "FOR", "FROM", "GROUP",
    "HAVING", "IN", "IS", "JOIN", "LIKE", "LIMIT", "MISSING", "NOT", "NULL", "OR", "ORDER", "SELECT", "THEN", "TRUE",
    "UNION", "WHEN", "WHERE",
];

pub fn parse(sql: &str, is_json: bool, now_millis: i64) -> Result<Query> {
    if sql.len() > MAX_SQL_BYTES {
        let message = format!("The SQL is {} bytes long. The limit is {MAX_SQL_BYTES}.", sql.len());
        return Err(Code::ExpressionTooLong.because(message));
    }
    let mut parser = Parser { tokens: lexer::tokens(sql)?, is_json, now_millis, ..Parser::default() };
    parser.statement().map_err(|error| lexer::locate(error, sql, parser.peek().offset))
}

#[derive(Default)]
struct Parser<'a> {
    tokens: Vec<Token<'a>>,
    at: usize,
    is_json: bool,
    now_millis: i64,
    /// The slot of each path, as written.
    slots: HashMap<Vec<PathStep>, usize>,
    /// Rises at each use of a slot. An expression that leaves it alone is a constant.
    slot_uses: usize,
    /// The name at the end of the latest path.
    last_name: Option<String>,
    aggregates: Vec<Aggregate>,
    context: Context,
    /// Whether the select list uses a column outside an aggregate.
    selects_column: bool,
    depth: usize,
    /// How deep the expression under construction reaches.
    deepest: usize,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Context {
    #[default]
    SelectList,
    Aggregate,
    Filter,
}

impl<'a> Parser<'a> {
    fn peek(&self) -> Token<'a> {
        self.ahead(0)
    }

    fn ahead(&self, tokens: usize) -> Token<'a> {
        self.tokens[(self.at + tokens).min(self.tokens.len() - 1)]
    }

    fn eat(&mut self, text: &str) -> bool {
        let found = self.peek().is(text);
        self.at += usize::from(found);
        found
    }

    /// Takes the next token if the table lists it.
    fn eat_from<T: Copy>(&mut self, table: &[(&str, T)]) -> Option<T> {
        table.iter().find(|(text, _)| self.eat(text)).map(|(_, meaning)| *meaning)
    }

    fn expect(&mut self, text: &str) -> Result<()> {
        let is_keyword = text.starts_with(char::is_alphabetic);
        let code = if is_keyword { Code::ParseExpectedKeyword } else { Code::ParseExpectedTokenType };
        if self.eat(text) { Ok(()) } else { Err(self.expected(code, &format!("\"{text}\""))) }
    }

    fn expected(&self, code: Code, wanted: &str) -> SelectError {
        let found = match self.peek() {
            Token { kind: Kind::End, .. } => "the end of the query".into(),
            token => excerpt(token.text),
        };
        code.because(format!("Expected {wanted}, found {found}."))
    }

    fn at_reserved_word(&self) -> bool {
        RESERVED.iter().any(|word| self.peek().is(word))
    }

    fn any_name(&mut self) -> Option<Name> {
        let token = self.peek();
        let name = match token.kind {
            Kind::Word => Name { text: token.text.into(), quoted: false },
            Kind::QuotedName => Name { text: token.unquoted(), quoted: true },
            _ => return None,
        };
        self.at += 1;
        Some(name)
    }

    fn name(&mut self) -> Option<Name> {
        if self.at_reserved_word() { None } else { self.any_name() }
    }

    fn whole_number<T: std::str::FromStr>(&mut self) -> Option<T> {
        let number = self.peek().text.parse().ok()?;
        self.at += 1;
        Some(number)
    }

    /// Any number of `.name`, `['name']`, `[index]`, `.*` and `[*]`.
    fn path_steps(&mut self) -> Result<Vec<PathStep>> {
        let mut steps = Vec::new();
        loop {
            let step = if self.eat(".") {
                if self.eat("*") { Some(PathStep::EveryMember) } else { self.any_name().map(PathStep::Name) }
            } else if self.eat("[") {
                let step = self.subscript();
                step.filter(|_| self.eat("]"))
            } else {
                return Ok(steps);
            };
            steps.push(step.ok_or_else(|| self.expected(Code::ParseInvalidPathComponent, "a name, an index or *"))?);
            check_depth(steps.len())?;
        }
    }

    fn subscript(&mut self) -> Option<PathStep> {
        let token = self.peek();
        if token.kind == Kind::Text {
            self.at += 1;
            return Some(PathStep::Name(Name { text: token.unquoted(), quoted: true }));
        }
        if self.eat("*") { Some(PathStep::EveryElement) } else { self.whole_number().map(PathStep::Index) }
    }
}

fn check_depth(depth: usize) -> Result<()> {
    if depth > MAX_DEPTH {
        return Err(Code::MaxOperatorsExceeded.because(format!("The SQL is nested more than {MAX_DEPTH} deep.")));
    }
    Ok(())
}
