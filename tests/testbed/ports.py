"""Loopback ports that stay ours while a node restarts, however many test runs share the machine."""

import random
import socket

# Below the kernel's ephemeral range, so that no outgoing connection takes one while its node is down.
CANDIDATES = range(12_000, 32_000)


class Port:
    """Other test processes are kept off the port by an abstract socket of its name, which ends with this process."""

    def __init__(self) -> None:
        for number in random.SystemRandom().sample(CANDIDATES, 200):
            claim = socket.socket(socket.AF_UNIX)
            try:
                claim.bind(f"\0ballast-test-port-{number}")
                with socket.socket() as trial:
                    trial.bind(("127.0.0.1", number))
            except OSError:
                claim.close()
            else:
                self.number, self._claim = number, claim
                return
        raise RuntimeError("found no free port on 127.0.0.1")

    def release(self) -> None:
        self._claim.close()
