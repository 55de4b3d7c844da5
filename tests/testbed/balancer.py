"""HAProxy with the configuration from the docs, changed only in its addresses."""

import re
import subprocess
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .clients import boto_client
from .cluster import Cluster
from .network import SWITCH, Machine
from .node import MACHINE_PORTS, REPOSITORY
from .raw import RawClient, Request
from .util import wait_until

PORT = 80


class Balancer:
    """Runs on the switch of a `Network`. Nodes that have not started yet are found by the health check."""

    def __init__(self, directory: Path, machines: Sequence[Machine], cluster: Cluster) -> None:
        config = re.sub(r"(?m)^ +server .*\n", "", (REPOSITORY / "docs/haproxy.cfg").read_text())
        config = config.replace(f"bind :{PORT}", f"bind {SWITCH}:{PORT}")
        config += "".join(
            f"    server {machine.address} {machine.address}:{MACHINE_PORTS[0]}\n" for machine in machines
        )
        (directory / "haproxy.cfg").write_text(config)
        self._cluster = cluster
        with (directory / "haproxy.log").open("wb") as log:
            self._process = subprocess.Popen(["haproxy", "-db", "-f", directory / "haproxy.cfg"], stderr=log)

    def wait_ready(self) -> None:
        def ready() -> bool:
            assert self._process.poll() is None, "HAProxy ended"
            try:
                return self.raw().send(Request("OPTIONS", "/", {"host": SWITCH})).status == 200
            except OSError:
                return False

        wait_until(ready, "HAProxy to find a node")

    def s3(self, retry: bool = True) -> Any:
        """boto3, with its default retries or with none."""
        config = {} if retry else {"retries": {"total_max_attempts": 1}}
        return boto_client(f"http://{SWITCH}:{PORT}", self._cluster[0].root, self._cluster[0].certificate, **config)

    def raw(self) -> RawClient:
        return RawClient(SWITCH, PORT, self._cluster[0].root)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
