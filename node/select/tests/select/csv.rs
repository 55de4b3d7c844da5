//! CSV as people save it, compressed or not, and CSV as output.

use crate::*;

const ALL: &str = "SELECT * FROM S3Object";

fn with_marks(field: &str, record: &str, quote: &str, escape: &str) -> CsvMarks {
    let [field_delimiter, record_delimiter, quote, quote_escape] = [field, record, quote, escape].map(String::from);
    CsvMarks { field_delimiter, record_delimiter, quote, quote_escape }
}

#[test]
fn untidy_files_give_the_rows_of_a_clean_one() {
    let files = [
        "id,name,note\n1,Zoë,x\n2,Bo,\n",
        "\u{feff}id,name,note\n1,Zoë,x\n2,Bo,\n",
        "\u{feff}\"id\",\"name\",\"note\"\r\n\"1\",\"Zoë\",\"x\"\r\n\"2\",\"Bo\",\"\"",
        "id,name,note\r1,Zoë,x\r2,Bo,\r",
        "id,name,note\n1,Zoë,x\n2,Bo,",
        "\n\r\nid,name,note\n\n1,Zoë,x\r\r\n \t \n2,Bo,\n\n\n",
        "id,name,note\n1,Zoë,x\n2,Bo\n",
        "ID, Name ,NOTE\n1, \"Zoë\" ,x\n2,Bo,\n",
        "# it's \"new\nid,name,note\n1,Zoë,x\n#3,Al,\n2,Bo,\n#",
    ];
    for file in files {
        assert_eq!(rows(&on_csv(ALL), file), "1,Zoë,x\n2,Bo,\n", "{file:?}");
        let query = as_json(on_csv("SELECT id + 0 AS n, name, note FROM S3Object WHERE note <> 'x'"));
        assert_eq!(rows(&query, file), "{\"n\":2,\"name\":\"Bo\",\"note\":\"\"}\n", "{file:?}");
    }
}

#[test]
fn is_missing_finds_short_rows() {
    assert_eq!(rows(&on_csv("SELECT a FROM S3Object WHERE b IS MISSING AND b IS NULL"), "a,b\n1,\n2\n"), "2\n");
}

#[test]
fn marks_can_be_anything() {
    let files = [
        (with_marks("\t", "\n", "\"", ""), "a\tb\n1,5\t\"x\"\"y\"\n"),
        (with_marks(";", "|", "'", ""), "a;b|'1,5';x\"y|\n"),
        (with_marks("¦", "§", "¨", ""), "a¦b§¨1,5¨¦x\"y"),
        (with_marks("::", "^^", "\"", "\\"), "a::b^^1,5::\"x\\\"y\"^^"),
        (with_marks(" ", "\r\n", "", ""), "a b\r\n1,5 x\"y\r\n"),
    ];
    for (marks, file) in files {
        let query = request("SELECT a, b FROM S3Object", Input::Csv(CsvInput { marks, ..with_header() }));
        assert_eq!(rows(&query, file), "\"1,5\",\"x\"\"y\"\n", "{file:?}");
    }
    let clashing = CsvInput { marks: with_marks("\"", "\n", "\"", ""), ..with_header() };
    assert_refused(&request(ALL, Input::Csv(clashing)), "", Code::InvalidRequestParameter, &["differ"]);
}

#[test]
fn header_modes_and_comments() {
    let query = |header, comment: &str| {
        as_json(request(ALL, Input::Csv(CsvInput { header, comment: comment.into(), ..CsvInput::default() })))
    };
    assert_eq!(rows(&query(Header::None, ""), "#a\n1\n"), "{\"_1\":\"#a\"}\n{\"_1\":\"1\"}\n");
    assert_eq!(rows(&query(Header::Ignore, "%"), "a\n%1\n#2\n"), "{\"_1\":\"#2\"}\n");
    assert_eq!(rows(&query(Header::Use, "#"), "a\n1,2\n"), "{\"a\":\"1\",\"_2\":\"2\"}\n");
    assert_eq!(rows(&on_csv("SELECT COUNT(a) FROM S3Object"), ""), "0\n");
    assert_eq!(rows(&on_csv("SELECT \"A\", Ö FROM S3Object"), "a,A,ö\n1,2,3\n"), "2,3\n");
    assert_refused(&on_csv("SELECT a FROM S3Object"), "a,A\n", Code::AmbiguousFieldName, &[]);
    assert_refused(&on_csv("SELECT a FROM S3Object"), "a;b\n", Code::MissingHeaderName, &["a;b", "FieldDelimiter"]);
    let by_name = request("SELECT a FROM S3Object", Input::Csv(CsvInput::default()));
    assert_refused(&by_name, "a\n", Code::InvalidColumnIndex, &["FileHeaderInfo"]);
}

#[test]
fn quoted_line_breaks_are_read_unless_forbidden() {
    let file = "a,b\n\"x\r\n\n#y\",2\n";
    assert_eq!(rows(&on_csv(ALL), file), "\"x\r\n\n#y\",2\n");
    let forbidden = request(ALL, Input::Csv(CsvInput { allow_quoted_record_delimiter: Some(false), ..with_header() }));
    assert_refused(&forbidden, file, Code::CSVEscapingRecordDelimiter, &["Record 1 (line 2)"]);
}

#[test]
fn random_tables_split_as_csv_core_wrote_them() {
    let mut random = fastrand::Rng::with_seed(3);
    let pieces = ["a", "é", ",", "\"", "\n", "\r", " ", "0123456789012345678901234567890"];
    for _ in 0..150 {
        let (mut writer, mut file, mut expected) = (csv_core::Writer::new(), Vec::new(), String::new());
        let mut buffer = [0; 1024];
        for _ in 0..random.usize(1..8) {
            let fields =
                [(); 2].map(|()| (0..random.usize(..5)).map(|_| pieces[random.usize(..8)]).collect::<String>());
            for (index, field) in fields.iter().enumerate() {
                let (_, _, written) = writer.field(field.as_bytes(), &mut buffer);
                let rest = &mut buffer[written..];
                let (_, after) = if index == 0 { writer.delimiter(rest) } else { writer.terminator(rest) };
                file.extend(&buffer[..written + after]);
            }
            expected += &format!("{}\n", serde_json::json!({ "_1": fields[0], "_2": fields[1] }));
        }
        assert_eq!(rows(&as_json(request(ALL, Input::Csv(CsvInput::default()))), file), expected);
    }
}

#[test]
fn what_cannot_be_read_is_named() {
    let utf16 = |text: &str| text.encode_utf16().flat_map(u16::to_le_bytes).collect::<Vec<_>>();
    let cases: [(Vec<u8>, Code, &[&str]); 9] = [
        (utf16("\u{feff}a,b\n1,2\n"), Code::InvalidTextEncoding, &["UTF-16"]),
        (utf16("a,b\n1,2\n"), Code::InvalidTextEncoding, &["UTF-16"]),
        (b"a,b\n1,x\n\n2,caf\xe9\n".into(), Code::InvalidTextEncoding, &["Record 2 (line 4)", "0xE9", "code page"]),
        (b"a,b\n1,caf\xc3".into(), Code::InvalidTextEncoding, &["Record 1"]),
        (compress(Compression::Gzip, b"a\n1\n"), Code::InvalidTextEncoding, &["CompressionType", "GZIP"]),
        (compress(Compression::Bzip2, b"a\n1\n"), Code::InvalidTextEncoding, &["CompressionType", "BZIP2"]),
        (b"a\n1\n\"2\n3\n".into(), Code::CSVParsingError, &["Record 2 (line 3)", "never closed"]),
        (b"a\n\"1\"2\n".into(), Code::CSVUnescapedQuote, &["Record 1"]),
        (b"a\r1\r2\r3 kg\r".into(), Code::CastFailed, &["Record 3 (line 4)", "3 kg"]),
    ];
    for (file, code, words) in cases {
        assert_refused(&on_csv("SELECT SUM(CAST(a AS INT)) FROM S3Object"), file, code, words);
    }
}

#[test]
fn compressed_files_are_read_whole_or_refused() {
    let long = "1234567\n".repeat(50_000);
    for (compression, other) in [(Compression::Gzip, Compression::Bzip2), (Compression::Bzip2, Compression::Gzip)] {
        let query = Request { compression, ..on_csv("SELECT COUNT(*) FROM S3Object") };
        let members = [&b"a\n1\n2"[..], b"", b"3\n4\n"].map(|plain| compress(compression, plain)).concat();
        assert_eq!(rows(&query, &members), "3\n");

        let packed = compress(compression, long.as_bytes());
        let stats = Stats { bytes_scanned: packed.len() as u64, bytes_processed: 400_000, bytes_returned: 6 };
        assert_eq!(run_in_pieces(&query, &packed, 100).unwrap(), ("49999\n".into(), stats));

        assert_refused(&query, &members[..members.len() - 1], Code::TruncatedInput, &["damaged"]);
        let mut flipped = members.clone();
        flipped[16] ^= 1;
        assert_refused(&query, flipped, Code::TruncatedInput, &["damaged"]);
        assert_refused(&query, "a\n1\n", Code::InvalidCompressionFormat, &["NONE"]);
        assert_refused(&query, compress(other, b"a\n1\n"), Code::InvalidCompressionFormat, &["CompressionType"]);
    }
}

#[test]
fn output_is_quoted_as_asked() {
    let written = |marks, always_quote| {
        let query = on_csv("SELECT a, 'x;y', 'it''s \\', NULL, 1.0 FROM S3Object");
        rows(&Request { output: Output::Csv { marks, always_quote }, ..query }, "a\n\"1\n2\"\n")
    };
    assert_eq!(written(CsvMarks::default(), false), "\"1\n2\",x;y,it's \\,,1.0\n");
    assert_eq!(written(CsvMarks::default(), true), "\"1\n2\",\"x;y\",\"it's \\\",\"\",\"1.0\"\n");
    assert_eq!(written(with_marks(";", "\r\n", "'", "\\"), false), "'1\n2';'x;y';'it\\'s \\\\';;1.0\r\n");
}
