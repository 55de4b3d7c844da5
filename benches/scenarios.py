"""Measurements that need more than load: a node to set up, break or restart, or its memory to watch.

    cargo build --release --workspace && tests/install
    BALLAST_BIN=target/release/ballast PYTHONPATH=tests tests/.venv/bin/python benches/scenarios.py SCENARIO...

Nodes run on CPU 0 and the load on CPU 1, unless a scenario says otherwise. Disks are files under TMPDIR.
"""

import argparse
import json
import os
import resource
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

from testbed import GIB, MIB, Cluster, Node, Request, unique_name
from testbed.clients import isolate_environment
from testbed.node import BINARY

SERVER_CPU, LOAD_CPU = 0, 1
LARGE = ("put/4MiB/16", "get/4MiB/16")
SMALL = ("put/4KiB/64", "get/4KiB/64")
SCENARIOS: dict[str, Callable[["Lab"], None]] = {}


class Lab:
    """The nodes of one scenario, and the load on them."""

    def __init__(self, stack: ExitStack, options: argparse.Namespace) -> None:
        self.stack, self.options = stack, options
        self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory()))

    def node(self, **options: Any) -> Node:
        defaults: dict[str, Any] = {"cpus": [SERVER_CPU], "disk_size": "16GiB"}
        # A child inherits this process's one CPU, and could not leave it.
        wrapper = ["taskset", "--cpu-list", f"{SERVER_CPU},{LOAD_CPU}"]
        node = Node(self.directory / unique_name("node"), **defaults | options, wrapper=wrapper)
        self.stack.callback(node.close)
        return node.start()

    def start_load(self, node: Node, *args: str, tls: bool = False) -> Callable[[], list[Any]]:
        """Starts ballast-bench. Call the result to wait for the figures of each workload."""
        report = self.directory / unique_name("report")
        keys = ["--access-key", node.root.access_key, "--secret-key", node.root.secret_key]
        endpoint = ["--endpoint", node.tls_endpoint if tls else node.endpoint, f"--ca-cert={node.certificate}"]
        usual = {"--seconds": self.options.seconds, "--repeat": self.options.repeat, "--payload": "unsigned"}
        settings = [f"{flag}={value}" for flag, value in usual.items() if not any(a.startswith(flag) for a in args)]
        command = [str(BINARY.with_name("ballast-bench")), "run", *keys, *endpoint, *settings, *args]
        command += ["--keep", f"--pid={node.pid}", f"--json={report}"]
        run = subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
        self.stack.callback(run.kill)

        def wait() -> list[Any]:
            output = run.communicate()[0]
            if run.returncode != 0:
                raise SystemExit(f"ballast-bench failed:\n{output}{node.log()[-2000:]}")
            return [one | one["operations"][0] for one in json.loads(report.read_text())["workloads"]]

        return wait

    def load(self, title: str, node: Node, *args: str, tls: bool = False) -> list[Any]:
        results = self.start_load(node, *args, tls=tls)()
        for result in results:
            p50, p99, cpu = (
                result["latency_ms"]["p50"],
                result["latency_ms"]["p99"],
                result["server"]["cpu_micros_each"],
            )
            print(
                f"{title:<24} {result['name']:<18} {result['per_second']:>8.0f}/s"
                f" {result['megabytes_per_second']:>6.0f} MB/s  p50 {p50:.3f} ms  p99 {p99:.3f} ms"
                f"  CPU {cpu:.0f} µs each  generator {result['generator_busy']:.0%} busy"
            )
        return results


def scenario(function: Callable[[Lab], None]) -> Callable[[Lab], None]:
    SCENARIOS[function.__name__.replace("_", "-")] = function
    return function


def mib(node: Node, field: str = "VmRSS") -> str:
    return f"{node.memory_bytes(field) / MIB:.0f} MiB"


@contextmanager
def timed(what: str) -> Iterator[None]:
    start = time.monotonic()
    yield
    print(f"{what}: {time.monotonic() - start:.3f} s")


@scenario
def huge_object(lab: Lab) -> None:
    """Peak memory while 6 GiB go in, in one PUT and in parts, come out, and are read slowly."""
    node = lab.node()
    once = ["--seconds=0.01", "--repeat=1", "--timeout=600", "--bucket", bucket := node.make_bucket()]
    lab.load("one object", node, *once, "--objects=1", "get/6GiB/1")
    lab.load("one object", node, *once, "multipart/6GiB/1")
    print(f"peak resident memory: {mib(node, 'VmHWM')}")
    key, raw = node.s3().list_objects_v2(Bucket=bucket)["Contents"][0]["Key"], node.raw()
    readers = [lab.stack.enter_context(raw.connect()) for _ in range(10)]
    for reader in readers:
        reader.send(raw.build("GET", f"/{bucket}/{key}").encode())
        assert reader.read_head().headers["content-length"] == str(6 * GIB)
    for _ in range(50):
        for reader in readers:
            reader.read_exactly(MIB // 4)
        time.sleep(0.1)
    print(f"peak resident memory after ten slow readers: {mib(node, 'VmHWM')}")


@scenario
def idle_connections(lab: Lab) -> None:
    """The memory of 10,000 connections that have each made one request."""
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    for tls in (False, True):
        node = lab.node(disk_size="64MiB", config='[http]\nidle_timeout = "10m"\n')
        raw, before = node.raw(tls=tls), node.memory_bytes()
        with ExitStack() as connections:
            for _ in range(10_000):
                connection = connections.enter_context(raw.connect())
                connection.send(Request("OPTIONS", "/", {"host": raw.host}).encode())
                assert connection.read_response().status == 200
            print(f"{'HTTPS' if tls else 'HTTP'}: {(node.memory_bytes() - before) / MIB:.0f} MiB more")


@scenario
def features(lab: Lab) -> None:
    """Large objects: plain, encrypted, over TLS, with signed payloads, and at 4+2."""
    sse = "--put-header=x-amz-server-side-encryption: AES256"
    cases = {"plain": [], "SSE": [sse], "TLS": [], "signed payload": ["--payload=signed"], "4+2": []}
    for title, args in cases.items():
        with ExitStack() as stack:
            own = Lab(stack, lab.options)
            node = own.node(disks=6, disk_size="4GiB") if title == "4+2" else own.node()
            own.load(title, node, *args, *LARGE, tls=title == "TLS")


@scenario
def degraded(lab: Lab) -> None:
    """Large GETs at 4+2, whole and with two disks away."""
    node = lab.node(disks=6, disk_size="2GiB")
    lab.load("six disks", node, "get/4MiB/16")
    wait = lab.start_load(node, "--seconds=8", "--repeat=1", "get/4MiB/16")
    time.sleep(4)
    for disk in node.disks[:2]:
        os.truncate(disk, 0)
    print(f"GETs in each second, with two disks emptied after about three: {wait()[0]['by_second']}")


@scenario
def one_client(lab: Lab) -> None:
    """Latency with nothing else going on."""
    lab.load("one client", lab.node(), "put/4KiB/1", "get/4KiB/1", "put/4MiB/1", "get/4MiB/1")


@scenario
def interference(lab: Lab) -> None:
    """Small GETs at half their peak rate: alone, beside large PUTs, and beside a scrub."""
    node = lab.node()
    (peak,) = lab.load("peak", node, "get/4KiB/64")
    half = f"get/4KiB/64@{peak['per_second'] / 2:.0f}"
    lab.load("alone", node, half)
    seconds = lab.options.seconds * lab.options.repeat + 2
    wait = lab.start_load(node, f"--seconds={seconds}", "--repeat=1", "put/4MiB/4")
    lab.load("beside large PUTs", node, half)
    print(f"the large PUTs took in {wait()[0]['megabytes_per_second']:.0f} MB/s")
    scrub = subprocess.Popen([BINARY, "admin", "--data-dir", node.data_dir, "scrub", "run", "--wait"])
    lab.load("beside a scrub", node, half)
    print("the scrub ended early" if scrub.poll() is not None else "the scrub ran throughout")
    scrub.kill()


@scenario
def cores(lab: Lab) -> None:
    """CPU for each small request: one core, two, and three nodes. All but the first share CPUs with the load."""
    for title, cpus in {"one core": [SERVER_CPU], "two cores": [SERVER_CPU, LOAD_CPU]}.items():
        node = lab.node(cpus=cpus, disk_size="4GiB")
        lab.load(title, node, *SMALL)
        node.stop()
    cluster = Cluster(lab.node, cpus=[SERVER_CPU], disk_size="4GiB")
    first, *others = (cluster.add_node() for _ in range(3))
    cluster.wait_healthy()
    more = [flag for node in others for flag in (f"--endpoint={node.endpoint}", f"--pid={node.pid}")]
    lab.load("three nodes", first, *more, *SMALL)


@scenario
def scale(lab: Lab) -> None:
    """Rates, memory and the restart after SIGKILL, with --objects stored."""
    count = lab.options.objects
    node = lab.node(disk_size=f"{2 + count // 200_000}GiB")
    with timed(f"writing {count:,} objects, and the two workloads"):
        lab.load(f"{count:,} objects", node, f"--objects={count}", *reversed(SMALL))
    print(f"resident memory: {mib(node)}, at its peak {mib(node, 'VmHWM')}")
    node.kill()
    with timed("restart after SIGKILL"):
        node.start()


@scenario
def mass_delete(lab: Lab) -> None:
    """The first page of a listing after --objects keys before it are deleted, or delete-marked."""
    count = lab.options.objects
    node = lab.node(disk_size="4GiB")
    for versioning in ("Off", "Enabled"):
        s3, bucket = node.s3(), node.make_bucket()
        if versioning == "Enabled":
            s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": versioning})
        s3.put_object(Bucket=bucket, Key="the-last-key", Body=b"")
        until_none_is_left = ["--seconds=3600", "--repeat=1", f"--objects={count}", "--bucket", bucket]
        lab.load(f"versioning {versioning}", node, *until_none_is_left, "delete/0/64")
        for attempt in ("first", "second"):
            with timed(f"{attempt} listing"):
                assert node.raw().request("GET", f"/{bucket}").xml.findtext("Contents/Key") == "the-last-key"


def main() -> None:
    listing = "\n".join(f"  {name:<18}{function.__doc__}" for name, function in SCENARIOS.items())
    formatter = argparse.RawDescriptionHelpFormatter
    parser = argparse.ArgumentParser(description=__doc__, epilog=f"scenarios:\n{listing}", formatter_class=formatter)
    parser.add_argument("scenarios", nargs="+", choices=SCENARIOS, metavar="SCENARIO")
    parser.add_argument("--seconds", type=float, default=2, help="the length of each run of a workload")
    parser.add_argument("--repeat", type=int, default=3, help="runs of each workload, of which the median is shown")
    parser.add_argument("--objects", type=int, default=1_000_000, help="for scale and mass-delete")
    options = parser.parse_args()
    isolate_environment()
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    os.sched_setaffinity(0, {LOAD_CPU})
    for name in options.scenarios:
        print(f"== {name}: {SCENARIOS[name].__doc__}", flush=True)
        with ExitStack() as stack:
            SCENARIOS[name](Lab(stack, options))


if __name__ == "__main__":
    main()
