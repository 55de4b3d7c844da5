"""Several nodes on loopback, joined as an operator would join them."""

import os
from collections.abc import Callable, Iterator, Sequence
from typing import Any

from .node import Node


class Cluster:
    def __init__(self, make_node: Callable[..., Node], **node_options: Any) -> None:
        self.nodes: list[Node] = []
        self._make_node, self._node_options = make_node, node_options

    def __getitem__(self, index: int) -> Node:
        return self.nodes[index]

    def __iter__(self) -> Iterator[Node]:
        return iter(self.nodes)

    def add_node(self, *, site: str | None = None, flags: Sequence[str] = (), **options: Any) -> Node:
        """Starts a node on one CPU. The first founds the cluster, and the others join it by a token."""
        cpus = sorted(os.sched_getaffinity(0))
        options = {"cpus": [cpus[len(self.nodes) % len(cpus)]]} | self._node_options | options
        flags = [*flags, *(["--site", site] if site else [])]
        if self.nodes:
            member = next(node for node in self.nodes if node.is_running)
            flags += ["--join", member.admin("join-token").stdout.strip()]
            options["root"] = member.root
        node = self._make_node(flags=flags, **options)
        self.nodes.append(node)
        return node

    def start(self) -> None:
        """Starts every stopped node. All are launched before any is awaited, since none serves without a majority."""
        for node in self.nodes:
            if not node.is_running:
                node.start(wait=False)
        for node in self.nodes:
            node.wait_ready()

    def wait_healthy(self) -> None:
        """Until every running node reports that all is well."""
        for node in self.nodes:
            if node.is_running:
                node.wait_health("ok")
