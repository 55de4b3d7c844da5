"""A node that is killed or stopped under load loses no acknowledged object and revives no deleted one."""

import random
import time

import pytest

from testbed import Ledger


@pytest.mark.parametrize("rounds", [5, pytest.param(60, marks=[pytest.mark.soak, pytest.mark.timeout(1800)])])
@pytest.mark.parametrize(("disks", "disk_size"), [(1, "192MiB"), (6, "64MiB")], ids=["one-copy", "4+2"])
def test_sigkill_under_load(make_node, disks, disk_size, rounds):
    """The disks are small, so that their space is reclaimed and reused while the node dies."""
    node = make_node(disks=disks, disk_size=disk_size)
    ledger = Ledger(node.make_bucket())
    for _ in range(rounds):
        with ledger.churn(node.s3()) as errors:
            ledger.wait_for_more(random.randint(100, 300))
            assert not errors
            node.kill()
        node.start()
        ledger.check_all(node.s3())


def test_sigkill_during_recovery(node):
    ledger = Ledger(node.make_bucket())
    with ledger.churn(node.s3()):
        ledger.wait_for_more(200)
        node.kill()
    for pause_s in (0.01, 0.03, 0.06, 0.1, 0.2, 0.4):
        node.start(wait=False)
        time.sleep(pause_s)
        node.kill()
    ledger.check_all(node.start().s3())


@pytest.mark.parametrize("pause_s", [0.01, 0.03, 0.08, 0.2, 0.5])
def test_sigkill_during_the_first_start(make_node, pause_s):
    node = make_node(disks=3, disk_size="64MiB", start=False).start(wait=False)
    time.sleep(pause_s)
    node.kill()
    node.start().wait_health("ok")
    assert len(node.status()["disks"]) == 3
    ledger = Ledger(node.make_bucket())
    ledger.put(node.s3(), "first", 300_000)
    ledger.check_all(node.s3())


def test_sigterm_under_load_and_a_change_of_cores(node):
    ledger = Ledger(node.make_bucket())
    for cpus in (node.cpus[:1], node.cpus):
        with ledger.churn(node.s3()):
            ledger.wait_for_more(100)
            node.stop()
        node.cpus = cpus
        ledger.check_all(node.start().s3())
