"""Reading a node's metrics, and running Prometheus's own checker."""

import re
import subprocess
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

from .node import REPOSITORY, Node
from .util import wait_until

PROMTOOL = REPOSITORY / "tests/.tools/promtool"


def promtool(*args: str | Path, stdin: str = "") -> None:
    done = subprocess.run([PROMTOOL, *args], input=stdin, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


class Metrics:
    """One scrape. A series is named as the page names it, without `ballast_`."""

    def __init__(self, node: Node) -> None:
        with build_opener(ProxyHandler({})).open(f"{node.admin_endpoint}/metrics", timeout=60) as reply:
            self.text: str = reply.read().decode()
        samples = (line.rsplit(" ", 1) for line in self.text.splitlines() if not line.startswith("#"))
        self.series = {name.removeprefix("ballast_"): float(value) for name, value in samples}
        self.families = set(re.findall(r"^# TYPE (\S+)", self.text, re.MULTILINE))

    def __getitem__(self, series: str) -> float:
        return self.series[series]

    def total(self, metric: str) -> float:
        return sum(value for name, value in self.series.items() if name.partition("{")[0] == metric)


def wait_for_metric(node: Node, series: str, value: float) -> Metrics:
    """Gauges may be a few seconds old."""

    def scrape() -> Metrics | None:
        metrics = Metrics(node)
        return metrics if metrics.series.get(series) == value else None

    return wait_until(scrape, f"{series} = {value}")
