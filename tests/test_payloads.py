"""Bodies in every payload mode, their checksums, and what happens on the connection when they are refused."""

import hashlib
import os
import socket
from dataclasses import replace

import pytest

from testbed import KIB, MIB, Account, Payload, Request, checksum, random_bytes, refused

ALGORITHMS = ["crc32", "crc32c", "crc64nvme", "sha1", "sha256"]
STREAMING = [mode for mode in Payload if mode.is_streaming]
TAGGING = b"<Tagging><TagSet><Tag><Key>a</Key><Value>b</Value></Tag></TagSet></Tagging>"


def assert_empty(s3, bucket):
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0


@pytest.mark.parametrize("mode", Payload)
@pytest.mark.parametrize("http_chunked", [False, True], ids=["length", "chunked"])
def test_every_mode_stores_the_plain_bytes(shared_node, bucket, mode, http_chunked, tls):
    raw = shared_node.raw(tls=tls)
    for size in (0, 1, 64 * KIB, MIB + 1):
        body = random_bytes(size)
        assert raw.request("PUT", f"/{bucket}/k", body=body, payload=mode, http_chunked=http_chunked).status == 200
        got = raw.request("GET", f"/{bucket}/k")
        assert got.body == body
        assert "content-encoding" not in got.headers


@pytest.mark.parametrize("mode", Payload)
def test_every_route_reads_every_mode_and_refuses_a_wrong_signature(s3, raw, bucket, mode):
    s3.put_object(Bucket=bucket, Key="k", Body=b"old")
    upload = s3.create_multipart_upload(Bucket=bucket, Key="m")["UploadId"]
    etag = s3.upload_part(Bucket=bucket, Key="m", UploadId=upload, PartNumber=1, Body=b"part")["ETag"]
    part = f"<Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part>"
    routes = [
        ("PUT", "/k", {"tagging": ""}, TAGGING),
        ("PUT", "", {"tagging": ""}, TAGGING),
        ("PUT", "/k", {}, b"new"),
        ("PUT", "/m", {"uploadId": upload, "partNumber": "2"}, b"two"),
        ("POST", "/m", {"uploadId": upload}, f"<CompleteMultipartUpload>{part}</CompleteMultipartUpload>".encode()),
        ("GET", "/k", {}, b""),
        ("POST", "", {"delete": ""}, b"<Delete><Object><Key>k</Key></Object></Delete>"),
    ]
    wrong = replace(raw, account=Account(raw.account.access_key, "wrong"))

    def send(client, method, path, query, body):
        headers = {"content-md5": checksum("md5", body)}
        return client.request(method, f"/{bucket}{path}", query=query, body=body, headers=headers, payload=mode)

    assert [send(wrong, *route).error for route in routes] == [(403, "SignatureDoesNotMatch")] * len(routes)
    assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"old"
    assert s3.get_object_tagging(Bucket=bucket, Key="k")["TagSet"] == []
    assert len(s3.list_parts(Bucket=bucket, Key="m", UploadId=upload)["Parts"]) == 1
    assert [send(raw, *route).status // 100 for route in routes] == [2] * len(routes)
    assert [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket)["Contents"]] == ["m"]


@pytest.mark.parametrize(
    ("mode", "error"),
    [
        (Payload.SIGNED, (400, "XAmzContentSHA256Mismatch")),
        (Payload.STREAMING_SIGNED, (403, "SignatureDoesNotMatch")),
        (Payload.STREAMING_SIGNED_TRAILER, (403, "SignatureDoesNotMatch")),
        (Payload.STREAMING_UNSIGNED_TRAILER, (400, "BadDigest")),
    ],
)
def test_a_body_changed_on_the_way_stores_nothing(s3, raw, bucket, mode, error):
    large = random_bytes(9 * MIB) + b"<Value>b"
    for path, query, body in [("/k", {}, large), ("", {"tagging": ""}, TAGGING)]:
        request = raw.build("PUT", f"/{bucket}{path}", query=query, body=body, payload=mode)
        request.body = request.body.replace(b"<Value>b", b"<Value>c")
        assert raw.send(request).error == error
    assert_empty(s3, bucket)
    with refused(404, "NoSuchTagSet"):
        s3.get_bucket_tagging(Bucket=bucket)


def test_signed_chunks_cannot_be_swapped_dropped_or_followed(s3, raw, bucket):
    request = raw.build("PUT", f"/{bucket}/k", body=b"aaabbb", chunk_bytes=3, payload=Payload.STREAMING_SIGNED)
    lines = request.body.splitlines(keepends=True)
    first, second, last = (b"".join(lines[start : start + 2]) for start in (0, 2, 4))
    for body, error in [
        (second + first + last, (403, "SignatureDoesNotMatch")),
        (first + last, (403, "SignatureDoesNotMatch")),
        (first + second + b"0\r\n\r\n", (403, "SignatureDoesNotMatch")),
        (first + second, (400, "IncompleteBody")),
        (first + second + last + first, (400, "IncompleteBody")),
    ]:
        assert raw.send(replace(request, body=body)).error == error
    assert_empty(s3, bucket)


def test_a_signed_trailer_cannot_be_changed_or_left_unsigned(s3, raw, bucket):
    request = raw.build("PUT", f"/{bucket}/k", body=b"x", payload=Payload.STREAMING_SIGNED_TRAILER)
    changed = request.body.replace(checksum("crc32", b"x").encode(), b"AAAAAA==")
    unsigned = request.body.partition(b"x-amz-trailer-signature")[0] + b"\r\n"
    for body in (changed, unsigned):
        assert raw.send(replace(request, body=body)).error == (403, "SignatureDoesNotMatch")
    assert_empty(s3, bucket)
    # minio-go ends the checksum's line with a line feed, and then a blank line.
    assert raw.send(replace(request, body=request.body.replace(b"==\r\n", b"==\n\r\n"))).status == 200


@pytest.mark.parametrize("mode", STREAMING)
def test_a_streaming_body_is_refused_at_every_cut_before_its_last_check(s3, raw, bucket, mode):
    request = raw.build("PUT", f"/{bucket}/k", body=b"abcde", chunk_bytes=3, payload=mode)
    for cut in range(len(request.body.rstrip())):
        assert raw.send(replace(request, body=request.body[:cut])).status in (400, 403), cut
    assert_empty(s3, bucket)


@pytest.mark.parametrize("mode", STREAMING)
@pytest.mark.parametrize("declared", ["2", "4"])
def test_the_decoded_length_is_verified(s3, raw, bucket, mode, declared):
    headers = {"x-amz-decoded-content-length": declared}
    reply = raw.request("PUT", f"/{bucket}/k", body=b"abc", payload=mode, headers=headers)
    assert reply.error == (400, "IncompleteBody")
    assert_empty(s3, bucket)


def test_a_trailer_must_be_the_one_announced(s3, raw, bucket):
    mode = Payload.STREAMING_UNSIGNED_TRAILER
    request = raw.build("PUT", f"/{bucket}/k", body=b"x", payload=mode)
    for trailer in (b"", b"x-amz-checksum-sha1:" + checksum("sha1", b"x").encode() + b"\r\n"):
        reply = raw.send(replace(request, body=b"1\r\nx\r\n0\r\n" + trailer + b"\r\n"))
        assert reply.error == (400, "MalformedTrailerError")
    assert_empty(s3, bucket)


@pytest.mark.parametrize(("sent", "kept"), [("gzip,aws-chunked", "gzip"), ("aws-chunked, br, gzip", "br, gzip")])
def test_aws_chunked_is_not_kept_as_an_encoding(raw, bucket, sent, kept):
    mode = Payload.STREAMING_UNSIGNED_TRAILER
    raw.request("PUT", f"/{bucket}/k", body=b"x", payload=mode, headers={"content-encoding": sent})
    assert raw.request("HEAD", f"/{bucket}/k").headers["content-encoding"] == kept


@pytest.mark.parametrize("algorithm", ALGORITHMS)
def test_a_checksum_is_verified_kept_and_shown_only_when_asked_for_the_whole(s3, raw, bucket, algorithm):
    path, name, body = f"/{bucket}/k", f"x-amz-checksum-{algorithm}", random_bytes(300 * KIB)
    good, bad = checksum(algorithm, body), checksum(algorithm, b"other")
    in_trailer = {"payload": Payload.STREAMING_UNSIGNED_TRAILER, "trailer": algorithm}
    assert raw.request("PUT", path, body=body, headers={name: bad}).error == (400, "BadDigest")
    assert raw.request("PUT", path, body=body, trailer_value=bad, **in_trailer).error == (400, "BadDigest")
    assert_empty(s3, bucket)

    for options in ({"headers": {name: good}}, in_trailer):
        assert raw.request("PUT", path, body=body, **options).headers[name] == good
        asked = {"x-amz-checksum-mode": "ENABLED"}
        for method in ("GET", "HEAD"):
            shown = raw.request(method, path, headers=asked).headers
            assert (shown[name], shown["x-amz-checksum-type"]) == (good, "FULL_OBJECT")
            assert name not in raw.request(method, path).headers
            assert name not in raw.request(method, path, headers=asked | {"range": "bytes=0-9"}).headers


def test_an_object_with_no_checksum_is_given_crc64nvme(raw, bucket):
    raw.request("PUT", f"/{bucket}/k", body=b"x")
    headers = raw.request("HEAD", f"/{bucket}/k", headers={"x-amz-checksum-mode": "ENABLED"}).headers
    assert headers["x-amz-checksum-crc64nvme"] == checksum("crc64nvme", b"x")


@pytest.mark.parametrize(
    ("headers", "error"),
    [
        ({"content-md5": checksum("md5", b"y")}, (400, "BadDigest")),
        ({"content-md5": "c2hvcnQ="}, (400, "InvalidDigest")),
        ({"content-md5": ""}, (400, "InvalidDigest")),
        ({f"x-amz-checksum-{name}": checksum(name, b"x") for name in ("crc32", "sha1")}, (400, "InvalidRequest")),
        ({"x-amz-checksum-whirlpool": "AAAA"}, (501, "XNotImplemented")),
        ({"x-amz-sdk-checksum-algorithm": "WHIRLPOOL"}, (400, "InvalidRequest")),
        ({"x-amz-content-sha256": "not a digest"}, (400, "InvalidArgument")),
    ],
)
def test_a_bad_digest_header_stores_nothing(s3, raw, bucket, headers, error):
    assert raw.request("PUT", f"/{bucket}/k", body=b"x", headers=headers).error == error
    assert_empty(s3, bucket)


def test_a_large_upload_is_held_to_its_md5_beside_another(make_node):
    # Uploads share the hashing only on one core.
    node = make_node(cpus=[min(os.sched_getaffinity(0))])
    s3, raw, bucket = node.s3(), node.raw(), node.make_bucket()
    body = random_bytes(24 * MIB)
    other = raw.build("PUT", f"/{bucket}/other", body=body, payload=Payload.UNSIGNED).encode()
    with raw.connect() as connection:
        # More than the sockets hold, so the node is well into it.
        connection.send(other[:-1])
        wrong, right = ({"content-md5": checksum("md5", claimed)} for claimed in (body, body[: 3 * MIB]))
        assert raw.request("PUT", f"/{bucket}/k", body=body[: 3 * MIB], headers=wrong).error == (400, "BadDigest")
        assert_empty(s3, bucket)
        assert raw.request("PUT", f"/{bucket}/k", body=body[: 3 * MIB], headers=right).status == 200
        connection.send(other[-1:])
        assert connection.read_response().headers["etag"] == f'"{hashlib.md5(body).hexdigest()}"'


def test_a_client_that_hangs_up_midway_stores_nothing(s3, raw, bucket):
    request = raw.build("PUT", f"/{bucket}/k", body=random_bytes(MIB), payload=Payload.UNSIGNED)
    with raw.connect() as connection:
        connection.send(request.encode()[:-1])
        connection.socket.shutdown(socket.SHUT_WR)
        assert connection.read_response().error == (400, "IncompleteBody")
    assert_empty(s3, bucket)


def test_a_put_needs_a_length_or_chunks(raw, bucket):
    request = raw.build("PUT", f"/{bucket}/k")
    with raw.connect() as connection:
        connection.send(request.head().replace(b"content-length: 0\r\n", b""))
        assert connection.read_response().error == (411, "MissingContentLength")


def test_continue_comes_only_for_a_body_that_is_wanted(shared_node, bucket, tls):
    raw, expect = shared_node.raw(tls=tls), {"expect": "100-continue"}
    with raw.connect() as connection:
        wanted = raw.build("PUT", f"/{bucket}/k", body=b"x", headers=expect)
        connection.send(wanted.head())
        assert connection.read_response().status == 100
        connection.send(wanted.body)
        assert connection.read_response().status == 200

        connection.send(raw.build("PUT", "/no-such-bucket/k", body=b"x" * 20, headers=expect).head())
        reply = connection.read_response()
        assert (reply.error, reply.headers["connection"]) == ((404, "NoSuchBucket"), "close")
        assert connection.is_closed()


def test_boto3_gets_an_early_refusal_and_carries_on(shared_node, bucket, tls):
    s3 = shared_node.s3(tls=tls)
    for size in (0, 10, 8 * MIB):
        with refused(404, "NoSuchBucket"):
            s3.put_object(Bucket="no-such-bucket", Key="k", Body=bytes(size))
        s3.put_object(Bucket=bucket, Key="k", Body=b"next")
        assert s3.get_object(Bucket=bucket, Key="k")["Body"].read() == b"next"


def test_pipelined_requests_are_answered_in_order_past_a_refused_body(shared_node, bucket, tls):
    raw = shared_node.raw(tls=tls)
    smuggled = raw.build("DELETE", f"/{bucket}/k").encode()
    requests = [
        raw.build("PUT", f"/{bucket}/k", body=b"x"),
        raw.build("PUT", "/no-such-bucket/k", body=smuggled),
        raw.build("GET", f"/{bucket}/k"),
    ]
    with raw.connect() as connection:
        connection.send(b"".join(request.encode() for request in requests))
        assert [connection.read_response().status for _ in requests] == [200, 404, 200]


def test_ambiguous_framing_gets_an_s3_error(raw, bucket):
    headers = {"host": "h", "content-length": "1", "transfer-encoding": "chunked"}
    assert raw.send(Request("PUT", f"/{bucket}/k", headers, b"0\r\n\r\n")).error == (400, "BadRequest")
