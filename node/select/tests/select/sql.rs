//! The dialect, an expression at a time.

use crate::*;

const TABLE: &str = "n,price,word,blank,day\n7,1.50,Ünï,,2020-02-29\n";

/// Each line is `expression => its JSON`.
#[track_caller]
fn assert_values(cases: &str) {
    for (expression, expected) in cases.lines().filter_map(|line| line.split_once("=>")) {
        let found = rows(&as_json(on_csv(&format!("SELECT {expression} AS v FROM S3Object s"))), TABLE);
        assert_eq!(found, format!("{{\"v\":{}}}\n", expected.trim()), "{expression}");
    }
}

#[test]
fn operators_follow_amazons_precedence() {
    assert_values(
        r#"1 + 2 * 3 - 4 % 3 => 6
        (1 + 2) * 3 => 9
        10 - 2 - 3 => 5
        -n * -2 => 14
        -7 / 2 => -3
        -7 % 2 => -1
        -9223372036854775808 => -9223372036854775808
        NOT 1 = 2 AND FALSE OR TRUE => true
        TRUE OR TRUE AND FALSE => true
        1 < 2 = 3 < 4 => true
        FALSE = 1 = 2 => true
        n + 1 IN (8) = TRUE => true
        n BETWEEN 1 + 1 AND 7 AND n NOT BETWEEN 8 AND 9 => true
        n <> 7 OR n != 7 OR n NOT IN [7, 8] => false
        word || '-' || n + 1 => "Ünï-8"
        1 /* one */ + s."n" => 8"#,
    );
}

#[test]
fn null_is_unknown() {
    assert_values(
        r#"NULL AND FALSE => false
        NULL AND TRUE => null
        NULL OR TRUE => true
        NOT NULL => null
        NULL = NULL => null
        1 IN (2, NULL) => null
        1 IN (NULL, 1) => true
        1 BETWEEN NULL AND 0 => false
        NULL + 1 IS NULL => true
        NULL IS MISSING => false
        MISSING IS NOT NULL => false
        blank + 1 => null
        CAST(blank AS TIMESTAMP) => null
        blank = '' AND blank IS NOT NULL => true
        COALESCE(MISSING, NULL) => null
        COALESCE(NULL, word, 1 / 0) => "Ünï"
        NULLIF(1.0, 1) => null
        NULLIF(1, '1') => 1
        NULLIF(1, NULL) => 1
        CASE n WHEN 6 THEN 1 / 0 WHEN 7 THEN 'seven' END => "seven"
        CASE WHEN NULL THEN 1 ELSE 2 END => 2
        CASE WHEN n > 7 THEN 1 END => null"#,
    );
}

#[test]
fn decimals_carry_38_digits() {
    assert_values(
        "0.1 + 0.2 => 0.3
        price * n => 10.50
        1.0 / 4 => 0.25
        6.00 / 2 => 3.00
        100 / 0.1 => 1000
        0 / 3.0 => 0
        2.0 / 3 => 0.66666666666666666666666666666666666667
        -1.0 / 3 => -0.33333333333333333333333333333333333333
        -7.5 % 2 => -1.5
        1e60 % 7 => 1
        99999999999999999999999999999999999999 + 0.5 => 100000000000000000000000000000000000000
        10000000000000000000000000000000000000 + 0.5 => 10000000000000000000000000000000000000
        1.000000000000000000000000000000000000050001 => 1.0000000000000000000000000000000000001
        1.00000000000000000000000000000000000005 => 1.0000000000000000000000000000000000000
        12345678901234567890.1 * 98765432109876543210.9 => 1219326311370217952258451455333362292300
        1e-50 < 1e50 => true
        2.5e-60 => 25E-61
        .5e1 => 5",
    );
}

#[test]
fn casts() {
    assert_values(
        r#"CAST(' +12 ' AS INT) => 12
        CAST('12.0' AS INTEGER) => 12
        CAST(-1.9 AS INT) => -1
        CAST(CAST(2.9 AS FLOAT) AS INT) => 2
        CAST(TRUE AS INT) => 1
        CAST(price AS FLOAT) => 1.5
        CAST(0.1 AS FLOAT) + 0.2 => 0.30000000000000004
        CAST(CAST(0.1 AS FLOAT) AS DECIMAL(10, 5)) => 0.1
        CAST(n AS NUMERIC) / 2 => 3.5
        CAST('TRUE' AS BOOL) AND CAST(2 AS BOOL) => true
        CAST(1.50 AS STRING) => "1.50"
        CAST('2007-04-05T14:30Z' AS TIMESTAMP) => "2007-04-05T14:30Z"
        n < 10 => true
        n < '10' => false
        day > `2020T` => true"#,
    );
}

#[test]
fn string_functions_count_characters() {
    assert_values(
        r#"CHAR_LENGTH(word) + CHARACTER_LENGTH('') => 3
        LOWER(word) || UPPER(word) || UPPER('a1') => "ünïÜNÏA1"
        SUBSTRING(word FROM 2) => "nï"
        SUBSTRING(word FROM 1 FOR 1) => "Ü"
        SUBSTRING('123456789', -4) => "123456789"
        SUBSTRING('123456789', 0, 3) => "12"
        SUBSTRING('123456789', -4, 3) => ""
        SUBSTRING('123', 9223372036854775807, 9223372036854775807) => ""
        SUBSTRING(day, 1, 4) > 999 => true
        TRIM('  a b ') => "a b"
        TRIM(LEADING FROM ' a ') => "a "
        TRIM(TRAILING 'ï' FROM word) => "Ün"
        TRIM(BOTH '12' FROM '1112211foobar22211122') => "foobar"
        TRIM('x' FROM 'xax') => "a"
        'it''s' => "it's"
        word LIKE '_n_' => true
        word NOT LIKE 'ü%' => true
        '5%' LIKE '5!%' ESCAPE '!' AND '55' NOT LIKE '5!%' ESCAPE '!' => true
        'aÜnïb' LIKE '%' || word || '_' => true"#,
    );
}

#[test]
fn like_agrees_with_backtracking() {
    fn reference(pattern: &[char], text: &[char]) -> bool {
        match pattern {
            [] => text.is_empty(),
            ['%', rest @ ..] => (0..=text.len()).any(|skipped| reference(rest, &text[skipped..])),
            [first, rest @ ..] => {
                text.first().is_some_and(|c| *first == '_' || c == first) && reference(rest, &text[1..])
            }
        }
    }
    let mut random = fastrand::Rng::with_seed(1);
    let mut word =
        |alphabet: [char; 4]| (0..random.usize(..9)).map(|_| alphabet[random.usize(..4)]).collect::<Vec<_>>();
    let (mut table, mut expected) = (String::from("text,pattern\n"), String::new());
    for _ in 0..5000 {
        let (text, pattern) = (word(['a', 'a', 'é', 'b']), word(['a', 'é', '%', '_']));
        let pattern =
            [&pattern[..], &word(['%'; 4])[..].iter().take(text.len() % 2).copied().collect::<Vec<_>>()].concat();
        table += &format!("{},{}\n", String::from_iter(&text), String::from_iter(&pattern));
        expected += &format!("{}\n", reference(&pattern, &text));
    }
    assert!(expected.matches("true").count() > 200);
    assert_eq!(rows(&on_csv("SELECT text LIKE pattern FROM S3Object"), table), expected);
}

#[test]
fn date_functions() {
    assert_values(
        r#"DATE_ADD(year, 5, `2010-01-01T`) => "2015-01-01"
        DATE_ADD(month, 13, `2010T`) => "2011-02T"
        DATE_ADD(year, 1, day) => "2021-02-28"
        DATE_ADD(day, -1, `2017-01-10T`) => "2017-01-09"
        DATE_ADD(hour, 1, `2017T`) => "2017-01-01T01:00-00:00"
        DATE_ADD(minute, 1, `2017-01-02T03:04:05.006Z`) => "2017-01-02T03:05:05.006Z"
        DATE_ADD(second, 1, `2017-01-02T03:04-07:30`) => "2017-01-02T03:04:01-07:30"
        DATE_DIFF(year, `2010-01-01T`, `2011-01-01T`) => 1
        DATE_DIFF(month, `2011T`, `2010T`) => -12
        DATE_DIFF(month, `2010-01-20`, `2010-03-19`) => 1
        DATE_DIFF(month, `2010-03-19`, `2010-01-20`) => -1
        DATE_DIFF(month, `2010-01-20`, `2010-01-20`) => 0
        DATE_DIFF(day, `2010-01-01T23:00`, `2010-01-02T01:00`) => 0
        DATE_DIFF(minute, `2010-01-01T12:00+01:00`, `2010-01-01T12:00Z`) => 60
        EXTRACT(MONTH FROM `2010T`) => 1
        EXTRACT(HOUR FROM `2017-01-02T03:04:05+07:08`) => 3
        EXTRACT(SECOND FROM `2017-01-02T03:04:05+07:08`) => 5
        EXTRACT(TIMEZONE_HOUR FROM `2017-01-02T03:04:05-07:08`) => -7
        EXTRACT(TIMEZONE_MINUTE FROM `2017-01-02T03:04:05+07:08`) => 8
        TO_TIMESTAMP('2007T') => "2007T"
        TO_TIMESTAMP('2007-02-23 12:14:33.50+0100') => "2007-02-23T12:14:33.50+01:00"
        `2020-01-01T01:00+01:00` = `2020T` => true
        UTCNOW() => "2017-10-13T16:02:11.123Z"
        TO_STRING(`1969-07-20T20:18Z`, 'MMMM d, y h:m a') => "July 20, 1969 8:18 PM"
        TO_STRING(`1969-07-02T00:08Z`, 'MMM MMMMM M-dd-yy yyyy hh HH:mm') => "Jul J 7-02-69 1969 12 00:08"
        TO_STRING(`1969-07-20T20:18Z`, 'y-MM-dd''T''H:m:ssX x') => "1969-07-20T20:18:00Z +00"
        TO_STRING(`1969-07-20T20:18:05.06+08:00`, 's S SSS n X XXXX xxx') => "5 0 060 60000000 +08 +0800 +08:00""#,
    );
}

#[test]
fn aggregates_pass_over_blanks() {
    let table = "n,x,word\n9,1.5,b\n10,,a\n,2.25,c\n";
    let sql = "SELECT COUNT(*), COUNT(n + 0), SUM(n), AVG(n), MIN(n), MAX(n), SUM(x), AVG(CAST(x AS FLOAT)), MAX(word), \
               MAX(n) - MIN(n) FROM S3Object";
    assert_eq!(rows(&on_csv(sql), table), "3,2,19,9.5,9,10,3.75,1.875,c,1\n");
    assert_eq!(rows(&on_csv(&format!("{sql} WHERE FALSE LIMIT 1;")), table), "0,0,,,,,,,,\n");
    assert_eq!(rows(&on_csv(&format!("{sql} LIMIT 0")), table), "");
    let huge = "n\n9223372036854775807\n9223372036854775807\n";
    assert_eq!(rows(&on_csv("SELECT AVG(n) FROM S3Object"), huge), "9223372036854775807\n");
    assert_refused(&on_csv("SELECT SUM(n) FROM S3Object"), huge, Code::IntegerOverflow, &[]);
    assert_refused(&on_csv("SELECT MAX(n) FROM S3Object"), "n\n1\nn/a\n", Code::CastFailed, &["Record 2", "n/a"]);
}

/// COALESCE hides an expression from the short cuts for small numbers.
#[test]
fn short_cuts_agree_with_the_general_path() {
    let numbers =
        ["0", "-0", "-0.0", "7", "-7", "1.50", "1.5", "-.25", "3.", "0.000000001", "999999999999999999", "1e2", ""];
    let operands = ["a", "b", "CAST(a AS FLOAT)", "CAST(b AS DECIMAL)", "CAST(b AS INT)", "2", "0.5", "-3"];
    let mut random = fastrand::Rng::with_seed(6);
    let mut answered = 0;
    for _ in 0..1500 {
        let table: String =
            (0..3).map(|_| format!("{},{}\n", numbers[random.usize(..13)], numbers[random.usize(..13)])).collect();
        let [x, y, z] = [(); 3].map(|()| operands[random.usize(..operands.len())]);
        let sign = ["+", "-", "*", "/", "%"][random.usize(..5)];
        let [quick, general] = ["", "COALESCE"].map(|hide| {
            let (value, z) = (format!("{hide}({x} {sign} {y})"), format!("{hide}({z})"));
            let sql = format!(
                "SELECT SUM({value}), AVG({z}), MIN({value}), MAX({z}), COUNT(CASE WHEN {value} BETWEEN 0 AND 1.5 THEN 1 END) \
                 FROM S3Object WHERE {value} >= {z} OR {hide}({x}) < {z}"
            );
            let outcome = run_in_pieces(&on_csv(&sql), format!("a,b\n{table}").as_bytes(), 100);
            outcome.map(|(records, _)| records).map_err(|error| error.code())
        });
        assert_eq!(quick, general, "{x} {sign} {y} and {z} on {table}");
        answered += usize::from(quick.is_ok());
    }
    assert!(answered > 500);
}

#[test]
fn results_are_named_by_alias_column_or_position() {
    let sql = "select s.N, n + 1, word w, _2, price AS \"A b\" from s3object as s";
    assert_eq!(
        rows(&as_json(on_csv(sql)), TABLE),
        "{\"N\":\"7\",\"_2\":8,\"w\":\"Ünï\",\"_2\":\"1.50\",\"A b\":\"1.50\"}\n"
    );
    assert_eq!(rows(&on_csv("SELECT s.* FROM S3Object[*] s"), TABLE), "7,1.50,Ünï,,2020-02-29\n");
}

#[test]
fn mistakes_get_amazons_codes() {
    use Code::*;
    let in_select_list = [
        ("", ParseEmptySelect),
        ("*, n", ParseAsteriskIsNotAloneInSelectList),
        ("n, COUNT(*)", UnsupportedSqlStructure),
        ("SUM(SUM(n))", UnsupportedSqlStructure),
        ("SUM(*)", ParseUnsupportedCallWithStar),
        ("SUM(n, n)", ParseNonUnaryAgregateFunctionCall),
        ("DISTINCT n", ParseUnsupportedSyntax),
        ("(SELECT 1)", ParseUnsupportedSelect),
        ("n ? 1", LexerInvalidChar),
        ("'open", LexerInvalidLiteral),
        ("1x", LexerInvalidLiteral),
        ("`soon`", LexerInvalidIONLiteral),
        ("end", ParseUnExpectedKeyword),
        ("n AS", ParseExpectedIdentForAlias),
        ("MEDIAN(n)", UnsupportedFunction),
        ("LOWER(n, n)", EvaluatorInvalidArguments),
        ("CAST(n AS BLOB)", ParseExpectedTypeName),
        ("CASE n END", ParseExpectedWhenClause),
        ("DATE_ADD(week, 1, day)", ParseExpectedDatePart),
        ("nothing", MissingHeaderName),
        ("\"N\"", MissingHeaderName),
        ("_0", InvalidColumnIndex),
        ("t.n", InvalidTableAlias),
        ("CAST(word AS INT)", CastFailed),
        ("CAST(price AS INT)", CastFailed),
        ("word > 1", CastFailed),
        ("TO_TIMESTAMP('2021-02-29')", ValueParseFailure),
        ("EXTRACT(DAY FROM 1)", IncorrectSqlFunctionArgumentType),
        ("DATE_ADD(year, 9000, day)", IllegalSqlFunctionArgument),
        ("DATE_ADD(day, 9223372036854775807, day)", IllegalSqlFunctionArgument),
        ("TO_STRING(day, 'Q')", EvaluatorInvalidTimestampFormatPatternToken),
        ("TO_STRING(day, 'ddd')", EvaluatorInvalidTimestampFormatPatternSymbol),
        ("n / 0", ExternalEvalException),
        ("n % 0.0", ExternalEvalException),
        ("9223372036854775807 + n", IntegerOverflow),
        ("1e400 * 1e400", NumberFormatError),
        ("word LIKE 'a!' ESCAPE '!'", EvaluatorLikePatternInvalidEscapeSequence),
        ("word LIKE 'a' ESCAPE '!!'", LikeInvalidInputs),
    ];
    for (list, code) in in_select_list {
        assert_refused(&on_csv(&format!("SELECT {list} FROM S3Object")), TABLE, code, &[]);
    }
    let after_select_list = [
        ("", ParseSelectMissingFrom),
        ("FROM people", InvalidDataSource),
        ("FROM S3Object[*].a", InvalidKeyPath),
        ("FROM S3Object a, S3Object b", MultipleDataSourcesUnsupported),
        ("FROM S3Object GROUP BY n", ParseExpectedIdentForGroupName),
        ("FROM S3Object ORDER BY n", ParseUnsupportedSyntax),
        ("FROM S3Object WHERE", ParseExpectedExpression),
        ("FROM S3Object WHERE n + 1", InvalidDataType),
        ("FROM S3Object WHERE COUNT(*) > 1", UnsupportedSqlStructure),
        ("FROM S3Object LIMIT -1", EvaluatorNegativeLimit),
        ("FROM S3Object LIMIT 1 2", ParseUnexpectedToken),
    ];
    for (rest, code) in after_select_list {
        assert_refused(&on_csv(&format!("SELECT n {rest}")), TABLE, code, &[]);
    }
    assert_refused(&on_csv("SELECT n\nFROM S3Object WHERE )"), TABLE, ParseExpectedExpression, &["line 2, column 21"]);
}
