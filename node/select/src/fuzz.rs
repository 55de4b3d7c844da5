//! What must hold of SQL for any input. The tests here and `tests/fuzz` both drive it.

use crate::{Code, Compression, CsvInput, Header, Input, MemoryPool, Output, Request, Scan, SelectError, Step};
use bytes::Bytes;

const CSV: &str = "n,word,day\n1,ant,2020-02-29T\n-7,éclair,1999T\n";
const JSON: &str = "{\"n\":1,\"word\":\"ant\",\"tags\":[\"a\",{\"b\":null}]}\n{\"n\":2.5e3,\"word\":\"\"}\n";
/// Well short of the limit on SQL, which the added comment must not cross.
const MAX_INPUT_BYTES: usize = 128 << 10;

/// Runs the input as a query on two small tables. Returns whether it ran to the end of either.
pub fn sql(input: &[u8]) -> bool {
    let Some(text) = str::from_utf8(input).ok().filter(|text| text.len() <= MAX_INPUT_BYTES) else { return false };
    let csv = Input::Csv(CsvInput { header: Header::Use, ..CsvInput::default() });
    let has_run = [(csv, CSV), (Input::JsonLines, JSON)].map(|(format, table)| {
        let outcome = |text: &str, piece_bytes: usize| -> Result<String, Code> {
            run(text, format.clone(), table, piece_bytes).map_err(|error| error.code())
        };
        let whole = outcome(text, usize::MAX);
        // Neither a comment nor the cuts in the object may matter.
        assert_eq!(whole, outcome(&format!("/* */\n{text}"), 7));
        whole.is_ok()
    });
    has_run.contains(&true)
}

pub fn sql_samples() -> Vec<Vec<u8>> {
    [
        "SELECT * FROM S3Object LIMIT 1",
        "SELECT s.word, CAST(s.n AS INT) * 2 + 1 AS m FROM S3Object s WHERE s.word LIKE 'a%' OR s.n IS NULL",
        "SELECT COUNT(*), SUM(CAST(n AS INT)) FROM S3Object WHERE CAST(n AS INT) BETWEEN -9 AND 9",
        "SELECT CASE WHEN word IN ('ant', 'b') THEN UPPER(word) ELSE SUBSTRING(word FROM 2 FOR 1) || 'é' END FROM S3Object",
        "SELECT TO_STRING(DATE_ADD(day, 1, `2020T`), 'yyyy-MM-dd'), 1.5 / 3 FROM S3Object -- comment",
        "SELECT s.tags[0], s.\"word\" FROM S3Object[*] s",
    ]
    .map(Vec::from)
    .into()
}

fn run(text: &str, input: Input, table: &'static str, piece_bytes: usize) -> Result<String, SelectError> {
    let output = Output::Json { record_delimiter: "\n".into() };
    let request = Request { sql: text.into(), input, compression: Compression::None, output, scan_range: None };
    let (mut scan, mut records) = (Scan::new(request, table.len() as u64, 0, &MemoryPool::new(0))?, Vec::<u8>::new());
    loop {
        let step = scan.advance()?;
        records.extend(scan.take_records());
        match step {
            Step::Done => return Ok(String::from_utf8(records).expect("results are UTF-8")),
            Step::Continue => {}
            Step::Read(range) => {
                let wanted = &table.as_bytes()[range.start as usize..range.end as usize];
                scan.feed(Bytes::from_static(&wanted[..wanted.len().min(piece_bytes)]));
            }
        }
    }
}

#[test]
fn mutated_sql_is_refused_or_runs_alike_however_the_object_is_cut() {
    ballast_io::sim::check_mutations(&sql_samples(), 1000, sql);
}

/// Whole words reach further into the grammar than damaged bytes do.
#[test]
fn scrambled_sql_is_refused_or_runs_alike_however_the_object_is_cut() {
    let words: Vec<_> = "( ) ( ) , , . [ ] * + - / % || = < NOT AND OR IS NULL IN BETWEEN LIKE ESCAPE CASE WHEN THEN END \
        CAST( AS INT TRIM( SUBSTRING( FROM FOR DATE_ADD(day, TO_STRING( SUM( n word day s 0 1.5 -9223372036854775808 'é' '' `2020T`"
        .split_whitespace()
        .collect();
    let mut random = fastrand::Rng::with_seed(2);
    let accepted = (0..4000).filter(|_| {
        let list: Vec<_> = (0..random.usize(1..7)).map(|_| words[random.usize(..words.len())]).collect();
        sql(format!("SELECT {} FROM S3Object s", list.join(" ")).as_bytes())
    });
    assert!(accepted.count() > 60);
}
