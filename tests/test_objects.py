"""Put, Get, Head, Delete and Copy, with their metadata, conditions, ranges and limits."""

import hashlib
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from email.utils import format_datetime, parsedate_to_datetime

import pytest

from testbed import GIB, KIB, MIB, Payload, Request, checksum, random_bytes, refused

STANDARD = {
    "cache-control": "max-age=5",
    "content-disposition": 'attachment; filename="é.txt"',
    "content-encoding": "gzip",
    "content-language": "fr",
    "content-type": "text/x-thing",
    "expires": "not even a date",
}


def read(s3, bucket, key, **options):
    return s3.get_object(Bucket=bucket, Key=key, **options)["Body"].read()


def keys(s3, bucket):
    return [entry["Key"] for entry in s3.list_objects_v2(Bucket=bucket).get("Contents", [])]


@pytest.mark.parametrize("size", [0, 1, 4095, 4096, 200_001, MIB, 8 * MIB + 1])
def test_an_object_comes_back_with_its_md5(s3, bucket, size):
    body = random_bytes(size)
    etag = f'"{hashlib.md5(body).hexdigest()}"'
    assert s3.put_object(Bucket=bucket, Key="k", Body=body)["ETag"] == etag
    head = s3.head_object(Bucket=bucket, Key="k")
    assert (head["ETag"], head["ContentLength"], head["ContentType"]) == (etag, size, "binary/octet-stream")
    assert read(s3, bucket, "k") == body


def test_keys_are_stored_as_given(s3, raw, bucket):
    names = [
        "/a",
        "a//b",
        ".",
        "..",
        "a",
        "a/",
        "a/b",
        "a/../b",
        "A",
        "a+b",
        "a b",
        "a%20b",
        "\u00e9",
        "e\u0301",
        "<&>",
    ]
    for name in names:
        assert raw.request("PUT", f"/{bucket}/{name}", body=name.encode()).status == 200
    assert [raw.request("GET", f"/{bucket}/{name}").body.decode() for name in names] == names
    assert keys(s3, bucket) == sorted(names, key=str.encode)


def test_a_key_is_at_most_1024_bytes_of_utf_8(raw, bucket):
    assert raw.request("PUT", f"/{bucket}/{'é' * 512}").status == 200
    assert raw.request("PUT", f"/{bucket}/{'é' * 512}a").error == (400, "KeyTooLongError")
    for escape in ("%ff", "%zz", "%4"):
        assert raw.send(Request("GET", f"/{bucket}/{escape}", {"host": "h"})).error == (400, "InvalidURI")


def test_a_put_may_declare_5_tib_and_no_more(raw, bucket):
    for length, status in [(5 * 1024 * GIB, 100), (5 * 1024 * GIB + 1, 400)]:
        headers = {"content-length": str(length), "expect": "100-continue"}
        with raw.connect() as connection:
            connection.send(raw.build("PUT", f"/{bucket}/k", headers=headers, payload=Payload.UNSIGNED).head())
            assert connection.read_response().error == (status, None if status == 100 else "EntityTooLarge")


def test_standard_headers_are_kept_and_may_be_overridden(raw, bucket):
    raw.request("PUT", f"/{bucket}/k", headers=STANDARD)
    overrides = {f"response-{name}": f"other {name}" for name in STANDARD}
    for method in ("GET", "HEAD"):
        assert raw.request(method, f"/{bucket}/k").headers.items() >= STANDARD.items()
        shown = raw.request(method, f"/{bucket}/k", query=overrides).headers
        assert all(shown[name] == f"other {name}" for name in STANDARD)
    forged = raw.request("GET", f"/{bucket}/k", query={"response-content-type": "a\r\nSet-Cookie: b"})
    assert "set-cookie" not in forged.headers


def test_user_metadata_has_lower_case_names_and_untouched_values(raw, bucket):
    values = {"x-amz-meta-MixedCase": "KeepsCase", "x-amz-meta-text": "naïve %41 \\n", "x-amz-meta-empty": ""}
    raw.request("PUT", f"/{bucket}/k", headers=values)
    lines = [line for line in raw.request("HEAD", f"/{bucket}/k").header_lines if "meta" in line[0].lower()]
    assert lines == sorted((name.lower(), value) for name, value in values.items())


def test_user_metadata_is_at_most_24_kib_of_names_and_values(raw, bucket):
    full = {f"x-amz-meta-{n:04}": "é" * 62 for n in range(24 * KIB // 128)}
    assert raw.request("PUT", f"/{bucket}/k", headers=full).status == 200
    assert raw.request("HEAD", f"/{bucket}/k").headers.items() >= full.items()
    assert raw.request("PUT", f"/{bucket}/k", headers=full | {"x-amz-meta-a": ""}).error == (400, "MetadataTooLarge")


@pytest.mark.parametrize(
    ("method", "query", "headers", "error"),
    [
        ("PUT", {}, {"x-amz-website-redirect-location": "/x"}, (501, "XNotImplemented")),
        ("PUT", {}, {"x-amz-write-offset-bytes": "3"}, (501, "XNotImplemented")),
        ("PUT", {}, {"x-amz-server-side-encryption": "aws:kms"}, (501, "XNotImplemented")),
        ("PUT", {}, {"if-unmodified-since": "Sun, 06 Nov 1994 08:49:37 GMT"}, (501, "XNotImplemented")),
        ("PUT", {}, {"content-range": "bytes 0-1/9"}, (501, "XNotImplemented")),
        ("PUT", {}, {"x-amz-storage-class": "GLACIER"}, (400, "InvalidStorageClass")),
        ("PUT", {}, {"x-amz-security-token": "token"}, (400, "InvalidToken")),
        ("PUT", {}, {"consistency-control": "eventual"}, (400, "InvalidArgument")),
        ("PUT", {"renameObject": ""}, {}, (501, "XNotImplemented")),
        ("PUT", {"somethingNew": ""}, {}, (501, "XNotImplemented")),
        ("PUT", {"partNumber": "1"}, {}, (400, "InvalidArgument")),
        ("PUT", {"versionId": "null"}, {}, (400, "InvalidArgument")),
        ("PUT", {"acl": "", "tagging": ""}, {}, (400, "InvalidArgument")),
        ("PUT", {"attributes": ""}, {}, (405, "MethodNotAllowed")),
        ("DELETE", {}, {"x-amz-mfa": "device 123456"}, (501, "XNotImplemented")),
        ("DELETE", {"somethingNew": ""}, {}, (501, "XNotImplemented")),
        ("DELETE", {"acl": ""}, {}, (405, "MethodNotAllowed")),
        ("GET", {"torrent": ""}, {}, (501, "XNotImplemented")),
        ("POST", {}, {}, (405, "MethodNotAllowed")),
    ],
)
def test_what_is_not_built_is_refused_and_changes_nothing(raw, bucket, method, query, headers, error):
    raw.request("PUT", f"/{bucket}/k", body=b"old")
    assert raw.request(method, f"/{bucket}/k", query=query, headers=headers).error == error
    assert raw.request("GET", f"/{bucket}/k").body == b"old"


@pytest.mark.parametrize("value", ["all", "strong-global", "strong-site", "read-after-new-write", "available"])
def test_each_consistency_value_is_taken(raw, bucket, value):
    headers = {"consistency-control": value}
    assert raw.request("PUT", f"/{bucket}/k", body=b"x", headers=headers).status == 200
    assert raw.request("GET", f"/{bucket}/k", headers=headers).body == b"x"


def test_ranges(raw, bucket):
    body = random_bytes(9 * MIB)
    size, path = len(body), f"/{bucket}/k"
    raw.request("PUT", path, body=body)
    for header, first, last in [
        ("0-0", 0, 0),
        (f"{MIB - 1}-{8 * MIB}", MIB - 1, 8 * MIB),
        (f"{size - 1}-", size - 1, size - 1),
        ("-5", size - 5, size - 1),
        (f"{size - 3}-{2 * size}", size - 3, size - 1),
    ]:
        got, head = (raw.request(method, path, headers={"range": f"bytes={header}"}) for method in ("GET", "HEAD"))
        assert (got.status, head.status, head.headers["content-length"]) == (206, 206, str(last - first + 1))
        assert got.headers["content-range"] == f"bytes {first}-{last}/{size}"
        assert got.body == body[first : last + 1]
    past = raw.request("GET", path, headers={"range": f"bytes={size}-"})
    assert (past.error, past.headers["content-range"]) == ((416, "InvalidRange"), f"bytes */{size}")
    for validator, status in [(got.headers["etag"], 206), ('"another"', 200)]:
        assert raw.request("HEAD", path, headers={"range": "bytes=0-0", "if-range": validator}).status == status


def test_conditions_on_a_read_and_on_the_source_of_a_copy(raw, bucket):
    raw.request("PUT", f"/{bucket}/k", body=b"x")
    shown = raw.request("HEAD", f"/{bucket}/k").headers
    etag, then = shown["etag"], shown["last-modified"]
    before = format_datetime(parsedate_to_datetime(then) - timedelta(seconds=1), usegmt=True)
    for conditions, status in [
        ({"match": f'"other", {etag}'}, 200),
        ({"match": "*"}, 200),
        ({"match": '"other"'}, 412),
        ({"none-match": etag}, 304),
        ({"none-match": '"other"'}, 200),
        ({"modified-since": then}, 304),
        ({"modified-since": before}, 200),
        ({"unmodified-since": then}, 200),
        ({"unmodified-since": before}, 412),
        ({"match": etag, "unmodified-since": before}, 200),
        ({"none-match": etag, "modified-since": before}, 304),
        ({"none-match": '"other"', "modified-since": then}, 200),
    ]:
        headers = {f"if-{name}": value for name, value in conditions.items()}
        assert [raw.request(method, f"/{bucket}/k", headers=headers).status for method in ("GET", "HEAD")] == [
            status
        ] * 2
        on_source = {f"x-amz-copy-source-{name}": value for name, value in headers.items()}
        copy = raw.request("PUT", f"/{bucket}/copy", headers=on_source | {"x-amz-copy-source": f"/{bucket}/k"})
        assert copy.status == (200 if status == 200 else 412), conditions


@pytest.mark.parametrize("write", ["put", "copy", "complete"])
def test_conditional_writes(s3, bucket, write):
    s3.put_object(Bucket=bucket, Key="source", Body=b"x")

    def attempt(**conditions):
        where = {"Bucket": bucket, "Key": "k"}
        if write == "put":
            return s3.put_object(**where, Body=b"x", **conditions)["ETag"]
        if write == "copy":
            return s3.copy_object(**where, CopySource=f"{bucket}/source", **conditions)["CopyObjectResult"]["ETag"]
        where["UploadId"] = s3.create_multipart_upload(**where)["UploadId"]
        part = {"PartNumber": 1, "ETag": s3.upload_part(**where, PartNumber=1, Body=b"x")["ETag"]}
        return s3.complete_multipart_upload(**where, MultipartUpload={"Parts": [part]}, **conditions)["ETag"]

    with refused(404, "NoSuchKey"):
        attempt(IfMatch="*")
    etag = attempt(IfNoneMatch="*")
    with refused(412, "PreconditionFailed"):
        attempt(IfNoneMatch="*")
    with refused(412, "PreconditionFailed"):
        attempt(IfMatch='"other"')
    attempt(IfMatch=etag)
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    s3.delete_object(Bucket=bucket, Key="k")
    attempt(IfNoneMatch="*")


def test_one_of_twenty_racing_creators_wins(raw, bucket):
    def create(number):
        return raw.request("PUT", f"/{bucket}/k", body=b"%d" % number, headers={"if-none-match": "*"}).status

    statuses = list(ThreadPoolExecutor(20).map(create, range(20)))
    assert sorted(statuses) == [200] + [412] * 19
    assert raw.request("GET", f"/{bucket}/k").body == b"%d" % statuses.index(200)


def test_the_write_that_completes_last_wins(raw, bucket):
    with raw.connect() as slow:
        request = raw.build("PUT", f"/{bucket}/k", body=b"began first", headers={"expect": "100-continue"})
        slow.send(request.head())
        assert slow.read_response().status == 100
        raw.request("PUT", f"/{bucket}/k", body=b"began second")
        slow.send(request.body)
        assert slow.read_response().status == 200
    assert raw.request("GET", f"/{bucket}/k").body == b"began first"


def test_a_delete_is_idempotent_and_takes_conditions(s3, bucket):
    etag = s3.put_object(Bucket=bucket, Key="k", Body=b"abc")["ETag"]
    modified = s3.head_object(Bucket=bucket, Key="k")["LastModified"]
    for wrong in (
        {"IfMatch": "other"},
        {"IfMatchSize": 2},
        {"IfMatchLastModifiedTime": modified - timedelta(seconds=1)},
    ):
        with refused(412, "PreconditionFailed"):
            s3.delete_object(Bucket=bucket, Key="k", **wrong)
    s3.delete_object(Bucket=bucket, Key="k", IfMatch=etag, IfMatchSize=3, IfMatchLastModifiedTime=modified)
    assert s3.delete_object(Bucket=bucket, Key="k")["ResponseMetadata"]["HTTPStatusCode"] == 204
    with refused(404, "NoSuchKey"):
        read(s3, bucket, "k")


def delete_request(raw, bucket, inner, algorithm="crc32"):
    body = f"<Delete>{inner}</Delete>".encode()
    headers = {f"x-amz-checksum-{algorithm}": checksum(algorithm, body)} if algorithm else {}
    return raw.request("POST", f"/{bucket}", query={"delete": ""}, body=body, headers=headers)


def test_delete_objects_answers_for_each_key(s3, raw, bucket):
    for key in (" a&b ", "kept", "quiet"):
        s3.put_object(Bucket=bucket, Key=key)
    objects = [
        "<Key> a&amp;b </Key>",
        "<Key>never there</Key>",
        "<Key>kept</Key><ETag>other</ETag>",
        "<Key>kept</Key><VersionId>nonsense</VersionId>",
    ]
    result = delete_request(raw, bucket, "".join(f"<Object>{entry}</Object>" for entry in objects)).xml
    assert [entry.findtext("Key") for entry in result.iter("Deleted")] == [" a&b ", "never there"]
    assert [entry.findtext("Code") for entry in result.iter("Error")] == ["PreconditionFailed", "NoSuchVersion"]
    assert list(delete_request(raw, bucket, "<Quiet>true</Quiet><Object><Key>quiet</Key></Object>").xml) == []
    assert keys(s3, bucket) == ["kept"]


def test_delete_objects_takes_1000_keys_and_needs_a_digest(s3, raw, bucket):
    s3.put_object(Bucket=bucket, Key="0")
    objects = [f"<Object><Key>{n}</Key></Object>" for n in range(1001)]
    assert delete_request(raw, bucket, "".join(objects)).error == (400, "MalformedXML")
    assert delete_request(raw, bucket, "").error == (400, "MalformedXML")
    assert delete_request(raw, bucket, objects[0], algorithm=None).error == (400, "InvalidRequest")
    assert keys(s3, bucket) == ["0"]
    assert len(delete_request(raw, bucket, "".join(objects[:1000])).xml) == 1000
    assert keys(s3, bucket) == []


def test_a_copy_takes_metadata_and_tags_from_its_source_unless_told_to_replace_them(s3, shared_node, bucket):
    body, source, other = random_bytes(5 * MIB), {"Bucket": bucket, "Key": "a b+?%é"}, shared_node.make_bucket()
    old = {"ContentType": "old/type", "Metadata": {"old": "1"}, "Tagging": "old=1"}
    new = {"ContentType": "new/type", "Metadata": {"new": "1"}, "Tagging": "new=1"}
    etag = s3.put_object(**source, Body=body, ChecksumAlgorithm="SHA1", **old)["ETag"]
    for directives, metadata, tag in [
        ({}, "old", "old"),
        ({"MetadataDirective": "REPLACE"}, "new", "old"),
        ({"TaggingDirective": "REPLACE", "MetadataDirective": "COPY"}, "old", "new"),
    ]:
        result = s3.copy_object(Bucket=other, Key="k", CopySource=source, **new, **directives)["CopyObjectResult"]
        assert (result["ETag"], result["ChecksumSHA1"]) == (etag, checksum("sha1", body))
        head = s3.head_object(Bucket=other, Key="k")
        assert (head["ContentType"], head["Metadata"]) == (f"{metadata}/type", {metadata: "1"})
        assert s3.get_object_tagging(Bucket=other, Key="k")["TagSet"] == [{"Key": tag, "Value": "1"}]
    s3.delete_object(**source)
    assert read(s3, other, "k") == body


def test_a_copy_onto_itself_must_change_something(s3, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    etag = s3.put_object(**where, Body=b"x")["ETag"]
    with refused(400, "InvalidRequest"):
        s3.copy_object(**where, CopySource=where)
    s3.copy_object(**where, CopySource=where, MetadataDirective="REPLACE", Metadata={"a": "b"})
    got = s3.get_object(**where)
    assert (got["Body"].read(), got["Metadata"], got["ETag"]) == (b"x", {"a": "b"}, etag)
    result = s3.copy_object(**where, CopySource=where, MetadataDirective="REPLACE", ChecksumAlgorithm="SHA256")
    assert result["CopyObjectResult"]["ChecksumSHA256"] == checksum("sha256", b"x")


@pytest.mark.parametrize(
    ("headers", "error"),
    [
        ({"x-amz-copy-source": "{bucket}/missing"}, (404, "NoSuchKey")),
        ({"x-amz-copy-source": "no-such-bucket/k"}, (404, "NoSuchBucket")),
        ({"x-amz-copy-source": "{bucket}"}, (400, "InvalidArgument")),
        ({"x-amz-copy-source": "{bucket}/k?versionId=nonsense"}, (400, "InvalidArgument")),
        ({"x-amz-copy-source": "{bucket}/k", "x-amz-metadata-directive": "MERGE"}, (400, "InvalidArgument")),
        ({"x-amz-copy-source": "{bucket}/k", "x-amz-copy-source-range": "bytes=0-0"}, (400, "InvalidArgument")),
    ],
)
def test_a_bad_copy_stores_nothing(s3, raw, bucket, headers, error):
    s3.put_object(Bucket=bucket, Key="k", Body=b"xy")
    headers = {name: value.format(bucket=bucket) for name, value in headers.items()}
    assert raw.request("PUT", f"/{bucket}/copy", headers=headers).error == error
    assert keys(s3, bucket) == ["k"]


def test_tags_at_their_limits(s3, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    s3.put_object(**where, Tagging="a+b=c%26d&A+b=")
    assert s3.get_object_tagging(**where)["TagSet"] == [{"Key": "A b", "Value": ""}, {"Key": "a b", "Value": "c&d"}]
    full = [{"Key": f"{n}" + "é" * 127, "Value": "é" * 256} for n in range(10)]
    s3.put_object_tagging(**where, Tagging={"TagSet": full})
    one = {"Key": "k", "Value": "v"}
    for tags in ([*full, one], [one, one], [one | {"Key": "k" * 129}], [one | {"Value": "v" * 257}]):
        with refused(400, "InvalidTag"):
            s3.put_object_tagging(**where, Tagging={"TagSet": tags})
    with refused(400, "InvalidTag"):
        s3.put_object(**where, Tagging="&".join(f"{n}=" for n in range(11)))
    assert (s3.get_object_tagging(**where)["TagSet"], s3.get_object(**where)["TagCount"]) == (full, 10)
    s3.delete_object_tagging(**where)
    assert s3.get_object_tagging(**where)["TagSet"] == []


def test_a_document_that_is_too_long_or_has_entities_is_refused(raw, bucket):
    raw.request("PUT", f"/{bucket}/k")
    entities = b'<!DOCTYPE a [<!ENTITY b "c">]><Tagging><TagSet/></Tagging>'
    for body, code in [(entities, "MalformedXML"), (b" " * MIB, "MaxMessageLengthExceeded")]:
        for http_chunked in (False, True):
            reply = raw.request("PUT", f"/{bucket}/k", query={"tagging": ""}, body=body, http_chunked=http_chunked)
            assert reply.error == (400, code)


def test_an_error_carries_the_request_id_and_stays_well_formed(raw, bucket):
    reply = raw.request("GET", f"/{bucket}/<a>&\x01")
    assert (reply.error, reply.xml.findtext("Key")) == ((404, "NoSuchKey"), "<a>&\ufffd")
    assert reply.xml.findtext("RequestId") == reply.headers["x-amz-request-id"]
