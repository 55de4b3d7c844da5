"""How nodes take their cluster through an upgrade. A stand-in plays each machine; test_appliance.py boots real ones."""

import hashlib
import json
import queue
import random
import socketserver
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import pytest

from testbed import MIB


def release_of(contents):
    return hashlib.sha256(contents).hexdigest()[:8]


class StandIn(socketserver.ThreadingUnixStreamServer):
    """Answers a node as an appliance's upgrade service does."""

    def __init__(self, node, machines, reboots):
        super().__init__(str(node.directory / "socket"), None)
        self.node, self.machines, self.reboots, self.falls_back = node, machines, reboots, False
        self.report = {"release": "old", "slot": "a", "boot_id": "0", "staged": None, "failure": None}
        self.trial_reports_left = 0

    def finish_request(self, request, _):
        word, _, bundle = request.makefile("rb").read().partition(b"\n")
        request.sendall(json.dumps(self.answer(word.decode(), bundle)).encode() + b"\n")

    def answer(self, word, bundle):
        if word == "report":
            self.trial_reports_left = max(self.trial_reports_left - 1, 0)
            return {"Ok": self.report | {"confirmed": not self.trial_reports_left}}
        if word == "reboot":
            self.reboots.put(self)
            return {"Ok": None}
        if not bundle.startswith(b"signed"):
            return {"Err": "the bundle was altered"}
        if word == "stage":
            if any(machine.trial_reports_left or machine.report["staged"] for machine in self.machines):
                return {"Err": "another machine's turn has not ended"}
            self.report["staged"] = release_of(bundle)
        return {"Ok": release_of(bundle)}

    def reboot(self):
        self.node.stop()
        outcome = {"failure": "it is broken"} if self.falls_back else {"release": self.report["staged"], "slot": "b"}
        self.trial_reports_left = 0 if self.falls_back else 2
        self.report |= outcome | {"boot_id": self.report["boot_id"] + "+", "staged": None}
        self.node.start()


@pytest.fixture
def bundle(tmp_path):
    (path := tmp_path / "bundle").write_bytes(b"signed" + random.randbytes(MIB + 5))
    return path


def upgrade(node, *args):
    return node.admin("upgrade", *args, "--yes", check=False)


def test_a_cluster_upgrades_in_turn_and_stops_at_the_first_trouble(make_cluster, bundle, cleanup):
    cluster = make_cluster(3, config='[http]\ndrain_notice = "0s"')
    machines, reboots = [], queue.Queue()
    for node in cluster.nodes:
        machines.append(machine := cleanup.enter_context(StandIn(node, machines, reboots)))
        threading.Thread(target=machine.serve_forever).start()
        cleanup.callback(machine.shutdown)
    one, two, three = machines

    def become_appliance(machine):
        machine.node.flags += ["--appliance-socket", machine.server_address]
        machine.node.restart()
        cluster.wait_healthy()

    def roll():
        rebooted = []
        with ThreadPoolExecutor(1) as pool:
            command = pool.submit(upgrade, one.node, "start", bundle, "--wait")
            while not command.done():
                with suppress(queue.Empty):
                    rebooted.append(reboots.get(timeout=0.1))
                    rebooted[-1].reboot()
        return command.result(), rebooted

    become_appliance(one)
    assert "nothing was changed: node 2: this node is not an appliance" in upgrade(one.node, "start", bundle).stderr
    become_appliance(two)
    become_appliance(three)
    (empty := bundle.with_name("empty")).touch()
    assert "nothing was changed: the bundle was altered" in upgrade(one.node, "start", empty).stderr
    three.node.stop()
    cluster.nodes[0].wait_health("degraded")
    assert "nothing was changed: the cluster is not healthy" in upgrade(one.node, "start", bundle).stderr
    three.node.start()
    cluster.wait_healthy()

    three.falls_back = True
    stopped, rebooted = roll()
    assert stopped.returncode == 1 and "at node 3: it fell back to old: it is broken" in stopped.stderr
    assert rebooted == [two, three] and one.report["staged"] is None

    three.falls_back = False
    cluster.wait_healthy()
    done, rebooted = roll()
    assert done.returncode == 0 and rebooted == [three, one], done.stderr
    status = json.loads(upgrade(two.node, "status", "--json").stdout)
    assert [node["release"] for node in status["nodes"]] == [release_of(bundle.read_bytes())] * 3
    assert (status["rollout"]["state"], status["rollout"]["led_by"]) == ("done", 1)

    # Node 2 is asked to reboot and never does, so this one runs until it is stopped.
    bundle.write_bytes(b"signed again")
    cluster.wait_healthy()
    assert upgrade(one.node, "start", bundle).returncode == 0
    assert reboots.get(timeout=60) is two
    assert "node 1 is leading an upgrade" in upgrade(three.node, "start", bundle).stderr
    assert upgrade(one.node, "stop").returncode == 0
    assert "Stopped: an operator asked for it" in upgrade(three.node, "status").stdout


def test_a_node_that_is_no_appliance_says_so(shared_node, bundle):
    status = json.loads(upgrade(shared_node, "status", "--json").stdout)
    assert status == {"appliance": False, "nodes": [], "rollout": None}
    assert "Pass --yes" in shared_node.admin("upgrade", "start", bundle, check=False).stderr
    refused = upgrade(shared_node, "start", bundle)
    assert refused.returncode == 1 and "not an appliance: upgrade it by replacing its binary" in refused.stderr
