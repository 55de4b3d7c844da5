"""What browsers need: CORS, and uploads from a form."""

from dataclasses import replace
from typing import Any

import pytest

from testbed import MIB, Node, RawClient, random_bytes, refused
from testbed.access import allow, bucket_policy, deny


@pytest.fixture
def browser(raw: RawClient) -> RawClient:
    return replace(raw, account=None)


RULE = {
    "ID": "app",
    "AllowedOrigins": ["https://*.example.com"],
    "AllowedMethods": ["GET", "PUT"],
    "AllowedHeaders": ["X-Amz-*"],
    "ExposeHeaders": ["ETag"],
    "MaxAgeSeconds": 60,
}
ASKED = {
    "origin": "https://app.example.com",
    "access-control-request-method": "PUT",
    "access-control-request-headers": "x-amz-date, X-AMZ-ACL",
}


def test_a_preflight_needs_origin_method_and_headers_to_match(s3: Any, browser: RawClient, bucket: str) -> None:
    assert browser.request("OPTIONS", f"/{bucket}/k", headers=ASKED).status == 403
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [RULE]})
    assert s3.get_bucket_cors(Bucket=bucket)["CORSRules"] == [RULE]
    headers = browser.request("OPTIONS", f"/{bucket}/k", headers=ASKED).headers
    assert {name.removeprefix("access-control-"): value for name, value in headers.items() if "access" in name} == {
        "allow-origin": "https://app.example.com",
        "allow-credentials": "true",
        "allow-methods": "GET, PUT",
        "allow-headers": "x-amz-date, x-amz-acl",
        "expose-headers": "ETag",
        "max-age": "60",
    }
    for name, wrong in zip(ASKED, ["https://app.example.com.test", "DELETE", "x-amz-date, range"], strict=True):
        assert browser.request("OPTIONS", f"/{bucket}/k", headers=ASKED | {name: wrong}).status == 403


def test_cors_lets_a_page_read_a_refusal_but_grants_nothing(s3: Any, browser: RawClient, bucket: str) -> None:
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [RULE | {"AllowedOrigins": ["*"]}]})
    response = browser.request("GET", f"/{bucket}", headers={"origin": "https://any.test"})
    assert (response.status, response.headers["access-control-allow-origin"]) == (403, "*")
    assert "access-control-allow-credentials" not in response.headers
    assert "Origin" in browser.request("GET", f"/{bucket}").headers["vary"]


def test_cors_limits(s3: Any, bucket: str) -> None:
    s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": [RULE] * 100})
    for rules in ([RULE] * 101, [RULE | {"AllowedOrigins": ["*.*"]}], [RULE | {"AllowedMethods": ["PATCH"]}]):
        with refused(400):
            s3.put_bucket_cors(Bucket=bucket, CORSConfiguration={"CORSRules": rules})


@pytest.mark.parametrize("signature", ["s3v4", "s3"])
def test_a_signed_form_stores_its_file(shared_node: Node, browser: RawClient, bucket: str, signature: str) -> None:
    s3, data = shared_node.s3(signature_version=signature), random_bytes(3 * MIB + 1)
    given = {"Content-Type": "image/png", "x-amz-meta-by": "me", "success_action_status": "201"}
    conditions = [{name: value} for name, value in given.items()]
    fields = s3.generate_presigned_post(bucket, "up/${filename}", given, conditions)["fields"]
    response = browser.post_form(f"/{bucket}", fields, data, file_name="C:\\pictures\\a&b.png")
    assert (response.status, response.xml.findtext("Key")) == (201, "up/a&b.png")
    stored = s3.get_object(Bucket=bucket, Key="up/a&b.png")
    assert (stored["ContentType"], stored["Metadata"]) == ("image/png", {"by": "me"})
    assert stored["ETag"] == response.xml.findtext("ETag") and stored["Body"].read() == data


@pytest.mark.parametrize(("size", "error"), [(9, "EntityTooSmall"), (10, None), (20, None), (21, "EntityTooLarge")])
def test_a_file_must_fit_the_range(s3: Any, browser: RawClient, bucket: str, size: int, error: str | None) -> None:
    fields = s3.generate_presigned_post(bucket, "k", Conditions=[["content-length-range", 10, 20]])["fields"]
    response = browser.post_form(f"/{bucket}", fields, b"x" * size)
    assert response.error == (400, error) if error else response.status == 204
    assert s3.list_objects_v2(Bucket=bucket)["KeyCount"] == (error is None)


def test_a_form_holds_only_what_was_signed(shared_node: Node, browser: RawClient, bucket: str) -> None:
    s3, other = shared_node.s3(signature_version="s3v4"), shared_node.make_bucket()
    fields = s3.generate_presigned_post(bucket, "k")["fields"]
    foreign_policy = s3.generate_presigned_post(bucket, "other")["fields"]["policy"]
    for target, changed, code in [
        (bucket, fields | {"key": "other"}, "AccessDenied"),
        (bucket, fields | {"acl": "public-read"}, "AccessDenied"),
        (other, fields | {"bucket": bucket}, "AccessDenied"),
        (bucket, fields | {"key": "other", "policy": foreign_policy}, "SignatureDoesNotMatch"),
        (bucket, s3.generate_presigned_post(bucket, "k", ExpiresIn=-1)["fields"], "AccessDenied"),
    ]:
        assert browser.post_form(f"/{target}", changed, b"x").error == (403, code)
    assert [s3.list_objects_v2(Bucket=each)["KeyCount"] for each in (bucket, other)] == [0, 0]


def test_a_form_is_judged_as_a_put(s3: Any, browser: RawClient, bucket: str) -> None:
    public = {"StringEquals": {"s3:x-amz-acl": "public-read"}}
    s3.put_bucket_policy(Bucket=bucket, Policy=bucket_policy(allow("s3:Put*", "*/in/*"), deny("*", Condition=public)))
    for fields in ({"key": "out/k"}, {"key": "in/k", "acl": "public-read"}):
        assert browser.post_form(f"/{bucket}", fields, b"x").error == (403, "AccessDenied")
    fields = {"key": "in/a b", "success_action_redirect": "https://app.test/done?n=1"}
    response = browser.post_form(f"/{bucket}", fields, b"")
    assert response.status == 303
    assert response.headers["location"].startswith(f"https://app.test/done?n=1&bucket={bucket}&key=in%2Fa%20b&etag=%22")


def test_a_forms_fields_are_bounded_and_stay_text(shared_node: Node, browser: RawClient) -> None:
    path = f"/{shared_node.make_bucket(ACL='public-read-write')}"
    for fields, code in [
        ({"key": "k", "x-ignore-me": "x" * 65536}, "MaxPostPreDataLengthExceededError"),
        ({"key": "k" * 1025}, "KeyTooLongError"),
        ({"key": ""}, "InvalidArgument"),
        ({"key": "k", "x-amz-meta-a": "b\r\nSet-Cookie: c"}, "InvalidArgument"),
        ({"key": "k", "x-amz-meta-a: b": "c"}, "MalformedPOSTRequest"),
    ]:
        assert browser.post_form(path, fields, b"x").error == (400, code)
