"""What a thief of the disks, or a reader of the data directory and the log, can and cannot find."""

import base64
import hashlib
import mmap
import stat
from collections.abc import Callable
from pathlib import Path
from typing import Any

from testbed import KIB, MIB, Cluster, Node, random_bytes, refused, wait_until


def files_holding(node: Node, *needles: bytes) -> set[str]:
    """Searches the raw disks, the data directory and the log."""
    found = set()
    for path in [*node.disks, *node.data_dir.rglob("*"), node.log_path]:
        if path.is_file() and path.stat().st_size:
            with path.open("rb") as file, mmap.mmap(file.fileno(), 0, prot=mmap.PROT_READ) as contents:
                found |= {path.name for needle in needles if contents.find(needle) >= 0}
    return found


def spellings(key: bytes) -> list[bytes]:
    return [key, key.hex().encode(), base64.b64encode(key)]


def test_no_plain_text_and_no_key_is_stored_or_logged(make_node: Callable[..., Node], tmp_path: Path) -> None:
    node = make_node(disk_size="64MiB", config='[log]\nlevel = "debug"')
    tenant = node.create_tenant()
    s3, bucket = node.s3(tenant, tls=True), node.make_bucket(tenant)
    customer_key = random_bytes(32, "key")
    modes: dict[str, dict[str, Any]] = {
        "sse": {"ServerSideEncryption": "AES256"},
        "sse-c": {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": customer_key},
    }
    mark, control = random_bytes(32, "mark"), random_bytes(32, "control")
    s3.put_object(Bucket=bucket, Key="plain", Body=control * KIB)
    for name, options in modes.items():
        for size in (64, MIB):
            s3.put_object(Bucket=bucket, Key=f"{name}/{size}", Body=mark * (size // 32), **options)
        place = {"Bucket": bucket, "Key": f"{name}/parts"}
        upload = {"UploadId": s3.create_multipart_upload(**place, **options)["UploadId"]}
        s3.upload_part(**place, **upload, PartNumber=1, Body=mark * KIB, **(options if name == "sse-c" else {}))
    with refused(400):
        s3.get_object(Bucket=bucket, Key="plain", **modes["sse-c"])
    node.admin("cluster-key", "export", exported := tmp_path / "exported.key")
    node.kill()

    assert "disk-0" in files_holding(node, control), "the search cannot see stored data"
    assert files_holding(node, tenant.access_key.encode()), "the search cannot see metadata"
    assert not files_holding(node, mark, *spellings(customer_key), hashlib.md5(mark * 2).hexdigest().encode())
    assert not files_holding(node, tenant.secret_key.encode(), node.root.secret_key.encode())
    assert files_holding(node, *spellings(bytes.fromhex(exported.read_text().split()[-1]))) == {"cluster.key"}
    assert {stat.S_IMODE(path.stat().st_mode) for path in (exported, node.data_dir / "cluster.key")} == {0o600}


def test_an_exported_key_brings_a_node_back_and_an_older_one_does_not(node: Node, tmp_path: Path) -> None:
    bucket, old, new = node.make_bucket(), tmp_path / "old.key", tmp_path / "new.key"
    node.s3().put_object(Bucket=bucket, Key="k", Body=b"secret", ServerSideEncryption="AES256")
    node.admin("cluster-key", "export", old)
    node.admin("cluster-key", "rotate", "--yes")
    assert node.admin("cluster-key", "export", old, check=False).returncode != 0
    node.admin("cluster-key", "export", new)
    node.stop()

    (node.data_dir / "cluster.key").write_text(old.read_text())
    node.start(wait=False)
    wait_until(lambda: "put its exported copy in the data directory" in node.log(), "the node to name the cure")
    assert not node.is_ready()
    (node.data_dir / "cluster.key").write_text(new.read_text())
    node.wait_ready()
    assert node.s3().get_object(Bucket=bucket, Key="k")["Body"].read() == b"secret"


def test_a_rotation_reaches_a_node_that_was_away(make_cluster: Callable[..., Cluster]) -> None:
    cluster = make_cluster(3)
    s3, bucket = cluster[0].s3(retry=True), cluster[0].make_bucket()
    s3.put_object(Bucket=bucket, Key="before", Body=b"before", ServerSideEncryption="AES256")
    old = (cluster[2].data_dir / "cluster.key").read_text()
    cluster[2].stop()
    cluster[1].admin("cluster-key", "rotate", "--yes")
    s3.put_object(Bucket=bucket, Key="after", Body=b"after", ServerSideEncryption="AES256")
    cluster.start()

    for node in cluster:
        for key in ("before", "after"):
            assert node.s3(retry=True).get_object(Bucket=bucket, Key=key)["Body"].read() == key.encode()
    (kept,) = {(node.data_dir / "cluster.key").read_text() for node in cluster}
    assert old not in kept
