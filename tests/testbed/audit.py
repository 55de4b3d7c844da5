"""Reading a node's audit log."""

import json
from pathlib import Path
from typing import Any

from .node import Node
from .util import wait_until

Record = dict[str, Any]


class AuditLog:
    def __init__(self, node: Node, directory: Path | None = None) -> None:
        self.directory = directory or node.data_dir / "audit"

    def files(self, stream: str = "*") -> list[Path]:
        """Oldest first."""
        return sorted(self.directory.glob(f"{stream}.*jsonl"))

    def text(self, stream: str = "*") -> str:
        return "".join(path.read_text() for path in self.files(stream))

    def records(self, stream: str, **fields: Any) -> list[Record]:
        """Those that have these values. A line that is still being written is left out."""
        found = (json.loads(line) for line in self.text(stream).split("\n")[:-1])
        return [record for record in found if fields.items() <= record.items()]

    def wait_for(self, stream: str, **fields: Any) -> Record:
        return wait_until(lambda: self.records(stream, **fields), f"a record in {stream} with {fields}")[-1]
