"""Has writers race to append to one Delta table, and prints what it then holds: delta.py URL WRITERS APPENDS."""

import json
import sys
from concurrent.futures import ThreadPoolExecutor

from arro3.core import Array, DataType, Table
from deltalake import DeltaTable, QueryBuilder, write_deltalake

url, writers, appends = sys.argv[1], int(sys.argv[2]), int(sys.argv[3])


def append(number: int) -> None:
    write_deltalake(url, Table.from_pydict({"number": Array([number], DataType.int64())}), mode="append")


append(0)
with ThreadPoolExecutor(writers) as pool:
    list(pool.map(append, range(1, 1 + writers * appends)))
table = DeltaTable(url)
version = table.version()
table.optimize.compact()
table.vacuum(retention_hours=0, enforce_retention_duration=False, dry_run=False)
rows = QueryBuilder().register("numbers", DeltaTable(url)).execute("SELECT number FROM numbers").read_all()
print(json.dumps({"version": version, "numbers": sorted(rows["number"].to_pylist())}))
