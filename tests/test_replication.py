"""Cross-grid replication and CloudMirror, with a second Ballast cluster or moto at the far end."""

import os
import signal
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property

import pytest

from testbed import MIB, Account, Node, ballast, random_bytes, refused, unique_name, wait_until
from testbed.far_ends import add_endpoint
from testbed.node import SMALL_PAGES

STATUS = "x-ntap-sg-cgr-replication-status"
SSE_C = {"SSECustomerAlgorithm": "AES256", "SSECustomerKey": "k" * 32}
DESCRIBED = {"ContentType": "a/b", "CacheControl": "no-cache", "Metadata": {"a": "b  c"}, "Tagging": "k+%26=v%3D&e="}


@dataclass
class Side:
    """A tenant's bucket on a node."""

    node: Node
    account: Account
    bucket: str

    @classmethod
    def on(cls, node, versioned=True, **options):
        account = node.create_tenant()
        side = cls(node, account, node.make_bucket(account, **options))
        if versioned:
            side.call("put_bucket_versioning", VersioningConfiguration={"Status": "Enabled"})
        return side

    @cached_property
    def s3(self):
        return self.node.s3(self.account, tls=True)

    def call(self, operation, **options):
        return getattr(self.s3, operation)(Bucket=self.bucket, **options)

    def register(self, kind, far):
        """Has the operator register `far` as an endpoint of this tenant's."""
        name = unique_name("endpoint")
        arguments = ["endpoint", "add", name, "--kind", kind, "--tenant", self.account.name]
        arguments += ["--url", far.node.tls_endpoint, "--trust", far.node.certificate]
        arguments += ["--access-key", far.account.access_key]
        environment = os.environ | {"BALLAST_ENDPOINT_SECRET": far.account.secret_key}
        ballast("admin", "--data-dir", self.node.data_dir, *arguments, env=environment)
        return name

    def accept(self):
        self.node.admin("replication", "accept", self.bucket, self.account.access_key)

    def link(self, far, *flags):
        endpoint = self.register("federation", far)
        self.node.admin("replication", "link", self.bucket, endpoint, "--remote-bucket", far.bucket, *flags)
        return endpoint

    def mirror(self, far, **rule):
        destination = {"Bucket": f"arn:{self.register('mirror', far)}:s3:::{far.bucket}"}
        configuration = {"Role": "", "Rules": [{"Status": "Enabled", "Prefix": "", "Destination": destination} | rule]}
        self.call("put_bucket_replication", ReplicationConfiguration=configuration)
        return configuration

    def mirror_to_moto(self, moto, url, *rules):
        """Gives each rule a new bucket there. Returns those, and the configuration."""
        name, buckets = unique_name("moto"), [moto.make_bucket() for _ in rules]
        add_endpoint(self.node, name, url, moto.account, "--kind", "mirror", "--tenant", self.account.name)
        common = {"Status": "Enabled", "DeleteMarkerReplication": {"Status": "Disabled"}}
        rules = [
            common | rule | {"Destination": rule.get("Destination", {}) | {"Bucket": f"arn:{name}:s3:::{bucket}"}}
            for rule, bucket in zip(rules, buckets, strict=True)
        ]
        configuration = {"Role": "", "Rules": rules}
        self.call("put_bucket_replication", ReplicationConfiguration=configuration)
        return buckets, configuration

    def flow(self):
        return next(flow for flow in self.node.admin_json("replication", "status") if flow["bucket"] == self.bucket)

    def drain(self):
        wait_until(lambda: self.flow()["waiting"] == 0, "the queue to drain", timeout_s=120)
        assert self.flow()["failed"] == 0, self.flow()

    def status(self, key):
        return self.call("head_object", Key=key)["ResponseMetadata"]["HTTPHeaders"].get(STATUS)

    def history(self):
        listing = self.call("list_object_versions")
        entries = [*listing.get("Versions", []), *listing.get("DeleteMarkers", [])]
        return [{name: value for name, value in entry.items() if name != "Owner"} for entry in entries]

    def describe(self, key):
        """All that a client can learn of an object, but its replication status."""
        got = self.call("get_object", Key=key)
        del got["ResponseMetadata"]
        attributes = self.call("get_object_attributes", Key=key, ObjectAttributes=["ObjectParts"])
        tags = self.call("get_object_tagging", Key=key)["TagSet"]
        return got | {"Body": got["Body"].read(), "Parts": attributes.get("ObjectParts"), "Tags": tags}

    def put_parts(self, key, bodies, **options):
        upload = {"Key": key, "UploadId": self.call("create_multipart_upload", Key=key, **options)["UploadId"]}
        parts = [
            {"PartNumber": number, "ETag": self.call("upload_part", **upload, PartNumber=number, Body=body)["ETag"]}
            for number, body in bodies.items()
        ]
        self.call("complete_multipart_upload", **upload, MultipartUpload={"Parts": parts})


@pytest.fixture(scope="module")
def far_node(tmp_path_factory):
    node = Node(tmp_path_factory.mktemp("far") / "far-node", disk_size="1GiB")
    try:
        yield node.start()
    finally:
        node.close()


@pytest.fixture
def near(shared_node):
    return Side.on(shared_node)


@pytest.fixture
def far(far_node):
    side = Side.on(far_node)
    side.accept()
    return side


def test_a_replica_is_the_same_version_in_every_way(shared_node, far_node):
    near, far = (Side.on(node, ObjectLockEnabledForBucket=True) for node in (shared_node, far_node))
    near.call("put_object", Key="before the link")
    far.accept()
    near.link(far)
    lock = {"ObjectLockMode": "COMPLIANCE", "ObjectLockRetainUntilDate": datetime(2100, 1, 1, tzinfo=UTC)}
    near.call("put_object", Key="empty", ObjectLockLegalHoldStatus="ON", **lock)
    near.call("put_object", Key="a b+é/../", Body=b"small", ChecksumAlgorithm="SHA256", **DESCRIBED)
    near.call("put_object", Key="large", Body=random_bytes(9 * MIB), ServerSideEncryption="AES256")
    near.call("copy_object", Key="copy", CopySource=f"{near.bucket}/large")
    near.put_parts("parts", {2: random_bytes(5 * MIB + 1), 9: b"end"}, ChecksumAlgorithm="CRC32", **DESCRIBED, **lock)
    near.drain()
    for key in ("empty", "a b+é/../", "large", "copy", "parts"):
        assert far.describe(key) == near.describe(key), key
        assert (near.status(key), far.status(key)) == ("COMPLETED", "REPLICA")
    assert far.history() == [entry for entry in near.history() if entry["Key"] != "before the link"]
    assert near.status("before the link") is None
    assert "ReplicationStatus" not in near.call("head_object", Key="empty")


@pytest.mark.parametrize("flags", [[], ["--delete-markers"]], ids=["markers stay", "markers travel"])
def test_markers_travel_by_choice_and_deletes_by_id_never(near, far, flags):
    near.link(far, *flags)
    version = near.call("put_object", Key="k")["VersionId"]
    marker = near.call("delete_object", Key="k")["VersionId"]
    near.drain()
    for each in (version, marker):
        near.call("delete_object", Key="k", VersionId=each)
    near.call("put_object", Key="later")
    near.drain()
    kept = [entry["VersionId"] for entry in far.history() if entry["Key"] == "k"]
    assert kept == ([version, marker] if flags else [version])


def test_two_way_replication_neither_loops_nor_diverges(near, far):
    near.accept()
    near.link(far, "--delete-markers")
    far.link(near, "--delete-markers")

    def write(number):
        side, key = (near, far)[number % 2], f"k{number % 3}"
        side.call("delete_object", Key=key) if number % 7 == 0 else side.call(
            "put_object", Key=key, Body=b"%d" % number
        )

    list(ThreadPoolExecutor(4).map(write, range(60)))
    near.drain()
    far.drain()
    assert near.history() == far.history()
    assert (len(near.history()), near.flow()["waiting"]) == (60, 0)


def test_a_refused_version_is_listed_and_goes_through_on_a_retry(near, far_node):
    far = Side.on(far_node)
    near.link(far)
    for key, size in [("large", 3 * MIB), ("small", 1)]:
        near.call("put_object", Key=key, Body=bytes(size))
    wait_until(lambda: near.flow()["failed"] == 2, "both to fail")
    failures = near.node.admin_json("replication", "failures", near.bucket)
    assert [(failure["key"], "has not accepted" in failure["problem"]) for failure in failures] == [
        ("large", True),
        ("small", True),
    ]
    assert (near.status("small"), far.history()) == ("FAILURE", [])
    far.accept()
    assert near.node.admin_json("replication", "retry", near.bucket) == {"retried": 2}
    near.drain()
    assert (near.status("small"), far.history()) == ("COMPLETED", near.history())


def test_the_backlog_outlives_a_dead_far_end_and_a_crash_and_then_drains(make_node):
    near, far = Side.on(make_node()), Side.on(make_node())
    mirrored = Side.on(far.node, versioned=False)
    far.accept()
    near.link(far)
    near.mirror(mirrored)
    far.node.kill()
    for number in range(30):
        near.call("put_object", Key=f"k{number % 10}", Body=b"%d" % number)
    wait_until(lambda: near.flow()["latest_problem"] and near.flow()["lag_seconds"], "the fault and the lag to show")
    assert (near.flow()["waiting"], near.flow()["failed"], near.status("k0")) == (30, 0, "PENDING")
    near.node.kill()
    far.node.start()
    near.node.start()
    wait_until(lambda: not any(flow["waiting"] for flow in near.node.admin_json("replication", "status")), "a drain")
    assert far.history() == near.history()
    assert [mirrored.call("get_object", Key=f"k{n}")["Body"].read() for n in range(10)] == [
        b"2%d" % n for n in range(10)
    ]


def test_a_far_end_that_hangs_holds_up_no_client_no_other_endpoint_and_little_memory(make_node, far):
    near, hung = Side.on(make_node(disk_size="1GiB", env=SMALL_PAGES)), Side.on(make_node(disk_size="1GiB"))
    other = Side.on(near.node)
    hung.accept()
    near.link(hung)
    other.link(far)
    body = random_bytes(4 * MIB)

    def put(numbers):
        for number in numbers:
            near.call("put_object", Key=f"k{number}", Body=body)

    hung.node.send_signal(signal.SIGSTOP)
    try:
        put(range(12))
        other.call("put_object", Key="k")
        other.drain()
        before = near.node.memory_bytes()
        put(range(12, 60))
        assert near.flow()["waiting_bytes"] == 60 * len(body)
        assert near.node.memory_bytes() - before < 24 * len(body), "memory grows with the backlog"
    finally:
        hung.node.send_signal(signal.SIGCONT)
    near.drain()
    assert hung.history() == near.history()


def test_only_the_accepted_key_writes_replicas(near, far):
    version = near.call("put_object", Key="k")["VersionId"]

    def put(side, origin=f"{version}/1000"):
        return side.node.raw(side.account).request(
            "PUT", f"/{side.bucket}/r", headers={"x-amz-ballast-replica": origin}
        )

    assert put(near).error == (403, "AccessDenied")
    assert put(far, "null/1000").error == (400, "InvalidArgument")
    assert put(far, f"{'f' * 32}/1000").error == (400, "InvalidArgument")
    assert put(far).headers["x-amz-version-id"] == version
    assert put(far).error == (409, "XReplicaExists")
    far.node.admin("replication", "refuse", far.bucket)
    assert put(far).error == (403, "AccessDenied")


def test_a_link_keeps_versioning_on_its_endpoint_registered_and_customer_keys_out(near, far):
    endpoint = near.link(far)
    for side in (near, far):
        with refused(409, "InvalidBucketState"):
            side.call("put_bucket_versioning", VersioningConfiguration={"Status": "Suspended"})
    for operation in ("put_object", "create_multipart_upload"):
        with refused(400, "InvalidRequest"):
            near.call(operation, Key="k", **SSE_C)
    assert "still replicates" in near.node.admin("endpoint", "remove", endpoint, "--yes", check=False).stderr

    stranger, unversioned = Side.on(near.node), near.node.make_bucket(near.account)
    assert "not registered for" in near.node.admin("replication", "link", stranger.bucket, endpoint, check=False).stderr
    assert "versioning" in near.node.admin("replication", "link", unversioned, endpoint, check=False).stderr


def test_unlinking_forgets_what_waits_and_what_failed(near, far_node):
    near.link(Side.on(far_node))
    near.call("put_object", Key="k")
    wait_until(lambda: near.status("k") == "FAILURE", "the version to fail")
    near.node.admin("replication", "unlink", near.bucket, "--yes")
    wait_until(lambda: near.status("k") is None, "the failure to be forgotten")
    near.call("put_object", Key="k", **SSE_C)


def test_a_mirror_gets_new_objects_that_match_and_never_a_delete(shared_node, far_node):
    near, far = Side.on(shared_node, versioned=False), Side.on(far_node, versioned=False)
    configuration = near.mirror(far, ID="rule", Prefix="in/")
    assert near.call("get_bucket_replication")["ReplicationConfiguration"] == configuration
    near.call("put_object", Key="out/k")
    near.call("put_object", Key="in/described", Body=b"x", **DESCRIBED)
    near.put_parts("in/parts", {1: random_bytes(5 * MIB), 2: b"end"})
    near.call("put_object", Key="in/huge", Body=random_bytes(64 * MIB + 1))
    near.drain()
    keys = ["in/described", "in/huge", "in/parts"]
    for key in keys:
        original, copy = near.describe(key), far.describe(key)
        assert all(copy.get(name) == original.get(name) for name in ("Body", "Tags", *DESCRIBED)), key
        assert near.status(key) is None
        near.call("delete_object", Key=key)
    near.call("delete_bucket_replication")
    with refused(404, "ReplicationConfigurationNotFoundError"):
        near.call("get_bucket_replication")
    assert [entry["Key"] for entry in far.history()] == keys


def test_a_mirror_ends_with_the_last_of_many_overwrites(near, far):
    near.mirror(far)
    for number in range(150):
        near.call("put_object", Key="k", Body=b"%d" % number)
    near.drain()
    assert far.call("get_object", Key="k")["Body"].read() == b"149"


def test_a_mirror_in_another_service_gets_objects_by_their_prefix_and_tags(near, moto):
    red, big = {"Key": "colour", "Value": "red"}, {"Key": "size", "Value": "big"}
    buckets, configuration = near.mirror_to_moto(
        moto,
        moto.url,
        {"Priority": 1, "Filter": {"Tag": red}},
        {
            "Priority": 2,
            "Filter": {"And": {"Prefix": "in/", "Tags": [red, big]}},
            "Destination": {"StorageClass": "STANDARD_IA"},
        },
    )
    assert near.call("get_bucket_replication")["ReplicationConfiguration"] == configuration
    both, body = "colour=red&size=big", random_bytes(2 * MIB)
    for key, tags in [("in/none", ""), ("in/blue", "colour=blue"), ("in/red", "colour=red"), ("out/both", both)]:
        near.call("put_object", Key=key, Tagging=tags)
    near.call("put_object", Key="in/a b+é", Body=body, Tagging=both, ContentType="a/b", Metadata={"a": "b"})
    near.put_parts("in/parts", {1: b"only"}, Tagging=both)
    near.drain()
    assert [[(it["Key"], it["StorageClass"]) for it in moto.objects(bucket)] for bucket in buckets] == [
        [("in/red", "STANDARD"), ("out/both", "STANDARD")],
        [("in/a b+é", "STANDARD_IA"), ("in/parts", "STANDARD_IA")],
    ]
    copy = moto.s3.get_object(Bucket=buckets[1], Key="in/a b+é")
    assert (copy["Body"].read(), copy["ContentType"], copy["Metadata"]) == (body, "a/b", {"a": "b"})
    assert moto.s3.get_object_tagging(Bucket=buckets[1], Key="in/a b+é")["TagSet"] == [red, big]


def test_an_upload_in_parts_is_mirrored_only_when_its_result_has_come(near, moto, relay):
    [far_bucket], _ = near.mirror_to_moto(moto, relay.url, {"Filter": {"Prefix": ""}})
    faults = [(200, ""), (200, "InternalError"), (404, "NoSuchUpload")]

    def fail_to_complete(method, target):
        return faults.pop(0) if faults and method == "POST" and "uploadId" in target else None

    relay.script, body = fail_to_complete, random_bytes(64 * MIB + 1)
    near.call("put_object", Key="huge", Body=body)
    near.drain()
    assert not faults
    assert moto.s3.get_object(Bucket=far_bucket, Key="huge")["Body"].read() == body
    assert not moto.s3.list_multipart_uploads(Bucket=far_bucket).get("Uploads")


def test_a_tenant_can_mirror_only_to_an_endpoint_registered_for_that(near, far):
    own, federation = near.register("mirror", far), near.register("federation", far)
    strangers = Side.on(near.node).register("mirror", far)

    def put(arn, **rule):
        rule = {"Status": "Enabled", "Filter": {"Prefix": ""}, "Destination": {"Bucket": arn}} | rule
        near.call("put_bucket_replication", ReplicationConfiguration={"Role": "", "Rules": [rule]})

    for arn in (f"arn:{name}:s3:::bucket" for name in (strangers, federation, "aws", far.node.endpoint)):
        with refused(400, "InvalidArgument"):
            put(arn)
    with refused(400, "InvalidRequest"):
        put(f"arn:{own}:s3:::../other")
    for rule in ({name: {"Status": "Enabled"}} for name in ("DeleteMarkerReplication", "ExistingObjectReplication")):
        with refused(501, "XNotImplemented"):
            put(f"arn:{own}:s3:::bucket", **rule)
    with refused(404, "ReplicationConfigurationNotFoundError"):
        near.call("get_bucket_replication")
