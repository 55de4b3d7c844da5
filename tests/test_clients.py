"""The AWS CLI and boto3 as people use them: default settings, over HTTP and HTTPS."""

import io
import json
import ssl
import urllib.request

import pytest

from testbed import MIB, checksum, random_bytes, refused, unique_name
from testbed.tree import FILES, tree_digests, write_tree


def test_cli_copies_a_directory_in_and_out(shared_node, tls, tmp_path):
    def aws(*args):
        return shared_node.aws(*args, tls=tls).decode()

    source, url = write_tree(tmp_path / "in"), f"s3://{unique_name()}"
    aws("s3", "mb", url)
    aws("s3", "cp", "--recursive", source, f"{url}/first")
    assert aws("s3", "sync", source, f"{url}/first") == "", "a sync of an unchanged directory has nothing to do"
    aws("s3", "mv", "--recursive", f"{url}/first", f"{url}/second")
    aws("s3", "sync", url, tmp_path / "out")
    assert tree_digests(tmp_path / "out") == {f"second/{name}": digest for name, digest in tree_digests(source).items()}
    aws("s3", "rb", "--force", url)
    assert url.removeprefix("s3://") not in aws("s3", "ls")


def test_cli_streams_through_pipes_and_presigns(shared_node, bucket, tls):
    body, url = random_bytes(9 * MIB), f"s3://{bucket}/piped"
    shared_node.aws("s3", "cp", "-", url, "--metadata", "colour=teal", tls=tls, stdin=body)
    assert shared_node.aws("s3", "cp", url, "-", tls=tls) == body
    head = json.loads(shared_node.aws("s3api", "head-object", "--bucket", bucket, "--key", "piped", tls=tls))
    assert (head["ContentLength"], head["Metadata"], head["ETag"][-3:]) == (len(body), {"colour": "teal"}, '-2"')
    link = shared_node.aws("s3", "presign", url, tls=tls).decode().strip()
    with urllib.request.urlopen(link, context=ssl.create_default_context(cafile=shared_node.certificate)) as reply:
        assert reply.read() == body


def test_cli_reports_a_refusal_by_name(shared_node, tls):
    with pytest.raises(AssertionError, match="NoSuchBucket"):
        shared_node.aws("s3", "ls", f"s3://{unique_name()}", tls=tls)


def test_boto3_puts_gets_lists_and_deletes(shared_node, bucket, tls):
    s3 = shared_node.s3(tls=tls)
    for key, size in FILES.items():
        body = random_bytes(size, key)
        stored = s3.put_object(Bucket=bucket, Key=key, Body=body, ContentType="text/x-test", Metadata={"n": "1"})
        assert stored["ChecksumCRC32"] == checksum("crc32", body)
        got = s3.get_object(Bucket=bucket, Key=key)
        assert got["Body"].read() == body
        assert (got["ETag"], got["ChecksumCRC32"]) == (stored["ETag"], stored["ChecksumCRC32"])
        assert (got["ContentType"], got["Metadata"], got.get("ContentEncoding")) == ("text/x-test", {"n": "1"}, None)

    for listing in ("list_objects", "list_objects_v2"):
        pages = s3.get_paginator(listing).paginate(Bucket=bucket, PaginationConfig={"PageSize": 2})
        assert [(entry["Key"], entry["Size"]) for entry in pages.search("Contents")] == sorted(FILES.items())

    deleted = s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in FILES]})
    assert sorted(entry["Key"] for entry in deleted["Deleted"]) == sorted(FILES)
    s3.delete_bucket(Bucket=bucket)
    with refused(404):
        s3.head_bucket(Bucket=bucket)


def test_boto3_transfers_in_parts(shared_node, bucket, tls):
    s3, body, received = shared_node.s3(tls=tls), random_bytes(26 * MIB + 1), io.BytesIO()
    s3.upload_fileobj(io.BytesIO(body), bucket, "original")
    s3.copy({"Bucket": bucket, "Key": "original"}, bucket, "copy")
    s3.download_fileobj(bucket, "copy", received)
    assert received.getvalue() == body
    etags = [s3.head_object(Bucket=bucket, Key=key)["ETag"] for key in ("original", "copy")]
    assert etags[0] == etags[1] and etags[0].endswith('-4"')
    assert "Uploads" not in s3.list_multipart_uploads(Bucket=bucket)


def test_boto3_presigns_both_ways(shared_node, bucket, tls):
    s3, trust = shared_node.s3(tls=tls), ssl.create_default_context(cafile=shared_node.certificate)
    where = {"Bucket": bucket, "Key": "by link/ü+"}
    link = s3.generate_presigned_url("put_object", where | {"ContentType": "text/plain"})
    urllib.request.urlopen(
        urllib.request.Request(link, b"hello", {"Content-Type": "text/plain"}, method="PUT"), context=trust
    ).close()
    with urllib.request.urlopen(s3.generate_presigned_url("get_object", where), context=trust) as reply:
        assert reply.read() == b"hello"
