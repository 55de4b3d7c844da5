//! Input built to exhaust time, memory or the stack.

use crate::*;

const MIB: usize = 1 << 20;

fn selecting(expression: &str) -> Request {
    on_csv(&format!("SELECT {expression} FROM S3Object"))
}

#[test]
fn long_sql_runs_and_longer_is_refused() {
    let padded = |bytes: usize| on_csv(&format!("SELECT a FROM S3Object{}", " ".repeat(bytes - 22)));
    assert_eq!(rows(&padded(256 << 10), "a\n1\n"), "1\n");
    assert_refused(&padded((256 << 10) + 1), "a\n1\n", Code::ExpressionTooLong, &[]);
    assert_eq!(rows(&selecting(&format!("a{}", "+a".repeat(20_000))), "a\n1\n"), "20001\n");
    assert_eq!(rows(&selecting(&format!("{}a=1", "a=0 OR ".repeat(10_000))), "a\n1\n"), "true\n");
}

/// A test's thread has as small a stack as a helper thread, and its frames are not optimised.
#[test]
fn deep_sql_runs_and_deeper_is_refused() {
    let nestings = [
        ("(", ")"),
        ("NOT ", ""),
        ("- ", ""),
        ("LOWER(", ")"),
        ("CASE WHEN TRUE THEN ", " END"),
        ("TRUE = ", ""),
        ("", " IS NULL"),
        ("", " NOT IN (TRUE)"),
    ];
    for (open, close) in nestings {
        let nested = |depth| selecting(&format!("{}a{}", open.repeat(depth), close.repeat(depth)));
        assert_eq!(rows(&nested(120), "a\n1\n").lines().count(), 1);
        assert_refused(&nested(5000), "a\n1\n", Code::MaxOperatorsExceeded, &["nested"]);
    }
    let chains_in_parentheses = format!("{}a{}", "(".repeat(60), format!("{})", " IS NULL".repeat(60)).repeat(60));
    assert_refused(&selecting(&chains_in_parentheses), "a\n1\n", Code::MaxOperatorsExceeded, &["nested"]);
}

#[test]
fn a_record_is_limited_to_one_mebibyte_in_and_out() {
    let file = |bytes| format!("a\n{}\n", "x".repeat(bytes));
    assert_eq!(rows(&selecting("*"), file(MIB)).len(), MIB + 1);
    assert_refused(&selecting("COUNT(*)"), file(MIB + 1), Code::OverMaxRecordSize, &["Record 1"]);
    assert_refused(&selecting("a, a"), file(MIB / 2), Code::OverMaxRecordSize, &["result"]);
}

#[test]
fn an_endless_record_is_refused_early() {
    for (input, start) in [(Input::Csv(with_header()), "x"), (Input::Csv(with_header()), "#"), (Input::JsonLines, "[")]
    {
        let mut scan = Scan::new(request("SELECT * FROM S3Object", input), 1 << 40, 0, &MemoryPool::new(0)).unwrap();
        let error = loop {
            match scan.advance() {
                Ok(Step::Read(_)) => scan.feed(start.repeat(256 << 10).into()),
                Ok(step) => assert_eq!(step, Step::Continue),
                Err(error) => break error,
            }
        };
        assert_eq!(error.code(), Code::OverMaxRecordSize);
        assert!(scan.stats().bytes_scanned < 2 * MIB as u64);
    }
}

#[test]
fn a_query_cannot_multiply_a_long_field_without_end() {
    let file = format!("a\n{}\n", "x".repeat(200_000));
    for list in [format!("CHAR_LENGTH(a{})", "||a".repeat(500)), format!("{}TRUE", "a=a AND ".repeat(5000))] {
        assert_refused(&selecting(&list), &file, Code::MaxOperatorsExceeded, &["too much work"]);
    }
}

/// A backtracking matcher would not finish any of these.
#[test]
fn like_patterns_built_to_be_slow_finish() {
    let file = format!("a\n{}\n", "a".repeat(200_000));
    for pattern in
        ["%a".repeat(10_000) + "%b%", format!("%{}b%", "a".repeat(100_000)), format!("%{}b%", "a_".repeat(63))]
    {
        assert_eq!(rows(&selecting(&format!("a LIKE '{pattern}'")), &file), "false\n");
    }
    let too_long = selecting(&format!("a LIKE '%{}b%'", "a_".repeat(10_000)));
    assert_refused(&too_long, &file, Code::LikeInvalidInputs, &["128"]);
}

#[test]
fn a_decompression_bomb_is_refused() {
    // Long comments, which are quick to pass over.
    let member = compress(Compression::Gzip, format!("#{}\n", "x".repeat(100_000)).repeat(10).as_bytes());
    let query = Request { compression: Compression::Gzip, ..selecting("COUNT(*)") };
    assert_refused(&query, member.repeat(5000), Code::InvalidCompressionFormat, &["expand"]);
}

#[test]
fn a_turn_is_bounded_and_limit_ends_the_scan() {
    let file = Bytes::from(format!("a\n{}", format!("{}\n", "x".repeat(99)).repeat(10_000)));
    let start = |sql: &str| {
        let mut scan = Scan::new(on_csv(sql), 1 << 40, 0, &MemoryPool::new(0)).unwrap();
        scan.feed(file.clone());
        (scan.advance().unwrap(), scan.take_records().len())
    };
    assert_eq!(start("SELECT * FROM S3Object LIMIT 2"), (Step::Done, 200));
    assert!(matches!(start("SELECT * FROM S3Object"), (Step::Continue, ..200_000)));
    let long_literal = format!("SELECT a FROM S3Object WHERE a LIKE '%{}%'", "y".repeat(5000));
    assert_eq!(start(&long_literal), (Step::Continue, 0));
    assert_eq!(
        start(&format!("SELECT COUNT(*) FROM S3Object WHERE TRUE{}", " OR a=a".repeat(500))),
        (Step::Continue, 0)
    );
}
