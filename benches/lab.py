"""The nodes of one measurement, and the load on them. Nodes run on CPU 0, and the load on CPU 1."""

import argparse
import json
import signal
import subprocess
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from testbed import Node, unique_name
from testbed.node import BINARY

SERVER_CPU, LOAD_CPU = 0, 1


class Lab:
    def __init__(self, stack: ExitStack, options: argparse.Namespace) -> None:
        self.stack, self.options = stack, options
        self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))

    @contextmanager
    def apart(self) -> Iterator["Lab"]:
        """A lab whose nodes and disks are gone when the block ends."""
        with ExitStack() as stack:
            yield Lab(stack, self.options)

    def node(self, **options: Any) -> Node:
        defaults: dict[str, Any] = {"cpus": [SERVER_CPU], "disk_size": "16GiB"}
        # A child inherits this process's one CPU, and could not leave it.
        wrapper = ["taskset", "--cpu-list", f"{SERVER_CPU},{LOAD_CPU}"]
        node = Node(self.directory / unique_name("node"), **defaults | options, wrapper=wrapper)
        self.stack.callback(node.close)
        return node.start()

    def load(self, title: str, node: Node, *args: str, tls: bool = False) -> list[Any]:
        """Runs ballast-bench, and prints and returns the figures of each workload."""
        run, finish = self._start(node, args, tls, [])
        results = finish()
        assert run.returncode == 0, f"some operations failed: {results}\n{node.log()[-2000:]}"
        for result in results:
            _show(title, result)
        return results

    def fill(self, node: Node, count: int, size: str, *args: str) -> None:
        """Brings the objects of that size to `count`."""
        run, finish = self._start(node, (*args, "--seconds=0.001", f"--objects={count}", f"head/{size}/64"), False, [])
        finish()
        assert run.returncode == 0, node.log()[-2000:]

    @contextmanager
    def beside(self, node: Node, *args: str) -> Iterator[None]:
        """Keeps a second load going. It has the CPU only when the measured one does not want it."""
        run, _ = self._start(node, (*args, "--seconds=3600", "--repeat=1"), False, ["chrt", "--idle", "0"])
        yield
        assert run.poll() is None, f"the second load ended early: {run.communicate()[0]}"
        run.send_signal(signal.SIGINT)
        run.communicate()

    def _start(
        self, node: Node, args: tuple[str, ...], tls: bool, wrapper: list[str]
    ) -> tuple[subprocess.Popen[str], Callable[[], list[Any]]]:
        report = self.directory / unique_name("report")
        keys = ["--access-key", node.root.access_key, "--secret-key", node.root.secret_key]
        endpoint = ["--endpoint", node.tls_endpoint if tls else node.endpoint, f"--ca-cert={node.certificate}"]
        usual = {"--seconds": self.options.seconds, "--repeat": self.options.repeat, "--payload": "unsigned"}
        settings = [f"{flag}={value}" for flag, value in usual.items() if not any(a.startswith(flag) for a in args)]
        command = [*wrapper, str(BINARY.with_name("ballast-bench")), "run", *keys, *endpoint, *settings, *args]
        command += ["--keep", f"--pid={node.pid}", f"--json={report}"]
        run = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        self.stack.callback(run.kill)

        def finish() -> list[Any]:
            output = run.communicate()[0]
            workloads = json.loads(report.read_text())["workloads"] if report.exists() else []
            assert run.returncode == 0 or workloads, f"ballast-bench failed:\n{output}{node.log()[-2000:]}"
            return [one | one["operations"][0] for one in workloads]

        return run, finish


def _show(title: str, result: Any) -> None:
    latency = result["latency_ms"]
    print(
        f"{title:<24} {result['name']:<18} {result['per_second']:>8.0f}/s {result['megabytes_per_second']:>6.0f} MB/s"
        f"  p50 {latency['p50']:.3f} ms  p99 {latency['p99']:.3f} ms"
        f"  CPU {result['server']['cpu_micros_each']:.0f} µs each  generator {result['generator_busy']:.0%} busy",
        flush=True,
    )


def written_bytes(node: Node) -> int:
    """All that the node has sent to its devices."""
    return int(Path(f"/proc/{node.pid}/io").read_text().partition("write_bytes:")[2].split()[0])
