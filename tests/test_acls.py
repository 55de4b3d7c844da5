"""ACLs, Public Access Block and ownership controls."""

from typing import Any

import pytest

from testbed import Account, Node, refused, unique_name
from testbed.access import allow, anonymous, bucket_policy, deny


@pytest.fixture(scope="module")
def nobody(shared_node: Node) -> Any:
    return anonymous(shared_node)


def test_a_bucket_acl_opens_listing_and_an_object_acl_opens_reading(s3: Any, nobody: Any, bucket: str) -> None:
    s3.put_object(Bucket=bucket, Key="open", Body=b"x", ACL="public-read")
    s3.put_object(Bucket=bucket, Key="shut", Body=b"x")
    assert nobody.get_object(Bucket=bucket, Key="open")["Body"].read() == b"x"
    with refused(403, "AccessDenied"):
        nobody.list_objects_v2(Bucket=bucket)
    s3.put_bucket_acl(Bucket=bucket, ACL="public-read")
    assert nobody.list_objects_v2(Bucket=bucket)["KeyCount"] == 2
    s3.put_object(Bucket=bucket, Key="open", Body=b"an overwrite is private again")
    for key in ("open", "shut"):
        with refused(403, "AccessDenied"):
            nobody.get_object(Bucket=bucket, Key=key)


def test_each_version_has_its_own_acl(s3: Any, nobody: Any, bucket: str) -> None:
    s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Enabled"})
    old, new = (s3.put_object(Bucket=bucket, Key="k")["VersionId"] for _ in range(2))
    s3.put_object_acl(Bucket=bucket, Key="k", VersionId=new, ACL="public-read")
    nobody.get_object(Bucket=bucket, Key="k")
    with refused(403, "AccessDenied"):
        nobody.get_object(Bucket=bucket, Key="k", VersionId=old)


def test_a_writer_by_acl_owns_nothing_and_cannot_lock_or_erase(shared_node: Node, s3: Any, tenant: Account) -> None:
    bucket = shared_node.make_bucket(GrantWrite=f'id="{tenant.account_id}"', ObjectLockEnabledForBucket=True)
    writer, place = shared_node.s3(tenant), {"Bucket": bucket, "Key": "k"}
    version = writer.put_object(**place, Body=b"x")["VersionId"]
    assert s3.get_object_acl(**place)["Owner"] == s3.list_buckets()["Owner"]
    with refused(403, "AccessDenied"):
        writer.get_object(**place)
    with refused(403, "AccessDenied"):
        writer.put_object(**place, ObjectLockLegalHoldStatus="ON")
    with refused(403, "AccessDenied"):
        writer.delete_object(**place, VersionId=version)
    assert writer.delete_object(**place)["DeleteMarker"]


def test_authenticated_users_are_not_anonymous(shared_node: Node, nobody: Any, tenant: Account) -> None:
    bucket = shared_node.make_bucket(ACL="authenticated-read")
    shared_node.s3(tenant).head_bucket(Bucket=bucket)
    with refused(403):
        nobody.head_bucket(Bucket=bucket)


def test_a_deny_beats_an_acl(s3: Any, nobody: Any, bucket: str) -> None:
    s3.put_object(Bucket=bucket, Key="k", ACL="public-read")
    s3.put_bucket_policy(Bucket=bucket, Policy=bucket_policy(deny("s3:GetObject")))
    with refused(403, "AccessDenied"):
        nobody.get_object(Bucket=bucket, Key="k")


def test_an_acl_has_up_to_100_grants_to_known_grantees(s3: Any, bucket: str, tenant: Account) -> None:
    def put(count: int, grantee: str) -> None:
        grants = [{"Grantee": {"Type": "CanonicalUser", "ID": grantee}, "Permission": "READ_ACP"}] * count
        s3.put_bucket_acl(Bucket=bucket, AccessControlPolicy={"Grants": grants})

    put(100, tenant.account_id)
    with refused(400, "MalformedACLError"):
        put(101, tenant.account_id)
    with refused(400, "InvalidArgument"):
        put(1, "1" * 20)
    with refused(400, "InvalidRequest"):
        s3.put_bucket_acl(Bucket=bucket, ACL="private", GrantRead=f"id={tenant.account_id}")
    assert [grant["Grantee"]["DisplayName"] for grant in s3.get_bucket_acl(Bucket=bucket)["Grants"]] == [
        tenant.name
    ] * 100


def block(s3: Any, bucket: str, switch: str) -> None:
    s3.put_public_access_block(Bucket=bucket, PublicAccessBlockConfiguration={switch: True})
    shown = s3.get_public_access_block(Bucket=bucket)["PublicAccessBlockConfiguration"]
    assert [name for name, is_on in shown.items() if is_on] == [switch]


def test_public_acls_can_be_blocked_or_ignored(s3: Any, nobody: Any, bucket: str) -> None:
    s3.put_object(Bucket=bucket, Key="k", ACL="public-read")
    block(s3, bucket, "BlockPublicAcls")
    nobody.head_object(Bucket=bucket, Key="k")
    for put in (s3.put_object, s3.put_object_acl, s3.create_multipart_upload):
        with refused(403, "AccessDenied"):
            put(Bucket=bucket, Key="k", ACL="authenticated-read")
    block(s3, bucket, "IgnorePublicAcls")
    with refused(403):
        nobody.head_object(Bucket=bucket, Key="k")


def test_public_policies_can_be_blocked_or_restricted(s3: Any, nobody: Any, bucket: str) -> None:
    public = bucket_policy(allow("s3:ListBucket"))
    narrow = bucket_policy(allow("s3:ListBucket", Condition={"IpAddress": {"aws:SourceIp": "127.0.0.1"}}))
    block(s3, bucket, "BlockPublicPolicy")
    with refused(403, "AccessDenied"):
        s3.put_bucket_policy(Bucket=bucket, Policy=public)
    s3.put_bucket_policy(Bucket=bucket, Policy=narrow)
    assert not s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]
    block(s3, bucket, "RestrictPublicBuckets")
    nobody.head_bucket(Bucket=bucket)
    s3.put_bucket_policy(Bucket=bucket, Policy=public)
    assert s3.get_bucket_policy_status(Bucket=bucket)["PolicyStatus"]["IsPublic"]
    with refused(403):
        nobody.head_bucket(Bucket=bucket)


def test_enforced_ownership_switches_acls_off_until_it_is_lifted(s3: Any, nobody: Any, bucket: str) -> None:
    s3.put_object(Bucket=bucket, Key="k", ACL="public-read")
    enforced = {"Rules": [{"ObjectOwnership": "BucketOwnerEnforced"}]}
    s3.put_bucket_ownership_controls(Bucket=bucket, OwnershipControls=enforced)
    with refused(403):
        nobody.head_object(Bucket=bucket, Key="k")
    with refused(400, "AccessControlListNotSupported"):
        s3.put_object(Bucket=bucket, Key="other", ACL="public-read")
    s3.put_object(Bucket=bucket, Key="other", ACL="bucket-owner-full-control")
    s3.delete_bucket_ownership_controls(Bucket=bucket)
    nobody.head_object(Bucket=bucket, Key="k")
    with refused(400, "InvalidBucketAclWithObjectOwnership"):
        s3.create_bucket(Bucket=unique_name(), ACL="public-read", ObjectOwnership="BucketOwnerEnforced")
