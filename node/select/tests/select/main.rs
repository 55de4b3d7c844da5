//! Runs whole queries on objects in memory. Agreement with DuckDB is in the black-box tests.

mod csv;
mod json;
mod limits;
mod parquet;
mod scan_range;
mod sql;

use ballast_select::{
    Code, Compression, CsvInput, CsvMarks, Header, Input, MemoryPool, Output, Request, Scan, SelectError, Stats, Step,
};
use bytes::Bytes;
use std::io::Write;

/// 2017-10-13T16:02:11.123Z
const NOW_MILLIS: i64 = 1_507_910_531_123;

fn request(sql: &str, input: Input) -> Request {
    let output = Output::Csv { marks: CsvMarks::default(), always_quote: false };
    Request { sql: sql.into(), input, compression: Compression::None, output, scan_range: None }
}

fn with_header() -> CsvInput {
    CsvInput { header: Header::Use, ..CsvInput::default() }
}

fn on_csv(sql: &str) -> Request {
    request(sql, Input::Csv(with_header()))
}

fn as_json(request: Request) -> Request {
    Request { output: Output::Json { record_delimiter: "\n".into() }, ..request }
}

fn run_in_pieces(request: &Request, object: &[u8], piece_bytes: usize) -> Result<(String, Stats), SelectError> {
    let mut scan = Scan::new(request.clone(), object.len() as u64, NOW_MILLIS, &MemoryPool::new(2 << 30))?;
    let mut records = Vec::new();
    loop {
        let step = scan.advance()?;
        records.extend(scan.take_records());
        match step {
            Step::Done => return Ok((String::from_utf8(records).unwrap(), scan.stats())),
            Step::Continue => {}
            Step::Read(range) => {
                let wanted = &object[range.start as usize..range.end as usize];
                assert!(!wanted.is_empty());
                scan.feed(Bytes::copy_from_slice(&wanted[..wanted.len().min(piece_bytes)]));
            }
        }
    }
}

/// A small object is also fed a byte at a time, so that every token is cut in every place.
#[track_caller]
fn run(request: &Request, object: impl AsRef<[u8]>) -> Result<String, SelectError> {
    let object = object.as_ref();
    let whole = run_in_pieces(request, object, 1 << 20).map(|(records, _)| records);
    if object.len() < 400 {
        let bytewise = run_in_pieces(request, object, 1).map(|(records, _)| records);
        assert_eq!(whole.as_ref().map_err(SelectError::code), bytewise.as_ref().map_err(SelectError::code));
    }
    whole
}

#[track_caller]
fn rows(request: &Request, object: impl AsRef<[u8]>) -> String {
    run(request, object).unwrap_or_else(|error| panic!("{:.200}: {error}", request.sql))
}

#[track_caller]
fn assert_refused(request: &Request, object: impl AsRef<[u8]>, code: Code, words: &[&str]) {
    let Err(error) = run(request, object) else { panic!("{:.200} was not refused", request.sql) };
    assert_eq!(error.code(), code, "{:.200}: {error}", request.sql);
    assert!(words.iter().all(|word| error.message().contains(word)), "{error} lacks one of {words:?}");
}

fn compress(compression: Compression, plain: &[u8]) -> Vec<u8> {
    let mut packed = Vec::new();
    match compression {
        Compression::None => packed.write_all(plain),
        Compression::Gzip => flate2::write::GzEncoder::new(&mut packed, Default::default()).write_all(plain),
        Compression::Bzip2 => bzip2::write::BzEncoder::new(&mut packed, Default::default()).write_all(plain),
    }
    .unwrap();
    packed
}
