"""A node that loses its data directory comes back from a backup and its disks."""

import json
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from testbed import KIB, MIB, Ledger, ballast, random_bytes, refused, wait_until

PASSPHRASE = "correct horse battery staple"
CUSTOMER_KEY = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}


@pytest.fixture(autouse=True)
def passphrase(monkeypatch):
    monkeypatch.setenv("BALLAST_BACKUP_PASSPHRASE", PASSPHRASE)


def back_up(node) -> Path:
    path = node.directory / "monday.backup"
    node.admin("backup", "create", path)
    return path


def lose_data_dir(node):
    node.kill()
    shutil.rmtree(node.data_dir)


def restore(node, backup, *flags, check=True):
    disks = [word for disk in node.disks for word in ("--disk", disk)]
    return ballast("backup", "restore", backup, "--data-dir", node.data_dir, *disks, *flags, check=check)


def findings(node) -> set[tuple[str, str | None, str]]:
    lines = (node.data_dir / "restore-report.jsonl").read_text().splitlines()
    return {(found["kind"], found["bucket"], found["key"]) for found in map(json.loads, lines)}


def shards(node) -> int:
    return sum(disk["shards"] for disk in node.status()["disks"])


def delete_and_wait(node, erased_shards: int, *objects):
    left = shards(node) - erased_shards
    for where in objects:
        node.s3().delete_object(**where)
    wait_until(lambda: shards(node) == left, "the deleted data to be erased")


def upload(s3, where, parts, **options):
    """Leaves the upload open, and gives what completes it."""
    opened = where | {"UploadId": s3.create_multipart_upload(**where, **options)["UploadId"]}
    tags = [s3.upload_part(**opened, PartNumber=number, Body=part)["ETag"] for number, part in enumerate(parts, 1)]
    return opened | {"MultipartUpload": {"Parts": [{"PartNumber": n, "ETag": tag} for n, tag in enumerate(tags, 1)]}}


def test_a_node_comes_back_with_every_kind_of_object_and_names_what_it_lost(make_node):
    node = make_node(disks=3, disk_size="64MiB")
    s3, plain, locked = node.s3(tls=True), node.make_bucket(), node.make_bucket(ObjectLockEnabledForBucket=True)
    small, large, parts = random_bytes(3 * KIB), random_bytes(5 * MIB), [random_bytes(5 * MIB, 1), b"the end"]
    until = (datetime.now(UTC) + timedelta(days=1)).replace(microsecond=0)
    lock = {"ObjectLockMode": "COMPLIANCE", "ObjectLockRetainUntilDate": until}
    held = s3.put_object(Bucket=locked, Key="held", Body=small, **lock)["VersionId"]
    versions = [s3.put_object(Bucket=locked, Key="versioned", Body=b"v%d" % n)["VersionId"] for n in range(3)]
    s3.put_object(Bucket=plain, Key="sealed", Body=large, ServerSideEncryption="AES256", Tagging="kept=yes")
    s3.put_object(Bucket=plain, Key="customer's", Body=small, **CUSTOMER_KEY)
    s3.put_object(Bucket=plain, Key="deleted", Body=small)
    s3.complete_multipart_upload(**upload(s3, {"Bucket": plain, "Key": "parts"}, parts, ServerSideEncryption="AES256"))
    unfinished = upload(s3, {"Bucket": plain, "Key": "open"}, [small])
    backup = back_up(node)
    assert all(secret.encode() not in backup.read_bytes() for secret in ("ballast-cluster-key", "versioned", plain))

    s3.complete_multipart_upload(**unfinished)
    s3.put_object(Bucket=plain, Key="später \x1b[2J", Body=large)
    newest = s3.put_object(Bucket=locked, Key="versioned", Body=b"v3")["VersionId"]
    s3.put_object(Bucket=node.make_bucket(), Key="in a later bucket", Body=small)
    gone = {"Bucket": locked, "Key": "versioned", "VersionId": versions[2]}
    delete_and_wait(node, 4, {"Bucket": plain, "Key": "deleted"}, gone)
    node.admin("cluster-key", "rotate", "--yes")
    lose_data_dir(node)
    assert "ballast backup restore" in node.start_refused()

    disks_before = [disk.read_bytes() for disk in node.disks]
    said = restore(node, backup).stdout
    assert [disk.read_bytes() for disk in node.disks] == disks_before
    assert all(words in said for words in ("NOT RECOVERED: 3", "später \ufffd[2J", "WORK AGAIN")), said
    assert findings(node) == {
        ("later_write", plain, "später \x1b[2J"),
        ("later_write", locked, "versioned"),
        ("later_write", None, "in a later bucket"),
        ("erased", plain, "deleted"),
        ("erased", locked, "versioned"),
        ("open_upload", plain, "open"),
    }

    # It remembers the disks that the restore was given.
    node.disks = []
    s3 = node.start().s3(tls=True)
    node.wait_health("ok")
    s3.complete_multipart_upload(**unfinished)
    expected = {"open": small, "parts": b"".join(parts), "sealed": large}
    assert {key: s3.get_object(Bucket=plain, Key=key)["Body"].read() for key in expected} == expected
    assert s3.get_object(Bucket=plain, Key="customer's", **CUSTOMER_KEY)["Body"].read() == small
    assert s3.get_object_tagging(Bucket=plain, Key="sealed")["TagSet"] == [{"Key": "kept", "Value": "yes"}]
    assert [each["Key"] for each in s3.list_objects_v2(Bucket=plain)["Contents"]] == ["customer's", *expected]
    assert s3.get_object(Bucket=locked, Key="versioned")["Body"].read() == b"v1"
    again = s3.put_object(Bucket=locked, Key="versioned", Body=b"v4")["VersionId"]
    listed = s3.list_object_versions(Bucket=locked, Prefix="versioned")["Versions"]
    assert [version["VersionId"] for version in listed] == [again, versions[1], versions[0]]
    assert again not in (newest, versions[2])
    assert s3.head_object(Bucket=locked, Key="held")["ObjectLockRetainUntilDate"] == until
    with refused(403, "AccessDenied"):
        s3.delete_object(Bucket=locked, Key="held", VersionId=held)

    assert any("backup accept" in warning for warning in node.status()["warnings"])
    assert "--yes" in node.admin("backup", "accept", check=False).stderr
    node.admin("backup", "accept", "--yes")
    assert not any("backup accept" in warning for warning in node.status()["warnings"])
    delete_and_wait(node, 2, {"Bucket": plain, "Key": "open"})


def test_a_damaged_store_points_to_the_restore_which_refuses_whatever_could_do_harm(make_node):
    node = make_node(disk_size="64MiB")
    ledger = Ledger(node.make_bucket())
    ledger.put(node.s3(), "key", 10 * KIB)
    backup = back_up(node)
    whole = backup.read_bytes()
    assert "exists" in node.admin("backup", "create", backup, check=False).stderr
    assert "no restore is waiting" in node.admin("backup", "accept", "--yes", check=False).stderr
    assert json.loads(ballast("backup", "verify", backup, "--json").stdout)["cluster"] == node.status()["cluster"]
    assert "in use" in restore(node, backup, check=False).stderr

    node.stop()
    for table in (node.data_dir / "meta/store/tables").iterdir():
        table.write_bytes(bytes(table.stat().st_size))
    assert "ballast backup restore" in node.start_refused()
    files = {path: path.read_bytes() for path in node.data_dir.rglob("*") if path.is_file()}
    assert "holds a node's identity" in restore(node, backup, check=False).stderr
    assert files == {path: path.read_bytes() for path in node.data_dir.rglob("*") if path.is_file()}

    node.data_dir = node.directory / "restored"
    other = node.directory / "other passphrase"
    other.write_text(PASSPHRASE + "!\n")
    assert "passphrase is wrong" in restore(node, backup, "--passphrase-file", other, check=False).stderr
    assert "not a Ballast backup" in restore(node, other, check=False).stderr
    for words, spoiled in {"cut short": whole[:-1], "damaged": whole[:-99] + bytes(9) + whole[-90:]}.items():
        backup.write_bytes(spoiled)
        assert words in ballast("backup", "verify", backup, check=False).stderr
        assert words in restore(node, backup, check=False).stderr
        assert "did not finish" in node.start_refused()
    backup.write_bytes(whole)
    assert "nothing more" in restore(node, backup).stdout
    ledger.check_all(node.start().s3())


def test_a_clusters_backup_needs_all_its_disks_and_no_old_member_is_let_in(make_cluster):
    first, second, third = make_cluster(3, disk_size="64MiB")
    ledger = Ledger(first.make_bucket())
    for number in range(6):
        ledger.put(first.s3(), f"key-{number}", number * 100 * KIB)
    backup = back_up(second)
    lose_data_dir(first)
    lose_data_dir(second)
    assert "disk 2 of node 2, disk 3 of node 3" in restore(first, backup, check=False).stderr

    first.disks += second.disks
    restored = json.loads(restore(first, backup, "--without-disk", "3", "--json").stdout)
    assert (restored["replaced_nodes"], restored["objects"], restored["findings"]) == ([1, 2, 3], 6, {})
    assert restored["access_keys"] == [first.root.access_key]
    first.start().wait_health("ok")
    ledger.check_all(first.s3())
    assert [node["id"] for node in first.status()["nodes"]] == [restored["node"]]
    assert [node["state"] for node in third.status()["nodes"]][:2] == ["down", "down"]
