"""What each release wrote opens, whole, in this one. tests/frozen/write.py makes a release's data set."""

import json
import tarfile
from contextlib import closing
from pathlib import Path

import pytest

from testbed import Account, refused
from testbed.inventory import frozen_node, inventory

FROZEN = Path(__file__).with_name("frozen")
RELEASES = ["0.1.0"]


def check_whole(node, expected):
    """A later release may say more of a version or a setting, but nothing else."""
    found = inventory(node.s3(tls=True))
    assert found.keys() == expected.keys()
    for name, bucket in expected.items():
        assert found[name]["versions"].keys() == bucket["versions"].keys()
        for kind, entries in bucket.items():
            for entry, fields in entries.items():
                assert {field: found[name][kind][entry].get(field) for field in fields} == fields, (name, entry)


@pytest.mark.parametrize("release", RELEASES)
def test_the_data_of_a_release_is_read_in_full(release, tmp_path, cleanup):
    expected = json.loads((FROZEN / f"{release}.json").read_text())
    node = cleanup.enter_context(closing(frozen_node(tmp_path / "node")))
    with tarfile.open(FROZEN / f"{release}.tar.xz") as archive:
        archive.extractall(node.directory, filter="data")
    s3 = node.start().s3()
    check_whole(node, expected["buckets"])

    locked = s3.list_object_versions(Bucket="locked")["Versions"]
    assert len(locked) == 3
    for version in locked:
        with refused(403, "AccessDenied"):
            s3.delete_object(Bucket="locked", Key=version["Key"], VersionId=version["VersionId"])
    user = node.s3(Account(**expected["user"]))
    assert user.head_object(Bucket="plain", Key="public/é")["ContentLength"] == 100
    with refused(403, "AccessDenied"):
        user.get_object(Bucket="plain", Key="striped")

    s3.put_object(Bucket="encrypted", Key="new", Body=b"new")
    node.restart()
    assert s3.get_object(Bucket="encrypted", Key="new")["Body"].read() == b"new"
    s3.delete_object(Bucket="encrypted", Key="new")
    # Parity and second copies are read only when a disk is away.
    del node.disks[0]
    node.restart()
    check_whole(node, expected["buckets"])
