"""Bucket and group policies, as they bear on real requests. The grammar's own cases are beside its parser."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from typing import Any

import pytest

from testbed import Account, Node, refused
from testbed.access import Statement, allow, anonymous, bucket_policy, deny, make_user, set_rights


@dataclass
class Owner:
    """A tenant with a bucket that has Object Lock and holds the key `k`."""

    node: Node
    account: Account
    s3: Any
    bucket: str

    def set_policy(self, *statements: Statement) -> None:
        self.s3.put_bucket_policy(Bucket=self.bucket, Policy=bucket_policy(*statements))

    def at(self, key: str = "k") -> dict[str, str]:
        return {"Bucket": self.bucket, "Key": key}

    def can_read(self, caller: Account | None, key: str = "k", **options: Any) -> bool:
        raw = replace(self.node.raw(tls=options.pop("tls", False)), account=caller)
        status = raw.request("GET", f"/{self.bucket}/{key}", **options).status
        assert status in (200, 403)
        return status == 200


@pytest.fixture
def owner(shared_node: Node, tenant: Account) -> Owner:
    bucket = shared_node.make_bucket(tenant, ObjectLockEnabledForBucket=True)
    owner = Owner(shared_node, tenant, shared_node.s3(tenant), bucket)
    owner.s3.put_object(**owner.at(), Body=b"x")
    return owner


def principal(account: Account, path: str = "root") -> dict[str, str]:
    return {"AWS": f"arn:aws:iam::{account.account_id}:{path}"}


def test_a_policy_has_up_to_20480_bytes_and_comes_back_as_put(owner: Owner) -> None:
    text = bucket_policy(allow("s3:GetObject")).ljust(20480)
    owner.s3.put_bucket_policy(Bucket=owner.bucket, Policy=text)
    for bad in (text + " ", "{", json.dumps({"Statement": []}), bucket_policy(deny("s3:GetObjekt"))):
        with refused(400, "MalformedPolicy"):
            owner.s3.put_bucket_policy(Bucket=owner.bucket, Policy=bad)
    assert owner.s3.get_bucket_policy(Bucket=owner.bucket)["Policy"] == text


def test_a_deny_binds_root_who_can_still_mend_the_policy(owner: Owner) -> None:
    owner.set_policy(allow("*"), deny("*"))
    assert not owner.can_read(owner.account)
    owner.s3.get_bucket_policy(Bucket=owner.bucket)
    owner.set_policy(deny("*"))
    owner.s3.delete_bucket_policy(Bucket=owner.bucket)
    assert owner.can_read(owner.account)


def test_a_user_needs_a_grant_from_a_group_or_the_bucket_and_no_deny(owner: Owner) -> None:
    user = make_user(owner.node, owner.account)
    for named, opens in [("root", False), (f"user/{user.name}", True), (f"group/{user.name}", True), ("user/x", False)]:
        owner.set_policy(allow("s3:GetObject", Principal=principal(owner.account, named)))
        assert owner.can_read(user) == opens, named
    set_rights(owner.node, user, allow("s3:GetObject"))
    assert owner.can_read(user)
    owner.set_policy(deny("s3:GetObject", Principal=principal(owner.account)))
    assert not owner.can_read(user)
    owner.set_policy(allow("s3:GetObject"))
    set_rights(owner.node, user, deny("s3:GetObject"))
    assert not owner.can_read(user)


def test_another_tenants_user_needs_a_grant_from_both_sides(owner: Owner) -> None:
    other = owner.node.create_tenant()
    with_rights, without = make_user(owner.node, other, allow("s3:*")), make_user(owner.node, other)
    assert [owner.can_read(each) for each in (other, with_rights, without)] == [False, False, False]
    owner.set_policy(allow("s3:*", Principal=principal(other)))
    assert [owner.can_read(each) for each in (other, with_rights, without, None)] == [True, True, False, False]
    with refused(405, "MethodNotAllowed"):
        owner.node.s3(other).delete_bucket_policy(Bucket=owner.bucket)


def test_the_user_name_is_a_variable_and_a_condition(owner: Owner) -> None:
    user = make_user(owner.node, owner.account, allow("s3:PutObject", "*/home/${aws:username}/*"))
    owner.node.s3(user).put_object(**owner.at(f"home/{user.name}/k"))
    with refused(403, "AccessDenied"):
        owner.node.s3(user).put_object(**owner.at("home/other/k"))
    owner.set_policy(allow("s3:GetObject", Condition={"StringEquals": {"aws:username": user.name}}))
    assert owner.can_read(user) and not owner.can_read(None)


def test_the_source_address_is_the_sockets(owner: Owner) -> None:
    for network, opens in [("127.0.0.0/8", True), ("192.0.2.0/24", False)]:
        owner.set_policy(allow("s3:GetObject", Condition={"IpAddress": {"aws:SourceIp": network}}))
        assert owner.can_read(None, headers={"x-forwarded-for": "192.0.2.1"}) == opens


def test_a_configured_proxy_names_the_source_address(make_node: Callable[..., Node]) -> None:
    node = make_node(config='[proxy]\ntrusted = ["127.0.0.1"]')
    bucket, office = node.make_bucket(), {"IpAddress": {"aws:SourceIp": "192.0.2.0/24"}}
    node.s3().put_bucket_policy(Bucket=bucket, Policy=bucket_policy(allow("s3:ListBucket", Condition=office)))
    # The proxy appends the address that it saw. What comes before that is the client's own claim.
    for forwarded, status in [("192.0.2.1", 200), ("192.0.2.1, 198.51.100.1", 403)]:
        raw = replace(node.raw(), account=None)
        assert raw.request("GET", f"/{bucket}", headers={"x-forwarded-for": forwarded}).status == status


def test_secure_transport_is_the_sockets(owner: Owner) -> None:
    owner.set_policy(deny("s3:*", Condition={"Bool": {"aws:SecureTransport": "false"}}))
    assert owner.can_read(owner.account, tls=True)
    assert not owner.can_read(owner.account, headers={"x-forwarded-proto": "https"})


def test_listing_conditions_judge_listings_only(owner: Owner) -> None:
    limits = {
        "StringLike": {"s3:prefix": "open/*"},
        "StringEquals": {"s3:delimiter": "/"},
        "NumericLessThanEquals": {"s3:max-keys": 10},
    }
    owner.set_policy(allow("s3:*", Condition=limits))
    s3, good = anonymous(owner.node), {"Prefix": "open/", "Delimiter": "/", "MaxKeys": 10}
    s3.list_objects_v2(Bucket=owner.bucket, **good)
    for change in ({"Prefix": "open"}, {"Delimiter": "-"}, {"MaxKeys": 11}):
        with refused(403, "AccessDenied"):
            s3.list_objects_v2(Bucket=owner.bucket, **good | change)
    assert not owner.can_read(None, query={"prefix": "open/", "delimiter": "/", "max-keys": "1"})


def test_a_missing_key_shows_only_to_those_who_may_list_it(owner: Owner) -> None:
    s3 = anonymous(owner.node)
    owner.set_policy(allow("s3:GetObject"))
    with refused(403, "AccessDenied"):
        s3.get_object(**owner.at("missing"))
    owner.set_policy(allow("s3:ListBucket"))
    with refused(404, "NoSuchKey"):
        s3.get_object(**owner.at("missing"))
    assert not owner.can_read(None)


def test_an_objects_tags_guard_every_way_to_it(owner: Owner) -> None:
    version = owner.s3.put_object(**owner.at("secret"), Tagging="class=secret")["VersionId"]
    guarded = ["s3:GetObject*", "s3:DeleteObject*"]
    owner.set_policy(deny(guarded, Condition={"StringEquals": {"s3:ExistingObjectTag/class": "secret"}}))
    assert owner.can_read(owner.account) and not owner.can_read(owner.account, "secret")
    assert not owner.can_read(owner.account, "secret", query={"versionId": version})
    with refused(403, "AccessDenied"):
        owner.s3.copy_object(**owner.at("copy"), CopySource=owner.at("secret"))
    with refused(403, "AccessDenied"):
        owner.s3.delete_object(**owner.at("secret"), VersionId=version)
    keys = [{"Key": "secret", "VersionId": version}, {"Key": "secret"}, {"Key": "k"}]
    reply = owner.s3.delete_objects(Bucket=owner.bucket, Delete={"Objects": keys})
    assert [each["Key"] for each in reply["Deleted"]] == ["k"]
    assert [each["Code"] for each in reply["Errors"]] == ["AccessDenied"] * 2


def test_request_tags_are_those_that_would_be_stored(owner: Owner) -> None:
    owner.s3.put_object(**owner.at("red"), Tagging="team=red")
    not_blue = {"StringNotEquals": {"s3:RequestObjectTag/team": "blue"}}
    owner.set_policy(deny(["s3:PutObject", "s3:PutObjectTagging"], Condition=not_blue))
    owner.s3.put_object(**owner.at(), Tagging="team=blue")
    owner.s3.copy_object(**owner.at("copy"), CopySource=owner.at())
    owner.s3.put_object_tagging(**owner.at(), Tagging={"TagSet": [{"Key": "team", "Value": "blue"}]})
    with refused(403, "AccessDenied"):
        owner.s3.put_object(**owner.at(), Tagging="team=red")
    with refused(403, "AccessDenied"):
        owner.s3.put_object_tagging(**owner.at(), Tagging={"TagSet": [{"Key": "team", "Value": "red"}]})
    with refused(403, "AccessDenied"):
        owner.s3.copy_object(**owner.at("copy"), CopySource=owner.at("red"), Tagging="team=blue")


def test_a_policy_can_bound_retention(owner: Owner) -> None:
    owner.set_policy(
        deny("s3:Put*", Condition={"NumericGreaterThan": {"s3:object-lock-remaining-retention-days": 10}}),
        deny("s3:Put*", Condition={"StringEquals": {"s3:object-lock-mode": "COMPLIANCE"}}),
    )
    limit = datetime.now(UTC) + timedelta(days=10)
    for mode, until in [("GOVERNANCE", limit + timedelta(hours=1)), ("COMPLIANCE", limit)]:
        with refused(403, "AccessDenied"):
            owner.s3.put_object(**owner.at(), ObjectLockMode=mode, ObjectLockRetainUntilDate=until)
        with refused(403, "AccessDenied"):
            owner.s3.put_object_retention(**owner.at(), Retention={"Mode": mode, "RetainUntilDate": until})
    owner.s3.put_object_retention(**owner.at(), Retention={"Mode": "GOVERNANCE", "RetainUntilDate": limit})
    owner.s3.put_object(**owner.at(), ObjectLockMode="GOVERNANCE", ObjectLockRetainUntilDate=limit)


def test_a_demand_for_encryption_is_met_when_an_upload_begins(owner: Owner) -> None:
    owner.set_policy(deny("s3:PutObject", Condition={"Null": {"s3:x-amz-server-side-encryption": "true"}}))
    for begin in (owner.s3.put_object, owner.s3.create_multipart_upload):
        with refused(403, "AccessDenied"):
            begin(**owner.at())
    upload = {"UploadId": owner.s3.create_multipart_upload(**owner.at(), ServerSideEncryption="AES256")["UploadId"]}
    parts = [{"PartNumber": 1, "ETag": owner.s3.upload_part(**owner.at(), **upload, PartNumber=1, Body=b"x")["ETag"]}]
    owner.s3.complete_multipart_upload(**owner.at(), **upload, MultipartUpload={"Parts": parts})


@pytest.mark.parametrize(
    ("setting", "action"),
    [
        ({"ACL": "public-read"}, "s3:PutObjectAcl"),
        ({"Tagging": "a=b"}, "s3:PutObjectTagging"),
        ({"ObjectLockLegalHoldStatus": "ON"}, "s3:PutObjectLegalHold"),
        ({"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": "2099-01-01"}, "s3:PutObjectRetention"),
    ],
)
def test_a_setting_in_a_put_needs_its_own_right(owner: Owner, setting: dict[str, str], action: str) -> None:
    s3 = anonymous(owner.node)
    owner.set_policy(allow("s3:PutObject"))
    with refused(403, "AccessDenied"):
        s3.put_object(**owner.at(), **setting)
    owner.set_policy(allow(["s3:PutObject", action]))
    s3.put_object(**owner.at(), **setting)


def test_governance_yields_and_locks_show_only_with_their_rights(owner: Owner) -> None:
    lock = {"ObjectLockMode": "GOVERNANCE", "ObjectLockRetainUntilDate": "2099-01-01"}
    version = owner.at() | {"VersionId": owner.s3.put_object(**owner.at(), **lock)["VersionId"]}
    basics = ["s3:GetObject", "s3:DeleteObjectVersion"]
    user = make_user(owner.node, owner.account, allow(basics))
    s3 = owner.node.s3(user)
    assert "ObjectLockMode" not in s3.head_object(**owner.at())
    with refused(403, "AccessDenied"):
        s3.delete_object(**version, BypassGovernanceRetention=True)
    set_rights(owner.node, user, allow([*basics, "s3:GetObjectRetention", "s3:BypassGovernanceRetention"]))
    assert s3.head_object(**owner.at())["ObjectLockMode"] == "GOVERNANCE"
    s3.delete_object(**version, BypassGovernanceRetention=True)
