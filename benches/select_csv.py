"""Times a filter and aggregate over a large CSV file: S3 Select on one core, against DuckDB on one thread.

    cargo build --release && tests/install
    BALLAST_BIN=target/release/ballast PYTHONPATH=tests tests/.venv/bin/python benches/select_csv.py

Both run on CPU 0, in turn. Ballast reads its disk with direct I/O, while DuckDB reads the file from the page cache.
"""

import argparse
import os
import random
import statistics
import tempfile
import time
from collections.abc import Callable
from decimal import Decimal
from pathlib import Path

import duckdb

from testbed import MIB, Node
from testbed.clients import isolate_environment
from testbed.select import CSV, Table

CPU = 0
COLUMNS = {
    "id": "BIGINT",
    "day": "DATE",
    "region": "VARCHAR",
    "customer": "VARCHAR",
    "quantity": "BIGINT",
    "price": "DECIMAL(18, 2)",
    "paid": "BOOLEAN",
    "note": "VARCHAR",
}
QUERY = (
    "SELECT COUNT(*), SUM(CAST(quantity AS INT)), SUM(CAST(price AS DECIMAL(18, 2))) FROM {} "
    "WHERE region <> 'north' AND CAST(quantity AS INT) > 20"
)


def write_table(path: Path, size_bytes: int) -> None:
    """Repeats 200,000 random orders, which is far more than a branch predictor can learn."""
    generator = random.Random(0)
    regions = ["north", "south", "east", "west", "central"]
    notes = ["", "gift", "leave at the door", "second attempt", '"fragile, this side up"']
    block = "".join(
        f"{generator.randrange(10**8)},2025-{generator.randint(1, 12):02}-{generator.randint(1, 28):02},"
        f"{generator.choice(regions)},customer-{generator.randrange(10**6)},{generator.randint(1, 100)},"
        f"{generator.randrange(100_000) / 100:.2f},{generator.choice(['true', 'false'])},{generator.choice(notes)}\n"
        for _ in range(200_000)
    ).encode()
    with path.open("wb") as file:
        file.write(",".join(COLUMNS).encode() + b"\n")
        while file.tell() < size_bytes:
            file.write(block)


def timed(query: Callable[[], list[Decimal]], seconds: list[float]) -> list[Decimal]:
    start = time.perf_counter()
    result = query()
    seconds.append(time.perf_counter() - start)
    return result


def compare(node: Node, path: Path, repeat: int) -> None:
    table = Table(node.s3(), node.make_bucket(), "orders.csv", CSV)
    table.s3.upload_file(str(path), table.bucket, table.key)
    # A new process has no buffers left over from the upload for the scan to reuse unseen.
    node.restart()
    table.s3 = node.s3()
    os.sched_setaffinity(0, [CPU])
    database = duckdb.connect(config={"threads": 1})
    # Given its columns, DuckDB spends no time on guessing them.
    their_sql = QUERY.format(f"read_csv('{path}', header = true, auto_detect = false, columns = {COLUMNS})")

    def ours() -> list[Decimal]:
        return [Decimal(field) for field in table.select(QUERY.format("S3Object")).split(",")]

    def theirs() -> list[Decimal]:
        return [Decimal(field) for field in database.execute(their_sql).fetchall()[0]]

    # Forgets the peak of the node's start.
    Path(f"/proc/{node.pid}/clear_refs").write_text("5")
    memory_before = node.memory_bytes()
    seconds: dict[str, list[float]] = {"Ballast": [], f"DuckDB {duckdb.__version__}": []}
    for _ in range(repeat):
        results = [timed(query, times) for query, times in zip([ours, theirs], seconds.values(), strict=True)]
        if results[0] != results[1]:
            raise SystemExit(f"the results differ: {results}")

    size_mib = path.stat().st_size / MIB
    print(f"{size_mib:.0f} MiB, median of {repeat} runs")
    for name, times in seconds.items():
        median = statistics.median(times)
        print(f"{name}: {median:.2f} s ({min(times):.2f} to {max(times):.2f}), {size_mib / median:.0f} MiB/s")
    print(f"Ballast's peak memory is {(node.memory_bytes('VmHWM') - memory_before) / MIB:.1f} MiB above idle")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--mib", type=int, default=1024, help="the size of the file")
    parser.add_argument("--repeat", type=int, default=5)
    options = parser.parse_args()
    isolate_environment()
    with tempfile.TemporaryDirectory() as directory:
        path = Path(directory, "orders.csv")
        write_table(path, options.mib * MIB)
        node = Node(Path(directory, "node"), cpus=[CPU], disk_size=f"{options.mib * 2 + 512}MiB")
        try:
            compare(node.start(), path, options.repeat)
        finally:
            node.close()


if __name__ == "__main__":
    main()
