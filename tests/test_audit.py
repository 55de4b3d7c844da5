"""The audit log and the node's own log, as an operator reads them."""

import base64
import json
import os
import subprocess
import time
from datetime import UTC, datetime
from urllib.parse import parse_qs, quote, urlsplit

import pytest
import requests

from test_console_api import Visitor, logged_in, s3_url
from testbed import KIB, MIB, Account, ballast, random_bytes, refused, unique_name, wait_until
from testbed.audit import AuditLog
from testbed.metrics import Metrics

VERSIONED = {"VersioningConfiguration": {"Status": "Enabled"}}


def request_id(reply):
    return reply["ResponseMetadata"]["RequestId"]


def test_a_record_says_who_did_what_under_the_id_that_the_client_saw(shared_node, tenant):
    s3, bucket, audit = shared_node.s3(tenant), shared_node.make_bucket(tenant), AuditLog(shared_node)
    s3.put_bucket_versioning(Bucket=bucket, **VERSIONED)
    key = 'a "quoted"\\ line\n{"type":"admin"} é'
    put = s3.put_object(Bucket=bucket, Key=key, Body=b"hello")
    record = audit.wait_for("writes", request_id=request_id(put))
    assert abs((datetime.fromisoformat(record.pop("time")) - datetime.now(UTC)).total_seconds()) < 120
    assert record.pop("micros") > 0
    assert record == {
        "type": "s3",
        "request_id": request_id(put),
        "operation": "PutObject",
        "client": "127.0.0.1",
        "tenant": tenant.account_id,
        "access_key": tenant.access_key,
        "bucket": bucket,
        "key": key,
        "version_id": put["VersionId"],
        "status": 200,
        "request_bytes": 5,
        "response_bytes": 0,
    }
    got = s3.get_object(Bucket=bucket, Key=key, Range="bytes=1-3")
    audit.wait_for("reads", request_id=request_id(got), operation="GetObject", status=206, response_bytes=3)
    copied = s3.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": key})
    audit.wait_for("writes", request_id=request_id(copied), source_key=key, source_version_id=put["VersionId"])

    objects = [{"Key": key, "VersionId": put["VersionId"]}, {"Key": "copy"}]
    deleted = request_id(s3.delete_objects(Bucket=bucket, Delete={"Objects": objects}))
    audit.wait_for("writes", type="s3-key", request_id=deleted, key=key, version_id=put["VersionId"])
    audit.wait_for("writes", type="s3-key", request_id=deleted, key="copy", delete_marker=True)

    form = s3.generate_presigned_post(bucket, "from/a/form")
    assert requests.post(form["url"], data=form["fields"], files={"file": b"x"}, timeout=60).status_code == 204
    audit.wait_for("writes", operation="PostObject", key="from/a/form", access_key=tenant.access_key, presigned=True)


def test_refusals_are_kept_apart_and_name_no_key_that_is_not_one(shared_node, tenant, bucket):
    audit = AuditLog(shared_node)
    with refused(403, "AccessDenied") as reply:
        shared_node.s3(tenant).get_object(Bucket=bucket, Key="k")
    audit.wait_for("refused", request_id=request_id(reply), tenant=tenant.account_id, error="AccessDenied")
    with refused(403, "SignatureDoesNotMatch") as reply:
        shared_node.s3(Account(tenant.access_key, "wrong")).delete_bucket(Bucket=bucket)
    record = audit.wait_for("refused", request_id=request_id(reply), claimed_access_key=tenant.access_key)
    assert "tenant" not in record

    swapped = unique_name("secret")
    with refused(403, "InvalidAccessKeyId") as reply:
        shared_node.s3(Account(swapped, tenant.access_key)).list_buckets()
    audit.wait_for("refused", request_id=request_id(reply))
    stranger = requests.put(f"{shared_node.endpoint}/{unique_name()}/key", timeout=60)
    audit.wait_for("refused", request_id=stranger.headers["x-amz-request-id"], error="NoSuchBucket")
    with refused(404, "NoSuchBucket") as reply:
        shared_node.s3(tenant).put_object(Bucket="b" * 200, Key="k")
    audit.wait_for("refused", request_id=request_id(reply), bucket="b" * 63)
    assert swapped not in audit.text()


def test_no_secret_of_an_s3_request_reaches_either_log(make_node):
    node = make_node(config='[log]\nlevel = "trace"')
    s3, bucket, customer_key = node.s3(tls=True), node.make_bucket(), "k" * 16 + "c" * 16
    secrets = [node.root.secret_key, customer_key, base64.b64encode(customer_key.encode()).decode()]
    sse = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": customer_key}
    s3.put_object(Bucket=bucket, Key="sealed", Body=b"x", **sse)
    s3.get_object(Bucket=bucket, Key="sealed", **sse)
    with refused(400):
        node.s3().put_object(Bucket=bucket, Key="in the clear", Body=b"x", **sse)
    s3.put_object(Bucket=bucket, Key="plain", Body=b"x")
    for version, parameter in (("s3v4", "X-Amz-Signature"), ("s3", "Signature")):
        url = node.s3(signature_version=version).generate_presigned_url(
            "get_object", {"Bucket": bucket, "Key": "plain"}
        )
        secrets += [*parse_qs(urlsplit(url).query)[parameter], f"{parameter}=", f"{parameter}%3D"]
        assert requests.get(url, timeout=60).status_code == 200
        assert requests.delete(url, timeout=60).status_code == 403
        assert requests.get(url + "&acl&tagging", timeout=60).status_code == 400
        with refused(404):
            s3.copy_object(Bucket=bucket, Key="copy", CopySource=url.removeprefix(node.endpoint))
        with refused(404):
            s3.get_object(Bucket=bucket, Key=url)
        assert requests.get(f"{node.endpoint}/{bucket}/{quote(url)}?acl&tagging", timeout=60).status_code == 400
        assert s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": url + "x" * 1024}]})["Errors"]
    node.stop()
    audit = AuditLog(node)
    assert len(audit.records("reads", key="plain", presigned=True)) == 2
    assert "a request was refused" in node.log()
    assert [secret for secret in secrets if secret in audit.text() + node.log()] == []


def test_admin_actions_and_logins_are_recorded_without_their_secrets(make_node):
    node = make_node(config='[log]\nlevel = "debug"')
    audit, tenant, password = AuditLog(node), node.create_tenant("team"), unique_name("password")
    made = {"account_id": tenant.account_id, "access_key": tenant.access_key}
    audit.wait_for("admin", operation="tenant/create", caller="admin-token", arguments={"name": "team"}, made=made)
    operator = Visitor(node, (node.data_dir / "admin-token").read_text().strip())
    reply = operator.send("POST", "/api/v1/settings/set?node=1", b'{"name": "compress", "value": "true"}')
    arguments = {"name": "compress", "value": "true"}
    audit.wait_for("admin", request_id=reply.headers["x-request-id"], status=200, node=1, arguments=arguments)
    assert f"request_id={reply.headers['x-request-id']} operation=settings/set" in node.log()
    node.status()
    audit.wait_for("reads", type="admin", operation="status")

    assert operator.call("login/create", name="anna", password=password, tenant="team")[0] == 200
    anna = Visitor(node)
    assert anna.log_in(password, "anna") == anna.log_in("anna", password + "?") == 401
    assert anna.log_in("anna", password) == 200
    audit.wait_for("refused", operation="session/open", caller="anonymous", arguments={"name": "anna"})
    audit.wait_for("writes", operation="session/open", caller="console:anna", client="127.0.0.1")
    assert anna.send("PUT", s3_url(tenant, "/by-console")).status == 200
    audit.wait_for("writes", operation="CreateBucket", access_key="console:anna", tenant=tenant.account_id)
    assert anna.call("tenant/create", name="mine")[0] == 403
    audit.wait_for("refused", operation="tenant/create", caller="console:anna", status=403)
    assert anna.call("user/create", name="n" * 60_000)[0] == 400
    audit.wait_for("refused", operation="user/create", status=400, arguments={"too_long": True})
    assert anna.call("session/close")[0] == 200
    boss = logged_in(node, name="boss")
    assert boss.call("session/close")[0] == 200
    audit.wait_for("admin", operation="session/open", caller="console:boss")

    remote_secret = unique_name("remote")
    add = [
        "endpoint",
        "add",
        "far",
        "--kind",
        "mirror",
        "--tenant",
        "team",
        "--url",
        node.endpoint,
        "--access-key",
        "K",
    ]
    environment = os.environ | {"BALLAST_ENDPOINT_SECRET": remote_secret}
    ballast("admin", "--data-dir", node.data_dir, *add, env=environment, check=False)
    assert operator.call("key/revoke", access_key=tenant.secret_key)[0] == 404
    exported = operator.call("cluster-key/export")[1]["text"].strip()
    join_token = node.admin("join-token").stdout.strip()
    node.stop()
    recorded = {record["operation"] for record in audit.records("admin", type="admin")}
    assert recorded >= {"session/close", "endpoint/add", "key/revoke", "cluster-key/export", "join-token/create"}
    assert not audit.records("admin", caller="console:anna")
    secrets = [operator.token, anna.token, password, tenant.secret_key, remote_secret, join_token, exported[-40:]]
    assert [secret for secret in secrets if secret in audit.text() + node.log()] == []


def test_deletions_by_lifecycle_and_ilm_name_their_rule(node):
    s3, bucket, audit = node.s3(), node.make_bucket(), AuditLog(node)
    s3.put_object(Bucket=bucket, Key="logs/old", Body=b"abc")
    s3.put_object(Bucket=bucket, Key="ancient", Body=b"abcd", Metadata={"creation-time": str(int(time.time()) - 10**6)})
    expiry = {"Date": datetime(2020, 1, 1, tzinfo=UTC)}
    rule = {"ID": "old logs", "Status": "Enabled", "Filter": {"Prefix": "logs/"}, "Expiration": expiry}
    s3.put_bucket_lifecycle_configuration(Bucket=bucket, LifecycleConfiguration={"Rules": [rule]})
    deletion = {"operation": "DeleteVersion", "bucket": bucket}
    audit.wait_for("writes", type="lifecycle", rule="old logs", key="logs/old", size_bytes=3, **deletion)

    period = 'period = [{ from_day = 0, place = [{ protection = "copies:1" }] }]'
    aged = 'reference = "creation-time"\ningest = "dual-commit"\ndelete_on_day = 7'
    policy = node.directory / "policy.toml"
    policy.write_text(f'[[rule]]\nname = "a week"\n{aged}\n{period}\n[[rule]]\nname = "rest"\n{period}\n')
    node.admin("ilm", "activate", policy, "--yes")
    audit.wait_for("writes", type="ilm", rule="a week", key="ancient", size_bytes=4, **deletion)
    assert "Contents" not in s3.list_objects_v2(Bucket=bucket)
    metrics = Metrics(node)
    assert (metrics["lifecycle_deletions_total"], metrics["ilm_deletions_total"]) == (1, 1)


def test_files_rotate_and_reads_can_be_switched_off(make_node):
    node = make_node(config='[audit]\nreads = false\nfile_size = "64KiB"\nfiles = 3\ndirectory = "trail"')
    s3, bucket, audit = node.s3(), node.make_bucket(), AuditLog(node, node.directory / "trail")
    keys = [f"{number:04}" + "k" * 200 for number in range(1000)]
    s3.delete_objects(Bucket=bucket, Delete={"Objects": [{"Key": key} for key in keys], "Quiet": True})
    s3.list_objects_v2(Bucket=bucket)
    assert requests.get(f"{node.endpoint}/{bucket}", timeout=60).status_code == 403
    node.stop()
    assert [path.stat().st_size <= 64 * KIB for path in audit.files("writes")] == [True] * 3
    assert audit.records("writes", key=keys[-1])
    assert not audit.records("writes", key=keys[0])
    assert not audit.records("reads", type="s3")
    assert audit.records("refused", operation="ListObjects")


def test_a_stop_loses_no_record_and_a_kill_is_admitted(node):
    bucket, audit = node.make_bucket(), AuditLog(node)
    last = node.s3().put_object(Bucket=bucket, Key="k", Body=b"")
    node.restart()
    assert audit.records("writes", request_id=request_id(last))
    node.kill()
    node.start()
    assert [record["after_unclean_stop"] for record in audit.records("writes", event="started")] == [False, False, True]


@pytest.mark.root
@pytest.mark.parametrize("min_free", ["0", "512KiB"])
def test_a_full_audit_disk_stops_no_request_and_the_gap_is_marked(make_node, tmp_path, cleanup, min_free):
    small = tmp_path / "small"
    small.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", small], check=True)
    cleanup.callback(subprocess.run, ["umount", small], check=True)
    node = make_node(config=f'[audit]\ndirectory = "{small}"\nmin_free = "{min_free}"')
    s3, bucket, audit = node.s3(), node.make_bucket(), AuditLog(node, small)
    audit.wait_for("writes", operation="CreateBucket")
    with pytest.raises(OSError, match="No space"):
        (small / "hog").write_bytes(bytes(2 * MIB))
    for number in range(40):
        s3.put_object(Bucket=bucket, Key=f"{number}" + "k" * 500, Body=b"x")
    wait_until(lambda: "cannot write the audit log" in node.log(), "the node to complain")

    (small / "hog").unlink()
    audit.wait_for("writes", event="dropped")
    s3.put_object(Bucket=bucket, Key="afterwards", Body=b"x")
    audit.wait_for("writes", key="afterwards")
    dropped = sum(record["records"] for record in audit.records("writes", event="dropped"))
    assert Metrics(node)['audit_dropped_records_total{stream="writes"}'] == dropped
    assert dropped + len(audit.records("writes", operation="PutObject")) == 41


def test_a_log_that_is_switched_off_writes_nothing(make_node):
    node = make_node(config="[audit]\nenabled = false")
    node.make_bucket()
    node.stop()
    assert not (node.data_dir / "audit").exists()


def test_a_directory_that_cannot_be_used_stops_the_start(make_node):
    node = make_node(start=False, config='[audit]\ndirectory = "log/audit"')
    assert "audit.directory" in node.start_refused()


@pytest.mark.parametrize("as_json", [False, True])
def test_every_line_that_a_failed_request_causes_has_its_id(make_node, as_json):
    node = make_node(disk_size="64MiB", config=f"[log]\njson = {json.dumps(as_json)}")
    s3, bucket, body = node.s3(), node.make_bucket(), random_bytes(10 * KIB)
    s3.put_object(Bucket=bucket, Key="rotten\nkey", Body=body)
    with node.disks[0].open("r+b") as disk:
        disk.seek(disk.read().index(body[:64]))
        disk.write(bytes(64))
    with refused(503) as reply:
        s3.get_object(Bucket=bucket, Key="rotten\nkey")
    lines = [line for line in node.log().splitlines() if request_id(reply) in line]
    if as_json:
        said = [(line["level"], line["message"], line["request_id"]) for line in map(json.loads, lines)]
        assert said == [("WARN", message, request_id(reply)) for message in ("a read failed", "a request failed")]
    else:
        assert len(lines) == 2
        assert f"WARN a request failed request_id={request_id(reply)} method=GET" in lines[1]
    assert not any(line.startswith("key") for line in node.log().splitlines())
