"""SelectObjectContent through boto3."""

from dataclasses import dataclass
from typing import Any

CSV: dict[str, Any] = {"CSV": {"FileHeaderInfo": "USE"}}
JSON_LINES: dict[str, Any] = {"JSON": {"Type": "LINES"}}
PARQUET: dict[str, Any] = {"Parquet": {}}


@dataclass
class Table:
    """An object to query, and its InputSerialization."""

    s3: Any
    bucket: str
    key: str
    serialization: dict[str, Any]

    @classmethod
    def put(cls, s3: Any, bucket: str, body: bytes, serialization: dict[str, Any], key: str = "table") -> "Table":
        s3.put_object(Bucket=bucket, Key=key, Body=body)
        return cls(s3, bucket, key, serialization)

    def events(self, sql: str, output: dict[str, Any] | None = None, **options: Any) -> Any:
        request = {
            "Expression": sql,
            "ExpressionType": "SQL",
            "InputSerialization": self.serialization,
            "OutputSerialization": output or {"CSV": {}},
        }
        return self.s3.select_object_content(Bucket=self.bucket, Key=self.key, **(request | options))["Payload"]

    def run(self, sql: str, output: dict[str, Any] | None = None, **options: Any) -> tuple[str, dict[str, int]]:
        """The records and the stats of a stream that must be whole."""
        *events, stats, end = self.events(sql, output, **options)
        assert "End" in end
        records = b"".join(event["Records"]["Payload"] for event in events if "Records" in event)
        assert stats["Stats"]["Details"]["BytesReturned"] == len(records)
        return records.decode(), stats["Stats"]["Details"]

    def select(self, sql: str, output: dict[str, Any] | None = None, **options: Any) -> str:
        return self.run(sql, output, **options)[0]
