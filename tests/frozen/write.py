"""Writes the data set of a release: a node's directory and disks, and what a client must read from them.

    PYTHONPATH=tests tests/.venv/bin/python tests/frozen/write.py 0.1.0

The keys in it protect nothing else.
"""

import hashlib
import json
import sys
import tarfile
import tempfile
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from testbed import KIB, MIB, Account, Node, random_bytes
from testbed.clients import isolate_environment
from testbed.inventory import CUSTOMER_KEY, ROOT, frozen_node, inventory

FAR_AHEAD = datetime(2100, 1, 1, tzinfo=UTC)
SSE = {"ServerSideEncryption": "AES256"}
KEPT = ["data/identity", "data/cluster.key", "data/meta", "disk-0", "disk-1", "disk-2"]


def patterned(size: int, seed: str) -> bytes:
    """Bytes that pack well in the archive. The period is prime, so a block in the wrong place still shows."""
    return (random_bytes(1009, seed) * (size // 1009 + 1))[:size]


class Writer:
    def __init__(self, node: Node, account: Account) -> None:
        self.s3 = node.s3(account, tls=True)
        self.digests: set[str] = set()

    def put(self, bucket: str, key: str, size: int, **options: Any) -> None:
        body = patterned(size, f"{key}/{len(self.digests)}")
        self.s3.put_object(Bucket=bucket, Key=key, Body=body, **options)
        self.digests.add(hashlib.sha256(body).hexdigest())

    def put_parts(self, bucket: str, key: str, sizes: list[int], **options: Any) -> None:
        upload, parts, whole = {"Bucket": bucket, "Key": key}, [], hashlib.sha256()
        upload["UploadId"] = self.s3.create_multipart_upload(**upload, ChecksumAlgorithm="CRC32", **options)["UploadId"]
        for number, size in enumerate(sizes, 1):
            whole.update(body := patterned(size, f"{key}/{number}"))
            made = self.s3.upload_part(**upload, PartNumber=number, Body=body, ChecksumAlgorithm="CRC32")
            parts.append({"PartNumber": number, "ETag": made["ETag"], "ChecksumCRC32": made["ChecksumCRC32"]})
        self.s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
        self.digests.add(whole.hexdigest())


def make_buckets(s3: Any) -> None:
    for name in ("plain", "versioned", "encrypted"):
        s3.create_bucket(Bucket=name)
    s3.create_bucket(Bucket="locked", ObjectLockEnabledForBucket=True)
    default = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Years": 70}}}
    s3.put_object_lock_configuration(Bucket="locked", ObjectLockConfiguration=default)
    s3.put_bucket_versioning(Bucket="versioned", VersioningConfiguration={"Status": "Enabled"})
    encryption = {"Rules": [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}]}
    s3.put_bucket_encryption(Bucket="encrypted", ServerSideEncryptionConfiguration=encryption)
    s3.put_bucket_tagging(Bucket="plain", Tagging={"TagSet": [{"Key": "team", "Value": "storage"}]})
    cors = {"CORSRules": [{"AllowedMethods": ["GET"], "AllowedOrigins": ["*"]}]}
    s3.put_bucket_cors(Bucket="plain", CORSConfiguration=cors)
    rule = {"ID": "drafts", "Status": "Enabled", "Filter": {"Prefix": "drafts/"}, "Expiration": {"Days": 30}}
    s3.put_bucket_lifecycle_configuration(Bucket="plain", LifecycleConfiguration={"Rules": [rule]})
    public = {"Effect": "Allow", "Principal": "*", "Action": "s3:GetObject", "Resource": "arn:aws:s3:::plain/public/*"}
    s3.put_bucket_policy(Bucket="plain", Policy=json.dumps({"Statement": [public]}))


def write_objects(node: Node, writer: Writer) -> None:
    writer.put("plain", "empty", 0)
    writer.put("plain", "public/é", 100, ContentType="text/plain", Metadata={"colour": "red"}, Tagging="a=1&b=2")
    writer.put("plain", "striped", 300 * KIB, ChecksumAlgorithm="SHA256")
    writer.put_parts("plain", "parts", [5 * MIB, 3 * KIB])
    for size in (10, 20):
        writer.put("versioned", "edited", size)
        writer.put("versioned", "deleted", size)
    writer.s3.delete_object(Bucket="versioned", Key="deleted")
    writer.put("locked", "by-default", 30)
    writer.put("locked", "compliance", 40, ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=FAR_AHEAD)
    writer.put("locked", "held", 50, ObjectLockLegalHoldStatus="ON")
    writer.put("encrypted", "under-the-first-key", 66 * KIB)
    writer.put("encrypted", "customer-key", KIB, **CUSTOMER_KEY)
    node.admin("cluster-key", "rotate", "--yes")
    node.admin("settings", "set", "compress", "true")
    writer.put("plain", "compressed", MIB)
    writer.put_parts("encrypted", "compressed-parts", [5 * MIB, 3 * KIB], **SSE)
    node.admin("settings", "set", "compress", "false")


def main() -> None:
    isolate_environment()
    with tempfile.TemporaryDirectory() as scratch, closing(frozen_node(Path(scratch, "node")).start()) as node:
        writer = Writer(node, ROOT)
        make_buckets(writer.s3)
        write_objects(node, writer)
        node.admin("user", "create", "default", "ann")
        user_key = node.admin_json("key", "create", "default", "--user", "ann")
        # What came before is then in the store's tables and the disks' checkpoints, and the rest only in their logs.
        node.restart()
        writer.put("plain", "last", 200)
        found = inventory(node.s3(tls=True))
        node.kill()

        versions = [version for bucket in found.values() for version in bucket["versions"].values()]
        assert {version["sha256"] for version in versions if "sha256" in version} == writer.digests
        user = {name: user_key[name] for name in ("access_key", "secret_key")}
        expected = json.dumps({"user": user, "buckets": found}, indent=1, ensure_ascii=False)
        Path(__file__).with_name(f"{sys.argv[1]}.json").write_text(expected + "\n")
        with tarfile.open(Path(__file__).with_name(f"{sys.argv[1]}.tar.xz"), "x:xz") as archive:
            for name in KEPT:
                archive.add(node.directory / name, name)


if __name__ == "__main__":
    main()
