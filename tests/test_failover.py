"""Clusters of real processes on a private network, behind HAProxy, while nodes die, are cut off, come and go."""

import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from threading import Barrier

import pytest

from testbed import KIB, random_bytes, refused, wait_until
from testbed.network import SWITCH

pytestmark = pytest.mark.root
THREE_SITES = ["east", "north", "west"] * 2
CONSISTENCY = {"x-ntap-sg-consistency": ""}


def test_any_one_node_can_be_killed_under_load(three):
    with three.load() as ledger:
        for node in three.cluster:
            ledger.wait_for_more(20)
            node.kill()
            ledger.wait_for_more(20)
            node.start()
            three.wait_healthy()


def test_any_one_node_can_be_cut_off_under_load(three):
    with three.load() as ledger:
        for node in three.cluster:
            ledger.wait_for_more(20)
            three.isolate(node)
            wait_until(lambda node=node: not node.is_ready(), "the health check to fail")
            ledger.wait_for_more(20)
            three.network.heal()
            three.wait_healthy()


def is_still_sending_on_a_closed_socket(node):
    fin_wait_1 = "04"
    return any(row.split()[3] == fin_wait_1 for row in Path(f"/proc/{node.pid}/net/tcp").read_text().splitlines())


@pytest.mark.parametrize("method", ["delete_object", "put_object"])
def test_a_write_that_failed_in_a_partition_does_not_land_on_a_later_one(three, method):
    where = {"Bucket": three.cluster[0].make_bucket(), "Key": "key"}
    # Of any two nodes, one does not lead the key's range, and so passes the write on.
    for index in (1, 2):
        node, survivor = three.cluster[index], three.cluster[0]
        s3 = node.s3()
        s3.put_object(**where, Body=b"earlier")
        # Until the leader has sent its last sign of life. One that came after the partition would reset the connection.
        time.sleep(2.5)
        three.isolate(node)
        with refused(503, "ServiceUnavailable"):
            getattr(s3, method)(**where)
        survivor.s3(retry=True).put_object(**where, Body=b"later")
        three.network.heal()
        wait_until(lambda node=node: not is_still_sending_on_a_closed_socket(node), "TCP to deliver what it holds")
        three.wait_healthy()
        assert survivor.s3().get_object(**where)["Body"].read() == b"later"


def test_the_balancer_withdraws_a_held_write_before_its_client_would_give_up(three):
    bucket, s3, raw = three.cluster[0].make_bucket(), three.cluster[0].s3(), three.balancer.raw()
    s3.put_object(Bucket=bucket, Key="key", Body=b"kept")
    with raw.connect() as connection:
        # HAProxy then has a connection to each node, and sends without waiting for a new one.
        for _ in three.cluster:
            connection.send(raw.build("HEAD", f"/{bucket}").encode())
            assert connection.read_response("HEAD").status == 200
        for machine in three.network.machines:
            machine.drop_traffic_from([SWITCH])
        connection.send(raw.build("DELETE", f"/{bucket}/key").encode())
        connection.socket.settimeout(s3.meta.config.read_timeout)
        assert connection.is_closed() or connection.read_head().status in (502, 503)
    # Only a health check may still be on its way, and that is shorter.
    rows = [row.split() for row in Path("/proc/thread-self/net/tcp").read_text().splitlines()[1:]]
    assert all(int(row[4].partition(":")[0], 16) < 200 for row in rows), rows
    three.network.heal()
    three.wait_healthy()
    assert s3.get_object(Bucket=bucket, Key="key")["Body"].read() == b"kept"


def test_a_rolling_restart_costs_not_even_a_retry(three):
    with three.load(retry=False) as ledger:
        for node in three.cluster:
            ledger.wait_for_more(20)
            node.restart()
            three.wait_healthy()


@pytest.mark.soak
@pytest.mark.parametrize("silently", [False, True], ids=["killed", "cut-off"])
def test_measure_how_soon_writes_resume(three, silently):
    """Prints the figures. The simulator holds them to their limit, as its clock does not depend on this machine."""
    bucket = three.cluster[0].make_bucket()
    for index, node in enumerate(three.cluster):
        survivor, led = three.cluster[index - 1].raw(), node.status()["nodes"][index]["ranges_led"]
        began = time.monotonic()
        three.isolate(node) if silently else node.kill()
        while survivor.request("PUT", f"/{bucket}/key", body=b"data").status != 200:
            assert time.monotonic() < began + 60
        print(f"node {index + 1}, which led {led} ranges: a write succeeded after {time.monotonic() - began:.2f} s")
        three.network.heal() if silently else node.start()
        three.wait_healthy()


def test_twenty_clients_racing_to_create_a_key_have_one_winner(three):
    bucket, start = three.cluster[0].make_bucket(), Barrier(20)

    def create(key, client):
        raw = three.cluster[client % 3].raw()
        request = raw.build("PUT", key, headers={"if-none-match": "*"}, body=b"client %d" % client)
        start.wait()
        return raw.send(request).status

    with ThreadPoolExecutor(20) as pool:
        for key in (f"/{bucket}/{number}" for number in range(10)):
            statuses = list(pool.map(create, [key] * 20, range(20)))
            assert Counter(statuses) == {200: 1, 412: 19}
            assert {node.raw().request("GET", key).body for node in three.cluster} == {
                b"client %d" % statuses.index(200)
            }


def test_three_sites_lose_one_and_go_on_at_strong_global(make_rack):
    rack = make_rack(6)
    rack.grow(THREE_SITES, flags=["--protection", "ec:4+2"])
    rack.cluster[0].admin("settings", "set", "consistency", "strong-global")
    with rack.load() as ledger:
        assert b"strong-global" in rack.balancer.raw().request("GET", f"/{ledger.bucket}", query=CONSISTENCY).body
        ledger.wait_for_more(40)
        for node in rack.cluster[0], rack.cluster[3]:
            node.kill()
        ledger.wait_for_more(40)
    assert rack.cluster[1].status()["health"] == "degraded"
    rack.cluster.start()
    rack.wait_healthy()
    # What was written during the outage has become as safe as the rest.
    for node in rack.cluster[1], rack.cluster[4]:
        node.kill()
    ledger.check_all(rack.balancer.s3())


def test_each_consistency_value_differs_from_its_neighbours_in_a_partition(make_rack):
    rack = make_rack(6)
    rack.grow(THREE_SITES, flags=["--protection", "ec:4+2"])
    east, north, data = rack.cluster[0], rack.cluster[1], random_bytes(KIB)
    bucket, local = east.make_bucket(), east.make_bucket()
    assert east.raw().request("PUT", f"/{local}", query={"x-ntap-sg-consistency": "strong-site"}).status == 200

    def status(node, method, path, consistency=None):
        headers = {"consistency-control": consistency} if consistency else {}
        return node.raw().request(method, path, headers=headers, body=data if method == "PUT" else b"").status

    assert status(east, "PUT", f"/{bucket}/old", "all") == 200
    rack.wait_healthy()
    rack.isolate(east, rack.cluster[3])
    wait_until(lambda: not east.is_ready(), "the east to notice")

    # With a majority, only `all` needs the replica in the east.
    wait_until(lambda: status(north, "PUT", f"/{bucket}/new", "strong-global") == 200, "the other sites to go on")
    assert status(north, "PUT", f"/{bucket}/new", "all") >= 500
    # Without one, only a bucket that votes in the east takes writes there, and it takes none elsewhere.
    wait_until(lambda: status(east, "PUT", f"/{local}/new") == 200, "the east to go on")
    assert status(east, "GET", f"/{local}/new") == 200
    assert status(east, "PUT", f"/{bucket}/new", "strong-global") >= 500
    assert status(north, "PUT", f"/{local}/new") >= 500
    # Reads without a majority: the strong values refuse, the default serves only hits, and `available` misses too.
    reads = {
        value: [min(status(east, "GET", f"/{bucket}/{key}", value), 500) for key in ("old", "new")]
        for value in ("strong-global", "strong-site", "read-after-new-write", "available")
    }
    assert reads == {
        "strong-global": [500, 500],
        "strong-site": [500, 500],
        "read-after-new-write": [200, 500],
        "available": [200, 404],
    }

    rack.network.heal()
    rack.wait_healthy()
    assert [status(east, "GET", f"/{bucket}/new"), status(north, "GET", f"/{local}/new")] == [200, 200]


def test_a_cluster_grows_to_six_and_drains_to_three_under_load(make_rack):
    rack = make_rack(6)
    rack.grow([None])
    with rack.load() as ledger:
        for added, protection in (2, "auto (ec:2+1)"), (3, "auto (ec:4+2)"):
            ledger.wait_for_more(40)
            rack.grow([None] * added)
            assert rack.cluster[0].status()["protection"] == protection
        # The founder is among those that go.
        for number in 1, 3, 5:
            ledger.wait_for_more(20)
            rack.cluster[1].admin("node", "drain", str(number), "--wait")
            rack.cluster[number - 1].stop()
        ledger.wait_for_more(20)
    rack.wait_healthy()
    assert [node["id"] for node in rack.cluster[1].status()["nodes"]] == [2, 4, 6]
    rack.cluster[1].kill()
    ledger.check_all(rack.balancer.s3())


def test_after_a_disk_is_replaced_another_can_be_lost(three):
    def lose_disk(node):
        node.kill()
        node.disks[0].unlink()

    with three.load() as ledger:
        ledger.wait_for_more(60)
        lose_disk(three.cluster[0])
        three.cluster[0].start()
        assert "disk 1 is missing" in three.cluster[0].log()
        three.wait_healthy()
    assert [disk["id"] for disk in three.cluster[0].status()["disks"]] == [2, 3, 4]
    lose_disk(three.cluster[1])
    ledger.check_all(three.balancer.s3())
