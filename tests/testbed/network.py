"""A private network: a switch in a namespace that the test moves into, and a namespace for each machine on it.

The namespaces have no names and no link to the host's network. They end with the last process that holds them.
"""

import ctypes
import os
import subprocess
from collections.abc import Iterable

CLONE_NEWNET = 0x40000000
SWITCH = "10.77.0.254"
_libc = ctypes.CDLL(None, use_errno=True)


def _check(result: int) -> None:
    if result != 0:
        raise OSError(ctypes.get_errno(), "cannot change network namespace")


def _own_namespace() -> int:
    return os.open("/proc/thread-self/ns/net", os.O_RDONLY)


def _ip(*commands: str) -> None:
    subprocess.run(["ip", "-batch", "-"], input="\n".join(commands), text=True, check=True)


class Machine:
    def __init__(self, namespace: int, address: str) -> None:
        self.namespace, self.address = namespace, address
        self.wrapper = ["nsenter", f"--net=/proc/{os.getpid()}/fd/{namespace}"]

    def drop_traffic_from(self, addresses: Iterable[str]) -> None:
        """Replaces the list. Packets vanish, as in a real partition: nobody is told."""
        rules = "".join(f"ip saddr {address} drop;" for address in addresses)
        ruleset = f"flush ruleset\ntable ip cuts {{ chain input {{ type filter hook input priority 0; {rules} }}; }}"
        subprocess.run([*self.wrapper, "nft", "-f", "-"], input=ruleset, text=True, check=True)


class Network:
    """Until `close`, the calling thread, and the threads and processes that it starts, are on the switch."""

    def __init__(self) -> None:
        self.machines: list[Machine] = []
        self._host = _own_namespace()
        _check(_libc.unshare(CLONE_NEWNET))
        self._switch = _own_namespace()
        _ip("link set lo up", "link add switch type bridge", f"addr add {SWITCH}/24 dev switch", "link set switch up")

    def add_machine(self) -> Machine:
        number = len(self.machines) + 1
        _check(_libc.unshare(CLONE_NEWNET))
        try:
            machine = Machine(_own_namespace(), f"10.77.0.{number}")
            _ip(
                "link set lo up",
                f"link add eth0 type veth peer name port-{number} netns /proc/{os.getpid()}/fd/{self._switch}",
                f"addr add {machine.address}/24 dev eth0",
                "link set eth0 up",
            )
        finally:
            _check(_libc.setns(self._switch, CLONE_NEWNET))
        _ip(f"link set port-{number} master switch up")
        self.machines.append(machine)
        return machine

    def isolate(self, group: Iterable[Machine]) -> None:
        """Cuts `group` off from the other machines. The switch itself, and so every client, still reaches both."""
        inside = list(group)
        outside = [machine for machine in self.machines if machine not in inside]
        for machine in self.machines:
            machine.drop_traffic_from(other.address for other in (outside if machine in inside else inside))

    def heal(self) -> None:
        self.isolate([])

    def close(self) -> None:
        _check(_libc.setns(self._host, CLONE_NEWNET))
        for namespace in [self._host, self._switch, *(machine.namespace for machine in self.machines)]:
            os.close(namespace)
