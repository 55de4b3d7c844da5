"""Who gets into a cluster and who stays out, with real processes and mutual TLS."""

import shutil

from testbed import KIB, Ledger, wait_until
from testbed.ports import Port

SMALL = {"disk_size": "64MiB", "config": '[http]\ndrain_notice = "0s"'}


def filled(node):
    ledger = Ledger(node.make_bucket())
    for number in range(8):
        ledger.put(node.s3(), f"key-{number}", number * 50 * KIB)
    return ledger


def node_ids(node):
    return [each["id"] for each in node.status()["nodes"]]


def test_only_a_valid_token_lets_a_node_in(make_node):
    first = make_node(**SMALL)

    def joining(token):
        return make_node(flags=["--join", token], root=first.root, start=False, **SMALL)

    def token(*flags):
        lines = first.admin("join-token", *flags).stdout.splitlines()
        assert len(lines) == 1
        return lines[0]

    assert "not a whole join token" in joining(token()[:-3]).start_refused()
    revoked = token()
    first.admin("join-token", "--revoke-all")
    assert "revoked" in joining(revoked).start_refused()
    assert node_ids(first) == [1]

    once, ledger = token("--once"), filled(first)
    ledger.check_all(joining(once).start().s3())
    assert "was used" in joining(once).start_refused()
    assert node_ids(first) == [1, 2]


def test_a_removed_node_stays_out(make_cluster):
    cluster = make_cluster(3, **SMALL)
    first, _, third = cluster
    ledger = filled(first)
    assert "in use" in first.admin("node", "remove", "3", "--yes", check=False).stderr
    third.kill()
    assert "--yes" in first.admin("node", "remove", "3", check=False).stderr
    first.admin("node", "remove", "3", "--yes")

    third.start(wait=False)
    wait_until(lambda: "removed from the cluster" in third.log(), "the node to be turned away")
    assert not third.is_ready()
    third.stop()
    assert "has been removed" in third.start_refused()
    # Nor does the token that it joined with, still on its command line, work a second time.
    shutil.rmtree(third.data_dir)
    third.disks[0].unlink()
    assert "revoked" in third.start_refused()

    cluster.wait_healthy()
    assert node_ids(first) == [1, 2]
    ledger.check_all(first.s3())


def test_a_node_changes_its_address(make_cluster, cleanup):
    cluster, port = make_cluster(3, **SMALL), Port()
    cleanup.callback(port.release)
    ledger = filled(cluster[0])
    cluster[0].peer_port = port.number
    cluster[0].restart()
    cluster.wait_healthy()
    assert cluster[1].status()["nodes"][0]["address"] == f"127.0.0.1:{port.number}"
    cluster[2].kill()
    ledger.check_all(cluster[1].s3(retry=True))


def test_a_node_that_lost_its_metadata_device_is_rebuilt_on_its_old_disks(make_cluster):
    cluster = make_cluster(3, **SMALL)
    first, second, third = cluster
    ledger = filled(first)
    second.kill()
    shutil.rmtree(second.data_dir / "meta")
    assert "ballast admin node rebuild" in second.start_refused()
    shutil.rmtree(second.data_dir)
    assert "ballast admin node rebuild 2" in second.start_refused()

    second.flags = ["--join", first.admin("node", "rebuild", "2").stdout.strip()]
    second.start()
    cluster.wait_healthy()
    assert [(disk["id"], disk["node"]) for disk in first.status()["disks"]] == [(1, 1), (2, 4), (3, 3)]
    third.kill()
    ledger.check_all(second.s3(retry=True))


def test_recovery_says_what_may_be_lost_and_asks_first(make_cluster):
    north, south = make_cluster(["north", "south"], **SMALL)
    ledger = filled(north)
    north.kill()
    south.wait_health("unavailable")
    assert "no site" in south.admin("recover", "--lost-site", "nord", check=False).stderr
    asked = south.admin("recover", "--lost-site", "north", check=False).stderr
    assert all(words in asked for words in ("MAY BE LOST", "all objects", "shut out for good: 1", "--yes")), asked
    assert not south.is_ready()

    south.admin("recover", "--lost-site", "north", "--yes")
    south.wait_health("ok")
    ledger.put(south.s3(), "after", KIB)
    ledger.check_all(south.s3())
