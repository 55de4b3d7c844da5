"""S3 Select on the wire: the census query, the request's options, the event stream and every kind of object."""

import bz2
import gzip
import io
import json
import os
import uuid
from datetime import UTC, date, datetime, time
from decimal import Decimal
from pathlib import Path
from time import sleep

import duckdb
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import pytest
from botocore.exceptions import ClientError, EventStreamError

from testbed import MIB, random_bytes, refused, wait_until
from testbed.node import SMALL_PAGES
from testbed.select import CSV, JSON_LINES, PARQUET, Table

ALL = "SELECT * FROM S3Object"
CENSUS = b"""\
STNAME,NAME,CENSUS2010POP,POPESTIMATE2015
Alabama,Alabama,4779736,4854803
Alabama,"A county, made up",54000,55000
Alaska,Alaska,710231,738430
Alaska,A borough with nobody in it,0,0
Arizona,Arizona,6392017,6832810
"""
CENSUS_QUERY = (
    "SELECT STNAME, CENSUS2010POP, POPESTIMATE2015, "
    "CAST((POPESTIMATE2015 - CENSUS2010POP) AS DECIMAL) / CENSUS2010POP * 100.0 FROM S3Object WHERE NAME = STNAME"
)
CENSUS_RESULT = """\
Alabama,4779736,4854803,1.5705260708959658022953568983726297854
Alaska,710231,738430,3.9703983633493891424057806544631253775
Arizona,6392017,6832810,6.8959922978928247531256565807005832431
"""


def parquet(table, **options):
    file = io.BytesIO()
    pyarrow.parquet.write_table(table, file, **options)
    return file.getvalue()


def numbered_csv(rows):
    """Records of 100 bytes."""
    return b"n,pad\n" + b"".join(b"%09d,%s\n" % (n, b"x" * 89) for n in range(rows))


def scan_ticks(node):
    """The CPU time of the node's Select threads."""
    stats = [(task / "stat").read_text() for task in Path(f"/proc/{node.pid}/task").iterdir()]
    return sum(int(ticks) for stat in stats if "(select)" in stat for ticks in stat.rpartition(")")[2].split()[11:13])


def wait_for_scans_to_rest(node):
    def is_resting():
        before = scan_ticks(node)
        sleep(1)
        return scan_ticks(node) == before

    assert scan_ticks(node) > 0
    wait_until(is_resting, "the Select threads to rest")


@pytest.mark.parametrize("kind", ["csv", "gzip", "bzip2", "parquet"])
def test_the_census_query_gives_its_digits(shared_node, s3, bucket, tmp_path, kind):
    body, serialization = {
        "csv": (CENSUS, CSV),
        "gzip": (gzip.compress(CENSUS), CSV | {"CompressionType": "GZIP"}),
        "bzip2": (bz2.compress(CENSUS), CSV | {"CompressionType": "BZIP2"}),
        "parquet": (parquet(pyarrow.csv.read_csv(io.BytesIO(CENSUS))), PARQUET),
    }[kind]
    table = Table.put(s3, bucket, body, serialization)
    assert table.select(CENSUS_QUERY) == CENSUS_RESULT

    shared_node.aws(
        *("s3api", "select-object-content", "--bucket", bucket, "--key", table.key),
        *("--expression", CENSUS_QUERY, "--expression-type", "SQL"),
        *("--input-serialization", json.dumps(serialization), "--output-serialization", '{"CSV": {}}'),
        tmp_path / "result",
    )
    assert (tmp_path / "result").read_text() == CENSUS_RESULT


def test_every_serialization_option_arrives(s3, bucket):
    options = {
        "FileHeaderInfo": "IGNORE",
        "Comments": "%",
        "FieldDelimiter": "\t",
        "RecordDelimiter": "|",
        "QuoteCharacter": "'",
        "QuoteEscapeCharacter": "\\",
        "AllowQuotedRecordDelimiter": True,
    }
    table = Table.put(s3, bucket, b"a\tb|%skip|#1\t'x|\\'<&y'|", {"CSV": options})
    assert table.select(ALL, {"JSON": {"RecordDelimiter": ","}}) == '{"_1":"#1","_2":"x|\'<&y"},'
    output = {
        "QuoteFields": "ALWAYS",
        "FieldDelimiter": " ",
        "RecordDelimiter": "\r\n",
        "QuoteCharacter": "'",
        "QuoteEscapeCharacter": "!",
    }
    assert table.select(ALL, {"CSV": output}) == "'#1' 'x|!'<&y'\r\n"

    document = Table.put(s3, bucket, b'{"rows": [\n{"a": 1},\n{"a": 2}]}', {"JSON": {"Type": "DOCUMENT"}})
    assert document.select("SELECT SUM(r.a) AS total FROM S3Object[*].rows[*] r", {"JSON": {}}) == '{"total":3}\n'


@pytest.mark.parametrize(
    ("options", "code"),
    [
        ({"ExpressionType": "XPATH"}, "InvalidExpressionType"),
        ({"Expression": "SELECT"}, "ParseExpectedExpression"),
        ({"Expression": ALL + " " * 256 * 1024}, "ExpressionTooLong"),
        ({"Expression": "SELECT nothing FROM S3Object"}, "MissingHeaderName"),
        ({"InputSerialization": {}}, "MissingRequiredParameter"),
        ({"InputSerialization": CSV | PARQUET}, "ObjectSerializationConflict"),
        ({"InputSerialization": CSV | {"CompressionType": "ZIP"}}, "InvalidCompressionFormat"),
        ({"InputSerialization": CSV | {"CompressionType": "GZIP"}}, "InvalidCompressionFormat"),
        ({"InputSerialization": {"CSV": {"FileHeaderInfo": "MAYBE"}}}, "InvalidFileHeaderInfo"),
        ({"InputSerialization": {"CSV": {"QuoteCharacter": "<<"}}}, "InvalidRequestParameter"),
        ({"InputSerialization": {"JSON": {"Type": "YAML"}}}, "InvalidJsonType"),
        ({"InputSerialization": JSON_LINES}, "JSONParsingError"),
        ({"InputSerialization": PARQUET}, "ParquetParsingError"),
        ({"OutputSerialization": {"CSV": {}, "JSON": {}}}, "ObjectSerializationConflict"),
        ({"OutputSerialization": {"CSV": {"QuoteFields": "NEVER"}}}, "InvalidQuoteFields"),
        ({"ScanRange": {"Start": 5, "End": 4}}, "InvalidScanRange"),
        ({"ScanRange": {"Start": -1}}, "InvalidScanRange"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_request_gets_its_code(s3, bucket, options, code):
    with refused(400, code):
        Table.put(s3, bucket, CENSUS, CSV).events(ALL, **options)


@pytest.mark.parametrize("line_end", [b"\r", b"\r\n"])
def test_line_ends_and_quoted_line_breaks_give_the_rows_of_a_clean_file(s3, bucket, line_end):
    body = line_end.join([b"\xef\xbb\xbfID,note", b'1,"two\nlines"', b"", b"2"])
    assert Table.put(s3, bucket, body, CSV).select("SELECT id, note FROM S3Object") == '1,"two\nlines"\n2,\n'


def test_gzip_with_no_compression_type_names_the_cause(s3, bucket):
    with refused(400, "InvalidTextEncoding") as reply:
        Table.put(s3, bucket, gzip.compress(CENSUS), CSV).events(ALL)
    assert "CompressionType to GZIP" in reply["Error"]["Message"]


def test_the_stream_reports_progress_only_when_asked(s3, bucket):
    plain = numbered_csv(5000)
    packed = gzip.compress(plain)
    table = Table.put(s3, bucket, packed, CSV | {"CompressionType": "GZIP"})
    totals = {"BytesScanned": len(packed), "BytesProcessed": len(plain), "BytesReturned": len(plain) - len("n,pad\n")}
    *_, progress, stats, end = table.events(ALL, RequestProgress={"Enabled": True})
    assert (progress, stats, end) == ({"Progress": {"Details": totals}}, {"Stats": {"Details": totals}}, {"End": {}})
    assert not any("Progress" in event for event in table.events(ALL))


def test_a_late_error_follows_the_records_before_it(s3, bucket):
    table = Table.put(s3, bucket, numbered_csv(5000) + b"oops,x\n", CSV)
    records = b""
    with pytest.raises(EventStreamError, match=r"CastFailed.*Record 5001 \(line 5002\).*oops"):
        for event in table.events("SELECT n + 0, pad FROM S3Object"):
            records += event.get("Records", {}).get("Payload", b"")
    assert records.count(b"\n") == 5000


def test_limit_stops_the_scan(s3, bucket):
    records, stats = Table.put(s3, bucket, numbered_csv(100_000), CSV).run("SELECT n FROM S3Object LIMIT 1")
    assert records == "000000000\n"
    assert stats["BytesScanned"] <= 2 * MIB


def test_a_long_scan_keeps_talking_lets_others_by_and_stops_with_its_client(make_node):
    node = make_node(cpus=sorted(os.sched_getaffinity(0))[:1])
    s3, bucket = node.s3(), node.make_bucket()
    long = Table.put(s3, bucket, b"n\n" + b"1\n" * 4_000_000, CSV, "long")
    short = Table.put(s3, bucket, CENSUS, CSV, "short")
    # Hours of work, with no record to send.
    stream = long.events("SELECT COUNT(*) FROM S3Object WHERE " + " OR ".join(["n / 7.0 = 0"] * 5000))
    events = iter(stream)
    assert next(events) == {"Cont": {}}
    assert s3.get_object(Bucket=bucket, Key="short")["Body"].read() == CENSUS
    assert short.select(CENSUS_QUERY) == CENSUS_RESULT
    assert next(events) == {"Cont": {}}
    stream.close()
    wait_for_scans_to_rest(node)


def test_memory_stays_capped(make_node):
    node = make_node(env=SMALL_PAGES)
    s3, bucket = node.s3(), node.make_bucket()
    zipped = CSV | {"CompressionType": "GZIP"}
    endless_line = Table.put(s3, bucket, gzip.compress(b"x" * 8 * MIB) * 128, zipped, "line")
    bomb = Table.put(s3, bucket, gzip.compress((b"#" + b"x" * 99_999 + b"\n") * 100) * 1000, zipped, "bomb")
    small = Table.put(s3, bucket, numbered_csv(10_000), CSV, "small")
    before = node.memory_bytes("VmHWM")

    with refused(400, "OverMaxRecordSize"):
        endless_line.events(ALL)
    with pytest.raises(ClientError, match=r"InvalidCompressionFormat.*expand"):
        bomb.select(ALL)
    # A gigabyte of results, of which the client takes little.
    stream = small.events(f"SELECT {', '.join(['pad'] * 1000)} FROM S3Object")
    assert "Records" in next(iter(stream))
    wait_for_scans_to_rest(node)
    assert node.memory_bytes("VmHWM") - before < 32 * MIB
    stream.close()


def test_versioned_encrypted_compressed_and_erasure_coded_objects(make_node):
    node = make_node(disks=6, disk_size="128MiB", flags=["--protection", "ec:4+2"])
    node.admin("settings", "set", "compress", "true")
    s3, bucket = node.s3(tls=True), node.make_bucket()
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    rows = 30_000
    body, total = numbered_csv(rows), f"{rows * (rows - 1) // 2}\n"
    columns = parquet(pyarrow.csv.read_csv(io.BytesIO(body)), compression="none", use_dictionary=False)
    customer = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": random_bytes(32)}

    for content, serialization in [(body, CSV), (columns, PARQUET)]:
        table = Table(s3, bucket, "table", serialization)
        for put, get in [({}, {}), ({"ServerSideEncryption": "AES256"}, {}), (customer, customer)]:
            s3.put_object(Bucket=bucket, Key="table", Body=CENSUS)
            s3.put_object(Bucket=bucket, Key="table", Body=content, **put)
            assert table.select("SELECT SUM(n) FROM S3Object", **get) == total
    with refused(400):
        table.events(ALL)
    s3.delete_object(Bucket=bucket, Key="table")
    with refused(404, "NoSuchKey"):
        table.events(ALL)


def test_it_needs_get_object_and_the_tenants_switch(shared_node, tenant):
    own, other = shared_node.s3(tenant), shared_node.s3()
    bucket = shared_node.make_bucket(tenant)
    table, as_other = Table.put(own, bucket, CENSUS, CSV), Table(other, bucket, "table", CSV)
    with refused(403, "AccessDenied"):
        as_other.events(ALL)
    grant = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": f"arn:aws:s3:::{bucket}/*"}
    own.put_bucket_policy(Bucket=bucket, Policy=json.dumps({"Version": "2012-10-17", "Statement": [grant]}))
    assert as_other.select(CENSUS_QUERY) == CENSUS_RESULT

    shared_node.admin("tenant", "set", tenant.name, "--select", "false")
    for caller in (table, as_other):
        with refused(403, "AccessDenied"):
            caller.events(ALL)


TYPED = {
    "flag": (pa.bool_(), True, True),
    "tiny": (pa.int8(), -128, -128),
    "u32": (pa.uint32(), 2**32 - 1, 2**32 - 1),
    "u64": (pa.uint64(), 2**64 - 1, 2**64 - 1),
    "single": (pa.float32(), 0.1, Decimal("0.1")),
    "double": (pa.float64(), -1e300, Decimal("-1e300")),
    "price": (pa.decimal128(9, 2), Decimal("-12.50"), Decimal("-12.50")),
    "wide": (pa.decimal128(38, 10), Decimal("9" * 28 + "." + "9" * 10), Decimal("9" * 28 + "." + "9" * 10)),
    "text": (pa.string(), "Zoë", "Zoë"),
    "day": (pa.date32(), date(1969, 12, 31), "1969-12-31"),
    "ms": (pa.timestamp("ms"), datetime(1969, 7, 20, 20, 18, 1, 5000), "1969-07-20T20:18:01.005Z"),
    "ns": (pa.timestamp("ns", "UTC"), datetime(2020, 1, 2, tzinfo=UTC), "2020-01-02T00:00:00.000000000Z"),
    "nothing": (pa.null(), None, None),
}


@pytest.mark.parametrize(
    "options",
    [
        {"compression": "snappy"},
        {"compression": "gzip", "data_page_version": "2.0", "store_decimal_as_integer": True},
        {"compression": "zstd", "use_dictionary": False, "write_page_checksum": True, "write_page_index": True},
    ],
    ids=lambda options: options["compression"],
)
def test_parquet_types(s3, bucket, options):
    columns = pa.table({name: pa.array([value, None], kind) for name, (kind, value, _) in TYPED.items()})
    records = Table.put(s3, bucket, parquet(columns, **options), PARQUET).select(ALL, {"JSON": {}})
    assert [json.loads(line, parse_float=Decimal) for line in records.splitlines()] == [
        {name: expected for name, (_, _, expected) in TYPED.items()},
        dict.fromkeys(TYPED),
    ]


def test_parquet_that_is_not_supported_is_refused_by_name(s3, bucket, tmp_path):
    duckdb.execute(
        f"COPY (SELECT 1 AS id, {{'inner': {{'x': 2}}}} AS nested, [1] AS l, MAP {{1: 2}} AS m, ? AS t, ? AS u, "
        f"INTERVAL 1 DAY AS i) TO '{tmp_path}/file' (FORMAT parquet)",
        [time(1), uuid.UUID(int=1)],
    )
    table = Table.put(s3, bucket, (tmp_path / "file").read_bytes(), PARQUET)
    assert table.select("SELECT s.id, s.nested.inner.x FROM S3Object s") == "1,2\n"
    for column, name in {
        "nested": "STRUCT",
        "l": "LIST",
        "m": "MAP",
        "t": "TIME",
        "u": "UUID",
        "i": "INTERVAL",
    }.items():
        with refused(400, "UnsupportedParquetType") as reply:
            table.events(f"SELECT {column} FROM S3Object")
        assert name in reply["Error"]["Message"]

    moment = pa.table({"at": [datetime(2020, 1, 2, 3)]})
    with refused(400, "ParquetUnsupportedCompressionCodec"):
        Table.put(s3, bucket, parquet(moment, compression="brotli"), PARQUET).events(ALL)
    from_spark = Table.put(s3, bucket, parquet(moment, use_deprecated_int96_timestamps=True), PARQUET)
    assert from_spark.select(ALL) == "2020-01-02T03:00:00.000000000Z\n"
