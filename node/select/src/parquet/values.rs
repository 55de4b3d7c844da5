//! Decodes a column's pages into batches of values, and gives each value its SQL type.

use super::{damaged, guarded, schema::Meaning};
use crate::{
    error::{Code, Result},
    scan::MAX_RECORD_BYTES,
    value::{Decimal, Number, Timestamp, Value},
};
use parquet::{
    column::{
        page::{Page, PageMetadata, PageReader},
        reader::{ColumnReader, ColumnReaderImpl, get_column_reader},
    },
    data_type::{ByteArray, DataType, FixedLenByteArray, Int96},
    errors::ParquetError,
    schema::types::ColumnDescPtr,
};
use std::{io::Write, sync::mpsc};

/// A value as the file stores it.
pub trait Physical {
    fn to_value(&self, meaning: Meaning) -> Result<Value<'_>>;
}

pub trait Batch: Send {
    /// Replaces the batch with the next `rows`. For a nullable column, `levels` says which rows have a value.
    fn decode(&mut self, rows: usize, levels: &mut Vec<i16>) -> Result<()>;

    fn value(&self, index: usize, meaning: Meaning) -> Result<Value<'_>>;
}

/// The pages of a column go in at the sender. Ask the batch only for rows whose pages have been sent.
pub fn decoder(column: ColumnDescPtr) -> (mpsc::Sender<Page>, Box<dyn Batch>) {
    fn typed<T: DataType<T: Physical>>(reader: ColumnReaderImpl<T>) -> Box<dyn Batch> {
        Box::new(Typed { reader, values: Vec::new() })
    }
    let (sender, receiver) = mpsc::channel();
    let batch = match get_column_reader(column, Box::new(SentPages(receiver))) {
        ColumnReader::BoolColumnReader(reader) => typed(reader),
        ColumnReader::Int32ColumnReader(reader) => typed(reader),
        ColumnReader::Int64ColumnReader(reader) => typed(reader),
        ColumnReader::Int96ColumnReader(reader) => typed(reader),
        ColumnReader::FloatColumnReader(reader) => typed(reader),
        ColumnReader::DoubleColumnReader(reader) => typed(reader),
        ColumnReader::ByteArrayColumnReader(reader) => typed(reader),
        ColumnReader::FixedLenByteArrayColumnReader(reader) => typed(reader),
    };
    (sender, batch)
}

struct Typed<T: DataType> {
    reader: ColumnReaderImpl<T>,
    values: Vec<T::T>,
}

impl<T: DataType<T: Physical>> Batch for Typed<T> {
    fn decode(&mut self, rows: usize, levels: &mut Vec<i16>) -> Result<()> {
        self.values.clear();
        levels.clear();
        let (decoded, ..) = guarded(|| self.reader.read_records(rows, Some(levels), None, &mut self.values))?;
        if decoded == rows { Ok(()) } else { Err(damaged("a page holds fewer values than its header says")) }
    }

    fn value(&self, index: usize, meaning: Meaning) -> Result<Value<'_>> {
        self.values.get(index).ok_or_else(|| damaged("a page lacks a value"))?.to_value(meaning)
    }
}

struct SentPages(mpsc::Receiver<Page>);

impl Iterator for SentPages {
    type Item = Result<Page, ParquetError>;

    fn next(&mut self) -> Option<Self::Item> {
        self.0.try_recv().ok().map(Ok)
    }
}

/// A reader peeks only in repeated columns and skips only when told to, and neither happens here.
impl PageReader for SentPages {
    fn get_next_page(&mut self) -> Result<Option<Page>, ParquetError> {
        self.next().transpose()
    }

    fn peek_next_page(&mut self) -> Result<Option<PageMetadata>, ParquetError> {
        Err(ParquetError::General("cannot look ahead of the pages that were read".into()))
    }

    fn skip_next_page(&mut self) -> Result<(), ParquetError> {
        self.get_next_page().map(drop)
    }
}

fn out_of_range() -> crate::SelectError {
    Code::ParquetParsingError.because("The value is outside the range of its type, or the years 1 to 9999.")
}

fn integer(signed: i64, unsigned: u64, meaning: Meaning) -> Result<Value<'static>> {
    let decimal = |coefficient, scale| Decimal::new(coefficient, scale).map(Number::Decimal).map(Value::Number);
    match meaning {
        Meaning::Plain => Some(Value::int(signed)),
        Meaning::Unsigned => i64::try_from(unsigned).ok().map(Value::int).or_else(|| decimal(unsigned.into(), 0)),
        Meaning::Decimal { scale } => decimal(signed.into(), scale.into()),
        Meaning::Date => Timestamp::from_unix_days(signed).map(Value::Timestamp),
        Meaning::Timestamp { fraction_digits } => {
            Timestamp::from_unix(signed.into(), fraction_digits).map(Value::Timestamp)
        }
    }
    .ok_or_else(out_of_range)
}

impl Physical for bool {
    fn to_value(&self, _: Meaning) -> Result<Value<'_>> {
        Ok(Value::Bool(*self))
    }
}

impl Physical for i32 {
    fn to_value(&self, meaning: Meaning) -> Result<Value<'_>> {
        integer((*self).into(), self.cast_unsigned().into(), meaning)
    }
}

impl Physical for i64 {
    fn to_value(&self, meaning: Meaning) -> Result<Value<'_>> {
        integer(*self, self.cast_unsigned(), meaning)
    }
}

/// Nanoseconds into the day, then the Julian day.
impl Physical for Int96 {
    fn to_value(&self, _: Meaning) -> Result<Value<'_>> {
        const JULIAN_DAY_OF_1970: i128 = 2_440_588;
        let [low, high, day] = [0, 1, 2].map(|word| i128::from(self.data()[word]));
        let nanos = (day - JULIAN_DAY_OF_1970) * 86_400_000_000_000 + (high << 32 | low);
        Timestamp::from_unix(nanos, 9).map(Value::Timestamp).ok_or_else(out_of_range)
    }
}

/// Widened by way of its digits, so that 0.1 stays 0.1.
impl Physical for f32 {
    fn to_value(&self, _: Meaning) -> Result<Value<'_>> {
        let mut digits = [b' '; 24];
        _ = write!(&mut digits[..], "{self:e}");
        let widened = str::from_utf8(digits.trim_ascii_end()).ok().and_then(|digits| digits.parse().ok());
        Ok(Value::Number(Number::Float(widened.unwrap_or((*self).into()))))
    }
}

impl Physical for f64 {
    fn to_value(&self, _: Meaning) -> Result<Value<'_>> {
        Ok(Value::Number(Number::Float(*self)))
    }
}

impl Physical for ByteArray {
    fn to_value(&self, meaning: Meaning) -> Result<Value<'_>> {
        let bytes = self.data();
        if let Meaning::Decimal { scale } = meaning {
            return Decimal::from_be_bytes(bytes, scale)
                .map(Number::Decimal)
                .map(Value::Number)
                .ok_or_else(out_of_range);
        }
        if bytes.len() > MAX_RECORD_BYTES {
            return Err(Code::OverMaxRecordSize.because("The value is longer than 1 MiB."));
        }
        str::from_utf8(bytes).map(Value::Text).map_err(|_| Code::InvalidTextEncoding.because("The value is not UTF-8."))
    }
}

impl Physical for FixedLenByteArray {
    fn to_value(&self, meaning: Meaning) -> Result<Value<'_>> {
        ByteArray::to_value(self, meaning)
    }
}
