//! Consecutive ranges return each record exactly once, wherever they are cut.

use crate::*;
use ballast_select::ScanRange;

pub fn ranged(request: &Request, start: Option<usize>, end: Option<usize>) -> Request {
    let [start, end] = [start, end].map(|offset| offset.map(|offset| offset as u64));
    Request { scan_range: Some(ScanRange { start, end }), ..request.clone() }
}

pub fn by_ranges(request: &Request, object: &[u8], range_bytes: usize) -> String {
    let starts = (0..object.len()).step_by(range_bytes);
    starts.map(|start| rows(&ranged(request, Some(start), Some(start + range_bytes - 1)), object)).collect()
}

#[test]
fn every_cut_returns_each_record_once() {
    let ending = |end: &str| CsvInput {
        marks: CsvMarks { record_delimiter: end.into(), ..CsvMarks::default() },
        ..with_header()
    };
    let quoted_breaks = CsvInput { allow_quoted_record_delimiter: Some(true), ..with_header() };
    let files = [
        (Input::Csv(with_header()), "\u{feff}#c\r\na,b\r\n1,€€€\r\n\r\n#x\r\n2,\"y,z\"\r\n3"),
        (Input::Csv(CsvInput::default()), "\u{feff}1\n2,😀\r3\n"),
        (Input::Csv(ending("€")), "a€1é€2€€3€"),
        (Input::Csv(ending("||")), "a||1|||2||||3"),
        (Input::Csv(quoted_breaks), "a,b\n1,\"x\n9,y\"\n2,\"\n\"\n3,z\n"),
        (Input::JsonLines, "\u{feff}{\"a\":\"é\"}\r\n\n  {\"a\":2} {\"a\":3}\n"),
    ];
    for (input, file) in files {
        let query = as_json(request("SELECT * FROM S3Object", input));
        let whole = rows(&query, file);
        assert_eq!(whole.lines().count(), 3, "{file:?}");
        for range_bytes in 1..=file.len() {
            assert_eq!(by_ranges(&query, file.as_bytes(), range_bytes), whole, "{file:?} in ranges of {range_bytes}");
        }
    }
}

#[test]
fn a_record_belongs_to_the_range_of_its_first_byte() {
    let (query, file) = (request("SELECT * FROM S3Object", Input::Csv(CsvInput::default())), "A,B\nC,D\nE,F\n");
    assert_eq!(rows(&ranged(&query, Some(1), Some(4)), file), "C,D\n");
    assert_eq!(rows(&ranged(&query, Some(5), None), file), "E,F\n");
    assert_eq!(rows(&ranged(&query, None, Some(8)), file), "C,D\nE,F\n");
    assert_eq!(rows(&ranged(&query, Some(99), Some(usize::MAX)), file), "");
}

#[test]
fn a_range_reads_little_more_than_itself() {
    let file = format!("n\n{}", "123456789\n".repeat(400_000));
    let query = ranged(&on_csv("SELECT COUNT(n) FROM S3Object"), Some(2_000_000), Some(2_099_999));
    let (records, stats) = run_in_pieces(&query, file.as_bytes(), 1 << 20).unwrap();
    assert_eq!(records, "10000\n");
    assert!(stats.bytes_scanned < 250_000, "{stats:?}");
}

#[test]
fn what_cannot_be_cut_is_refused() {
    let query = ranged(&on_csv("SELECT * FROM S3Object"), Some(0), None);
    assert_refused(&query, "a\n\"1\n2\"\n", Code::CSVEscapingRecordDelimiter, &["AllowQuotedRecordDelimiter"]);
    assert_refused(
        &Request { input: Input::JsonLines, ..query.clone() },
        "{\n}",
        Code::JSONParsingError,
        &["one line"],
    );
    assert_refused(&Request { input: Input::JsonDocument, ..query.clone() }, "", Code::UnsupportedScanRangeInput, &[]);
    assert_refused(
        &Request { compression: Compression::Gzip, ..query.clone() },
        "",
        Code::UnsupportedScanRangeInput,
        &[],
    );
    assert_refused(&ranged(&query, Some(2), Some(1)), "", Code::InvalidScanRange, &[]);
    assert_refused(&ranged(&query, None, None), "", Code::InvalidScanRange, &[]);
}
