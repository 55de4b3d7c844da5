//! Finds the column that a name in the query means, among those of a CSV header or a Parquet schema.

use crate::{
    error::{Code, Result, excerpt},
    sql::Name,
};
use std::collections::HashMap;

/// Names are found by their folded form, so a wide query on a wide file is not quadratic.
pub struct Columns<'a> {
    names: Vec<&'a str>,
    exact: HashMap<&'a str, Found>,
    folded: HashMap<String, Found>,
}

#[derive(Clone, Copy)]
enum Found {
    One(usize),
    Several,
}

impl<'a> Columns<'a> {
    pub fn new(names: impl IntoIterator<Item = &'a str>) -> Self {
        let names: Vec<_> = names.into_iter().collect();
        let (mut exact, mut folded) = (HashMap::new(), HashMap::new());
        for (index, &name) in names.iter().enumerate() {
            exact.entry(name).and_modify(|found| *found = Found::Several).or_insert(Found::One(index));
            folded.entry(fold(name)).and_modify(|found| *found = Found::Several).or_insert(Found::One(index));
        }
        Self { names, exact, folded }
    }

    pub fn find(&self, name: &Name) -> Result<Option<usize>> {
        let loose = self.folded.get(&fold(&name.text));
        let found = match (name.quoted, self.exact.get(name.text.as_str()), loose) {
            (false, ..) => loose,
            (true, None, Some(Found::One(index))) if self.names[*index].trim() == name.text => loose,
            (true, exact, _) => exact,
        };
        match found {
            None => Ok(None),
            Some(Found::One(index)) => Ok(Some(*index)),
            Some(Found::Several) => Err(ambiguous(name)),
        }
    }

    /// For a message about a name that was not found.
    pub fn listing(&self) -> String {
        const SHOWN: usize = 12;
        let shown: Vec<_> = self.names.iter().take(SHOWN).map(|name| excerpt(name)).collect();
        format!("{}{}", shown.join(", "), if self.names.len() > SHOWN { " and more" } else { "" })
    }
}

/// Spaces round a header are not part of its name.
fn fold(name: &str) -> String {
    Name::folded(name.trim()).collect()
}

pub fn ambiguous(name: &Name) -> crate::SelectError {
    Code::AmbiguousFieldName.because(format!("More than one field is called {name}. Double quotes make case count."))
}
