//! JSON lines and documents, and paths into them.

use crate::*;

fn on_json(sql: &str) -> Request {
    as_json(request(sql, Input::JsonDocument))
}

#[test]
fn paths_reach_into_a_record() {
    let file = r#"{"Name": "Zo\u00eb \"Z\"", "tags": [ {"k": 1.50}, [true, null] ], "a b": 12345678901234567890123}"#;
    let sql = "SELECT s.name, s.tags[0].k * 2 AS k, tags[1], s.tags[1][1] AS n, s['a b'], s.no.such, s.\"name\" FROM S3Object s";
    let expected = r#"{"name":"Zoë \"Z\"","k":3.00,"_3":[true,null],"n":null,"a b":12345678901234567890123}"#;
    assert_eq!(rows(&on_json(sql), file), format!("{expected}\n"));
    assert_eq!(
        rows(&request("SELECT s.tags[1], s.no, s.tags[0].k FROM S3Object s", Input::JsonLines), file),
        "\"[true,null]\",,1.50\n"
    );
    assert_refused(&on_json("SELECT s.a FROM S3Object s"), r#"{"a":1,"A":2}"#, Code::AmbiguousFieldName, &["Record 1"]);
}

#[test]
fn untidy_lines_give_the_rows_of_clean_ones() {
    let clean = "{\"a\":1e5,\"b\":{\"c\":\" ]\"}}\n{\"_1\":-2.5}\n";
    let files = [
        "{\"a\":1e5,\"b\":{\"c\":\" ]\"}}\n-2.5\n",
        "\u{feff}{\"a\": 1e5, \"b\": {\"c\": \" ]\"}}\r\n\r\n-2.5",
        "{\r\t\"a\" : 1e5 ,\r\t\"b\" : { \"c\" : \" ]\" }\r}-2.5 ",
    ];
    for file in files {
        assert_eq!(rows(&as_json(request("SELECT * FROM S3Object", Input::JsonLines)), file), clean, "{file:?}");
    }
}

#[test]
fn a_path_after_from_picks_the_records() {
    let file =
        r#"{"skip": [[{"Rules": 1}], -1.5e3], "Rules": [{"id": "1"}, {"expr": "y"}, {"id": "2"}]} {"Rules": []} 7"#;
    let cases = [
        ("SELECT id FROM S3Object[*].Rules[*].id", r#"{"id":"1"} {} {"id":"2"} {} {}"#),
        ("SELECT id FROM S3Object[*].rules[*].id WHERE id IS NOT MISSING", r#"{"id":"1"} {"id":"2"}"#),
        ("SELECT _1.id FROM S3Object[*]['Rules'][2] LIMIT 2", r#"{"id":"2"} {}"#),
        ("SELECT r FROM S3Object[*].Rules[*].* r LIMIT 2", r#"{"r":"1"} {"r":"y"}"#),
        ("SELECT COUNT(*), COUNT(r.id) FROM S3Object[*].Rules[*] r", r#"{"_1":3,"_2":2}"#),
    ];
    for (sql, expected) in cases {
        assert_eq!(rows(&on_json(sql), file).trim_end().replace('\n', " "), expected, "{sql}");
    }
    assert_refused(&on_json("SELECT * FROM S3Object.Rules"), file, Code::InvalidKeyPath, &["S3Object[*]"]);
}

#[test]
fn a_document_may_be_larger_than_a_record() {
    let file = format!("[{}{{\"n\":2}}]", format!("{{\"n\":1,\"pad\":\"{}\"}},", "x".repeat(1000)).repeat(1500));
    assert_eq!(rows(&on_json("SELECT SUM(s.n) FROM S3Object[*][*] s"), &file), "{\"_1\":1502}\n");
    assert_refused(&on_json("SELECT * FROM S3Object"), &file, Code::OverMaxRecordSize, &["S3Object[*][*]"]);
}

#[test]
fn the_walk_accepts_exactly_what_serde_json_does() {
    let pieces = ["{", "}", "[", "]", "[", "]", ",", ":", "\"a\"", "\"a\":", "1", " -0.5 ", " true", "x", "\"", "\n"];
    let mut random = fastrand::Rng::with_seed(4);
    let mut valid = 0;
    for _ in 0..6000 {
        let inside: String = (0..random.usize(..5)).map(|_| pieces[random.usize(..pieces.len())]).collect();
        let file = if random.bool() { format!("[{inside}]") } else { format!("{{\"k\":{inside}}}") };
        let is_valid =
            serde_json::Deserializer::from_str(&file).into_iter::<serde_json::Value>().all(|value| value.is_ok());
        valid += usize::from(is_valid);
        for sql in ["SELECT * FROM S3Object", "SELECT s[0], s.a FROM S3Object[*].k[*] s"] {
            let outcome = run(&on_json(sql), &file).map(drop).map_err(|error| error.code());
            assert_eq!(outcome, if is_valid { Ok(()) } else { Err(Code::JSONParsingError) }, "{sql} on {file}");
        }
    }
    assert!(valid > 500);
}

#[test]
fn a_bad_line_is_named() {
    let query = request("SELECT * FROM S3Object", Input::JsonLines);
    assert_refused(&query, "{}\n\n{\"a\":}\n{}\n", Code::JSONParsingError, &["Record 2 (line 3)"]);
    assert_refused(&query, "{}\n{\"a\":1", Code::JSONParsingError, &["Record 2"]);
}

#[test]
fn an_array_taken_for_its_elements_is_refused() {
    let file = r#"[{"a": 1}]"#;
    assert_refused(&on_json("SELECT s.a FROM S3Object[*] s"), file, Code::InvalidKeyPath, &["S3Object[*][*]"]);
    assert_eq!(rows(&on_json("SELECT s[0].a FROM S3Object[*] s"), file), "{\"a\":1}\n");
}
