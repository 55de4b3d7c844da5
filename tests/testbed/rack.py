"""A cluster on a private network, behind HAProxy."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .balancer import Balancer
from .cluster import Cluster
from .ledger import Ledger
from .network import SWITCH, Network
from .node import Node


class Rack:
    """Machines for a cluster that grows onto them, with a load balancer that knows them all from the start."""

    def __init__(self, network: Network, make_node: Callable[..., Node], directory: Path, machines: int) -> None:
        self.network = network
        self.machines = [network.add_machine() for _ in range(machines)]
        options = {"disk_size": "256MiB", "config": f'[proxy]\ntrusted = ["{SWITCH}"]'}
        spare = iter(self.machines)
        self.cluster = Cluster(lambda **chosen: make_node(machine=next(spare), **chosen), **options)
        self.balancer = Balancer(directory, self.machines, self.cluster)

    def wait_healthy(self) -> None:
        self.cluster.wait_healthy()
        self.balancer.wait_for(node for node in self.cluster if node.is_running)

    def grow(self, sites: Sequence[str | None], flags: Sequence[str] = ()) -> None:
        for site in sites:
            self.cluster.add_node(site=site, flags=() if self.cluster.nodes else flags)
        self.wait_healthy()

    def isolate(self, *nodes: Node) -> None:
        self.network.isolate(node.machine for node in nodes if node.machine)

    @contextmanager
    def load(self, retry: bool = True) -> Iterator[Ledger]:
        """Clients go through the balancer. None may see an error, and all that they stored must then read back."""
        ledger = Ledger(self.cluster[0].make_bucket())
        with ledger.churn(self.balancer.s3(retry), writers=3, keys_each=15, pause_s=0.05) as errors:
            yield ledger
            ledger.wait_for_more(20)
        assert not errors, "\n".join(map(str, errors))
        ledger.check_all(self.balancer.s3())
