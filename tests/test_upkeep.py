"""Scrub and repair through the real binary, and the offline disk tools."""

import json

from testbed import KIB, Ledger, ballast, random_bytes
from testbed.rot import flip_a_bit_of


def test_a_scrub_mends_what_it_can_and_names_the_rest(make_node):
    node = make_node(disks=3, disk_size="64MiB")
    s3, bucket = node.s3(), node.make_bucket()
    bodies = {"striped": random_bytes(900 * KIB), "copied": random_bytes(5 * KIB), "doomed": random_bytes(6 * KIB)}
    for key, body in bodies.items():
        s3.put_object(Bucket=bucket, Key=key, Body=body)
    assert node.admin_json("scrub", "run", "--wait")["intact"] == 3 + 2 + 2

    flip_a_bit_of(bodies["striped"], node.disks, 1)
    flip_a_bit_of(bodies["copied"], node.disks, 1)
    assert node.admin_json("scrub", "run", "--wait")["damaged"] == 2
    assert node.admin_json("scrub", "run", "--wait")["damaged"] == 0
    assert node.status()["health"] == "ok"

    flip_a_bit_of(bodies.pop("doomed"), node.disks, 2)
    failed = node.admin("scrub", "run", "--wait", check=False)
    assert failed.returncode == 1
    assert f"{bucket}/doomed" in failed.stderr
    node.restart()
    assert [entry["key"] for entry in node.admin_json("repair", "list")] == ["doomed"]
    assert (node.status()["health"], node.status()["repair_backlog"]) == ("degraded", 1)

    s3 = node.s3()
    s3.delete_object(Bucket=bucket, Key="doomed")
    node.wait_health("ok")
    for key, body in bodies.items():
        assert s3.get_object(Bucket=bucket, Key=key)["Body"].read() == body


def test_the_offline_tools_see_a_killed_node_s_disk_and_its_rot(make_node):
    node = make_node(disks=1, disk_size="64MiB")
    [disk], ledger, body = node.disks, Ledger(node.make_bucket()), random_bytes(10 * KIB)
    node.s3().put_object(Bucket=ledger.bucket, Key="marked", Body=body)
    ledger.put(node.s3(), "later", KIB)
    for verb in (["inspect"], ["verify"], ["format", "--force"]):
        assert "in use" in ballast("disk", *verb, disk, check=False).stderr
    cluster = node.status()["cluster"]
    node.kill()

    before = disk.read_bytes()
    inspected = json.loads(ballast("disk", "inspect", disk, "--json").stdout)
    assert (inspected["cluster"], inspected["shards"]) == (cluster, 2)
    assert "0 damaged" in ballast("disk", "verify", disk).stdout
    assert disk.read_bytes() == before

    flip_a_bit_of(body, [disk], 1)
    verified = ballast("disk", "verify", disk, "--json", check=False)
    assert (verified.returncode, json.loads(verified.stdout)["findings"]) == (1, 1)

    ballast("disk", "format", "--force", disk)
    assert "is blank" in ballast("disk", "inspect", disk, check=False).stderr
