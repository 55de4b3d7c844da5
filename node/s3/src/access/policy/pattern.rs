//! Text with the wildcards `*` and `?`, and with policy variables such as `${aws:username}`.

use super::{Key, PolicyError, Question};
use std::{borrow::Cow, cell::Cell};

#[derive(Clone, Copy)]
pub struct Syntax {
    pub wildcards: bool,
    pub variables: bool,
}

#[derive(Debug)]
pub struct Pattern(Vec<Piece>);

#[derive(Debug)]
enum Piece {
    Fixed(Step<'static>),
    /// With the text that stands in when the request lacks the key.
    Variable(Key, Option<String>),
}

#[derive(Clone, Debug)]
enum Step<'a> {
    Text(Cow<'a, str>),
    AnyRun,
    AnyCharacter,
}

impl Pattern {
    pub fn parse(mut text: &str, syntax: Syntax) -> Result<Self, PolicyError> {
        let mut pattern = Self(Vec::new());
        while let Some(character) = text.chars().next() {
            if let Some(inside) = text.strip_prefix("${").filter(|_| syntax.variables) {
                let (variable, rest) = inside.split_once('}').ok_or_else(|| PolicyError::new("a ${ has no }"))?;
                pattern.push_variable(variable)?;
                text = rest;
                continue;
            }
            let (first, rest) = text.split_at(character.len_utf8());
            match character {
                '*' if syntax.wildcards => pattern.0.push(Piece::Fixed(Step::AnyRun)),
                '?' if syntax.wildcards => pattern.0.push(Piece::Fixed(Step::AnyCharacter)),
                _ => pattern.push_text(first),
            }
            text = rest;
        }
        Ok(pattern)
    }

    fn push_text(&mut self, text: &str) {
        match self.0.last_mut() {
            Some(Piece::Fixed(Step::Text(last))) => last.to_mut().push_str(text),
            _ => self.0.push(Piece::Fixed(Step::Text(text.to_owned().into()))),
        }
    }

    fn push_variable(&mut self, variable: &str) -> Result<(), PolicyError> {
        if matches!(variable, "*" | "?" | "$") {
            self.push_text(variable);
            return Ok(());
        }
        let unknown = || PolicyError::new(format!("${{{variable}}} is not a known variable"));
        let (name, fallback) = match variable.split_once(',') {
            Some((name, quoted)) => {
                let fallback = quoted.trim().strip_prefix('\'').and_then(|rest| rest.strip_suffix('\''));
                (name, Some(fallback.ok_or_else(unknown)?.to_owned()))
            }
            None => (variable, None),
        };
        self.0.push(Piece::Variable(Key::parse(name.trim()).ok_or_else(unknown)?, fallback));
        Ok(())
    }

    pub fn variables(&self) -> impl Iterator<Item = &Key> {
        self.0.iter().filter_map(|piece| if let Piece::Variable(key, _) = piece { Some(key) } else { None })
    }

    /// Whether it matches one text only, whoever asks.
    pub fn is_fixed(&self) -> bool {
        self.0.iter().all(|piece| matches!(piece, Piece::Fixed(Step::Text(_))))
    }

    /// A variable's value is plain text, never a wildcard. With a variable that has no value, nothing matches.
    pub fn matches(&self, text: &str, question: &Question<'_>) -> bool {
        self.steps(question).is_some_and(|steps| run(&steps, text, &question.steps_left))
    }

    pub fn equals_ignoring_case(&self, text: &str, question: &Question<'_>) -> bool {
        let Some(steps) = self.steps(question) else { return false };
        let wanted = steps.iter().flat_map(|step| if let Step::Text(text) = step { text.chars() } else { "".chars() });
        wanted.flat_map(char::to_lowercase).eq(text.chars().flat_map(char::to_lowercase))
    }

    /// For a pattern with no variables.
    pub fn matches_plainly(&self, text: &str) -> bool {
        let steps =
            self.0.iter().filter_map(|piece| if let Piece::Fixed(step) = piece { Some(step.clone()) } else { None });
        run(&steps.collect::<Vec<_>>(), text, &Cell::new(u32::MAX))
    }

    fn steps<'a>(&'a self, question: &Question<'a>) -> Option<Vec<Step<'a>>> {
        let step = |piece: &'a Piece| match piece {
            Piece::Fixed(Step::Text(text)) => Some(Step::Text(Cow::Borrowed(&**text))),
            Piece::Fixed(wildcard) => Some(wildcard.clone()),
            Piece::Variable(key, fallback) => {
                question.facts.values(key).pop().or(fallback.as_deref().map(Cow::Borrowed)).map(Step::Text)
            }
        };
        self.0.iter().map(step).collect()
    }
}

/// On a mismatch, only the latest `*` takes one more character: an earlier one could do no better.
fn run<'s>(mut steps: &'s [Step<'s>], mut text: &str, steps_left: &Cell<u32>) -> bool {
    fn after_first(text: &str) -> Option<&str> {
        text.get(text.chars().next()?.len_utf8()..)
    }
    let mut latest_run = None;
    while let Some(left) = steps_left.get().checked_sub(1) {
        steps_left.set(left);
        let advanced = match steps.split_first() {
            None if text.is_empty() => return true,
            None => None,
            Some((Step::AnyRun, [])) => return true,
            Some((Step::AnyRun, rest)) => Some(*latest_run.insert((rest, text))),
            Some((Step::AnyCharacter, rest)) => after_first(text).map(|text| (rest, text)),
            Some((Step::Text(wanted), rest)) => text.strip_prefix(&**wanted).map(|text| (rest, text)),
        };
        let retried = || {
            let (rest, start) = latest_run?;
            Some(*latest_run.insert((rest, after_first(start)?)))
        };
        let Some(next) = advanced.or_else(retried) else { return false };
        (steps, text) = next;
    }
    false
}
