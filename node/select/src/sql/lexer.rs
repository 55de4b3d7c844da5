//! Cuts SQL into tokens.

use crate::error::{Code, Result, SelectError, excerpt};

/// Longer symbols come before their prefixes.
const SYMBOLS: [&str; 20] =
    ["<=", ">=", "<>", "!=", "||", "<", ">", "=", "+", "-", "*", "/", "%", "(", ")", "[", "]", ",", ".", ";"];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A keyword or a bare name.
    Word,
    QuotedName,
    Text,
    Number,
    /// An Ion literal, in backticks.
    Ion,
    Symbol,
    End,
}

#[derive(Clone, Copy, Debug)]
pub struct Token<'a> {
    pub kind: Kind,
    /// As written, with any quotes.
    pub text: &'a str,
    pub offset: usize,
}

impl Token<'_> {
    /// Whether it is this keyword or symbol.
    pub fn is(&self, text: &str) -> bool {
        self.text.eq_ignore_ascii_case(text)
    }

    /// What a quoted token stands for.
    pub fn unquoted(&self) -> String {
        let quote = &self.text[..1];
        self.text[1..self.text.len() - 1].replace(&quote.repeat(2), quote)
    }
}

/// The last token is always [`Kind::End`].
pub fn tokens(sql: &str) -> Result<Vec<Token<'_>>> {
    let mut tokens = Vec::new();
    let mut rest = sql;
    loop {
        rest = rest.trim_start();
        let offset = sql.len() - rest.len();
        let (kind, bytes) = next(rest).map_err(|error| locate(error, sql, offset))?;
        let (text, after) = rest.split_at(bytes);
        tokens.extend(kind.map(|kind| Token { kind, text, offset }));
        if kind == Some(Kind::End) {
            return Ok(tokens);
        }
        rest = after;
    }
}

pub fn locate(error: SelectError, sql: &str, offset: usize) -> SelectError {
    let before = &sql[..offset];
    let column = before.chars().rev().take_while(|&character| character != '\n').count() + 1;
    error.at(format_args!("SQL line {}, column {column}", before.matches('\n').count() + 1))
}

/// The kind and length of what comes first. A comment has no kind.
fn next(sql: &str) -> Result<(Option<Kind>, usize)> {
    let unclosed = || Code::LexerInvalidLiteral.because(format!("{} is not closed.", excerpt(sql)));
    let Some(first) = sql.chars().next() else { return Ok((Some(Kind::End), 0)) };
    let (kind, bytes) = match first {
        '-' if sql.starts_with("--") => return Ok((None, sql.find('\n').unwrap_or(sql.len()))),
        '/' if sql.starts_with("/*") => return Ok((None, sql[2..].find("*/").ok_or_else(unclosed)? + 4)),
        '\'' => (Kind::Text, quoted_bytes(sql, first).ok_or_else(unclosed)?),
        '"' => (Kind::QuotedName, quoted_bytes(sql, first).ok_or_else(unclosed)?),
        '`' => (Kind::Ion, quoted_bytes(sql, first).ok_or_else(unclosed)?),
        _ if sql.strip_prefix('.').unwrap_or(sql).starts_with(|digit: char| digit.is_ascii_digit()) => {
            (Kind::Number, number_bytes(sql))
        }
        _ if is_in_word(first) => (Kind::Word, sql.find(|character| !is_in_word(character)).unwrap_or(sql.len())),
        _ => match SYMBOLS.iter().find(|symbol| sql.starts_with(**symbol)) {
            Some(symbol) => (Kind::Symbol, symbol.len()),
            None => return Err(Code::LexerInvalidChar.because(format!("{first:?} has no meaning here."))),
        },
    };
    Ok((Some(kind), bytes))
}

fn is_in_word(character: char) -> bool {
    character.is_alphanumeric() || matches!(character, '_' | '$')
}

fn quoted_bytes(sql: &str, quote: char) -> Option<usize> {
    let mut end = 0;
    while sql[end..].starts_with(quote) {
        end += sql[end + 1..].find(quote)? + 2;
    }
    Some(end)
}

/// Takes in any letters that follow, so that `1x` is a bad number and not `1 AS x`.
fn number_bytes(sql: &str) -> usize {
    let mut previous = ' ';
    let end = sql.find(|character| {
        let after_exponent = matches!(std::mem::replace(&mut previous, character), 'e' | 'E');
        !(is_in_word(character) || character == '.' || (after_exponent && matches!(character, '+' | '-')))
    });
    end.unwrap_or(sql.len())
}
