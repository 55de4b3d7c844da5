"""The fixtures of the black-box tests. docs/testing.md lists them."""

import itertools
import os
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

import pytest

from testbed import MIB, Account, Cluster, LoopDevice, Node, RawClient
from testbed.clients import isolate_environment
from testbed.far_ends import Moto, Relay
from testbed.network import Network
from testbed.node import BINARY
from testbed.rack import Rack

LOG_LINES_SHOWN = 60


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--soak", action="store_true", help="also run the tests that take minutes")


def pytest_configure() -> None:
    if not BINARY.is_file():
        raise pytest.UsageError(f"{BINARY} does not exist: run tests/run, or name a binary in BALLAST_BIN")
    isolate_environment()


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    if not config.getoption("--soak"):
        config.hook.pytest_deselected(items=[item for item in items if item.get_closest_marker("soak")])
        items[:] = [item for item in items if not item.get_closest_marker("soak")]


def pytest_runtest_setup(item: pytest.Item) -> None:
    needs_root = item.get_closest_marker("root") or "make_loop_device" in getattr(item, "fixturenames", ())
    if needs_root and os.geteuid() != 0:
        pytest.skip("needs root, to make loop devices or network namespaces")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call() -> Generator[None, None, None]:
    """A panic fails the test during which it happened, whichever fixture holds the node."""
    try:
        return (yield)
    finally:
        for node in Node.open_nodes:
            node.check()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport() -> Generator[None, pytest.TestReport, pytest.TestReport]:
    report = yield
    if report.skipped and os.environ.get("CI"):
        report.outcome, report.longrepr = "failed", f"no test may skip in CI: {report.longrepr}"
    if report.failed:
        for node in Node.open_nodes:
            tail = "\n".join(node.log().splitlines()[-LOG_LINES_SHOWN:])
            report.sections.append((f"log of {node.directory.name} at {node.endpoint}", tail))
    return report


@pytest.fixture
def cleanup() -> Iterator[ExitStack]:
    """Undoes things in the reverse of the order they were made in, so a node ends before its devices."""
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def make_node(tmp_path: Path, cleanup: ExitStack) -> Callable[..., Node]:
    """Makes a node from the options of `Node`, and starts it unless `start=False`."""
    numbers = itertools.count(1)

    def make(*, start: bool = True, **options: Any) -> Node:
        node = Node(tmp_path / f"node-{next(numbers)}", **options)
        cleanup.callback(node.close)
        return node.start() if start else node

    return make


@pytest.fixture
def node(make_node: Callable[..., Node]) -> Node:
    """A running node of this test's own."""
    return make_node()


@pytest.fixture
def make_cluster(make_node: Callable[..., Node]) -> Callable[..., Cluster]:
    """Makes a healthy cluster from a count of nodes, or from the site of each. `flags` go to the first node."""

    def make(nodes: int | Sequence[str] = 3, *, flags: Sequence[str] = (), **node_options: Any) -> Cluster:
        cluster = Cluster(make_node, **node_options)
        for site in [None] * nodes if isinstance(nodes, int) else nodes:
            cluster.add_node(site=site, flags=() if cluster.nodes else flags)
        cluster.wait_healthy()
        return cluster

    return make


@pytest.fixture
def make_loop_device(tmp_path: Path, cleanup: ExitStack) -> Callable[..., LoopDevice]:
    numbers = itertools.count(1)

    def make(size_bytes: int = 128 * MIB, sector_bytes: int = 512) -> LoopDevice:
        device = LoopDevice(tmp_path / f"loop-{next(numbers)}", size_bytes, sector_bytes)
        cleanup.callback(device.close)
        return device

    return make


@pytest.fixture
def network(cleanup: ExitStack) -> Network:
    """Moves the test onto a private network, where `make_node(machine=network.add_machine())` puts a node."""
    network = Network()
    cleanup.callback(network.close)
    return network


@pytest.fixture
def make_rack(
    network: Network, make_node: Callable[..., Node], tmp_path: Path, cleanup: ExitStack
) -> Callable[[int], Rack]:
    def make(machines: int) -> Rack:
        rack = Rack(network, make_node, tmp_path, machines)
        cleanup.callback(rack.balancer.close)
        return rack

    return make


@pytest.fixture
def three(make_rack: Callable[[int], Rack]) -> Rack:
    """Three healthy nodes behind HAProxy."""
    rack = make_rack(3)
    rack.grow([None] * 3)
    return rack


@pytest.fixture(scope="session")
def shared_node(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Node]:
    """One node for all the quick tests. They keep to their own buckets, and leave its settings alone."""
    node = Node(tmp_path_factory.mktemp("shared") / "shared-node", disk_size="2GiB")
    try:
        yield node.start()
    finally:
        node.close()


@pytest.fixture(scope="session")
def s3(shared_node: Node) -> Any:
    """boto3 on the shared node, over HTTP."""
    return shared_node.s3()


@pytest.fixture(scope="session")
def s3_tls(shared_node: Node) -> Any:
    """boto3 on the shared node, over HTTPS."""
    return shared_node.s3(tls=True)


@pytest.fixture
def raw(shared_node: Node) -> RawClient:
    return shared_node.raw()


@pytest.fixture
def bucket(shared_node: Node) -> str:
    """The name of a new bucket on the shared node."""
    return shared_node.make_bucket()


@pytest.fixture
def tenant(shared_node: Node) -> Account:
    """A new tenant on the shared node, for `shared_node.s3(tenant)` or `shared_node.raw(tenant)`."""
    return shared_node.create_tenant()


@pytest.fixture(params=[False, True], ids=["http", "https"])
def tls(request: pytest.FixtureRequest) -> bool:
    """Runs the test twice. Pass it on: `shared_node.s3(tls=tls)`."""
    return bool(request.param)


@pytest.fixture(scope="session")
def moto(tmp_path_factory: pytest.TempPathFactory) -> Iterator[Moto]:
    """Another S3 service."""
    with closing(Moto(tmp_path_factory.mktemp("moto"))) as server:
        yield server


@pytest.fixture
def relay(moto: Moto) -> Iterator[Relay]:
    """In front of `moto`."""
    with closing(Relay(moto.port)) as server:
        yield server
