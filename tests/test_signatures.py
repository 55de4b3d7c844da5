"""Who a request is from: SigV4 and SigV2, in headers and in URLs, in both addressing styles and behind proxies."""

import re
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from urllib.parse import urlsplit

import pytest

from testbed import Account, Node, Request, checksum, refused, unique_name

AWKWARD_KEY = "a b+c%2F/é~*'()!&=?#//."


def ago(**span):
    return datetime.now(UTC) - timedelta(**span)


def from_url(method, url, headers=None, body=b""):
    parts = urlsplit(url)
    return Request(method, f"{parts.path}?{parts.query}", {"host": parts.netloc, **(headers or {})}, body)


@pytest.fixture(scope="module")
def configured(tmp_path_factory):
    """A node with a domain, that demands signed headers and trusts loopback as a proxy."""
    config = """
        [s3]
        domains = ["example.test", "s3.example.test"]
        require_signed_headers = true
        [proxy]
        trusted = ["127.0.0.1/32"]
    """
    node = Node(tmp_path_factory.mktemp("configured") / "node", config=config)
    try:
        yield node.start()
    finally:
        node.close()


@pytest.mark.parametrize("version", ["s3v4", "s3"])
def test_boto3_signs_awkward_keys_queries_and_headers(shared_node, bucket, version):
    s3 = shared_node.s3(signature_version=version)
    s3.put_object(Bucket=bucket, Key=AWKWARD_KEY, Body=b"x", Metadata={"spaced": "a   b"})
    got = s3.get_object(Bucket=bucket, Key=AWKWARD_KEY, ResponseContentDisposition='attachment; filename="a b+c"')
    assert (got["Body"].read(), got["Metadata"]) == (b"x", {"spaced": "a   b"})
    assert s3.list_objects(Bucket=bucket, Prefix="a b+")["Contents"][0]["Key"] == AWKWARD_KEY
    upload = s3.create_multipart_upload(Bucket=bucket, Key="m")["UploadId"]
    s3.upload_part(Bucket=bucket, Key="m", UploadId=upload, PartNumber=1, Body=b"x")
    wrong = shared_node.s3(Account(shared_node.root.access_key, "wrong"), signature_version=version)
    with refused(403, "SignatureDoesNotMatch"):
        wrong.get_object(Bucket=bucket, Key=AWKWARD_KEY)
    with refused(403, "InvalidAccessKeyId"):
        shared_node.s3(Account("NOBODY", "secret"), signature_version=version).list_objects(Bucket=bucket)


@pytest.mark.parametrize("version", ["s3v4", "s3"])
def test_a_presigned_url_does_what_was_signed_and_nothing_else(shared_node, raw, bucket, version):
    s3 = shared_node.s3(signature_version=version)
    s3.put_object(Bucket=bucket, Key="secret", Body=b"secret")
    where = {"Bucket": bucket, "Key": AWKWARD_KEY}
    put = s3.generate_presigned_url("put_object", where)
    assert raw.send(from_url("PUT", put, body=b"mine")).status == 200

    altered = [
        from_url("PUT", put, {"x-amz-copy-source": f"{bucket}/secret"}),
        from_url("PUT", put, {"x-amz-acl": "public-read"}),
        from_url("PUT", f"{put}&x-amz-copy-source={bucket}/secret"),
        from_url("PUT", f"{put}&tagging"),
        from_url("PUT", f"{put}&legal-hold"),
        from_url("PUT", put.replace("a%20b", "other")),
        from_url("DELETE", put),
    ]
    assert [raw.send(request).status for request in altered] == [403] * len(altered)
    assert raw.send(from_url("GET", s3.generate_presigned_url("get_object", where))).body == b"mine"
    expired = s3.generate_presigned_url("get_object", where, ExpiresIn=-1)
    assert raw.send(from_url("GET", expired)).error == (403, "AccessDenied")


def test_a_presigned_url_lasts_from_its_date_for_a_week_at_most(raw, bucket):
    def status(**options):
        return raw.send(raw.presign("GET", f"/{bucket}", **options)).status

    assert status(expires_s=604800, when=ago(days=6, hours=23)) == 200
    assert status(expires_s=604800, when=ago(days=7, seconds=1)) == 403
    assert status(expires_s=604801) == 403
    assert status(when=ago(minutes=-14)) == 200
    assert status(when=ago(minutes=-16)) == 403


def test_headers_that_a_presigner_moved_into_the_query_keep_their_meaning(s3, raw, bucket):
    def put(body, **query):
        return raw.send(raw.presign("PUT", f"/{bucket}/k", query=query, body=body))

    assert put(b"x", **{"x-amz-meta-Colour": "red", "x-amz-tagging": "a=b"}).status == 200
    head = s3.get_object(Bucket=bucket, Key="k")
    assert (head["Metadata"], head["TagCount"]) == ({"colour": "red"}, 1)
    assert put(b"x", **{"x-amz-checksum-crc32": checksum("crc32", b"y")}).error == (400, "BadDigest")
    assert put(b"x", **{"x-amz-meta-a": "1\r\nForged: 1"}).error == (400, "InvalidArgument")
    # The JavaScript SDK signs the checksum of the empty body that it has when it presigns.
    assert put(b"x", **{"x-amz-checksum-crc32": checksum("crc32", b"")}).status == 200


def test_a_signed_header_is_good_for_fifteen_minutes_either_way(raw, bucket):
    for minutes in (14, -14):
        assert raw.request("GET", f"/{bucket}", when=ago(minutes=minutes)).status == 200
    for minutes in (16, -16):
        assert raw.request("GET", f"/{bucket}", when=ago(minutes=minutes)).error == (403, "RequestTimeTooSkewed")


def test_a_mismatch_shows_the_canonical_request_but_no_customer_key(raw, bucket):
    wrong = replace(raw, account=Account(raw.account.access_key, "wrong"))
    headers = {"x-amz-server-side-encryption-customer-key": "c2VjcmV0"}
    reply = wrong.request("GET", f"/{bucket}/a b", query={"b": "<", "a": ""}, headers=headers)
    assert reply.error == (403, "SignatureDoesNotMatch")
    lines = reply.xml.findtext("CanonicalRequest").split("\n")
    assert lines[:4] == ["GET", f"/{bucket}/a%20b", "a=&b=%3C", f"host:{raw.host}:{raw.port}"]
    assert reply.xml.findtext("StringToSign").startswith("AWS4-HMAC-SHA256\n")
    assert b"c2VjcmV0" not in reply.body


def test_a_good_signature_does_not_make_the_next_one_good(raw, bucket):
    request = raw.build("GET", f"/{bucket}")
    assert raw.send(request).status == 200
    request.headers["authorization"] = re.sub("Signature=.*", "Signature=" + "0" * 64, request.headers["authorization"])
    assert raw.send(request).error == (403, "SignatureDoesNotMatch")


@pytest.mark.parametrize(
    ("pattern", "replacement", "error"),
    [
        ("^AWS4-HMAC-SHA256", "Bearer", (400, "InvalidArgument")),
        (", Signature=.*", "", (400, "AuthorizationHeaderMalformed")),
        ("/s3/", "/sts/", (400, "AuthorizationHeaderMalformed")),
        (r"/\d{8}/", "/20200101/", (400, "AuthorizationHeaderMalformed")),
        ("Signature=.*", "Signature=", (403, "SignatureDoesNotMatch")),
        ("host;", "", (403, "SignatureDoesNotMatch")),
        ("^.*$", "AWS no-colon", (400, "InvalidArgument")),
    ],
)
def test_a_malformed_authorization_is_refused(raw, bucket, pattern, replacement, error):
    request = raw.build("GET", f"/{bucket}")
    request.headers["authorization"] = re.sub(pattern, replacement, request.headers["authorization"])
    assert raw.send(request).error == error


def test_two_signatures_or_two_values_of_a_parameter_are_refused(raw, bucket):
    twice_signed = raw.presign("GET", f"/{bucket}")
    twice_signed.headers = raw.build("GET", f"/{bucket}").headers
    assert raw.send(twice_signed).error == (400, "InvalidArgument")
    repeated = raw.presign("GET", f"/{bucket}", query={"prefix": "a"})
    repeated.target += "&prefix=b"
    assert raw.send(repeated).error == (400, "InvalidArgument")


def test_a_wrong_region_is_told_the_right_one(raw, bucket):
    reply = replace(raw, region="eu-west-1").request("GET", f"/{bucket}")
    assert (reply.error, reply.xml.findtext("Region")) == ((400, "AuthorizationHeaderMalformed"), "us-east-1")


@pytest.mark.parametrize("host", ["lb.example.test:8443", "lb.example.test:80", "LB.example.test", "[::1]:9"])
def test_the_host_is_verified_exactly_as_sent(raw, bucket, host):
    request = raw.build("GET", f"/{bucket}", headers={"host": host})
    assert raw.send(request).status == 200
    request.headers["host"] = "lb.example.test"
    assert raw.send(request).error == (403, "SignatureDoesNotMatch")


@pytest.mark.parametrize("name", ["x-amz-meta-late", "content-type"])
def test_unsigned_headers_are_taken_unless_a_setting_demands_them(shared_node, configured, name):
    for node, status in [(shared_node, 200), (configured, 403)]:
        request = node.raw().build("PUT", f"/{node.make_bucket()}/k")
        request.headers[name] = "added"
        assert node.raw().send(request).status == status


def test_the_bucket_may_be_in_the_host(configured):
    raw, name = configured.raw(), unique_name("dotted.name")
    host = {"host": f"{name}.s3.example.test:{raw.port}"}
    assert raw.request("PUT", "/", headers=host).status == 200
    assert raw.request("PUT", "/dir/k", headers=host, body=b"x").status == 200
    assert raw.request("GET", f"/{name}/dir/k").body == b"x"
    assert raw.request("GET", f"/{name}/dir/k", headers={"host": "s3.example.test"}).body == b"x"
    assert raw.request("GET", "/", headers=host).xml.findtext("Contents/Key") == "dir/k"


def test_a_proxy_vouches_for_tls_only_if_it_is_trusted(shared_node, configured):
    key = "k" * 32
    headers = {
        "x-amz-server-side-encryption-customer-algorithm": "AES256",
        "x-amz-server-side-encryption-customer-key": "a2tra2tra2tra2tra2tra2tra2tra2tra2tra2tra2s=",
        "x-amz-server-side-encryption-customer-key-md5": checksum("md5", key.encode()),
    }
    for node, scheme, status in [(configured, "https", 200), (configured, "http", 400), (shared_node, "https", 400)]:
        reply = node.raw().request("PUT", f"/{node.make_bucket()}/k", headers=headers | {"x-forwarded-proto": scheme})
        assert reply.status == status
