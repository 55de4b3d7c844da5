"""Multipart uploads from creation to completion, their checksums, and reading an object by its parts."""

import base64
import hashlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from testbed import GIB, MIB, Payload, checksum, random_bytes, refused

SMALLEST = 5 * MIB
BODIES = [random_bytes(SMALLEST, "first"), random_bytes(SMALLEST + 1, "second"), b"last"]
WHOLE = b"".join(BODIES)


def begin(s3, bucket, key="k", **options):
    """The arguments that name a new upload."""
    created = s3.create_multipart_upload(Bucket=bucket, Key=key, **options)
    return {"Bucket": bucket, "Key": key, "UploadId": created["UploadId"]}


def send(s3, upload, number, body, **options):
    """Uploads a part, and gives its entry for the final list."""
    return {"PartNumber": number, "ETag": s3.upload_part(**upload, PartNumber=number, Body=body, **options)["ETag"]}


def complete(s3, upload, parts, **options):
    return s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **options)


def read(s3, bucket, **options):
    return s3.get_object(Bucket=bucket, Key="k", **options)["Body"].read()


def test_parts_with_gaps_make_an_object_that_is_read_whole_by_range_and_by_part(s3, bucket):
    upload = begin(s3, bucket, ContentType="a/b", Metadata={"a": "b"}, Tagging="c=d")
    send(s3, upload, 1, b"replaced")
    send(s3, upload, 8, b"left out")
    parts = [send(s3, upload, number, body) for number, body in zip((1, 7, 10_000), BODIES, strict=True)]
    with refused(404, "NoSuchKey"):
        read(s3, bucket)
    digests = b"".join(hashlib.md5(body).digest() for body in BODIES)
    assert complete(s3, upload, parts)["ETag"] == f'"{hashlib.md5(digests).hexdigest()}-3"'

    got = s3.get_object(Bucket=bucket, Key="k")
    assert (got["ContentType"], got["Metadata"], got["TagCount"], "PartsCount" in got) == ("a/b", {"a": "b"}, 1, False)
    assert got["Body"].read() == WHOLE
    assert read(s3, bucket, Range=f"bytes={SMALLEST - 1}-{len(WHOLE) - 2}") == WHOLE[SMALLEST - 1 : -1]
    for number, body in enumerate(BODIES, 1):
        assert read(s3, bucket, PartNumber=number) == body
    head = s3.head_object(Bucket=bucket, Key="k", PartNumber=3)
    assert (head["PartsCount"], head["ContentRange"]) == (3, f"bytes {len(WHOLE) - 4}-{len(WHOLE) - 1}/{len(WHOLE)}")
    with refused(400, "InvalidPart"):
        read(s3, bucket, PartNumber=4)
    with refused(400, "InvalidRequest"):
        read(s3, bucket, PartNumber=1, Range="bytes=0-0")


@pytest.mark.parametrize("body", [b"", b"whole"])
def test_every_object_has_a_part_one_but_no_count(s3, bucket, body):
    s3.put_object(Bucket=bucket, Key="k", Body=body)
    got = s3.get_object(Bucket=bucket, Key="k", PartNumber=1)
    assert (got["Body"].read(), "PartsCount" in got) == (body, False)


def test_a_wrong_list_of_parts_leaves_the_upload_open(s3, bucket):
    upload = begin(s3, bucket)
    small, big, last = (send(s3, upload, n, bytes(size)) for n, size in [(1, SMALLEST - 1), (2, SMALLEST), (3, 0)])
    for parts, code in [
        ([small, last], "EntityTooSmall"),
        ([last, big], "InvalidPartOrder"),
        ([big, big], "InvalidPartOrder"),
        ([big, last | {"PartNumber": 4}], "InvalidPart"),
        ([big | {"ETag": small["ETag"]}], "InvalidPart"),
        ([big | {"ChecksumCRC32": "AAAAAA=="}], "InvalidPart"),
        ([], "MalformedXML"),
    ]:
        with refused(400, code):
            complete(s3, upload, parts)
    with refused(400, "InvalidRequest"):
        complete(s3, upload, [big, last], MpuObjectSize=SMALLEST + 1)
    complete(s3, upload, [big, last], MpuObjectSize=SMALLEST)
    assert read(s3, bucket) == bytes(SMALLEST)


def test_part_numbers_and_sizes_at_their_limits(s3, raw, bucket):
    upload = begin(s3, bucket)
    for number, length, error in [
        (0, 1, (400, "InvalidArgument")),
        (10_001, 1, (400, "InvalidArgument")),
        (1, 5 * GIB + 1, (400, "EntityTooLarge")),
        (10_000, 5 * GIB, (100, None)),
    ]:
        query = {"uploadId": upload["UploadId"], "partNumber": str(number)}
        headers = {"content-length": str(length), "expect": "100-continue"}
        with raw.connect() as connection:
            connection.send(
                raw.build("PUT", f"/{bucket}/k", query=query, headers=headers, payload=Payload.UNSIGNED).head()
            )
            assert connection.read_response().error == error


def test_complete_succeeds_twice_and_makes_one_version(s3, bucket):
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    upload = begin(s3, bucket)
    parts = [send(s3, upload, 1, b"x")]
    first, second = (complete(s3, upload, parts, IfNoneMatch="*") for _ in range(2))
    assert (first["ETag"], first["VersionId"]) == (second["ETag"], second["VersionId"])
    assert len(s3.list_object_versions(Bucket=bucket)["Versions"]) == 1


@pytest.mark.parametrize("ending", ["abort", "complete", "never began", "another key"])
def test_an_upload_that_is_not_open_takes_nothing(s3, bucket, ending):
    upload = begin(s3, bucket)
    part = send(s3, upload, 1, b"x")
    if ending == "abort":
        s3.abort_multipart_upload(**upload)
    elif ending == "complete":
        complete(s3, upload, [part])
    else:
        upload |= {"UploadId": "nonsense"} if ending == "never began" else {"Key": "other"}
    for call in (
        lambda: send(s3, upload, 2, b"y"),
        lambda: s3.list_parts(**upload),
        lambda: s3.abort_multipart_upload(**upload),
        lambda: complete(s3, upload, [part | {"PartNumber": 2}]),
    ):
        with refused(404, "NoSuchUpload"):
            call()


def test_whichever_of_complete_abort_and_upload_part_wins_the_object_is_whole(s3, raw, bucket):
    for attempt in range(15):
        upload = begin(s3, bucket, f"k{attempt}")
        etag = send(s3, upload, 1, b"listed")["ETag"]
        path, query = f"/{bucket}/{upload['Key']}", {"uploadId": upload["UploadId"]}
        listed = f"<Part><PartNumber>1</PartNumber><ETag>{etag}</ETag></Part>"
        racers = [
            raw.build(
                "POST", path, query=query, body=f"<CompleteMultipartUpload>{listed}</CompleteMultipartUpload>".encode()
            ),
            raw.build("PUT", path, query=query | {"partNumber": "1"}, body=b"intruder"),
            raw.build("DELETE", path, query=query),
        ]
        completed, *others = (reply.status < 300 for reply in ThreadPoolExecutor(3).map(raw.send, racers))
        got = raw.request("GET", path)
        assert (got.body == b"listed" and not any(others)) if completed else got.status == 404


def test_parts_are_listed_in_pages(s3, bucket):
    upload = begin(s3, bucket, ChecksumAlgorithm="SHA1")
    for number in (9, 2, 300, 4):
        send(s3, upload, number, b"x" * number, ChecksumAlgorithm="SHA1")
    pages = list(s3.get_paginator("list_parts").paginate(**upload, PaginationConfig={"PageSize": 2}))
    assert [[(part["PartNumber"], part["Size"]) for part in page["Parts"]] for page in pages] == [
        [(2, 2), (4, 4)],
        [(9, 9), (300, 300)],
    ]
    assert (pages[0]["ChecksumAlgorithm"], pages[0]["Parts"][0]["ChecksumSHA1"]) == ("SHA1", checksum("sha1", b"xx"))


def test_uploads_are_listed_at_once_by_prefix_and_in_pages(s3, bucket):
    made = [begin(s3, bucket, key) for key in ("a/1", "a/1", "a/2/x", "a/2/y", "a/3", "b")]
    for size in (1, 2, 1000):
        paginator = s3.get_paginator("list_multipart_uploads")
        pages = paginator.paginate(Bucket=bucket, Prefix="a/", Delimiter="/", PaginationConfig={"PageSize": size})
        result = pages.build_full_result()
        listed = [(upload["Key"], upload["UploadId"]) for upload in result["Uploads"]]
        assert listed == sorted((made[n]["Key"], made[n]["UploadId"]) for n in (0, 1, 4))
        assert result["CommonPrefixes"] == [{"Prefix": "a/2/"}]


@pytest.mark.parametrize("algorithm", ["CRC32", "CRC32C", "SHA1", "SHA256"])
def test_a_composite_checksum_covers_the_checksums_of_the_parts(s3, raw, bucket, algorithm):
    upload, field = begin(s3, bucket, ChecksumAlgorithm=algorithm), f"Checksum{algorithm}"
    sums = [checksum(algorithm, body) for body in BODIES[1:]]
    parts = [send(s3, upload, n, BODIES[n], **{field: sums[n - 1]}) | {field: sums[n - 1]} for n in (1, 2)]
    with refused(400, "InvalidRequest"):
        send(s3, upload, 3, b"", ChecksumCRC64NVME=checksum("crc64nvme", b""))
    composite = checksum(algorithm, b"".join(map(base64.b64decode, sums))) + "-2"
    for wrong in (sums[0], composite.replace("-2", "-3")):
        with refused(400, "BadDigest"):
            complete(s3, upload, parts, **{field: wrong})
    assert complete(s3, upload, parts, **{field: composite})[field] == composite

    head = s3.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")
    assert (head[field], head["ChecksumType"]) == (composite, "COMPOSITE")
    assert s3.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED", PartNumber=2)[field] == sums[1]
    attributes = s3.get_object_attributes(Bucket=bucket, Key="k", ObjectAttributes=["ObjectParts"], MaxParts=1)
    assert attributes["ObjectParts"]["Parts"] == [{"PartNumber": 1, "Size": SMALLEST + 1, field: sums[0]}]
    assert (attributes["ObjectParts"]["TotalPartsCount"], attributes["ObjectParts"]["IsTruncated"]) == (2, True)
    assert "ETag" not in attributes


@pytest.mark.parametrize("algorithm", ["CRC32", "CRC32C", "CRC64NVME"])
def test_a_full_object_crc_is_computed_though_the_parts_carry_none(s3, raw, bucket, algorithm):
    upload = begin(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType="FULL_OBJECT")
    field, parts = f"Checksum{algorithm}", []
    for number, body in enumerate(BODIES, 1):
        query = {"uploadId": upload["UploadId"], "partNumber": str(number)}
        reply = raw.request("PUT", f"/{bucket}/k", query=query, body=body)
        parts.append({"PartNumber": number, "ETag": reply.headers["etag"]})
    with refused(400, "BadDigest"):
        complete(s3, upload, parts, **{field: checksum(algorithm, b"other")})
    with refused(400, "BadDigest"):
        complete(s3, upload, parts, ChecksumType="COMPOSITE")
    assert complete(s3, upload, parts, **{field: checksum(algorithm, WHOLE)})["ChecksumType"] == "FULL_OBJECT"
    assert s3.head_object(Bucket=bucket, Key="k", ChecksumMode="ENABLED")[field] == checksum(algorithm, WHOLE)


@pytest.mark.parametrize(("algorithm", "kind"), [("SHA256", "FULL_OBJECT"), ("CRC64NVME", "COMPOSITE")])
def test_an_algorithm_that_cannot_give_the_kind_is_refused(s3, bucket, algorithm, kind):
    with refused(400, "InvalidRequest"):
        begin(s3, bucket, ChecksumAlgorithm=algorithm, ChecksumType=kind)


def test_parts_are_copied_whole_or_by_range(s3, bucket):
    s3.put_object(Bucket=bucket, Key="source", Body=BODIES[1])
    upload = begin(s3, bucket)

    def copy(number, **options):
        reply = s3.upload_part_copy(**upload, PartNumber=number, CopySource=f"{bucket}/source", **options)
        return {"PartNumber": number, "ETag": reply["CopyPartResult"]["ETag"]}

    with refused(416, "InvalidRange"):
        copy(1, CopySourceRange=f"bytes=0-{SMALLEST + 1}")
    with refused(412, "PreconditionFailed"):
        copy(1, CopySourceIfMatch="other")
    complete(s3, upload, [copy(1), copy(2, CopySourceRange=f"bytes=7-{SMALLEST}")])
    assert read(s3, bucket) == BODIES[1] + BODIES[1][7:]

    copied = s3.copy_object(Bucket=bucket, Key="copy", CopySource=f"{bucket}/k")["CopyObjectResult"]
    assert copied["ETag"] == f'"{hashlib.md5(BODIES[1] + BODIES[1][7:]).hexdigest()}"'
