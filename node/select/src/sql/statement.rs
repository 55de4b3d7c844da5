//! The clauses of a SELECT statement, and what its paths refer to.

use super::{Context, Expr, Kind, Name, Parser, PathStep, Projection, Query};
use crate::error::{Code, Result};

const WORK_PER_TOKEN: usize = 4;

/// Clauses of standard SQL that S3 Select lacks.
const REFUSED: [(&str, Code, &str); 6] = [
    (",", Code::MultipleDataSourcesUnsupported, "A second table"),
    ("JOIN", Code::ParseMalformedJoin, "JOIN"),
    ("GROUP", Code::ParseExpectedIdentForGroupName, "GROUP BY"),
    ("HAVING", Code::ParseUnsupportedSyntax, "HAVING"),
    ("ORDER", Code::ParseUnsupportedSyntax, "ORDER BY"),
    ("UNION", Code::ParseUnsupportedSyntax, "UNION"),
];

enum SelectList {
    /// `*`, or `alias.*`.
    Everything(Option<Name>),
    Projections(Vec<Projection>),
}

struct Table {
    path: Vec<PathStep>,
    /// What a path may begin with, to mean the record.
    names: Vec<String>,
}

impl Table {
    fn is_called(&self, name: &Name) -> bool {
        self.names.iter().any(|own| name.matches(own))
    }
}

impl Parser<'_> {
    pub(super) fn statement(&mut self) -> Result<Query> {
        self.expect("SELECT")?;
        let list = self.select_list()?;
        if !self.eat("FROM") {
            return Err(self.expected(Code::ParseSelectMissingFrom, "FROM"));
        }
        let table = self.table()?;
        self.context = Context::Filter;
        let filter = self.eat("WHERE").then(|| self.expression()).transpose()?;
        let limit = self.eat("LIMIT").then(|| self.limit()).transpose()?;
        self.end()?;
        let projections = match list {
            SelectList::Everything(Some(alias)) if !table.is_called(&alias) => {
                return Err(Code::InvalidTableAlias.because(format!("{alias} is not the alias of S3Object.")));
            }
            SelectList::Everything(_) => None,
            SelectList::Projections(projections) => Some(projections),
        };
        let (columns, aggregates) = (self.columns(&table), std::mem::take(&mut self.aggregates));
        let work_per_record = self.tokens.iter().map(|token| WORK_PER_TOKEN + token.text.len()).sum();
        Ok(Query { projections, aggregates, from: table.path, filter, limit, columns, work_per_record })
    }

    fn select_list(&mut self) -> Result<SelectList> {
        if self.peek().is("FROM") {
            return Err(self.expected(Code::ParseEmptySelect, "something to select"));
        }
        if self.peek().is("DISTINCT") {
            return Err(Code::ParseUnsupportedSyntax.because("DISTINCT is not supported."));
        }
        let not_alone = || Code::ParseAsteriskIsNotAloneInSelectList.because("* must be alone in the select list.");
        let mut projections = Vec::new();
        loop {
            if let Some(everything) = self.asterisk() {
                return if projections.is_empty() && !self.peek().is(",") { Ok(everything) } else { Err(not_alone()) };
            }
            projections.push(self.projection(projections.len() + 1)?);
            if !self.eat(",") {
                break;
            }
        }
        if self.selects_column && !self.aggregates.is_empty() {
            let message = "A select list with an aggregate may use columns only inside aggregates.";
            return Err(Code::UnsupportedSqlStructure.because(message));
        }
        Ok(SelectList::Projections(projections))
    }

    fn asterisk(&mut self) -> Option<SelectList> {
        if self.ahead(1).is(".") && self.ahead(2).is("*") {
            let alias = self.name()?;
            self.at += 2;
            return Some(SelectList::Everything(Some(alias)));
        }
        self.eat("*").then_some(SelectList::Everything(None))
    }

    fn projection(&mut self, position: usize) -> Result<Projection> {
        let expr = self.expression()?;
        let is_column = matches!(expr, Expr::Slot(_)) && self.aggregates.is_empty();
        let column_name = self.last_name.take().filter(|_| is_column);
        let name = self.alias()?.or(column_name).unwrap_or_else(|| format!("_{position}"));
        Ok(Projection { name, expr })
    }

    fn alias(&mut self) -> Result<Option<String>> {
        let required = self.eat("AS");
        match self.name() {
            None if required => Err(self.expected(Code::ParseExpectedIdentForAlias, "an alias")),
            name => Ok(name.map(|name| name.text)),
        }
    }

    fn table(&mut self) -> Result<Table> {
        if !self.eat("S3Object") && !self.eat("\"S3Object\"") {
            return Err(self.expected(Code::InvalidDataSource, "S3Object"));
        }
        let path = match self.path_steps()?.split_first() {
            None => Vec::new(),
            Some((PathStep::EveryElement, path)) if self.is_json || path.is_empty() => path.to_vec(),
            Some(_) if self.is_json => return Err(Code::InvalidKeyPath.because("A path must begin with S3Object[*].")),
            Some(_) => return Err(Code::InvalidKeyPath.because("Only JSON input can have a path after FROM.")),
        };
        let names = match (self.alias()?, path.last()) {
            (Some(alias), _) => vec![alias],
            (None, Some(PathStep::Name(last))) => vec![last.text.clone()],
            (None, _) if self.is_json => vec!["S3Object".into(), "_1".into()],
            (None, _) => vec!["S3Object".into()],
        };
        Ok(Table { path, names })
    }

    fn limit(&mut self) -> Result<u64> {
        if self.peek().is("-") {
            return Err(Code::EvaluatorNegativeLimit.because("LIMIT cannot be negative."));
        }
        self.whole_number().ok_or_else(|| self.expected(Code::ParseExpectedNumber, "a whole number"))
    }

    fn end(&mut self) -> Result<()> {
        if let Some((_, code, clause)) = REFUSED.iter().find(|(word, ..)| self.peek().is(word)) {
            return Err(code.because(format!("{clause} is not supported.")));
        }
        self.eat(";");
        match self.peek().kind {
            Kind::End => Ok(()),
            _ => Err(self.expected(Code::ParseUnexpectedToken, "the end of the query")),
        }
    }

    /// Each slot's path from the record. The alias alone is the whole record in JSON, and a column's name elsewhere.
    fn columns(&mut self, table: &Table) -> Vec<Vec<PathStep>> {
        let mut columns = vec![Vec::new(); self.slots.len()];
        for (mut path, slot) in self.slots.drain() {
            let begins_with_alias = matches!(path.first(), Some(PathStep::Name(first)) if table.is_called(first));
            if begins_with_alias && (self.is_json || path.len() > 1) {
                path.remove(0);
            }
            columns[slot] = path;
        }
        columns
    }
}
