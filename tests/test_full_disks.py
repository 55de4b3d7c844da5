"""Disks that fill up: a clear refusal, no harm to what is stored, and room again after deletes."""

import itertools

import pytest
from botocore.exceptions import ClientError

from testbed import KIB, MIB, Ledger, wait_until
from testbed.ledger import ABSENT

SIZES = (2 * MIB, 150 * KIB, MIB + 1, 3 * KIB, 700 * KIB)


def fill(s3, ledger, prefix: str, at_least_bytes: int) -> int:
    """Writes until the node refuses, and returns the bytes it took. Freed space may take a moment to come back."""
    keys, stored = (f"{prefix}/{number}" for number in itertools.count()), 0

    def fill_once() -> bool:
        nonlocal stored
        for key, size in zip(keys, itertools.islice(itertools.cycle(SIZES), 5000), strict=False):
            try:
                ledger.put(s3, key, size)
            except ClientError as error:
                assert error.response["ResponseMetadata"]["HTTPStatusCode"] == 507, error
                assert "full" in error.response["Error"]["Message"]
                ledger.allowed[key] = {ABSENT}
                return stored >= at_least_bytes
            stored += size
        raise AssertionError("the disks never filled")

    wait_until(fill_once, f"room for {at_least_bytes} bytes")
    return stored


@pytest.mark.parametrize(("disks", "disk_mib", "usable_mib"), [(1, 128, 128), (3, 64, 128)], ids=["one-copy", "2+1"])
def test_fill_delete_and_fill_again_five_times(make_node, disks, disk_mib, usable_mib):
    node = make_node(disks=disks, disk_size=f"{disk_mib}MiB")
    ledger, s3 = Ledger(node.make_bucket()), node.s3()
    room = fill(s3, ledger, "first", usable_mib * MIB // 2)
    keepers = list(ledger.allowed)[3:40:5]

    for round_number in range(5):
        node.kill() if round_number % 2 else node.stop()
        s3 = node.start().s3()
        ledger.check_all(s3)
        # A few small objects stay, scattered, so that room comes back only if compaction moves them.
        for key in set(ledger.allowed) - set(keepers):
            ledger.delete(s3, key)
            del ledger.allowed[key]
        fill(s3, ledger, f"round-{round_number}", room * 9 // 10)
    ledger.check_all(s3)
