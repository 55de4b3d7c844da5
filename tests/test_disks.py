"""One node on raw block devices: direct I/O, and disks that go missing, are overwritten or change names."""

import os
import random
from itertools import combinations
from pathlib import Path

import pytest
from botocore.exceptions import BotoCoreError, ClientError

from testbed import MIB, Ledger

DISK_BYTES = 96 * MIB
both_sector_sizes = pytest.mark.parametrize("sector_bytes", [512, 4096])


@pytest.fixture
def make_filled_node(make_node, make_loop_device):
    """Six loop devices at 4+2, with objects of every kind."""

    def make(sector_bytes=512):
        node = make_node(
            disks=[make_loop_device(DISK_BYTES, sector_bytes) for _ in range(6)], flags=["--protection", "ec:4+2"]
        )
        ledger = Ledger(node.make_bucket())
        ledger.put_every_kind(node.s3())
        return node, ledger

    return make


def overwrite(disk: Path, start: int = 0, end: int = DISK_BYTES) -> None:
    noise = random.randbytes(MIB)
    with disk.open("r+b") as device:
        device.seek(start)
        for _ in range((end - start) // MIB):
            device.write(noise)
        device.flush()
        os.fsync(device.fileno())


def count_failed_reads(node, ledger) -> int:
    """Each read gives the right bytes or a server error, or is cut short. The ledger objects to anything else."""
    s3, failed = node.s3(), 0
    for key in ledger.allowed:
        try:
            ledger.check(s3, key)
        except ClientError as error:
            assert error.response["ResponseMetadata"]["HTTPStatusCode"] in (500, 503), error
            failed += 1
        except BotoCoreError as error:
            assert "checksum" not in str(error).lower(), f"wrong bytes reached the client: {error}"
            failed += 1
    return failed


@both_sector_sizes
def test_a_block_device_is_open_for_direct_io(make_node, make_loop_device, sector_bytes):
    device = make_loop_device(DISK_BYTES, sector_bytes)
    assert Path(f"/sys/block/{device.path.name}/queue/logical_block_size").read_text().strip() == str(sector_bytes)
    node = make_node(disks=[device])
    ledger = Ledger(node.make_bucket())
    ledger.put_every_kind(node.s3())
    node.restart()
    ledger.check_all(node.s3())

    process = Path(f"/proc/{node.pid}")
    descriptors = [link.name for link in (process / "fd").iterdir() if os.path.realpath(link) == str(device.path)]
    assert descriptors
    for descriptor in descriptors:
        flags = int((process / "fdinfo" / descriptor).read_text().partition("flags:")[2].split()[0], 8)
        assert flags & os.O_DIRECT
    with pytest.raises(OSError, match="busy"):
        os.open(device, os.O_RDONLY | os.O_EXCL)


def test_every_object_reads_back_without_any_two_of_six_disks(make_filled_node):
    node, ledger = make_filled_node()
    all_disks = node.disks
    for missing in combinations(all_disks, 2):
        node.stop()
        node.disks = [disk for disk in all_disks if disk not in missing]
        node.start()
        ledger.check_all(node.s3())
        assert node.status()["health"] == "degraded"
    assert "missing" in node.log()

    node.stop()
    node.disks = all_disks
    node.start().wait_health("ok")


@both_sector_sizes
@pytest.mark.parametrize("when", ["running", "stopped"])
def test_every_object_reads_back_after_two_disks_are_overwritten(make_filled_node, sector_bytes, when):
    node, ledger = make_filled_node(sector_bytes)
    first, second = random.sample(node.disks, 2)
    if when == "stopped":
        node.stop()
    overwrite(first)
    # This one keeps its ends, where a disk's identity lies, so only checksums can tell.
    overwrite(second, MIB, DISK_BYTES - MIB)
    if when == "stopped":
        node.start()
    ledger.check_all(node.s3())
    node.wait_health("degraded")


@both_sector_sizes
@pytest.mark.parametrize("fate", ["removed", "overwritten"])
def test_with_three_disks_gone_a_client_gets_errors_and_never_wrong_bytes(make_filled_node, sector_bytes, fate):
    node, ledger = make_filled_node(sector_bytes)
    all_disks, gone = node.disks, random.sample(node.disks, 3)
    if fate == "removed":
        node.stop()
        node.disks = [disk for disk in all_disks if disk not in gone]
        node.start()
    else:
        for disk in gone:
            overwrite(disk)
    # Small objects have three copies, of which one may be left. The four largest are surely stripes.
    assert count_failed_reads(node, ledger) >= 4
    assert node.status()["health"] != "ok"

    if fate == "removed":
        node.stop()
        node.disks = all_disks
        ledger.check_all(node.start().s3())


def test_shuffled_device_names_change_nothing(make_node):
    node = make_node(disks=6, disk_size="64MiB")
    ledger = Ledger(node.make_bucket())
    ledger.put_every_kind(node.s3())
    node.stop()
    spare = node.directory / "spare"
    for source, destination in zip([*node.disks, spare], [spare, *node.disks], strict=True):
        source.rename(destination)

    node.start().wait_health("ok")
    assert len(node.status()["disks"]) == 6
    ledger.put_every_kind(node.s3(), "after/")
    ledger.check_all(node.s3())
