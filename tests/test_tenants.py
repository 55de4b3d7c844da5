"""Tenants, users, groups, keys and quotas, through `ballast admin`."""

import re
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

import pytest

from testbed import Account, Cluster, Node, refused, unique_name, wait_until
from testbed.access import allow, make_user


def account(key: dict[str, str]) -> Account:
    return Account(key["access_key"], key["secret_key"])


def list_status(node: Node, caller: Account) -> int:
    return node.raw(caller).request("GET", "/").status


def refusal(node: Node, *args: str | Path) -> str:
    done = node.admin(*args, "--yes", check=False)
    assert done.returncode != 0
    return done.stderr


def test_a_new_tenant_is_printed_as_scripts_expect(shared_node: Node) -> None:
    name = unique_name("tenant")
    made = shared_node.admin_json("tenant", "create", name)
    assert list(made) == ["account_id", "name", "access_key", "secret_key"]
    assert re.fullmatch(r"\d{20}", made["account_id"])
    assert shared_node.s3(account(made)).list_buckets()["Owner"] == {"ID": made["account_id"], "DisplayName": name}
    assert "exists already" in refusal(shared_node, "tenant", "create", name)
    assert made["account_id"] in shared_node.admin("tenant", "list").stdout


def test_mistakes_are_named(shared_node: Node, tenant: Account, tmp_path: Path) -> None:
    (policy := tmp_path / "policy.json").write_text('{"Statement":{"Effect":"Allow","Action":"s3:Fly","Resource":"*"}}')
    assert "cannot name a tenant" in refusal(shared_node, "tenant", "create", "a/b")
    assert "cannot name a user" in refusal(shared_node, "user", "create", tenant.name, "u" * 129)
    assert "no tenant nobody" in refusal(shared_node, "user", "list", "nobody")
    assert "no user ghost" in refusal(shared_node, "key", "create", tenant.name, "--user", "ghost")
    assert "future" in refusal(shared_node, "key", "create", tenant.name, "--expires", "2020-01-01T00:00:00Z")
    assert "s3:Fly" in refusal(shared_node, "group", "create", tenant.name, "pilots", "--policy", policy)
    assert "lots" in refusal(shared_node, "tenant", "set", tenant.name, "--quota-bytes", "lots")
    assert shared_node.admin_json("group", "list", tenant.name) == []


def test_a_key_expires(shared_node: Node, tenant: Account) -> None:
    lasting, brief = (shared_node.admin_json("key", "create", tenant.name, "--expires", span) for span in ("1d", "1s"))
    wait_until(lambda: list_status(shared_node, account(brief)) == 403, "the key to expire")
    assert list_status(shared_node, account(lasting)) == 200
    listed = shared_node.admin("key", "list", tenant.name, "--json").stdout
    assert lasting["access_key"] in listed and lasting["secret_key"] not in listed


def test_rights_go_with_the_membership_the_group_or_the_user(shared_node: Node, tenant: Account) -> None:
    user = make_user(shared_node, tenant, allow("s3:*"))
    for command, status in [("user leave", 403), ("user join", 200)]:
        shared_node.admin(*command.split(), tenant.name, user.name, user.name)
        assert list_status(shared_node, user) == status
    assert shared_node.admin_json("group", "list", tenant.name)[0]["members"] == [user.name]
    shared_node.admin("group", "delete", tenant.name, user.name, "--yes")
    assert list_status(shared_node, user) == 403
    assert shared_node.admin_json("user", "list", tenant.name)[0]["groups"] == []
    shared_node.admin("user", "delete", tenant.name, user.name, "--yes")
    shared_node.admin("user", "create", tenant.name, user.name)
    assert shared_node.raw(user).request("GET", "/").error == (403, "InvalidAccessKeyId")


def test_a_tenant_goes_only_without_buckets_and_takes_its_keys(shared_node: Node, tenant: Account) -> None:
    bucket, user = shared_node.make_bucket(tenant), make_user(shared_node, tenant, allow("s3:*"))
    assert bucket in refusal(shared_node, "tenant", "delete", tenant.name)
    shared_node.s3(tenant).delete_bucket(Bucket=bucket)
    shared_node.admin("tenant", "delete", tenant.account_id, "--yes")
    assert [list_status(shared_node, each) for each in (tenant, user)] == [403, 403]


@pytest.mark.parametrize(("flag", "limit"), [("--quota-bytes", "20"), ("--quota-objects", "2")])
def test_a_quota_holds_across_buckets(shared_node: Node, tenant: Account, flag: str, limit: str) -> None:
    shared_node.admin("tenant", "set", tenant.name, flag, limit)
    raw, buckets = shared_node.raw(tenant), [shared_node.make_bucket(tenant) for _ in range(2)]
    assert [raw.request("PUT", f"/{bucket}/k", body=b"x" * 10).status for bucket in buckets] == [200, 200]
    assert raw.request("PUT", f"/{buckets[0]}/over", body=b"x").error[1] == "QuotaExceeded"
    raw.request("DELETE", f"/{buckets[1]}/k")
    wait_until(lambda: raw.request("PUT", f"/{buckets[0]}/over", body=b"x" * 10).status == 200, "room in the quota")
    shared_node.admin("tenant", "set", tenant.name, flag, "none")
    assert raw.request("PUT", f"/{buckets[0]}/more", body=b"x" * 99).status == 200


@pytest.mark.parametrize(
    "lock",
    [
        {"ObjectLockMode": "COMPLIANCE", "ObjectLockRetainUntilDate": datetime.now(UTC) + timedelta(days=1)},
        {"ObjectLockLegalHoldStatus": "ON"},
    ],
    ids=["compliance", "hold"],
)
def test_no_path_removes_a_locked_version(shared_node: Node, tenant: Account, lock: dict[str, Any]) -> None:
    s3, bucket = shared_node.s3(tenant), shared_node.make_bucket(tenant, ObjectLockEnabledForBucket=True)
    place = {"Bucket": bucket, "Key": "k"}
    version = s3.put_object(**place, Body=b"kept", **lock)["VersionId"]

    with refused(403, "AccessDenied"):
        s3.delete_object(**place, VersionId=version, BypassGovernanceRetention=True)
    bulk = {"Objects": [{"Key": "k", "VersionId": version}]}
    assert s3.delete_objects(Bucket=bucket, Delete=bulk, BypassGovernanceRetention=True)["Errors"]
    s3.copy_object(**place, CopySource=place | {"VersionId": version}, MetadataDirective="REPLACE")
    s3.put_object(**place, Body=b"newer")
    with refused(409, "InvalidBucketState"):
        s3.put_bucket_versioning(Bucket=bucket, VersioningConfiguration={"Status": "Suspended"})
    rule = {"Status": "Enabled", "Filter": {}, "Expiration": {"Date": "2020-01-01"}}
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
    wait_until(lambda: s3.list_objects_v2(Bucket=bucket)["KeyCount"] == 0, "the rule to act")
    with refused(409, "BucketNotEmpty"):
        s3.delete_bucket(Bucket=bucket)
    assert bucket in refusal(shared_node, "tenant", "delete", tenant.name)

    assert s3.get_object(**place, VersionId=version)["Body"].read() == b"kept"


def test_a_short_retention_ends_though_the_node_restarts(node: Node) -> None:
    s3, bucket = node.s3(), node.make_bucket(ObjectLockEnabledForBucket=True)
    # boto3 sends a header's time in whole seconds.
    until = datetime.now(UTC).replace(microsecond=0) + timedelta(seconds=5)
    put = s3.put_object(Bucket=bucket, Key="k", ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=until)
    node.kill()
    node.start()
    query = {"versionId": put["VersionId"]}
    wait_until(lambda: node.raw().request("DELETE", f"/{bucket}/k", query=query).status == 204, "the lock to end")
    assert datetime.now(UTC) >= until


def test_a_change_holds_on_every_node_once_it_has_returned(make_cluster: Callable[..., Cluster]) -> None:
    cluster = make_cluster(3)
    tenant = cluster[0].create_tenant()
    for node in cluster:
        key = account(node.admin_json("key", "create", tenant.name))
        assert [list_status(each, key) for each in cluster] == [200] * 3
        node.admin("key", "revoke", key.access_key, "--yes")
        assert [list_status(each, key) for each in cluster] == [403] * 3
