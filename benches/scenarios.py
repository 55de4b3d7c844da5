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
import statistics
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager

from lab import LOAD_CPU, SERVER_CPU, Lab, written_bytes

from testbed import GIB, MIB, Cluster, Node, Request, wait_until
from testbed.clients import isolate_environment

LARGE = ("put/4MiB/16", "get/4MiB/16")
SMALL = ("put/4KiB/64", "get/4KiB/64")
SCENARIOS: dict[str, Callable[[Lab], None]] = {}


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
def device(lab: Lab) -> None:
    """What the disk under TMPDIR does for fio, with direct I/O."""
    jobs = {
        "write 4 MiB, 4 at once, flushed": "--rw=write --bs=4M --iodepth=4 --fdatasync=4",
        "read 4 MiB, 16 at once": "--rw=randread --bs=4M --iodepth=16",
        "read 4 KiB, 64 at once": "--rw=randread --bs=4k --iodepth=64 --iodepth_batch_submit=16",
        "read 4 KiB, alone": "--rw=randread --bs=4k",
        "write 4 KiB and flush, alone": "--rw=write --bs=4k --fdatasync=1",
    }
    command = ["fio", "--name=device", f"--filename={lab.directory / 'disk'}", "--size=2G", "--overwrite=1"]
    command += ["--direct=1", "--ioengine=io_uring", "--time_based", f"--runtime={lab.options.seconds:.0f}"]
    for title, flags in jobs.items():
        runs = []
        for _ in range(lab.options.repeat):
            output = subprocess.check_output([*command, "--output-format=json", *flags.split()])
            runs.append(json.loads(output)["jobs"][0][title.split()[0]])
        rate, speed = (statistics.median(run[field] for run in runs) for field in ("iops", "bw_bytes"))
        print(f"{title:<34} {rate:>8.0f}/s {speed / 1e6:>6.0f} MB/s  one every {1e6 / rate:.0f} µs")


@scenario
def features(lab: Lab) -> None:
    """Large objects: plain, encrypted, over TLS, with signed payloads, and at 4+2."""
    sse = "--put-header=x-amz-server-side-encryption: AES256"
    cases = {"plain": [], "SSE": [sse], "TLS": [], "signed payload": ["--payload=signed"], "4+2": []}
    for title, args in cases.items():
        with lab.apart() as own:
            node = own.node(disks=6, disk_size="4GiB") if title == "4+2" else own.node()
            own.load(title, node, *args, *LARGE, tls=title == "TLS")


@scenario
def degraded(lab: Lab) -> None:
    """Large GETs at 4+2, whole and with two disks away."""
    node = lab.node(disks=6, disk_size="2GiB")
    load = ["--bucket", node.make_bucket(), "--name=degraded", "--objects=256", "get/4MiB/16"]
    lab.load("six disks", node, *load)
    del node.disks[:2]
    node.restart()
    lab.load("four disks", node, *load)


@scenario
def one_client(lab: Lab) -> None:
    """Latency with nothing else going on."""
    lab.load("one client", lab.node(), "put/4KiB/1", "get/4KiB/1", "head/4KiB/1", "put/4MiB/1", "get/4MiB/1")


def at_half_load(lab: Lab, node: Node) -> list[str]:
    """Measures small GETs at their peak and at half of it, and returns the second load."""
    objects = ["--bucket", node.make_bucket(), "--name=small", "--objects=20000"]
    (peak,) = lab.load("peak", node, *objects, "get/4KiB/64")
    half = [*objects, f"get/4KiB/64@{peak['per_second'] / 2:.0f}"]
    lab.load("alone", node, *half)
    return half


def load_while_writing(lab: Lab, title: str, node: Node, load: list[str]) -> None:
    before, start = written_bytes(node), time.monotonic()
    lab.load(title, node, *load)
    print(f"meanwhile the node wrote {(written_bytes(node) - before) / (time.monotonic() - start) / 1e6:.0f} MB/s")


@scenario
def beside_puts(lab: Lab) -> None:
    """Small GETs at half their peak rate, beside as many large PUTs as the node will take."""
    node = lab.node()
    half = at_half_load(lab, node)
    with lab.beside(node, "put/4MiB/16"):
        wait_until(lambda: written_bytes(node) > GIB, "the large PUTs")
        load_while_writing(lab, "beside large PUTs", node, half)


@scenario
def beside_repair(lab: Lab) -> None:
    """Small GETs at half their peak rate, while a lost disk's copies are made again."""
    node = lab.node(disks=3, disk_size="8GiB", flags=["--protection", "copies:2"])
    lab.fill(node, 1500, "4MiB", "--repeat=1")
    half = at_half_load(lab, node)
    node.admin("settings", "set", "rebuild_after_seconds", "1")
    del node.disks[0]
    node.restart()
    wait_until(lambda: written_bytes(node) > 64 * MIB, "repair to begin")
    load_while_writing(lab, "beside repair", node, half)
    assert node.status()["repair_backlog"] > 0, "repair ended early: use fewer --seconds"


@scenario
def beside_compaction(lab: Lab) -> None:
    """Small GETs at half their peak rate, on a disk that is two thirds full and has 50 MB/s overwritten."""
    node = lab.node(disk_size="2GiB")
    half = at_half_load(lab, node)
    churn = ["--bucket", node.make_bucket(), "--name=churn", "--objects=1100"]
    lab.load("filling the disk", node, *churn, "--seconds=5", "--repeat=1", "put,delete/1MiB/4@400")
    with lab.beside(node, *churn, "put,delete/1MiB/4@100"):
        load_while_writing(lab, "beside compaction", node, half)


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
    """Rates, memory and the restart after SIGKILL, with a tenth of --objects of 1 KiB stored, and with all."""
    node = lab.node(disk_size=f"{2 + lab.options.objects // 400_000}GiB")
    objects = ["--bucket", node.make_bucket(), "--name=scale"]
    for count in (lab.options.objects // 10, lab.options.objects):
        with timed(f"filling to {count:,} objects"):
            lab.fill(node, count, "1KiB", *objects, "--repeat=1")
        lab.load(f"{count:,} objects", node, *objects, "get/1KiB/64", "put/1KiB/64")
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
    listing = "\n".join(f"  {name:<20}{function.__doc__}" for name, function in SCENARIOS.items())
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
