//! Parquet as the `parquet` crate writes it. The black-box tests read files from pyarrow and DuckDB.

use crate::*;
use ::parquet::{
    basic::{Compression as Codec, Encoding},
    data_type::{ByteArray, ByteArrayType, Int64Type},
    file::{
        properties::{WriterProperties, WriterPropertiesBuilder, WriterVersion},
        writer::SerializedFileWriter,
    },
    schema::parser::parse_message_type,
};

fn on_parquet(sql: &str) -> Request {
    request(sql, Input::Parquet)
}

/// Every third word is NULL.
fn word(id: i64) -> Option<String> {
    (id % 3 != 0).then(|| format!("word-{id:06}-{:016x}", fastrand::Rng::with_seed(id as u64).u64(..)))
}

fn file(groups: i64, group_rows: i64, properties: WriterPropertiesBuilder) -> Vec<u8> {
    let schema = parse_message_type("message m { required int64 id; optional binary word (STRING); }").unwrap();
    let properties = properties.set_write_batch_size(100).set_data_page_row_count_limit(300).build();
    let mut writer = SerializedFileWriter::new(Vec::new(), schema.into(), properties.into()).unwrap();
    for group in 0..groups {
        let ids: Vec<_> = (group * group_rows..(group + 1) * group_rows).collect();
        let words: Vec<ByteArray> =
            ids.iter().filter_map(|&id| word(id)).map(|word| word.into_bytes().into()).collect();
        let levels: Vec<_> = ids.iter().map(|&id| word(id).is_some().into()).collect();
        let mut group = writer.next_row_group().unwrap();
        let mut column = group.next_column().unwrap().unwrap();
        column.typed::<Int64Type>().write_batch(&ids, None, None).unwrap();
        column.close().unwrap();
        let mut column = group.next_column().unwrap().unwrap();
        column.typed::<ByteArrayType>().write_batch(&words, Some(&levels), None).unwrap();
        column.close().unwrap();
        group.close().unwrap();
    }
    writer.into_inner().unwrap()
}

fn layouts() -> Vec<WriterPropertiesBuilder> {
    let codecs = [Codec::UNCOMPRESSED, Codec::SNAPPY, Codec::GZIP(Default::default()), Codec::ZSTD(Default::default())];
    let mut layouts = Vec::new();
    for version in [WriterVersion::PARQUET_1_0, WriterVersion::PARQUET_2_0] {
        let base = || WriterProperties::builder().set_writer_version(version);
        layouts.extend(codecs.map(|codec| base().set_compression(codec)));
        for encoding in [Encoding::PLAIN, Encoding::DELTA_LENGTH_BYTE_ARRAY, Encoding::DELTA_BYTE_ARRAY] {
            layouts.push(base().set_dictionary_enabled(false).set_column_encoding("word".into(), encoding));
        }
    }
    layouts
}

#[test]
fn every_codec_and_encoding_gives_the_same_rows() {
    let expected: String = (0..1400).map(|id| format!("{id},{}\n", word(id).unwrap_or_default())).collect();
    for layout in layouts() {
        let (records, _) = run_in_pieces(&on_parquet("SELECT * FROM S3Object"), &file(2, 700, layout), 999).unwrap();
        assert_eq!(records, expected);
    }
}

#[test]
fn only_needed_columns_and_row_groups_are_read() {
    let file = file(10, 2000, WriterProperties::builder().set_dictionary_enabled(false));
    let check = |sql: &str, expected: &str, max_percent: u64| {
        let (records, stats) = run_in_pieces(&on_parquet(&format!("SELECT {sql}")), &file, 1 << 20).unwrap();
        assert_eq!(records.trim_end(), expected, "{sql}");
        assert!(stats.bytes_scanned * 100 <= file.len() as u64 * max_percent, "{sql}: {stats:?} of {}", file.len());
    };
    check("COUNT(*) FROM S3Object", "20000", 3);
    check("MAX(id) FROM S3Object", "19999", 30);
    check("id, word FROM S3Object LIMIT 1", "0,", 14);
    check("COUNT(word) FROM S3Object WHERE id BETWEEN 2000 AND 3999", "1333", 14);
    check("COUNT(word) FROM S3Object WHERE 1999 >= id OR id IN (-1, 19999)", "1334", 24);
    check("COUNT(word) FROM S3Object WHERE id > 17999 AND word IS NOT NULL", "1333", 14);
    check("id FROM S3Object WHERE word >= 'word-019999'", "19999", 14);
    check("COUNT(word) FROM S3Object WHERE id IS NULL", "0", 3);
}

#[test]
fn consecutive_ranges_return_each_row_group_once() {
    let (file, query) = (file(5, 20, WriterProperties::builder()), on_parquet("SELECT id FROM S3Object"));
    for range_bytes in [97, 1000] {
        assert_eq!(scan_range::by_ranges(&query, &file, range_bytes), rows(&query, &file));
    }
}

#[test]
fn damage_never_panics_or_hangs() {
    let mut random = fastrand::Rng::with_seed(5);
    let mut refused = 0;
    for layout in layouts() {
        let sound = file(1, 12, layout);
        for _ in 0..400 {
            let mut damaged = sound.clone();
            let at = random.usize(..damaged.len());
            let noise = if random.bool() { vec![random.u8(..)] } else { vec![0xff; random.usize(1..6)] };
            damaged.iter_mut().skip(at).zip(noise).for_each(|(byte, noise)| *byte = noise);
            refused += usize::from(
                run_in_pieces(&on_parquet("SELECT * FROM S3Object WHERE id > 1"), &damaged, 1 << 20).is_err(),
            );
        }
    }
    assert!(refused > 1000);
}

#[test]
fn a_schema_nested_without_end_is_refused() {
    // A list of 20,000 structures as field 2, each a required group called "g" with one child.
    let footer = [&[0x29, 0xfc, 0xa0, 0x9c, 0x01][..], &[0x35, 0, 0x18, 1, b'g', 0x15, 2, 0].repeat(20_000)].concat();
    let file = [b"PAR1", &footer[..], &(footer.len() as u32).to_le_bytes(), b"PAR1"].concat();
    assert_refused(&on_parquet("SELECT * FROM S3Object"), file, Code::ParquetParsingError, &["too deep"]);
}

#[test]
fn a_page_that_claims_millions_of_values_is_refused_before_they_are_allocated() {
    let mut file = file(1, 10, WriterProperties::builder());
    // The first page is a dictionary. Its header's field 7 opens with the count, 10, which becomes 2^24.
    let count = file.windows(3).position(|bytes| bytes == [0x4c, 0x15, 20]).unwrap() + 2;
    file.splice(count..=count, [0x80, 0x80, 0x80, 0x10]);
    assert_refused(&on_parquet("SELECT id FROM S3Object"), file, Code::InvalidCompressionFormat, &["expand"]);
}

#[test]
fn scans_share_a_memory_limit() {
    let (file, pool) = (file(1, 10, WriterProperties::builder()), MemoryPool::new(3 << 20));
    let start = || {
        let mut scan = Scan::new(on_parquet("SELECT * FROM S3Object"), file.len() as u64, 0, &pool).unwrap();
        assert_eq!(scan.advance().unwrap(), Step::Read(0..file.len() as u64));
        scan.feed(file.clone().into());
        scan.advance().map(|_| scan).map_err(|error| error.code())
    };
    let first = start().unwrap();
    assert_eq!(start().err(), Some(Code::Busy));
    drop(first);
    assert!(start().is_ok());
}

#[test]
fn mistakes_are_named() {
    let file = file(1, 3, WriterProperties::builder());
    assert_refused(&on_parquet("SELECT * FROM S3Object"), "a,b\n1,2\n", Code::ParquetParsingError, &["PAR1"]);
    assert_refused(&on_parquet("SELECT * FROM S3Object"), "", Code::ParquetParsingError, &["PAR1"]);
    assert_refused(&on_parquet("SELECT x FROM S3Object"), &file, Code::EvaluatorBindingDoesNotExist, &["\"word\""]);
    assert_refused(&on_parquet("SELECT word + 1 FROM S3Object"), &file, Code::CastFailed, &["Record 2"]);
    assert_refused(&on_csv("SELECT * FROM S3Object"), &file, Code::InvalidTextEncoding, &["Parquet"]);
}
