"""SSE and SSE-C as clients see them: on every call, with ranges, parts and copies."""

import base64
import hashlib

import pytest

from testbed import MIB, checksum, random_bytes, refused

BODY = random_bytes(5 * MIB + 70_000)
SSE = {"ServerSideEncryption": "AES256"}
SSE_C = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
OTHER_KEY = SSE_C | {"SSECustomerKey": "o" * 32}
ALGORITHM, KEY, KEY_MD5 = (f"x-amz-server-side-encryption-customer-{name}" for name in ("algorithm", "key", "key-md5"))


def key_headers(key=b"k" * 32):
    return {ALGORITHM: "AES256", KEY: base64.b64encode(key).decode(), KEY_MD5: checksum("md5", key)}


def to_read(encryption):
    """The arguments that a later call needs."""
    return {name: value for name, value in encryption.items() if name.startswith("SSECustomer")}


def as_source(encryption):
    return {f"CopySource{name}": value for name, value in to_read(encryption).items()}


def shown(reply):
    return reply.get("ServerSideEncryption"), reply.get("SSECustomerKeyMD5")


def expected(encryption):
    key = encryption.get("SSECustomerKey")
    return encryption.get("ServerSideEncryption"), key and checksum("md5", key.encode())


@pytest.mark.parametrize("encryption", [SSE, SSE_C], ids=["sse", "sse-c"])
def test_ranges_and_part_copies_of_a_multipart_object_give_the_plain_bytes(s3_tls, bucket, encryption):
    s3, key, edge = s3_tls, to_read(encryption), 5 * MIB + 3
    source, copy = {"Bucket": bucket, "Key": "source"}, {"Bucket": bucket, "Key": "copy"}
    created = s3.create_multipart_upload(**source, **encryption)
    upload = source | {"UploadId": created["UploadId"]}
    sent = [
        s3.upload_part(**upload, PartNumber=n, Body=body, **key) for n, body in [(1, BODY[:edge]), (2, BODY[edge:])]
    ]
    parts = [{"PartNumber": number, "ETag": reply["ETag"]} for number, reply in enumerate(sent, 1)]
    completed = s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts}, **key)
    got = s3.get_object(**source, Range=f"bytes={edge - 9}-{edge + 66_000}", **key)
    assert got["Body"].read() == BODY[edge - 9 : edge + 66_001]
    assert {shown(reply) for reply in (created, *sent, got)} == {expected(encryption)}
    assert completed.get("ServerSideEncryption") == expected(encryption)[0]

    upload = copy | {"UploadId": s3.create_multipart_upload(**copy, **OTHER_KEY)["UploadId"]}
    options = {"CopySource": source, "CopySourceRange": f"bytes={edge - 1}-{edge}"} | as_source(encryption) | OTHER_KEY
    etag = s3.upload_part_copy(**upload, PartNumber=1, **options)["CopyPartResult"]["ETag"]
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": [{"PartNumber": 1, "ETag": etag}]})
    assert s3.get_object(**copy, **OTHER_KEY)["Body"].read() == BODY[edge - 1 : edge + 1]


def test_a_copy_onto_itself_changes_the_encryption(s3_tls, bucket):
    where, body, old = {"Bucket": bucket, "Key": "k"}, BODY[:200_000], {}
    s3_tls.put_object(**where, Body=body)
    for new in (SSE, SSE_C, OTHER_KEY, SSE, {}):
        copied = s3_tls.copy_object(**where, CopySource=where, MetadataDirective="REPLACE", **as_source(old), **new)
        got = s3_tls.get_object(**where, **to_read(new))
        assert (got["Body"].read(), shown(got), shown(copied)) == (body, expected(new), expected(new))
        assert (got["ETag"] == f'"{hashlib.md5(body).hexdigest()}"') == (not to_read(new))
        old = new


def test_only_the_right_customer_key_opens_an_object(s3_tls, bucket):
    s3, where, plain = s3_tls, {"Bucket": bucket, "Key": "k"}, {"Bucket": bucket, "Key": "plain"}
    etag = s3.put_object(**where, Body=b"secret", **SSE_C)["ETag"]
    s3.put_object(**plain)
    upload = where | {"UploadId": s3.create_multipart_upload(**where, **SSE_C)["UploadId"]}
    for key in ({}, OTHER_KEY):
        for call, options in [
            (s3.get_object, where | key),
            (s3.get_object, where | key | {"IfNoneMatch": etag}),
            (s3.head_object, where | key),
            (s3.get_object_attributes, where | key | {"ObjectAttributes": ["Checksum"]}),
            (s3.copy_object, plain | as_source(key) | {"CopySource": where}),
            (s3.copy_object, where | as_source(key) | key | {"CopySource": where, "MetadataDirective": "REPLACE"}),
            (s3.upload_part, upload | key | {"PartNumber": 1}),
        ]:
            with refused(400):
                call(**options)
    with refused(400, "InvalidRequest"):
        s3.get_object(**plain, **SSE_C)
    with refused(400, "InvalidPart"):
        s3.get_object(**where, PartNumber=2)
    assert s3.get_object(**where, **SSE_C)["Body"].read() == b"secret"


def test_the_checksums_of_parts_are_shown_only_with_the_customer_key(s3_tls, bucket):
    where = {"Bucket": bucket, "Key": "k"}
    upload = where | {
        "UploadId": s3_tls.create_multipart_upload(**where, ChecksumAlgorithm="CRC32", **SSE_C)["UploadId"]
    }
    s3_tls.upload_part(**upload, PartNumber=1, Body=b"1234", **SSE_C)
    assert "ChecksumCRC32" not in s3_tls.list_parts(**upload)["Parts"][0]
    # For this one call, boto3 leaves the encoding of the key to its caller.
    key = SSE_C | {"SSECustomerKey": key_headers()[KEY], "SSECustomerKeyMD5": key_headers()[KEY_MD5]}
    assert s3_tls.list_parts(**upload, **key)["Parts"][0]["ChecksumCRC32"] == checksum("crc32", b"1234")


@pytest.mark.parametrize(
    ("headers", "code"),
    [
        (key_headers() | {"x-amz-server-side-encryption": "AES256"}, "InvalidArgument"),
        (key_headers() | {ALGORITHM: "AES128"}, "InvalidEncryptionAlgorithmError"),
        (key_headers() | {KEY_MD5: checksum("md5", b"other")}, "InvalidArgument"),
        (key_headers(b"k" * 31), "InvalidArgument"),
        *(
            ({name: value for name, value in key_headers().items() if name != gone}, "InvalidArgument")
            for gone in key_headers()
        ),
        ({"x-amz-server-side-encryption": "aes256"}, "InvalidArgument"),
    ],
)
def test_bad_headers_store_nothing_and_are_not_echoed(shared_node, bucket, headers, code):
    raw = shared_node.raw(tls=True)
    reply = raw.request("PUT", f"/{bucket}/k", headers=headers)
    assert reply.error == (400, code)
    assert b"a2tra2tr" not in reply.body
    assert raw.request("HEAD", f"/{bucket}/k").status == 404


def test_a_customer_key_is_refused_over_plain_http(raw, bucket):
    assert raw.request("PUT", f"/{bucket}/k", headers=key_headers()).error == (400, "InvalidArgument")


def test_a_customer_key_overrides_the_default_of_the_bucket(s3_tls, bucket):
    rule = {"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": "AES256"}}
    s3_tls.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration={"Rules": [rule]})
    assert shown(s3_tls.put_object(Bucket=bucket, Key="k")) == expected(SSE)
    assert shown(s3_tls.put_object(Bucket=bucket, Key="k", **SSE_C)) == expected(SSE_C)
