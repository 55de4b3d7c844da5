//! Tells from a row group's statistics that none of its rows can pass the filter. In doubt, the group is read.

use super::{schema::Leaf, schema::Meaning, values::Physical};
use crate::{
    sql::{Comparator, Expr},
    value::{Comparison, Value},
};
use parquet::file::{
    metadata::RowGroupMetaData,
    statistics::{Statistics, ValueStatistics},
};

pub struct Pruner<'a> {
    pub group: &'a RowGroupMetaData,
    /// The column of each slot.
    pub leaves: &'a [&'a Leaf],
}

impl Pruner<'_> {
    pub fn rules_out(&self, filter: &Expr) -> bool {
        match filter {
            Expr::Literal(constant) => matches!(constant.get(), Value::Bool(false) | Value::Null),
            Expr::And(terms) => terms.iter().any(|term| self.rules_out(term)),
            Expr::Or(terms) => terms.iter().all(|term| self.rules_out(term)),
            Expr::Compare(comparator, sides) => {
                let [left, right] = &**sides;
                self.never(left, *comparator, right) || self.never(right, mirrored(*comparator), left)
            }
            Expr::Between(operands) => {
                let [column, low, high] = &**operands;
                self.never(column, Comparator::GreaterOrEqual, low) || self.never(column, Comparator::LessOrEqual, high)
            }
            Expr::In(column, list) => list.iter().all(|item| self.never(column, Comparator::Equal, item)),
            Expr::IsNull(column) => self.nulls(column) == Some(0),
            Expr::Not(negated) => matches!(&**negated, Expr::IsNull(column) if self.is_all_null(column)),
            _ => false,
        }
    }

    fn statistics(&self, column: &Expr) -> Option<(&Statistics, Meaning)> {
        let Expr::Slot(slot) = column else { return None };
        let leaf = self.leaves[*slot];
        Some((self.group.columns().get(leaf.index)?.statistics()?, leaf.meaning))
    }

    fn nulls(&self, column: &Expr) -> Option<u64> {
        self.statistics(column)?.0.null_count_opt()
    }

    fn is_all_null(&self, column: &Expr) -> bool {
        self.nulls(column) == Some(self.group.num_rows() as u64)
    }

    /// Whether `column comparator constant` is true of no row.
    fn never(&self, column: &Expr, comparator: Comparator, constant: &Expr) -> bool {
        let Expr::Literal(constant) = constant else { return false };
        let Some([least, greatest]) = self.bounds(column) else { return self.is_all_null(column) };
        let order = |bound: Value<'_>| match bound.compare(constant.get()) {
            Ok(Comparison::Ordered(order)) => Some(order),
            _ => None,
        };
        // Text is ordered as text in the statistics, and not as the timestamp that it might be read as.
        let is_reread = matches!((least, constant.get()), (Value::Text(_), Value::Timestamp(_)));
        let Some((least, greatest)) = order(least).zip(order(greatest)).filter(|_| !is_reread) else { return false };
        match comparator {
            Comparator::Equal => least.is_gt() || greatest.is_lt(),
            Comparator::Less => least.is_ge(),
            Comparator::LessOrEqual => least.is_gt(),
            Comparator::Greater => greatest.is_le(),
            Comparator::GreaterOrEqual => greatest.is_lt(),
            // Bounds leave out NaN, which is unequal to everything.
            Comparator::NotEqual => false,
        }
    }

    fn bounds(&self, column: &Expr) -> Option<[Value<'_>; 2]> {
        fn of<T: Physical>(statistics: &ValueStatistics<T>, meaning: Meaning) -> Option<[Value<'_>; 2]> {
            Some([statistics.min_opt()?.to_value(meaning).ok()?, statistics.max_opt()?.to_value(meaning).ok()?])
        }
        let (statistics, meaning) = self.statistics(column)?;
        // Old writers compared every type as signed, and bytes one by one.
        let is_old = statistics.is_min_max_deprecated();
        match statistics {
            _ if is_old && meaning == Meaning::Unsigned => None,
            Statistics::Boolean(bounds) => of(bounds, meaning),
            Statistics::Int32(bounds) => of(bounds, meaning),
            Statistics::Int64(bounds) => of(bounds, meaning),
            Statistics::Float(bounds) => of(bounds, meaning),
            Statistics::Double(bounds) => of(bounds, meaning),
            Statistics::ByteArray(bounds) if !is_old => of(bounds, meaning),
            Statistics::FixedLenByteArray(bounds) if !is_old => of(bounds, meaning),
            _ => None,
        }
    }
}

/// The same test with its sides swapped.
fn mirrored(comparator: Comparator) -> Comparator {
    match comparator {
        Comparator::Less => Comparator::Greater,
        Comparator::LessOrEqual => Comparator::GreaterOrEqual,
        Comparator::Greater => Comparator::Less,
        Comparator::GreaterOrEqual => Comparator::LessOrEqual,
        Comparator::Equal | Comparator::NotEqual => comparator,
    }
}
