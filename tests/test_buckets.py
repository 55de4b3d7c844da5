"""Buckets and their plain settings."""

from collections.abc import Callable
from typing import Any

import pytest

from testbed import Account, Node, RawClient, checksum, refused, unique_name, wait_until

STORAGEGRID = b'xmlns="http://s3.storagegrid.com/doc/2015-02-01/"'


def test_a_bucket_goes_only_when_empty_and_its_name_comes_back_clean(s3: Any, bucket: str) -> None:
    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": [{"Key": "k", "Value": "v"}]})
    s3.put_object(Bucket=bucket, Key="k", Body=b"x")
    with refused(409, "BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    s3.put_object(Bucket=bucket, Key="k", Body=b"still open")
    s3.delete_object(Bucket=bucket, Key="k")
    s3.delete_bucket(Bucket=bucket)
    with refused(404):
        s3.head_bucket(Bucket=bucket)
    with refused(404, "NoSuchBucket"):
        s3.delete_bucket(Bucket=bucket)
    s3.create_bucket(Bucket=bucket)
    with refused(404, "NoSuchTagSet"):
        s3.get_bucket_tagging(Bucket=bucket)


@pytest.mark.parametrize(
    "name", ["ab", "a" * 64, "Abc", "a_b", "-ab", "ab-", "a..b", "a.-b", ".ab", "10.0.0.1", "é" * 3]
)
def test_a_name_that_is_no_host_name_is_refused(raw: RawClient, name: str) -> None:
    assert raw.request("PUT", f"/{name}").error == (400, "InvalidBucketName")


@pytest.mark.parametrize("name", ["a1b", "z" * 63, "1.2.3.a-b"])
def test_names_at_the_limits_are_taken(raw: RawClient, name: str) -> None:
    assert raw.request("PUT", f"/{name}").status == 200


def test_creating_again_succeeds_only_if_the_bucket_is_as_asked(s3: Any, bucket: str) -> None:
    s3.create_bucket(Bucket=bucket)
    for wish in ({"ObjectLockEnabledForBucket": True}, {"ACL": "public-read"}):
        with refused(409, "BucketAlreadyExists"):
            s3.create_bucket(Bucket=bucket, **wish)


def test_a_bucket_lies_in_the_clusters_region(s3: Any, bucket: str) -> None:
    assert s3.get_bucket_location(Bucket=bucket)["LocationConstraint"] is None
    assert s3.head_bucket(Bucket=bucket)["BucketRegion"] == "us-east-1"
    with refused(400, "InvalidLocationConstraint"):
        s3.create_bucket(Bucket=unique_name(), CreateBucketConfiguration={"LocationConstraint": "eu-west-1"})


def test_a_tenant_lists_its_own_buckets_by_page_and_prefix(shared_node: Node, tenant: Account) -> None:
    s3, stem = shared_node.s3(tenant), unique_name()
    names = [f"{stem}-{end}" for end in ("a", "b1", "b2", "b3", "c")]
    for name in reversed(names):
        s3.create_bucket(Bucket=name)
    listing = s3.list_buckets()
    assert [each["Name"] for each in listing["Buckets"]] == names
    assert listing["Owner"] == {"ID": tenant.account_id, "DisplayName": tenant.name}
    pages = s3.get_paginator("list_buckets").paginate(Prefix=f"{stem}-b", PaginationConfig={"PageSize": 2})
    assert [[each["Name"] for each in page["Buckets"]] for page in pages] == [names[1:3], names[3:4]]


def test_the_expected_owner_is_checked_for_target_and_source(shared_node: Node, tenant: Account) -> None:
    s3, bucket = shared_node.s3(tenant), shared_node.make_bucket(tenant)
    s3.put_object(Bucket=bucket, Key="k", ExpectedBucketOwner=tenant.account_id)
    copy = {"Bucket": bucket, "Key": "copy", "CopySource": f"{bucket}/k"}
    s3.copy_object(**copy, ExpectedSourceBucketOwner=tenant.account_id)
    for wrong in ({"ExpectedBucketOwner": "1" * 20}, {"ExpectedSourceBucketOwner": "someone"}):
        with refused(403, "AccessDenied"):
            s3.copy_object(**copy, **wrong)


def test_a_bucket_has_up_to_fifty_tags(s3: Any, bucket: str) -> None:
    tags = [{"Key": f"{number:02}", "Value": "<&>"} for number in range(51)]
    s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": tags[:50]})
    with refused(400, "InvalidTag"):
        s3.put_bucket_tagging(Bucket=bucket, Tagging={"TagSet": tags})
    assert s3.get_bucket_tagging(Bucket=bucket)["TagSet"] == tags[:50]


def test_versioning_has_three_states_and_no_mfa(s3: Any, bucket: str) -> None:
    assert "Status" not in s3.get_bucket_versioning(Bucket=bucket)
    for status in ("Enabled", "Suspended"):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": status, "MFADelete": "Disabled"})
        assert s3.get_bucket_versioning(Bucket=bucket)["Status"] == status
    with refused(400, "MalformedXML"):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Off"})
    with refused(501, "XNotImplemented"):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled", "MFADelete": "Enabled"})


def lock_configuration(**retention: Any) -> dict[str, Any]:
    return {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", **retention}}}


def test_object_lock_is_chosen_at_creation_and_keeps_versioning_on(shared_node: Node, s3: Any, bucket: str) -> None:
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    with refused(409, "InvalidBucketState"):
        s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration=lock_configuration(Days=1))
    locked = shared_node.make_bucket(ObjectLockEnabledForBucket=True)
    with refused(409, "InvalidBucketState"):
        s3.put_bucket_versioning(Bucket=locked, VersioningConfiguration={"Status": "Suspended"})
    assert s3.get_bucket_versioning(Bucket=locked)["Status"] == "Enabled"


def test_a_default_retention_runs_from_a_day_to_a_century(shared_node: Node, s3: Any, raw: RawClient) -> None:
    bucket = shared_node.make_bucket(ObjectLockEnabledForBucket=True)
    for period in ({"Days": 1}, {"Days": 36500}, {"Years": 100}):
        s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration=lock_configuration(**period))
        assert s3.get_object_lock_configuration(Bucket=bucket)["ObjectLockConfiguration"] == lock_configuration(
            **period
        )
    for period in ({"Days": 0}, {"Days": 36501}, {"Years": 101}):
        with refused(400, "InvalidRetentionPeriod"):
            s3.put_object_lock_configuration(Bucket=bucket, ObjectLockConfiguration=lock_configuration(**period))
    body = b"<ObjectLockConfiguration><ObjectLockEnabled>Enabled</ObjectLockEnabled></ObjectLockConfiguration>"
    put: dict[str, Any] = {"query": {"object-lock": ""}, "body": body}
    assert raw.request("PUT", f"/{bucket}", **put).error == (400, "InvalidRequest")
    assert raw.request("PUT", f"/{bucket}", **put, headers={"content-md5": checksum("md5", body)}).status == 200
    assert "Rule" not in s3.get_object_lock_configuration(Bucket=bucket)["ObjectLockConfiguration"]


def test_a_cluster_can_forbid_object_lock(make_node: Callable[..., Node]) -> None:
    node = make_node(config="[new_cluster]\nobject_lock_allowed = false")
    with refused(400, "InvalidRequest"):
        node.make_bucket(ObjectLockEnabledForBucket=True)


def test_default_encryption_is_aes256_or_nothing(s3: Any, bucket: str) -> None:
    def put(algorithm: str) -> None:
        rules = [{"ApplyServerSideEncryptionByDefault": {"SSEAlgorithm": algorithm}}]
        s3.put_bucket_encryption(Bucket=bucket, ServerSideEncryptionConfiguration={"Rules": rules})

    with refused(501, "XNotImplemented"):
        put("aws:kms")
    put("AES256")
    assert s3.put_object(Bucket=bucket, Key="k")["ServerSideEncryption"] == "AES256"
    s3.delete_bucket_encryption(Bucket=bucket)
    assert "ServerSideEncryption" not in s3.put_object(Bucket=bucket, Key="k")


@pytest.mark.parametrize(
    ("name", "root", "values"),
    [
        ("consistency", "Consistency", ["read-after-new-write", "all", "strong-global", "strong-site", "available"]),
        ("lastaccesstime", "LastAccessTime", ["disabled", "enabled", "disabled"]),
    ],
)
def test_storagegrids_settings(raw: RawClient, bucket: str, name: str, root: str, values: list[str]) -> None:
    def read() -> str | None:
        response = raw.request("GET", f"/{bucket}", query={f"x-ntap-sg-{name}": ""})
        assert response.xml.tag == root and STORAGEGRID in response.body
        return response.xml.text

    assert read() == values[0]
    for value in values[1:]:
        assert raw.request("PUT", f"/{bucket}", query={f"x-ntap-sg-{name}": value}).status == 200
        assert read() == value
    assert raw.request("PUT", f"/{bucket}", query={f"x-ntap-sg-{name}": "All"}).error == (400, "InvalidArgument")


def test_usage_counts_versions_but_not_markers(shared_node: Node, tenant: Account) -> None:
    s3, names = shared_node.s3(tenant), sorted(shared_node.make_bucket(tenant) for _ in range(2))
    s3.put_bucket_versioning(Bucket=names[0], VersioningConfiguration={"Status": "Enabled"})
    for name in names:
        for body in (b"123", b"12345"):
            s3.put_object(Bucket=name, Key="k", Body=body)
    s3.delete_object(Bucket=names[0], Key="k")

    def usage() -> list[tuple[str | None, ...]]:
        root = shared_node.raw(tenant).request("GET", "/", query={"x-ntap-sg-usage": ""}).xml
        assert root.tag == "UsageResult" and root.findtext("CalculationTime")
        parts = [root, *root.iterfind("Buckets/Bucket")]
        return [tuple(part.findtext(name) for name in ("Name", "ObjectCount", "DataBytes")) for part in parts]

    wait_until(lambda: usage() == [(None, "3", "13"), (names[0], "2", "8"), (names[1], "1", "5")], "the usage")


@pytest.mark.parametrize(
    ("subresource", "status", "answer"),
    [
        ("accelerate", 200, "AccelerateConfiguration"),
        ("logging", 200, "BucketLoggingStatus"),
        ("notification", 200, "NotificationConfiguration"),
        ("requestPayment", 200, "RequestPaymentConfiguration"),
        ("website", 404, "NoSuchWebsiteConfiguration"),
        ("replication", 404, "ReplicationConfigurationNotFoundError"),
        ("cors", 404, "NoSuchCORSConfiguration"),
        ("policy", 404, "NoSuchBucketPolicy"),
        ("lifecycle", 404, "NoSuchLifecycleConfiguration"),
        ("encryption", 404, "ServerSideEncryptionConfigurationNotFoundError"),
        ("object-lock", 404, "ObjectLockConfigurationNotFoundError"),
        ("publicAccessBlock", 404, "NoSuchPublicAccessBlockConfiguration"),
        ("ownershipControls", 404, "OwnershipControlsNotFoundError"),
        ("x-ntap-sg-compliance", 404, "XNoSuchBucketCompliance"),
    ],
)
def test_what_is_not_configured_says_so(
    raw: RawClient, bucket: str, subresource: str, status: int, answer: str
) -> None:
    response = raw.request("GET", f"/{bucket}", query={subresource: ""})
    assert (response.status, response.xml.findtext("Code") or response.xml.tag) == (status, answer)
