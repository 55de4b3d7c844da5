"""Requests that meet on one key of one node."""

import threading
from concurrent.futures import ThreadPoolExecutor

from botocore.exceptions import ClientError

from testbed import KIB, MIB, Ledger, random_bytes, refused
from testbed.node import SMALL_PAGES


def race(*calls) -> list[str]:
    """Runs the calls at once. Each gives "ok" or its S3 error code."""
    start = threading.Barrier(len(calls))

    def run(call):
        start.wait()
        try:
            call()
        except ClientError as error:
            return error.response["Error"]["Code"]
        return "ok"

    with ThreadPoolExecutor(len(calls)) as pool:
        return list(pool.map(run, calls))


def reuse_all_free_space(node, meanwhile=lambda: None) -> None:
    """Writes more than the disk's size, so that anything wrongly freed is overwritten."""
    ledger, s3 = Ledger(node.make_bucket()), node.s3()
    for _ in range(int(node.disk_size.removesuffix("MiB")) // 3):
        ledger.put(s3, "churn", 4 * MIB)
        meanwhile()


def test_of_twenty_conditional_writers_exactly_one_wins(shared_node, bucket):
    s3, condition = shared_node.s3(max_pool_connections=20), {"IfNoneMatch": "*"}
    for round_number in range(5):
        bodies = [random_bytes(10 * KIB, f"{round_number}/{writer}") for writer in range(20)]
        outcomes = race(
            *(lambda b=body, c=condition: s3.put_object(Bucket=bucket, Key="k", Body=b, **c) for body in bodies)
        )
        assert sorted(outcomes) == ["PreconditionFailed"] * 19 + ["ok"]
        got = s3.get_object(Bucket=bucket, Key="k")
        assert got["Body"].read() == bodies[outcomes.index("ok")]
        condition = {"IfMatch": got["ETag"]}


def test_complete_abort_and_upload_part_race_and_the_winner_survives_collection(make_node):
    node = make_node(disk_size="128MiB")
    s3, bucket, completed = node.s3(), node.make_bucket(), {}
    for number in range(30):
        where, body = {"Bucket": bucket, "Key": f"key-{number}"}, random_bytes(300 * KIB, number)
        upload = where | {"UploadId": s3.create_multipart_upload(**where)["UploadId"]}
        parts = {"Parts": [{"PartNumber": 1, "ETag": s3.upload_part(**upload, PartNumber=1, Body=body)["ETag"]}]}
        calls = [
            lambda u=upload, p=parts: s3.complete_multipart_upload(**u, MultipartUpload=p),
            # The same bytes again keep the ETag, so Complete may rightly take either copy.
            lambda u=upload, b=body if number % 3 else b"other": s3.upload_part(**u, PartNumber=1, Body=b),
            lambda u=upload: s3.abort_multipart_upload(**u),
        ]
        complete, upload_part, *abort = race(*calls[: 2 + number % 2])
        assert complete in ("ok", "NoSuchUpload", "InvalidPart")
        assert {upload_part, *abort} <= {"ok", "NoSuchUpload"}
        completed[where["Key"]] = body if complete == "ok" else None
    assert any(completed.values())

    reuse_all_free_space(node)
    for key, body in completed.items():
        if body:
            assert s3.get_object(Bucket=bucket, Key=key)["Body"].read() == body
        else:
            with refused(404, "NoSuchKey"):
                s3.get_object(Bucket=bucket, Key=key)


def test_a_slow_reader_gets_the_whole_object_though_it_is_deleted_meanwhile(make_node):
    node = make_node(disk_size="192MiB")
    s3, bucket, body = node.s3(), node.make_bucket(), random_bytes(48 * MIB)
    s3.put_object(Bucket=bucket, Key="large", Body=body)
    download = s3.get_object(Bucket=bucket, Key="large")["Body"]
    received = [download.read(MIB)]
    s3.delete_object(Bucket=bucket, Key="large")
    reuse_all_free_space(node, meanwhile=lambda: received.append(download.read(256 * KIB)))
    assert b"".join([*received, download.read()]) == body


def test_stalled_readers_of_a_large_object_hold_little_memory(make_node):
    node = make_node(disk_size="256MiB", env=SMALL_PAGES)
    s3, bucket, body = node.s3(), node.make_bucket(), random_bytes(MIB) * 96
    s3.put_object(Bucket=bucket, Key="large", Body=body)
    before = node.memory_bytes()
    stalled = [s3.get_object(Bucket=bucket, Key="large")["Body"] for _ in range(2)]
    # In the time that this takes, a node that did not wait for its clients would have read it all for them too.
    assert s3.get_object(Bucket=bucket, Key="large")["Body"].read() == body
    assert node.memory_bytes() - before < len(body)
    assert all(download.read() == body for download in stalled)


def test_uploads_that_are_cut_off_store_nothing_and_give_their_space_back(make_node):
    node = make_node(disk_size="128MiB")
    raw, ledger = node.raw(), Ledger(node.make_bucket())
    ledger.put(node.s3(), "key", MIB)
    request = raw.build("PUT", f"/{ledger.bucket}/key", body=random_bytes(24 * MIB)).encode()
    for _ in range(10):
        with raw.connect() as connection:
            connection.send(request[:-MIB])
    ledger.put(node.s3(retry=True), "after", 40 * MIB)
    ledger.check_all(node.s3())
