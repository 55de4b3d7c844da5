//! A request's query parameters, decoded.

use super::url;
use crate::error::{Code, Error, Result};
use std::{borrow::Cow, ops::RangeInclusive};

const MAX_PARAMETERS: usize = 256;

/// A parameter with no value has an empty one.
#[derive(Clone, Default)]
pub struct Query<'r>(Vec<(Cow<'r, str>, Cow<'r, str>)>);

impl<'r> Query<'r> {
    pub fn parse(text: &'r str) -> Result<Self> {
        let mut query = Self(Vec::with_capacity(if text.is_empty() { 0 } else { 12 }));
        for pair in url::decode_pairs(text) {
            let (name, value) = pair?;
            // A signature does not cover the order of parameters, so it could not say which of two values counts.
            if query.get(&name).is_some_and(|earlier| earlier != value) {
                return Err(Error::invalid_argument(&name, &value, "given one value only"));
            }
            if query.0.len() == MAX_PARAMETERS {
                return Err(Code::InvalidURI.because(format!("The query has more than {MAX_PARAMETERS} parameters.")));
            }
            query.0.push((name, value));
        }
        Ok(query)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|(name, value)| (&**name, &**value))
    }

    pub fn get(&self, name: &str) -> Option<&str> {
        self.iter().find(|(found, _)| *found == name).map(|(_, value)| value)
    }

    pub fn number(&self, name: &str, allowed: RangeInclusive<u32>) -> Result<Option<u32>> {
        self.get(name).map(|text| super::headers::parse_number(name, text, allowed)).transpose()
    }
}
