"""Half an hour of checked load on three nodes behind HAProxy, through kills, partitions, rot and full disks.

BALLAST_SOAK_MINUTES sets another length.
"""

import itertools
import os
import random
import time
from pathlib import Path

import pytest
from botocore.exceptions import ClientError

from testbed import KIB, MIB, Ledger, wait_until
from testbed.node import SMALL_PAGES
from testbed.rot import flip_a_bit_of

MINUTES = float(os.environ.get("BALLAST_SOAK_MINUTES", "30"))


def kill(rack, node, ledger):
    node.kill()
    ledger.wait_for_more(100)
    node.start()


def cut_off(rack, node, ledger):
    rack.isolate(node)
    wait_until(lambda: not node.is_ready(), "the health check to fail")
    ledger.wait_for_more(100)
    rack.network.heal()


def rot(rack, node, ledger):
    s3, body = rack.balancer.s3(), random.randbytes(900 * KIB)
    s3.put_object(Bucket="ballast", Key="rotten", Body=body)
    flip_a_bit_of(body, [disk for member in rack.cluster for disk in member.disks], 1)
    node.admin("scrub", "run", "--wait")
    assert s3.get_object(Bucket="ballast", Key="rotten")["Body"].read() == body
    s3.delete_object(Bucket="ballast", Key="rotten")


def fill(rack, node, ledger):
    s3, filler = rack.balancer.s3(), Ledger("ballast")
    with pytest.raises(ClientError, match="InsufficientStorage"):
        for number in range(1000):
            filler.put(s3, str(number), 4 * MIB)
    filler.check_all(s3)
    for key in list(filler.allowed):
        filler.delete(s3, key)


def sample(node):
    """The bytes in use on the cluster's disks, and the node's resident memory and descriptors."""
    used = sum(disk["used_bytes"] for disk in node.status()["disks"])
    return used, node.memory_bytes(), len(list(Path(f"/proc/{node.pid}/fd").iterdir()))


@pytest.mark.root
@pytest.mark.soak
@pytest.mark.timeout(60 * MINUTES + 900)
def test_nothing_is_lost_and_nothing_grows(make_rack):
    rack = make_rack(3)
    for _ in range(3):
        rack.cluster.add_node(env=SMALL_PAGES)
    rack.wait_healthy()
    # It is never killed, so whatever leaks in it stays.
    survivor, *mortals = rack.cluster
    s3, ledger = rack.balancer.s3(), Ledger(survivor.make_bucket())
    s3.create_bucket(Bucket="ballast")
    samples, end = [], time.monotonic() + 60 * MINUTES

    for number, fault in enumerate(itertools.cycle([kill, cut_off, rot, fill])):
        with ledger.churn(s3, writers=4, keys_each=25, pause_s=0.05) as errors:
            ledger.wait_for_more(200)
            fault(rack, random.choice(mortals if fault is kill else rack.cluster.nodes), ledger)
            ledger.wait_for_more(200)
        unexpected = [error for error in errors if fault is not fill or "InsufficientStorage" not in str(error)]
        assert not unexpected, f"{fault.__name__}: {unexpected}"
        rack.wait_healthy()
        ledger.check_all(s3)
        if fault is rot:
            samples.append(sample(survivor))
            used, memory, descriptors = samples[-1]
            print(f"{number + 1} faults, {ledger.acknowledged} writes: {used // MIB} MiB stored, ", end="")
            print(f"{memory // MIB} MiB resident, {descriptors} descriptors", flush=True)
            if time.monotonic() > end and len(samples) >= 3:
                break

    # Caches are still filling in the first third.
    middle, last = samples[len(samples) // 3 : 2 * len(samples) // 3], samples[2 * len(samples) // 3 :]
    for column, slack in enumerate([96 * MIB, 48 * MIB, 24]):
        assert max(row[column] for row in last) <= max(row[column] for row in middle) + slack, samples
    for key in list(ledger.allowed):
        ledger.delete(s3, key)
    for upload in s3.list_multipart_uploads(Bucket=ledger.bucket).get("Uploads", []):
        s3.abort_multipart_upload(Bucket=ledger.bucket, Key=upload["Key"], UploadId=upload["UploadId"])
    # A start begins a sweep for the shards of writes that a fault cut short.
    for node in rack.cluster:
        node.restart()
    wait_until(lambda: not any(disk["shards"] for disk in survivor.status()["disks"]), "the disks to empty", 600)
