"""HAProxy with the configuration from the docs, with the addresses of a test and a socket to ask for its state."""

import csv
import re
import socket
import subprocess
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from .clients import boto_client
from .cluster import Cluster
from .network import SWITCH, Machine
from .node import MACHINE_PORTS, REPOSITORY, Node
from .raw import RawClient
from .util import wait_until

PORT = 80
URL = f"http://{SWITCH}:{PORT}"
CONTROL = "abns@haproxy"
"""An abstract socket, which exists only in the network's own namespace."""


class Balancer:
    """Runs on the switch of a `Network`. Nodes that have not started yet are found by the health check."""

    def __init__(self, directory: Path, machines: Sequence[Machine], cluster: Cluster) -> None:
        config = (REPOSITORY / "docs/haproxy.cfg").read_text()
        options = re.findall(r"(?m)^ +server \S+ \S+(.*)", config)[0]
        config = re.sub(r"(?m)^ +server .*\n", "", config)
        config = config.replace(f"bind :{PORT}", f"bind {SWITCH}:{PORT}")
        config = config.replace("global\n", f"global\n    stats socket {CONTROL}\n")
        config += "".join(
            f"    server {machine.address} {machine.address}:{MACHINE_PORTS[0]}{options}\n" for machine in machines
        )
        (directory / "haproxy.cfg").write_text(config)
        self._cluster, self._log = cluster, directory / "haproxy.log"
        with self._log.open("wb") as log:
            self._process = subprocess.Popen(["haproxy", "-db", "-f", directory / "haproxy.cfg"], stderr=log)

    def wait_for(self, nodes: Iterable[Node]) -> None:
        """Until the health check has passed for each of them."""
        hosts = {node.host for node in nodes}

        def all_up() -> bool:
            assert self._process.poll() is None, self._log.read_text()
            try:
                with socket.socket(socket.AF_UNIX) as control:
                    control.connect(CONTROL.replace("abns@", "\0").ljust(108, "\0"))
                    control.sendall(b"show stat\n")
                    rows = list(csv.DictReader(control.makefile()))
            except ConnectionError:
                return False
            return hosts <= {row["svname"] for row in rows if row["check_status"].endswith("L7OK")}

        wait_until(all_up, "HAProxy to find the nodes")

    def s3(self, retry: bool = True) -> Any:
        """boto3, with its default retries or with none."""
        config = {} if retry else {"retries": {"total_max_attempts": 1}}
        return boto_client(URL, self._cluster[0].root, self._cluster[0].certificate, **config)

    def raw(self) -> RawClient:
        return RawClient(SWITCH, PORT, self._cluster[0].root)

    def close(self) -> None:
        self._process.kill()
        self._process.wait()
