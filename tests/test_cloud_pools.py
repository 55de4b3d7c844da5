"""Cloud Storage Pools and RestoreObject, with real servers at the far end."""

import itertools
import signal
import time
from contextlib import closing
from email.utils import parsedate_to_datetime
from pathlib import Path

import pytest

from testbed import MIB, Account, random_bytes, refused, wait_until
from testbed.far_ends import Azurite, add_endpoint
from testbed.node import SMALL_PAGES

BODY = random_bytes(5 * MIB)
DAY_S = 86400


class Tiered:
    """A node whose policy sends each object to the pool that its key starts with."""

    def __init__(self, node):
        self.node, self.s3, self.bucket, self.rules = node, node.s3(), node.make_bucket(), ""

    def add_pool(self, name, url, account, bucket, storage_class=None, kind="s3-pool", local_copy=False):
        flags = ["--storage-class", storage_class] if storage_class else []
        add_endpoint(self.node, name, url, account, "--kind", kind, "--bucket", bucket, *flags)
        place = 'place = [{ protection = "auto" }], ' if local_copy else ""
        self.rules += f'[[rule]]\nname = "{name}"\nfilter.key_prefix = "{name}"\n'
        self.rules += f'period = [{{ from_day = 0, {place}cloud_pool = "{name}" }}]\n'
        default = '[[rule]]\nname = "rest"\nperiod = [{ from_day = 0, place = [{ protection = "auto" }] }]\n'
        (self.node.directory / "policy.toml").write_text(self.rules + default)
        self.node.admin("ilm", "activate", self.node.directory / "policy.toml")

    def put(self, key, body=BODY, **options):
        return self.s3.put_object(Bucket=self.bucket, Key=key, Body=body, **options)

    def get(self, key, **options):
        return self.s3.get_object(Bucket=self.bucket, Key=key, **options)["Body"].read()

    def state(self, key, **options):
        head = self.s3.head_object(Bucket=self.bucket, Key=key, **options)
        return head.get("StorageClass"), head.get("Restore")

    def days_left(self, key):
        restore = self.state(key)[1]
        if restore and restore.startswith('ongoing-request="false", expiry-date='):
            return round((parsedate_to_datetime(restore.split('"')[3]).timestamp() - time.time()) / DAY_S)
        return None

    def restore(self, key, days=2, tier="Standard", **options):
        request = {"Days": days, "GlacierJobParameters": {"Tier": tier}}
        reply = self.s3.restore_object(Bucket=self.bucket, Key=key, RestoreRequest=request, **options)
        return reply["ResponseMetadata"]["HTTPStatusCode"]

    def settle(self, local_shards=0):
        self.node.admin("ilm", "watch")
        wait_until(lambda: self.node.status()["disks"][0]["shards"] == local_shards, "the local shards to go")


@pytest.fixture
def tiered(node):
    return Tiered(node)


def test_a_second_ballast_is_a_pool_over_tls_and_holds_no_plain_text(tiered, make_node):
    far = make_node()
    far_s3, far_bucket = far.s3(), far.make_bucket()
    flags = ["--kind", "s3-pool", "--bucket", far_bucket]
    assert "certificate" in add_endpoint(tiered.node, "far", far.tls_endpoint, far.root, *flags, check=False)
    flags += ["--trust", str(far.certificate)]
    impostor = Account(far.root.access_key, "wrong")
    assert "SignatureDoesNotMatch" in add_endpoint(tiered.node, "far", far.tls_endpoint, impostor, *flags, check=False)
    add_endpoint(tiered.node, "secure", far.tls_endpoint, far.root, *flags)
    tiered.node.admin("endpoint", "remove", "secure", "--yes")
    tiered.add_pool("far", far.endpoint, far.root, far_bucket)

    text = b"the plain text of a tiered object " * 200_000
    tiered.put("far", text, ServerSideEncryption="AES256")
    tiered.put("far.csv", b"1,2\n3,4\n")
    tiered.settle()
    assert tiered.get("far") == text
    assert tiered.get("far", Range="bytes=4194000-4195000") == text[4194000:4195001]
    assert tiered.state("far")[0] == "GLACIER"
    assert tiered.days_left("far") > 36500
    assert tiered.restore("far") == 200
    query = {"Expression": "SELECT _2 FROM S3Object", "ExpressionType": "SQL"}
    formats = {"InputSerialization": {"CSV": {}}, "OutputSerialization": {"CSV": {}}}
    events = tiered.s3.select_object_content(Bucket=tiered.bucket, Key="far.csv", **query, **formats)["Payload"]
    assert b"".join(event["Records"]["Payload"] for event in events if "Records" in event) == b"2\n4\n"

    def held():
        return far_s3.list_objects_v2(Bucket=far_bucket).get("Contents", [])

    assert len(held()) == 3
    assert not any(b"plain text" in far_s3.get_object(Bucket=far_bucket, Key=it["Key"])["Body"].read() for it in held())
    stored = (path.read_bytes() for path in tiered.node.data_dir.rglob("*") if path.is_file())
    assert not any(far.root.secret_key.encode() in contents for contents in stored)
    assert "may hold the only copy" in tiered.node.admin("endpoint", "remove", "far", "--yes", check=False).stderr

    far.stop()
    with refused(503, "ServiceUnavailable"):
        tiered.get("far")
    tiered.s3.delete_objects(Bucket=tiered.bucket, Delete={"Objects": [{"Key": "far"}, {"Key": "far.csv"}]})
    far.start()
    wait_until(lambda: not held(), "the deletes to follow")


def test_every_state_of_an_object_in_glacier(tiered, moto, relay):
    far_bucket = moto.make_bucket()
    tiered.s3.put_bucket_versioning(Bucket=tiered.bucket, VersioningConfiguration={"Status": "Enabled"})
    tiered.add_pool("cold", relay.url, moto.account, far_bucket, "GLACIER")
    tiered.add_pool("deep", moto.url, moto.account, moto.make_bucket(), "DEEP_ARCHIVE")
    tiered.add_pool("both", moto.url, moto.account, moto.make_bucket(), "GLACIER", local_copy=True)
    older = tiered.put("cold", b"older")["VersionId"]
    for key in ("local", "both", "deep"):
        tiered.put(key, b"small")
    tiered.put("cold")
    tiered.put("cold and empty", b"")
    tiered.settle(local_shards=2)
    assert [it["StorageClass"] for it in moto.objects(far_bucket)] == ["GLACIER"] * 3

    assert (tiered.get("local"), tiered.state("local")) == (b"small", (None, None))
    with refused(403, "InvalidObjectState"):
        tiered.restore("local")

    assert (tiered.get("both"), tiered.state("both")[0], tiered.restore("both")) == (b"small", "GLACIER", 202)
    assert tiered.days_left("both") > 36500

    assert tiered.state("cold") == ("GLACIER", None)
    for key in ("cold", "cold and empty"):
        with refused(403, "InvalidObjectState"):
            tiered.get(key)
    for key in ("copy", "cold"):
        with refused(403, "InvalidObjectState"):
            source = f"{tiered.bucket}/cold"
            tiered.s3.copy_object(Bucket=tiered.bucket, Key=key, CopySource=source, MetadataDirective="REPLACE")
    with refused(403, "InvalidTier"):
        tiered.restore("deep", tier="Expedited")
    with refused(501, "XNotImplemented"):
        tiered.s3.restore_object(Bucket=tiered.bucket, Key="cold", RestoreRequest={"Type": "SELECT"})

    # One segment of the two stays in the archive.
    slow, asked = max(moto.objects(far_bucket), key=lambda it: it["Size"])["Key"], []

    def still_restoring(_method, target):
        return asked.append(target) or (409, "RestoreAlreadyInProgress") if slow in target else None

    relay.script = still_restoring
    assert tiered.restore("cold", tier="Expedited") == 202
    wait_until(lambda: len(asked) >= 2, "the pool to be asked again")
    assert tiered.state("cold") == ("GLACIER", 'ongoing-request="true"')
    with refused(409, "RestoreAlreadyInProgress"):
        tiered.restore("cold")
    with refused(403, "InvalidObjectState"):
        tiered.get("cold", Range="bytes=-1")

    relay.script = lambda _method, _target: None
    tiered.node.restart()
    assert wait_until(lambda: tiered.days_left("cold"), "the restore", 180) == 2
    assert tiered.get("cold") == BODY
    assert (tiered.restore("cold", days=9), tiered.days_left("cold")) == (200, 9)
    assert tiered.state("cold", VersionId=older) == ("GLACIER", None)
    assert tiered.restore("cold", VersionId=older) == 202


def test_azure_holds_objects_in_its_cool_and_archive_tiers(tiered, tmp_path):
    with closing(Azurite(tmp_path)) as azure:
        cool, archive = azure.make_container(), azure.make_container()
        tiered.add_pool("cool", azure.url, azure.account, cool, "Cool", "azure-pool")
        tiered.add_pool("archive", azure.url, azure.account, archive, "Archive", "azure-pool")
        tiered.put("cool")
        tiered.put("archive")
        tiered.settle()
        assert (azure.tiers(cool), azure.tiers(archive)) == (["Cool"] * 2, ["Archive"] * 2)
        assert tiered.get("cool", Range="bytes=4194000-4195000") == BODY[4194000:4195001]
        with refused(403, "InvalidTier"):
            tiered.restore("archive", tier="Expedited")
        assert tiered.restore("archive") == 202
        wait_until(lambda: tiered.days_left("archive"), "the restore", 180)
        assert tiered.get("archive") == BODY
        for key in ("cool", "archive"):
            tiered.s3.delete_object(Bucket=tiered.bucket, Key=key)
        wait_until(lambda: not azure.tiers(cool) and not azure.tiers(archive), "the deletes to follow")


def test_writes_go_on_while_the_pool_misbehaves_and_the_backlog_drains(tiered, moto, relay):
    far_bucket = moto.make_bucket()
    tiered.add_pool("far", relay.url, moto.account, far_bucket)
    answers, asked = itertools.cycle([(503, "SlowDown"), (200, "InternalError"), (500, "InternalError")]), []
    relay.script = lambda method, _target: asked.append(method) or next(answers)
    for number in range(10):
        tiered.put(f"far-{number}", b"small")
    wait_until(lambda: len(asked) >= 10, "the pool to be tried")
    assert set(asked) == {"PUT"}, "an error inside a 200 was taken for success"
    assert tiered.state("far-0") == (None, None)
    assert tiered.get("far-0") == b"small"

    relay.script = lambda _method, _target: None
    tiered.settle()
    assert len(moto.objects(far_bucket)) == 10
    assert tiered.get("far-9") == b"small"


def test_a_pool_takes_a_new_address_only_if_its_objects_are_there(tiered, moto, relay, shared_node):
    far_bucket = moto.make_bucket()
    shared_node.s3().create_bucket(Bucket=far_bucket)
    tiered.add_pool("far", moto.url, moto.account, far_bucket)
    tiered.put("far", b"small")
    tiered.settle()
    elsewhere = add_endpoint(tiered.node, "far", shared_node.endpoint, shared_node.root, verb="update", check=False)
    assert "objects are not at" in elsewhere
    add_endpoint(tiered.node, "far", relay.url, moto.account, verb="update")
    asked = []
    relay.script = lambda method, _target: asked.append(method)
    assert (tiered.get("far"), asked) == (b"small", ["GET"])


def test_deletes_leave_no_version_in_a_pool_whose_bucket_keeps_them(tiered, moto):
    far_bucket = moto.make_bucket()
    moto.s3.put_bucket_versioning(Bucket=far_bucket, VersioningConfiguration={"Status": "Enabled"})

    def held():
        listing = moto.s3.list_object_versions(Bucket=far_bucket)
        return len(listing.get("Versions", [])) + len(listing.get("DeleteMarkers", []))

    tiered.add_pool("far", moto.url, moto.account, far_bucket)
    tiered.put("far", b"small")
    tiered.settle()
    assert held() == 1
    tiered.s3.delete_object(Bucket=tiered.bucket, Key="far")
    wait_until(lambda: held() == 0, "every version to go")


@pytest.mark.parametrize("fault", ["hangs", "is down"])
def test_a_pool_that_fails_holds_up_no_client_and_little_memory(make_node, fault):
    tiered, far = Tiered(make_node(disk_size="1GiB", env=SMALL_PAGES)), make_node(disk_size="1GiB")
    far_bucket, body = far.make_bucket(), BODY[: 4 * MIB]
    tiered.add_pool("far", far.endpoint, far.root, far_bucket)

    def put(numbers):
        for number in numbers:
            tiered.put(f"far-{number}", body)

    def waiting():
        return sum(count["versions"] for count in tiered.node.admin_json("ilm", "simulate") if count["fate"] == "moves")

    def wait_for_an_attempt():
        """A pool that hangs shows the attempt as connections with bytes that nobody reads."""
        failures = tiered.node.log().count("ILM could not")
        if fault == "hangs":
            wait_until(lambda: unread_connections(far.port) > 0, "an upload to hang")
        else:
            wait_until(lambda: tiered.node.log().count("ILM could not") > failures, "uploads to fail")

    far.send_signal(signal.SIGSTOP) if fault == "hangs" else far.kill()
    try:
        put(range(12))
        wait_for_an_attempt()
        before = tiered.node.memory_bytes()
        put(range(12, 60))
        wait_for_an_attempt()
        assert waiting() == 60
        assert tiered.node.memory_bytes() - before < 24 * len(body), "memory grows with the backlog"
        assert tiered.get("far-0") == body
    finally:
        far.send_signal(signal.SIGCONT) if fault == "hangs" else far.start()
    tiered.settle()
    assert far.s3().list_objects_v2(Bucket=far_bucket)["KeyCount"] == 60
    assert tiered.get("far-59") == body


def unread_connections(port):
    rows = [line.split() for line in Path("/proc/net/tcp").read_text().splitlines()[1:]]
    established = [row for row in rows if row[1].endswith(f":{port:04X}") and row[3] == "01"]
    return sum(int(row[4].split(":")[1], 16) > 0 for row in established)
