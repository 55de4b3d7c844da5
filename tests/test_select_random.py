"""Seeded random queries over random tables, against DuckDB and against Python's decimals."""

import decimal
import itertools
import json
import random
from datetime import datetime, timedelta
from decimal import Decimal

import duckdb
import pytest
from pyarrow import parquet

from testbed.select import CSV, JSON_LINES, PARQUET, Table

WORDS = ["a", "ab", "Ab", "abc", "b", " b ", "ba%", "é", "Éa", "x,y", 'say "hi"', "it's", "zz"]
COLUMNS = {
    "int": ("BIGINT", "INT", lambda r: r.randint(-20, 20)),
    "decimal": ("DECIMAL(30, 2)", "DECIMAL", lambda r: Decimal(r.randint(-2000, 2000)).scaleb(-2)),
    # Eighths, so that a sum is exact in any order.
    "float": ("DOUBLE", "FLOAT", lambda r: r.randint(-160, 160) / 8),
    "text": ("VARCHAR", "STRING", lambda r: r.choice(WORDS)),
    "bool": ("BOOLEAN", "BOOL", lambda r: r.random() < 0.5),
    "time": ("TIMESTAMP", "TIMESTAMP", lambda r: datetime(2019, 12, 1) + timedelta(minutes=r.randrange(200_000))),
}
# For each type, the forms that yield it: ours, then DuckDB's where it differs. <type> stands for an expression.
FORMS = {
    "int": [
        "(<int> + <int> * <int>)",
        "(<int> - <int> - <int>)",
        "(- <int>)",
        ("(<int> / NULLIF(<int>, 0))", "(<int> // NULLIF(<int>, 0))"),
        "(<int> % NULLIF(<int>, 0))",
        ("CHAR_LENGTH(<text>)", "length(<text>)"),
        ("CAST(<decimal> AS INT)", "trunc(<decimal>)::BIGINT"),
        *(f"EXTRACT({part} FROM <time>)" for part in ["YEAR", "MONTH", "DAY", "HOUR", "MINUTE"]),
        ("DATE_DIFF(day, <time>, <time>)", "date_sub('day', <time>, <time>)"),
    ],
    "decimal": ["(<decimal> + <decimal>)", "(<decimal> - <int>)", "(<decimal> * 3)"],
    "float": ["(<float> + <int>)", "(<float> - <float>)", "(<float> / 4)"],
    "text": [
        "LOWER(<text>)",
        "UPPER(<text>)",
        "TRIM(<text>)",
        "TRIM(LEADING 'ab' FROM <text>)",
        "TRIM(TRAILING 'b ' FROM <text>)",
        "SUBSTRING(<text> FROM 2)",
        "SUBSTRING(<text> FROM 1 FOR 2)",
        "(<text> || <text>)",
        ("CAST(<int> AS STRING)", "CAST(<int> AS VARCHAR)"),
    ],
    "bool": [
        "(<bool> AND <bool>)",
        "(<bool> OR <bool> AND NOT <bool>)",
        "(NOT <bool>)",
        *(f"(<{kind}> {sign} <{kind}>)" for kind in COLUMNS for sign in ["=", "<>", "<", "<=", ">", ">="]),
        "(<int> < <decimal>)",
        "(<float> != <int>)",
        *(f"(<{kind}> IS {negated}NULL)" for kind in COLUMNS for negated in ["", "NOT "]),
        *(f"(<{k}> {negated}BETWEEN <{k}> AND <{k}>)" for k in ["int", "text", "time"] for negated in ["", "NOT "]),
        *(f"(<{k}> {negated}IN (<{k}>, <{k}>, <{k}>))" for k in ["int", "text"] for negated in ["", "NOT "]),
        *(f"(<text> {test})" for test in ["LIKE 'a%'", "LIKE '_'", "NOT LIKE '%b%'", "LIKE '%!%' ESCAPE '!'"]),
        "(<text> LIKE <text>)",
    ],
    "time": [
        ("DATE_ADD(day, 45, <time>)", "(<time> + INTERVAL 45 DAY)"),
        ("DATE_ADD(month, -1, <time>)", "(<time> - INTERVAL 1 MONTH)"),
        ("DATE_ADD(hour, 30, <time>)", "(<time> + INTERVAL 30 HOUR)"),
    ],
}
FORMS_OF_ANY_TYPE = [
    "COALESCE(<*>, <*>)",
    "NULLIF(<*>, <*>)",
    "CASE WHEN <bool> THEN <*> ELSE <*> END",
    "CASE <int> WHEN <int> THEN <*> WHEN <int> THEN <*> END",
]
AGGREGATES = [
    "COUNT(*)",
    *(f"COUNT(<{kind}>)" for kind in COLUMNS),
    *(f"{name}(<{kind}>)" for name in ["SUM", "AVG", "MIN", "MAX"] for kind in ["int", "decimal", "float"]),
    "MIN(CAST(<text> AS STRING))",
    "MAX(<time>)",
]


class Queries:
    """Writes each query twice: for Ballast, and for DuckDB."""

    def __init__(self, seed, file_format):
        self.random, self.file_format = random.Random(seed), file_format

    def query(self):
        items = AGGREGATES if self.random.random() < 0.3 else [f"<{kind}>" for kind in COLUMNS]
        chosen = ", ".join(self.random.choices(items, k=3))
        where = self.random.choice(["", " WHERE <bool>", " WHERE <bool>", " WHERE <bool> OR <bool>"])
        limit = self.random.choice(["", "", " LIMIT 7"])
        return self.fill(f"SELECT {chosen} FROM S3Object{where}{limit}", self.random.randint(1, 4))

    def fill(self, form, depth):
        ours, theirs = (form, form) if isinstance(form, str) else form
        while holes := [(ours.find(f"<{kind}>"), kind) for kind in COLUMNS if f"<{kind}>" in ours]:
            kind = min(holes)[1]
            our_part, their_part = self.expression(kind, depth - 1)
            ours, theirs = ours.replace(f"<{kind}>", our_part, 1), theirs.replace(f"<{kind}>", their_part, 1)
        return ours, theirs

    def expression(self, kind, depth):
        if depth <= 0 or self.random.random() < 0.2:
            return self.column(kind) if self.random.random() < 0.65 else self.literal(kind)
        if self.random.random() < 0.2:
            return self.fill(self.random.choice(FORMS_OF_ANY_TYPE).replace("<*>", f"<{kind}>"), depth)
        return self.fill(self.random.choice(FORMS[kind]), depth)

    def column(self, kind):
        name = f"{kind}{self.random.randint(1, 2)}"
        if self.file_format == "csv" and kind == "text":
            return f"NULLIF({name}, '')", name
        is_untyped = self.file_format == "csv" or (self.file_format == "json" and kind in ("float", "time"))
        return f"CAST({name} AS {COLUMNS[kind][1]})" if is_untyped else name, name

    def literal(self, kind):
        their_type, our_type, make = COLUMNS[kind]
        text = "NULL" if self.random.random() < 0.1 else "'" + str(make(self.random)).replace("'", "''") + "'"
        return f"CAST({text} AS {our_type})", f"CAST({text} AS {their_type})"


def random_table(seed, file_format, directory, rows=60):
    """A DuckDB connection that holds the table, and the table as a file."""
    generator = random.Random(seed)
    columns = [(f"{kind}{n}", *COLUMNS[kind]) for kind in COLUMNS for n in (1, 2)]
    database = duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False})
    database.execute(f"CREATE TABLE S3Object ({', '.join(f'{name} {kind}' for name, kind, *_ in columns)})")
    values = [[None if generator.random() < 0.15 else make(generator) for *_, make in columns] for _ in range(rows)]
    database.executemany(f"INSERT INTO S3Object VALUES ({', '.join('?' * len(columns))})", values)
    path = directory / "table"
    if file_format == "parquet":
        # Row groups of a few rows, so that their statistics rule some out.
        parquet.write_table(database.sql("FROM S3Object").to_arrow_table(), path, row_group_size=6)
    else:
        database.execute(f"COPY S3Object TO '{path}' (FORMAT {file_format})")
    return database, path.read_bytes()


def agrees(ours, theirs):
    if isinstance(theirs, datetime):
        return ours is not None and datetime.fromisoformat(ours).replace(tzinfo=None) == theirs
    if isinstance(theirs, float):
        return ours is not None and float(ours) == pytest.approx(theirs, rel=1e-12)
    return ours == theirs and isinstance(ours, bool) == isinstance(theirs, bool)


FORMATS = {"csv": CSV, "json": JSON_LINES, "parquet": PARQUET}


@pytest.mark.parametrize("file_format", FORMATS)
@pytest.mark.parametrize("seed", range(3))
def test_random_queries_agree_with_duckdb(s3, bucket, tmp_path, seed, file_format):
    database, body = random_table(seed, file_format, tmp_path)
    table, queries = Table.put(s3, bucket, body, FORMATS[file_format]), Queries(f"{seed}{file_format}", file_format)
    rows_compared = 0
    for _ in range(150):
        our_sql, their_sql = queries.query()
        lines = table.select(our_sql, {"JSON": {}}).splitlines()
        # A list of pairs, because two columns may have one name.
        ours = [[value for _, value in json.loads(line, parse_float=Decimal, object_pairs_hook=list)] for line in lines]
        theirs = database.execute(their_sql).fetchall()
        assert len(ours) == len(theirs), our_sql
        for our_row, their_row in zip(ours, theirs, strict=True):
            assert all(agrees(*pair) for pair in zip(our_row, their_row, strict=True)), (our_sql, our_row, their_row)
        rows_compared += len(ours)
    assert rows_compared > 1000


@pytest.mark.parametrize("file_format", FORMATS)
def test_consecutive_scan_ranges_return_each_record_once(s3, bucket, tmp_path, file_format):
    _, body = random_table(7, file_format, tmp_path)
    table = Table.put(s3, bucket, body, FORMATS[file_format])
    whole = table.select("SELECT * FROM S3Object")
    assert whole.count("\n") == 60
    cuts = [0, *sorted(random.Random(8).sample(range(1, len(body)), 80)), len(body)]
    ranges = [{"Start": start, "End": end - 1} for start, end in itertools.pairwise(cuts)]
    assert "".join(table.select("SELECT * FROM S3Object", ScanRange=scan_range) for scan_range in ranges) == whole


def test_decimal_arithmetic_agrees_with_python(s3, bucket):
    generator = random.Random(9)

    def number():
        digits = generator.choices(generator.choice(["0123456789", "09", "05"]), k=generator.randint(0, 37))
        return Decimal(
            f"{generator.choice('+-')}{generator.randint(1, 9)}{''.join(digits)}E{generator.randint(-45, 5)}"
        )

    pairs = [(number(), number()) for _ in range(3000)]
    table = Table.put(s3, bucket, "".join(["a,b\n", *(f"{a},{b}\n" for a, b in pairs)]).encode(), CSV)
    a = "CAST(a AS DECIMAL)"
    lines = table.select(f"SELECT {a} + b, {a} - b, {a} * b, {a} / b, {a} % b, {a} < b FROM S3Object").splitlines()
    exact = decimal.Context(prec=200)
    with decimal.localcontext(prec=38, rounding=decimal.ROUND_HALF_EVEN):
        for (a, b), line in zip(pairs, lines, strict=True):
            *numbers, is_less = line.split(",")
            assert list(map(Decimal, numbers)) == [a + b, a - b, a * b, a / b, +exact.remainder(a, b)], (a, b)
            assert is_less == str(a < b).lower()
